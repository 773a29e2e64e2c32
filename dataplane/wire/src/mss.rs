//! Lowers the maximum segment size that a TCP SYN offers.

use crate::bytes::{be16, put16};
use crate::{checksum, ethernet, ip};

const TCP_HEADER: usize = 20;
const CHECKSUM_AT: usize = 16;
const SYN: u8 = 0x02;
/// Linux sends no smaller segments, whatever it is told.
const LEAST_MSS: usize = 48;

/// Makes a SYN or SYN-ACK in `frame` ask for segments whose frames have at most `fit` bytes.
/// `available` is the frame's whole length. Returns whether it changed anything.
pub fn clamp(frame: &mut [u8], available: usize, fit: usize) -> bool {
    let mut lower = || {
        let ip_at = ip_offset(frame)?;
        let packet = frame.get_mut(ip_at..)?;
        let header = ip::Header::parse(packet, available.checked_sub(ip_at)?).ok()?;
        let payload = header.payload(packet).ok()?;
        if payload.protocol != ip::TCP || payload.fragment.is_some_and(|fragment| fragment.offset != 0) {
            return None;
        }
        // The MSS leaves out only the fixed headers; a sender that adds options makes its own room.
        let fixed = TCP_HEADER + if header.is_v6() { ip::V6_HEADER } else { ip::V4_HEADER };
        let most = u16::try_from(fit.saturating_sub(ip_at + fixed).max(LEAST_MSS)).ok()?;
        let end = header.len.min(packet.len());
        lower_option(packet.get_mut(payload.at..end)?, most)
    };
    lower().is_some()
}

fn ip_offset(frame: &[u8]) -> Option<usize> {
    const PPPOE_HEADER: usize = 6;
    const PPP_IPV4: u16 = 0x0021;
    const PPP_IPV6: u16 = 0x0057;
    match ethernet::payload(frame)? {
        (ethernet::IPV4 | ethernet::IPV6, at) => Some(at),
        (ethernet::PPPOE_SESSION, at) => {
            matches!(be16(frame, at + PPPOE_HEADER)?, PPP_IPV4 | PPP_IPV6).then_some(at + PPPOE_HEADER + 2)
        }
        _ => None,
    }
}

fn lower_option(segment: &mut [u8], most: u16) -> Option<()> {
    if segment.get(13)? & SYN == 0 {
        return None;
    }
    let header = segment.get_mut(..usize::from(segment[12] >> 4) * 4)?;
    let mut at = TCP_HEADER;
    loop {
        match *header.get(at..)? {
            [1, ..] => at += 1,
            [2, 4, _, _, ..] => break,
            [3..=255, len @ 2..=255, ..] => at += usize::from(len),
            _ => return None,
        }
    }
    let offered = be16(header, at + 2).filter(|offered| *offered > most)?;
    // At an odd offset the value straddles two words of the sum, which swaps its bytes there.
    let as_summed = |value: u16| if at % 2 == 1 { value.swap_bytes() } else { value };
    let sum = checksum::replace(be16(header, CHECKSUM_AT)?, as_summed(offered), as_summed(most));
    put16(header, at + 2, most);
    put16(header, CHECKSUM_AT, sum);
    Some(())
}
