//! Ethernet addresses.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Mac = Mac([0xff; 6]);

    /// True for broadcast too.
    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("write a MAC address as 02:00:00:00:00:01, 02-00-00-00-00-01 or 0200.0000.0001")]
pub struct BadMac;

impl FromStr for Mac {
    type Err = BadMac;

    fn from_str(text: &str) -> Result<Mac, BadMac> {
        let groups: Vec<&str> = text.trim().split([':', '-', '.']).collect();
        // Only single bytes may lose a leading zero: a short Cisco group is more likely a slip.
        let (digits, bits) = match groups.len() {
            1 => (12..=12, 48),
            3 => (4..=4, 16),
            6 => (1..=2, 8),
            _ => return Err(BadMac),
        };
        let mut value = 0u64;
        for group in groups {
            if !digits.contains(&group.len()) || !group.bytes().all(|digit| digit.is_ascii_hexdigit()) {
                return Err(BadMac);
            }
            value = value << bits | u64::from_str_radix(group, 16).map_err(|_| BadMac)?;
        }
        let [_, _, bytes @ ..] = value.to_be_bytes();
        Ok(Mac(bytes))
    }
}

impl serde::Serialize for Mac {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_spelling_reads_the_same() {
        for text in
            ["02:ab:00:00:0c:01", "02-AB-00-00-0C-01", "02ab.0000.0c01", "2:ab:0:0:c:1", "02ab00000c01"]
        {
            assert_eq!(text.parse(), Ok(Mac([2, 0xab, 0, 0, 0xc, 1])), "{text}");
        }
        for text in ["", "02:ab:00:00:0c", "02:ab:00:00:0c:+1", "2ab.0.c01", "02:ab:00:00:0c:011"] {
            assert_eq!(text.parse::<Mac>(), Err(BadMac), "{text}");
        }
    }
}
