use ports::{Settings, Spec};

use crate::support::*;

fn assert_refused(settings: &Settings, specs: &[Spec], words: &[&str]) {
    let error = ports::open(settings, specs).err().expect("the ports opened").to_string();
    eprintln!("{error}");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

/// Defines a test that opening these devices fails, naming the last one and the cause.
macro_rules! refused {
    ($($test:ident: $devices:expr => $cause:expr;)*) => {$(
        #[test]
        fn $test() {
            if in_own_process() {
                let _folder = enter_scratch_folder();
                std::fs::write("text", "this is long enough, but is no capture").unwrap();
                write_pcap("jumbo".as_ref(), &[frame(9000)]);
                assert_refused(&settings(1), &$devices.map(device), &["port cust", $devices.last().unwrap(), $cause]);
            }
        }
    )*};
}

refused! {
    missing_pci_device: ["fe:1f.7"] => "no such PCI device";
    unknown_driver: ["net_nonesuch0"] => "unknown driver";
    interface_as_device: ["lo"] => "write interface = ";
    missing_pcap: ["net_pcap0,rx_pcap=none"] => "No such file";
    not_a_pcap: ["net_pcap0,rx_pcap=text"] => "not a pcap or pcapng file";
    unwritable_pcap: ["net_pcap0,tx_pcap=none/out"] => "cannot be written";
    pcap_onto_itself: ["net_pcap0,rx_pcap=jumbo,tx_pcap=./jumbo"] => "would overwrite";
    looped_jumbo_frames: ["net_pcap0,rx_pcap=jumbo,infinite_rx=1"] => "cannot repeat frames over 2048";
    stale_memif_socket: ["net_memif0,role=server,socket=text,socket-abstract=no"] => "is in use";
    no_memif_server: ["net_memif0,socket=none,socket-abstract=no"] => "no memif server listens";
    short_memif_buffers: ["net_memif0,bsize=2048"] => "hold an MTU of 2026, not 9216";
    one_name_twice: ["net_null0", "net_null0,size=64"] => "already uses";
}

#[test]
fn too_few_buffers() {
    let settings = Settings { buffers: Some(1000), ..settings(1) };
    assert_refused(&settings, &[device("virtio_user0,path=none")], &["buffers = 1000 is too few"]);
}

#[test]
fn unknown_eal_argument() {
    if in_own_process() {
        let settings = Settings { eal: vec!["--nonesuch".into()], ..settings(1) };
        assert_refused(&settings, &[], &["cannot start DPDK", "--nonesuch"]);
    }
}

#[test]
fn missing_interface() {
    let spec = spec(ports::Source::Interface("nonesuch0".into()), 1500);
    assert_refused(&settings(1), &[spec], &["port cust", "nonesuch0", "no such interface"]);
}
