//! FEC elements (RFC 5036 section 3.4.1, RFC 3212 section 4.10, RFC 8077 section 6.1).

use ipnet::IpNet;

use super::Code;
use super::reader::{Reader, flag, put_address, put_family};

const WILDCARD: u8 = 0x01;
const PREFIX: u8 = 0x02;
const CR_LSP: u8 = 0x04;
const TYPED_WILDCARD: u8 = 0x05;
const PW_ID: u8 = 0x80;

const C_BIT: u16 = 0x8000;
const MTU: u8 = 0x01;
const REQUESTED_VLAN: u8 = 0x06;
const FRAGMENTATION: u8 = 0x09;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fec {
    Wildcard,
    Prefix(IpNet),
    CrLsp,
    Pseudowire(PwFec),
    /// The typed wildcard (RFC 5918) for one address family's prefixes.
    AllPrefixes {
        ipv6: bool,
    },
    /// The typed wildcard (RFC 6667) for PWid elements of one PW type; 0x7fff is any type.
    AllPseudowires {
        pw_type: u16,
    },
}

/// The PWid element.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PwFec {
    pub control_word: bool,
    pub pw_type: u16,
    pub group: u32,
    /// `None` stands for the whole group.
    pub pw_id: Option<u32>,
    pub interface: InterfaceParams,
}

/// The interface parameter sub-TLVs that matter to Ethernet (RFC 8077 section 6.4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct InterfaceParams {
    pub mtu: Option<u16>,
    /// RFC 4448 section 4.3.
    pub requested_vlan: Option<u16>,
    /// The sender reassembles fragments (RFC 4623 section 4).
    pub fragmentation: bool,
}

impl Fec {
    pub(super) fn decode_list(value: &mut Reader) -> Result<Vec<Fec>, Code> {
        let list = value.all(Fec::decode)?;
        match list[..] {
            [] => Err(Code::MALFORMED_TLV),
            [_] => Ok(list),
            // Only prefixes may share a TLV (RFC 5036 section 3.4.1, RFC 8077 section 6).
            _ if list.iter().all(|fec| matches!(fec, Fec::Prefix(_))) => Ok(list),
            _ => Err(Code::MALFORMED_TLV),
        }
    }

    fn decode(value: &mut Reader) -> Result<Fec, Code> {
        match value.u8()? {
            WILDCARD => Ok(Fec::Wildcard),
            PREFIX => decode_prefix(value).map(Fec::Prefix),
            CR_LSP => Ok(Fec::CrLsp),
            PW_ID => PwFec::decode(value).map(Fec::Pseudowire),
            TYPED_WILDCARD => {
                let [kind, length] = value.array()?;
                let mut detail = Reader(value.take(length.into())?);
                match kind {
                    PREFIX => Ok(Fec::AllPrefixes { ipv6: detail.family()? }),
                    PW_ID => Ok(Fec::AllPseudowires { pw_type: detail.u16().unwrap_or(!0) & !C_BIT }),
                    _ => Err(Code::UNKNOWN_FEC),
                }
            }
            _ => Err(Code::UNKNOWN_FEC),
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Fec::Wildcard => out.push(WILDCARD),
            Fec::CrLsp => out.push(CR_LSP),
            Fec::Pseudowire(pw) => pw.encode(out),
            Fec::Prefix(prefix) => {
                out.push(PREFIX);
                put_family(out, prefix.addr().is_ipv6());
                out.push(prefix.prefix_len());
                let end = out.len() + usize::from(prefix.prefix_len().div_ceil(8));
                put_address(out, prefix.network());
                out.truncate(end);
            }
            Fec::AllPrefixes { ipv6 } => {
                out.extend([TYPED_WILDCARD, PREFIX, 2]);
                put_family(out, ipv6);
            }
            Fec::AllPseudowires { pw_type } => {
                out.extend([TYPED_WILDCARD, PW_ID, 2]);
                out.extend(pw_type.to_be_bytes());
            }
        }
    }
}

fn decode_prefix(value: &mut Reader) -> Result<IpNet, Code> {
    let ipv6 = value.family()?;
    let bits = value.u8()?;
    let given = value.take(bits.div_ceil(8).into())?;
    let mut padded = [0; 16];
    padded.get_mut(..given.len()).ok_or(Code::MALFORMED_TLV)?.copy_from_slice(given);
    let prefix = IpNet::new(Reader(&padded).address(ipv6)?, bits).map_err(|_| Code::MALFORMED_TLV)?;
    Ok(prefix.trunc())
}

impl PwFec {
    fn decode(value: &mut Reader) -> Result<Self, Code> {
        let word = value.u16()?;
        let length = value.u8()?;
        let group = value.u32()?;
        let mut info = Reader(value.take(length.into())?);
        let pw_id = if info.is_empty() { None } else { Some(info.u32()?) };
        let interface = InterfaceParams::decode(info)?;
        Ok(PwFec { control_word: word & C_BIT != 0, pw_type: word & !C_BIT, group, pw_id, interface })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let mut info = Vec::new();
        if let Some(pw_id) = self.pw_id {
            info.extend(pw_id.to_be_bytes());
            self.interface.encode(&mut info);
        }
        out.push(PW_ID);
        out.extend((self.pw_type | flag(self.control_word, C_BIT)).to_be_bytes());
        out.push(info.len() as u8);
        out.extend(self.group.to_be_bytes());
        out.extend(info);
    }
}

impl InterfaceParams {
    fn decode(mut list: Reader) -> Result<Self, Code> {
        let mut params = InterfaceParams::default();
        while !list.is_empty() {
            let [kind, length] = list.array()?;
            // Cisco has been seen to end the list with a type and a length of 0.
            let Some(length) = length.checked_sub(2) else { break };
            let mut value = Reader(list.take(length.into())?);
            match kind {
                MTU => params.mtu = Some(value.u16()?),
                REQUESTED_VLAN => params.requested_vlan = Some(value.u16()?),
                FRAGMENTATION => params.fragmentation = true,
                _ => {}
            }
        }
        Ok(params)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let fragmentation = self.fragmentation.then_some(0);
        for (kind, value) in
            [(MTU, self.mtu), (REQUESTED_VLAN, self.requested_vlan), (FRAGMENTATION, fragmentation)]
        {
            if let Some(value) = value {
                out.extend([kind, 4]);
                out.extend(value.to_be_bytes());
            }
        }
    }
}
