use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};
use ports::{Burst, Mbuf, Opened, Pool, RxQueue, Settings, Source, Spec, TxQueue};

const CHILD: &str = "PORTS_TEST_CHILD";
pub const PATIENCE: Duration = Duration::from_secs(20);

/// DPDK starts once in a process, so each test runs itself again in one of its own, under `wrapper`.
/// True in that process; false in the first, once the other has passed.
pub fn in_own_process_under(wrapper: &[&str]) -> bool {
    if std::env::var_os(CHILD).is_some() {
        return true;
    }
    let output = this_test(wrapper).env(CHILD, "1").stdin(Stdio::null()).output().unwrap();
    let (out, err) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && out.contains(" 1 passed"), "{}\n{out}{err}", output.status);
    assert!(!out.contains("EAL"), "DPDK wrote to standard output: {out}");
    false
}

pub fn in_own_process() -> bool {
    in_own_process_under(&[])
}

/// A command that runs the calling test alone.
pub fn this_test(wrapper: &[&str]) -> Command {
    let mut command = Command::new("env");
    command.args(wrapper).arg(std::env::current_exe().unwrap());
    command.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    command
}

pub fn settings(workers: usize) -> Settings {
    Settings { cores: (0..workers).collect(), eal: vec!["--no-huge".into()], ..Settings::default() }
}

pub fn spec(source: Source, mtu: u16) -> Spec {
    Spec { name: "cust".into(), source, mac: None, mtu, promiscuous: true }
}

pub fn device(text: &str) -> Spec {
    spec(Source::Device(text.into()), 9216)
}

pub fn open(workers: usize, devices: &[&str]) -> Opened {
    ports::open(&settings(workers), &devices.iter().map(|text| device(text)).collect::<Vec<_>>()).unwrap()
}

/// A frame whose bytes depend on their place and on its length.
pub fn frame(len: usize) -> Vec<u8> {
    let header = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5];
    header.into_iter().chain((len..).map(|at| (at % 251) as u8)).take(len).collect()
}

pub fn bytes(mbuf: &Mbuf) -> Vec<u8> {
    let bytes = mbuf.segments().collect::<Vec<_>>().concat();
    assert_eq!((bytes.len(), mbuf.segments().count()), (mbuf.len(), mbuf.segment_count()));
    bytes
}

pub fn packet(bytes: &[u8], pool: &Pool) -> Mbuf {
    let mut mbuf = pool.alloc().unwrap();
    assert!(mbuf.append(bytes, pool));
    mbuf
}

pub fn send(queue: &mut TxQueue, frames: &[Vec<u8>], pool: &Pool) {
    let mut burst = Burst::new();
    frames.iter().for_each(|frame| assert!(burst.push(packet(frame, pool)).is_ok()));
    assert_eq!(queue.send(&mut burst), frames.len());
    assert!(burst.is_empty());
}

pub fn receive(queue: &mut RxQueue, count: usize) -> Vec<Vec<u8>> {
    let (mut burst, mut frames) = (Burst::new(), Vec::new());
    wait_until("the frames arrive", || {
        queue.receive(&mut burst);
        for mbuf in burst.drain() {
            assert!(mbuf.head().len() >= mbuf.len().min(2048), "the first segment is not full");
            frames.push(bytes(&mbuf));
        }
        frames.len() >= count
    });
    frames
}

pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::yield_now();
    }
}

pub fn write_pcap(path: &Path, frames: &[Vec<u8>]) {
    let mut writer = PcapWriter::new(File::create(path).unwrap()).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame)).unwrap();
    }
}

pub fn read_pcap(path: &Path) -> Vec<Vec<u8>> {
    let mut reader = PcapReader::new(File::open(path).unwrap()).unwrap();
    std::iter::from_fn(|| reader.next_packet().map(|packet| packet.unwrap().data.into_owned())).collect()
}

/// Makes an empty folder the working directory, of a test that has its own process.
pub fn enter_scratch_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    folder
}
