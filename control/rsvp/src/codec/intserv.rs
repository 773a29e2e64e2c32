//! SENDER_TSPEC, FLOWSPEC and ADSPEC (RFC 2210).

use super::reader::{Put, Reader};

pub(super) const GENERAL: u8 = 1;
pub(super) const CONTROLLED_LOAD: u8 = 5;
const HOPS: u8 = 4;
const BANDWIDTH: u8 = 6;
const LATENCY: u8 = 8;
const MTU: u8 = 10;
const TOKEN_BUCKET: u8 = 127;
const BREAK_BIT: u8 = 0x80;

/// Services and their parameters share one header: a number, flags, and a length in words.
fn block<'a>(reader: &mut Reader<'a>) -> Option<(u8, u8, Reader<'a>)> {
    let ([number, flags], words) = (reader.array()?, reader.u16()?);
    Some((number, flags, Reader(reader.take(usize::from(words) * 4)?)))
}

/// The parameters in a service's ADSPEC fragment: the number of each, and the offset and value of its first word.
fn overrides(fragment: &[u8]) -> Vec<(u8, usize, u32)> {
    let parameter = |rest: &mut Reader| {
        let at = fragment.len() - rest.0.len() + 4;
        let (number, _, mut value) = block(rest)?;
        Some((number, at, value.u32()?))
    };
    Reader(fragment).list(parameter).unwrap_or_default()
}

fn header(number: u8, flags: u8, words: u16) -> u32 {
    u32::from(number) << 24 | u32::from(flags) << 16 | u32::from(words)
}

/// The bits of an IEEE single that counts bytes a second.
fn to_wire(bps: u64) -> u32 {
    ((bps as f64 / 8.0) as f32).to_bits()
}

fn from_wire(bits: u32) -> Option<u64> {
    // RFC 2215 caps a rate at 40 terabytes a second.
    let bytes = Some(f64::from(f32::from_bits(bits))).filter(|bytes| (0.0..=40e12).contains(bytes))?;
    let exact = (bytes * 8.0).round() as u64;
    // A single holds six digits for sure. Undo its rounding, so that an LSP of a link's size fits the link.
    let unit = 10u64.pow(exact.checked_ilog10().unwrap_or(0).saturating_sub(5));
    let round = (exact + unit / 2) / unit * unit;
    Some(if to_wire(round) == bits { round } else { exact })
}

/// The first three are the bits of IEEE singles, so that they are passed on exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenBucket {
    pub rate: u32,
    pub size: u32,
    pub peak: u32,
    pub min_unit: u32,
    pub max_packet: u32,
}

impl TokenBucket {
    pub fn new(bps: u64, max_packet: u32) -> Self {
        Self { rate: to_wire(bps), size: 1000f32.to_bits(), peak: to_wire(bps), min_unit: 0, max_packet }
    }

    /// In bit/s. GMPLS keeps it in the peak rate (RFC 3473 section 2.2).
    pub fn bandwidth(self, generalized: bool) -> Option<u64> {
        from_wire(self.peak).filter(|&peak| generalized && peak > 0).or_else(|| from_wire(self.rate))
    }

    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        let (0, _, mut services) = block(reader)? else { return None };
        let parameters = block(&mut services)?.2.list(block)?;
        let (.., mut bucket) = parameters.into_iter().find(|(number, ..)| *number == TOKEN_BUCKET)?;
        let [rate, size, peak, min_unit, max_packet] = bucket.list(Reader::u32)?.try_into().ok()?;
        Some(Self { rate, size, peak, min_unit, max_packet })
    }

    pub(super) fn write(self, service: u8, out: &mut Vec<u8>) {
        out.words(&[7, header(service, 0, 6), header(TOKEN_BUCKET, 0, 5)]);
        out.words(&[self.rate, self.size, self.peak, self.min_unit, self.max_packet]);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adspec {
    pub broken: bool,
    pub hops: u32,
    /// The bits of an IEEE single.
    pub bandwidth: u32,
    pub latency: u32,
    pub mtu: u32,
    /// The fragments after the general one: service, flags and contents.
    pub services: Vec<(u8, u8, Vec<u8>)>,
}

impl Default for Adspec {
    /// Of a path that has no links yet.
    fn default() -> Self {
        let (bandwidth, services) = (f32::INFINITY.to_bits(), vec![(CONTROLLED_LOAD, 0, Vec::new())]);
        Self { broken: false, hops: 0, bandwidth, latency: 0, mtu: u32::MAX, services }
    }
}

impl Adspec {
    /// Adds a link to the path, and marks the services that this node does not offer (RFC 2210 section 3.3).
    pub(crate) fn compose(mut self, bps: u64, mtu: u32) -> Self {
        let add_link = |parameter, value: u32| match parameter {
            HOPS => value.saturating_add(1),
            BANDWIDTH => f32::from_bits(value).min(f32::from_bits(to_wire(bps))).to_bits(),
            MTU => value.min(mtu),
            _ => value,
        };
        self.hops = add_link(HOPS, self.hops);
        self.bandwidth = add_link(BANDWIDTH, self.bandwidth);
        self.mtu = add_link(MTU, self.mtu);
        for (service, flags, body) in &mut self.services {
            if *service != CONTROLLED_LOAD {
                *flags |= BREAK_BIT;
                continue;
            }
            for (parameter, at, value) in overrides(body) {
                body[at..at + 4].copy_from_slice(&add_link(parameter, value).to_be_bytes());
            }
        }
        self
    }

    /// For Controlled-Load, whose own value overrides the general one (RFC 2210 section 3.3.5).
    pub(crate) fn path_mtu(&self) -> u32 {
        let fragments = self.services.iter().filter(|(service, ..)| *service == CONTROLLED_LOAD);
        let mut values = fragments.flat_map(|(.., body)| overrides(body));
        values.find(|(parameter, ..)| *parameter == MTU).map_or(self.mtu, |(.., mtu)| mtu)
    }

    pub(super) fn read(reader: &mut Reader) -> Option<Self> {
        let (0, _, mut fragments) = block(reader)? else { return None };
        let (GENERAL, flags, mut general) = block(&mut fragments)? else { return None };
        let services = fragments
            .list(|rest| block(rest).map(|(service, flags, body)| (service, flags, body.0.to_vec())))?;
        let mut adspec = Self { broken: flags & BREAK_BIT != 0, services, ..Self::default() };
        for (parameter, _, mut value) in general.list(block)? {
            match parameter {
                HOPS => adspec.hops = value.u32()?,
                BANDWIDTH => adspec.bandwidth = value.u32()?,
                LATENCY => adspec.latency = value.u32()?,
                MTU => adspec.mtu = value.u32()?,
                _ => {}
            }
        }
        Some(adspec)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let words: usize = self.services.iter().map(|(.., body)| 1 + body.len() / 4).sum();
        out.words(&[9 + words as u32, header(GENERAL, if self.broken { BREAK_BIT } else { 0 }, 8)]);
        let general =
            [(HOPS, self.hops), (BANDWIDTH, self.bandwidth), (LATENCY, self.latency), (MTU, self.mtu)];
        for (parameter, value) in general {
            out.words(&[header(parameter, 0, 1), value]);
        }
        for (service, flags, body) in &self.services {
            out.words(&[header(*service, *flags, (body.len() / 4) as u16)]);
            out.extend(body);
        }
    }
}
