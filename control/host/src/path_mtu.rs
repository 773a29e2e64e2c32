//! The MTU of one path, as routers report it (RFC 1191 and 8201).

use std::net::IpAddr;
use std::time::Duration;

use crate::ip::{V4_SAFE_SIZE, V6_MIN_MTU};

const LIFETIME: Duration = Duration::from_secs(600);
/// RFC 1191 table 7-1, as far down as the floor.
const PLATEAUS: [u16; 7] = [32000, 17914, 8166, 4352, 2002, 1492, 1006];

/// A received "fragmentation needed" or "packet too big". All but `mtu` describes the quoted packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// As reported. Old IPv4 routers say 0.
    pub mtu: u32,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// The packet's own total length, however much of it is quoted.
    pub quoted_len: u16,
    /// The quoted bytes after the IP and extension headers.
    pub payload: Vec<u8>,
}

impl Report {
    /// The path MTU that the report implies, if it makes sense.
    fn estimate(&self) -> Option<u16> {
        let mtu = u16::try_from(self.mtu).ok().filter(|mtu| *mtu < self.quoted_len)?;
        match (self.source, mtu) {
            // RFC 8201 section 4: a report under the minimum is discarded.
            (IpAddr::V6(_), _) => (mtu >= V6_MIN_MTU).then_some(mtu),
            (IpAddr::V4(_), 0) => {
                Some(PLATEAUS.into_iter().find(|plateau| *plateau < self.quoted_len).unwrap_or(V4_SAFE_SIZE))
            }
            (IpAddr::V4(_), _) => Some(mtu.max(V4_SAFE_SIZE)),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PathMtu {
    /// The value, and when it lapses.
    learned: Option<(u16, Duration)>,
}

impl PathMtu {
    /// Returns whether the report lowered the value, which never goes under 576 (IPv4) or 1280 (IPv6).
    pub fn report(&mut self, report: &Report, link_mtu: u16, now: Duration) -> bool {
        let Some(mtu) = report.estimate().filter(|mtu| *mtu < self.current(link_mtu)) else { return false };
        self.learned = Some((mtu, now + LIFETIME));
        true
    }

    pub fn current(&self, link_mtu: u16) -> u16 {
        self.learned().map_or(link_mtu, |mtu| mtu.min(link_mtu))
    }

    pub fn learned(&self) -> Option<u16> {
        self.learned.map(|(mtu, _)| mtu)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.learned.map(|(_, lapses)| lapses)
    }

    /// Forgets the value ten minutes after it last fell. Returns whether it did so now.
    pub fn expire(&mut self, now: Duration) -> bool {
        self.learned.take_if(|(_, lapses)| *lapses <= now).is_some()
    }
}
