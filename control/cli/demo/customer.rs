//! The customers' ends of the circuits: memif ports of this process.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ports::{BURST, Burst, OpenPort, Opened, Pool, Settings, Source, Spec};

use super::nodes::{SERVICES, Service};
use super::{CARRY_TIME, Stage};

/// Frames on their way at once: few enough that no ring fills, even with the longest.
const WINDOW: usize = BURST;
const PATIENCE: Duration = Duration::from_secs(3);

pub fn link(side: usize, service: &Service) -> String {
    format!("{}{side}", service.name)
}

pub struct Customers {
    /// For each service, its two sides.
    ports: Vec<OpenPort>,
    pool: Pool,
}

impl Customers {
    pub fn open(stage: &Stage, core: usize) -> Result<Customers> {
        let links = SERVICES.iter().flat_map(|service| [link(0, service), link(1, service)]);
        let spec = |(number, name): (usize, String)| {
            let source = Source::Device(stage.memif(number, "server", &name));
            Spec { name, source, mac: None, mtu: ports::MAX_MTU, promiscuous: true }
        };
        // This end is not measured, so it leaves any hugepages to the nodes.
        let settings = Settings { eal: vec!["--no-huge".into()], ..Settings::default() };
        let Opened { runtime, ports } =
            ports::open(&settings, &links.enumerate().map(spec).collect::<Vec<_>>())?;
        Ok(Customers { ports, pool: runtime.pool_for(core) })
    }

    /// Sends frames in at one side, and checks that those carried come out of the other, unchanged and in order.
    /// Returns how many there was time for.
    pub fn send_across(
        &mut self,
        stage: &Stage,
        service: usize,
        from: usize,
        frames: &[Vec<u8>],
        is_carried: &dyn Fn(&[u8]) -> bool,
    ) -> Result<usize> {
        let (entry, exit, title) = (2 * service + from, 2 * service + 1 - from, SERVICES[service].title);
        let (mut expected, mut offered) = (VecDeque::new(), 0);
        let (mut outgoing, mut incoming) = (Burst::new(), Burst::new());
        let (started, mut last_progress) = (Instant::now(), Instant::now());
        loop {
            let has_time = started.elapsed() < CARRY_TIME;
            while let Some(frame) =
                frames.get(offered).filter(|_| has_time && expected.len() < WINDOW && !outgoing.is_full())
            {
                let mut buffer = self.pool.alloc().context("the demo has run out of buffers")?;
                ensure!(
                    buffer.append(frame, &self.pool) && outgoing.push(buffer).is_ok(),
                    "the demo has run out of buffers"
                );
                offered += 1;
                expected.extend(is_carried(frame).then_some((offered, frame)));
            }
            let sent = self.ports[entry].tx[0].send(&mut outgoing);
            self.ports[exit].rx[0].receive(&mut incoming);
            if sent > 0 || !incoming.is_empty() {
                last_progress = Instant::now();
            } else {
                std::thread::sleep(Duration::from_micros(50));
            }
            for arrived in incoming.drain() {
                let (number, frame) = expected
                    .pop_front()
                    .with_context(|| format!("{title}: a frame came that was not sent"))?;
                ensure!(
                    arrived.segments().flatten().eq(frame),
                    "{title}: frame {number} was lost or changed"
                );
            }
            if expected.is_empty() && outgoing.is_empty() && (offered == frames.len() || !has_time) {
                return Ok(offered);
            }
            stage.check_interrupt()?;
            let awaited = expected.front().map_or(offered, |(number, _)| *number);
            ensure!(last_progress.elapsed() < PATIENCE, "{title}: frame {awaited} did not arrive");
        }
    }
}
