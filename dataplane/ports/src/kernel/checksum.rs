//! Finishes a checksum that Linux left to the hardware.

use packet_socket::PartialChecksum;
use wire::checksum::Sum;

/// Where each protocol keeps its checksum. Linux does not name the protocol, but no two share an offset.
pub(super) const UDP_CHECKSUM: usize = 6;
pub(super) const TCP_CHECKSUM: usize = 16;
const SCTP_CHECKSUM: usize = 8;

/// `None` if the field lies outside the frame.
pub(super) fn finish(frame: &mut [u8], partial: PartialChecksum) -> Option<()> {
    let covered = frame.get_mut(partial.start..)?;
    if partial.offset == SCTP_CHECKSUM {
        *covered.get_mut(SCTP_CHECKSUM..)?.first_chunk_mut()? = [0; 4];
        let crc = crc32c::crc32c(covered);
        *covered[SCTP_CHECKSUM..].first_chunk_mut()? = crc.to_le_bytes();
    } else {
        let checksum = for_field(Sum::of(covered), partial.offset);
        *covered.get_mut(partial.offset..)?.first_chunk_mut()? = checksum.to_be_bytes();
    }
    Some(())
}

pub(super) fn for_field(sum: Sum, offset: usize) -> u16 {
    if offset == UDP_CHECKSUM { sum.finish_udp() } else { sum.finish() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finished(mut bytes: Vec<u8>, start: usize, offset: usize) -> Option<Vec<u8>> {
        finish(&mut bytes, PartialChecksum { start, offset }).map(|()| bytes)
    }

    #[test]
    fn the_field_seeds_the_sum() {
        // 0x0001 + 0xf203 + 0xf4f5 + 0xf6f7 = 0x2ddf0, which folds to 0xddf2.
        let bytes = vec![9, 0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(finished(bytes, 1, UDP_CHECKSUM).unwrap()[7..], [0x22, 0x0d]);
    }

    #[test]
    fn only_udp_avoids_zero() {
        let sums_to_ones = [vec![0xff; 2], vec![0; 16]].concat();
        assert_eq!(finished(sums_to_ones.clone(), 0, UDP_CHECKSUM).unwrap()[6..8], [0xff; 2]);
        assert_eq!(finished(sums_to_ones, 0, TCP_CHECKSUM).unwrap()[16..], [0; 2]);
    }

    #[test]
    fn sctp_gets_its_crc() {
        // The well-known CRC32c of 32 zero bytes, least significant byte first.
        assert_eq!(finished(vec![0; 32], 0, SCTP_CHECKSUM).unwrap()[8..12], [0xaa, 0x36, 0x91, 0x8a]);
    }

    #[test]
    fn a_field_outside_the_frame_is_refused() {
        for (start, offset) in [(21, 0), (3, TCP_CHECKSUM), (9, SCTP_CHECKSUM), (0, 65535)] {
            assert_eq!(finished(vec![0; 20], start, offset), None);
        }
    }
}
