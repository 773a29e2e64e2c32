use std::path::Path;

use ports::{Burst, Opened};

use crate::support::*;

/// Around each edge between buffers, and the longest frame with one tag and with two.
fn frames_of_every_size() -> Vec<Vec<u8>> {
    [14, 60, 1514, 2047, 2048, 2049, 2176, 4096, 4097, 9234, 64, 9238].map(frame).into()
}

#[test]
fn pcap_carries_every_size_and_is_complete_once_closed() {
    if !in_own_process() {
        return;
    }
    let (_folder, frames) = (enter_scratch_folder(), frames_of_every_size());
    write_pcap(Path::new("in.pcap"), &frames);
    let Opened { runtime, mut ports } = open(1, &["net_pcap0,rx_pcap=in.pcap,tx_pcap=out.pcap"]);
    assert!(ports[0].port.link_up());
    assert_eq!((ports[0].port.max_mtu(), ports[0].port.driver().as_str()), (9216, "net_pcap"));
    assert_eq!(receive(&mut ports[0].rx[0], frames.len()), frames);
    send(&mut ports[0].tx[0], &frames, &runtime.pool_for(0));
    drop(ports);
    assert_eq!(read_pcap(Path::new("out.pcap")), frames);
    assert_eq!(runtime.buffers().1, 0);
}

#[test]
fn more_queues_than_workers_are_all_polled() {
    if !in_own_process() {
        return;
    }
    let _folder = enter_scratch_folder();
    for (name, len) in [("a", 60), ("b", 61), ("c", 62)] {
        write_pcap(Path::new(name), &[frame(len)]);
    }
    let mut opened = open(2, &["net_pcap0,rx_pcap=a,rx_pcap=b,rx_pcap=c"]);
    let [first, second] = &mut opened.ports[0].rx[..] else { panic!("one queue a worker") };
    assert_eq!(receive(first, 2), [frame(60), frame(62)]);
    assert_eq!(receive(second, 1), [frame(61)]);
}

#[test]
fn the_default_pool_holds_a_looped_file() {
    if !in_own_process() {
        return;
    }
    let _folder = enter_scratch_folder();
    write_pcap(Path::new("in.pcap"), &vec![frame(60); 20_000]);
    let Opened { runtime, mut ports } = open(1, &["net_pcap0,rx_pcap=in.pcap,infinite_rx=1"]);
    assert!(receive(&mut ports[0].rx[0], 30_000).iter().all(|received| *received == frame(60)));
    drop(ports);
    assert_eq!(runtime.buffers().1, 0);
}

const MEMIF_PAIR: [&str; 2] = [
    "net_memif0,role=client,socket=client/../m.sock,socket-abstract=no",
    "net_memif1,role=server,socket=m.sock,socket-abstract=no",
];

#[test]
fn memif_carries_every_size_both_ways_and_removes_its_socket() {
    if !in_own_process() {
        return;
    }
    let (_folder, frames) = (enter_scratch_folder(), frames_of_every_size());
    // DPDK lets one process be both ends only if they spell the socket differently.
    std::fs::create_dir("client").unwrap();
    let Opened { runtime, mut ports } = open(2, &MEMIF_PAIR);
    wait_until("both ends are up", || ports.iter().all(|end| end.port.link_up()));
    for (from, to) in [(0, 1), (1, 0)].repeat(200) {
        // A client offers buffers to its server only as it polls.
        ports[to].rx[0].receive(&mut Burst::new());
        send(&mut ports[from].tx[0], &frames, &runtime.pool_for(0));
        assert!(receive(&mut ports[to].rx[0], frames.len()) == frames);
    }

    // A tunnel header makes the first segment longer than a buffer's usual room.
    let (mut burst, mut grown) = (Burst::new(), packet(&frame(4000)[100..], &runtime.pool_for(0)));
    grown.replace_front::<100>(0, 100).unwrap().copy_from_slice(&frame(4000)[..100]);
    assert!(burst.push(grown).is_ok());
    assert_eq!(ports[0].tx[0].send(&mut burst), 1);
    assert!(receive(&mut ports[1].rx[0], 1) == [frame(4000)]);

    let mut taken = 0;
    while burst.is_empty() {
        while burst.push(packet(&frame(9234), &runtime.pool_for(0))).is_ok() {}
        taken += ports[0].tx[0].send(&mut burst);
    }
    burst.clear();
    assert!(receive(&mut ports[1].rx[0], taken) == vec![frame(9234); taken]);

    drop(ports);
    assert!(!Path::new("m.sock").exists());
    assert_eq!(runtime.buffers().1, 0);
}

#[test]
fn rss_gives_each_worker_queues_that_outlive_the_port() {
    if !in_own_process() {
        return;
    }
    let Opened { runtime, mut ports } = open(2, &["net_null0,size=100"]);
    let ports::OpenPort { port, mut rx, mut tx } = ports.remove(0);
    drop(port);
    assert_eq!((rx.len(), tx.len()), (2, 2));
    std::thread::scope(|scope| {
        for (rx, tx) in rx.iter_mut().zip(&mut tx) {
            scope.spawn(|| {
                let (_registered, mut burst) = (ports::register_thread().unwrap(), Burst::new());
                rx.receive(&mut burst);
                assert!(burst.as_mut_slice().iter().all(|mbuf| mbuf.len() == 100));
                assert_eq!(tx.send(&mut burst), ports::BURST);
            });
        }
    });
    assert_eq!(runtime.buffers().1, 0);
}

#[test]
fn no_ports_still_give_a_pool_and_leave_no_folder() {
    let folder = tempfile::tempdir().unwrap();
    if !in_own_process_under(&[&format!("RUNTIME_DIRECTORY={}", folder.path().display())]) {
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
        return;
    }
    let allowed = dpdk::allowed_cpus();
    let (last, others) = allowed.split_last().unwrap();
    let opened = ports::open(&ports::Settings { cores: vec![*last], ..settings(0) }, &[]).unwrap();
    assert!(opened.runtime.pool_for(*last).alloc().is_some() && !opened.runtime.hugepages());
    assert_eq!(dpdk::allowed_cpus(), if others.is_empty() { &allowed } else { others });
    assert!(ports::cycles_per_second() > 0);
}

#[test]
fn a_memif_peer_may_leave_in_the_middle_of_a_burst() {
    if !in_own_process() {
        return;
    }
    let _folder = enter_scratch_folder();
    std::fs::create_dir("client").unwrap();
    let pairs = (0..3).flat_map(|pair| {
        MEMIF_PAIR
            .map(|end| end.replace("memif", &format!("memif{pair}_")).replace("m.sock", &pair.to_string()))
    });
    let specs: Vec<_> = pairs.map(|end| device(&format!("{end},rsize=13"))).collect();
    let Opened { runtime, mut ports } = ports::open(&settings(1), &specs).unwrap();
    while let (Some(mut server), Some(mut client)) = (ports.pop(), ports.pop()) {
        let frames = vec![frame(2000); 64];
        (0..127).for_each(|_| send(&mut client.tx[0], &frames, &runtime.pool_for(0)));
        let leaving = std::thread::spawn(|| drop(client));
        let mut burst = Burst::new();
        wait_until("the link goes down", || {
            for _ in 0..127 {
                server.rx[0].receive(&mut burst);
                burst.clear();
            }
            !server.port.link_up()
        });
        leaving.join().unwrap();
    }
}
