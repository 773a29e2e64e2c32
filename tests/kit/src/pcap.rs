//! Capture files of Ethernet frames.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

pub fn write(path: &Path, frames: &[Vec<u8>]) {
    let mut writer = PcapWriter::new(BufWriter::new(File::create(path).unwrap())).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame)).unwrap();
    }
}

/// The whole frames of a file, which may still be being written.
#[track_caller]
pub fn read(path: &Path) -> Vec<Vec<u8>> {
    let bytes = fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let Ok(mut reader) = PcapReader::new(&bytes[..]) else { return Vec::new() };
    std::iter::from_fn(|| Some(reader.next_raw_packet()?.ok()?.data.into_owned())).collect()
}
