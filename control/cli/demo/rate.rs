//! The demo's short run at full speed.

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use node::Topic;
use pcap_file::pcap::{PcapPacket, PcapWriter};

use super::nodes::{Pair, SERVICES};
use super::{Stage, mix};
use crate::client::print;

const WARM_UP: Duration = Duration::from_millis(100);
const RUN: Duration = Duration::from_secs(1);

pub fn measure(stage: &Stage, cores: [usize; 2]) -> Result<()> {
    let frame = mix::small_frame();
    let mut file = PcapWriter::new(File::create(stage.folder.path().join("load.pcap"))?)?;
    for _ in 0..ports::BURST {
        file.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame))?;
    }
    let devices = ["net_pcap0,rx_pcap=load.pcap,infinite_rx=1", "net_null0,no-rx=1"];
    print(&format!("{}-byte frames through both nodes, one worker each:", frame.len()))?;
    let mut has_hugepages = true;
    for service in &SERVICES {
        let pair = Pair::start(stage, service.name, cores, |side| service.circuit(devices[side], side))?;
        let reading = |after| {
            std::thread::sleep(after);
            let packets = pair.show(1, Topic::Pseudowires)?[0]["decap_packets"].as_u64().unwrap_or_default();
            stage.check_interrupt().map(|()| (packets, Instant::now()))
        };
        let ((first, start), (last, end)) = (reading(WARM_UP)?, reading(RUN)?);
        ensure!(last > first, pair.explain(anyhow::anyhow!("{}: nothing arrived", service.title)));
        print(&format!(
            "{:<12} {:.2} Mpps",
            service.title,
            (last - first) as f64 / (end - start).as_secs_f64() / 1e6
        ))?;
        has_hugepages &= pair.show(1, Topic::Buffers)?["hugepages"] == true;
    }
    if !has_hugepages {
        print("These ran on plain memory; hugepages are faster.")?;
    }
    Ok(())
}
