//! How both ends name a pseudowire (RFC 4719 section 2.2, RFC 4667 section 3).

use std::fmt;
use std::sync::Arc;

use crate::config::{ConfigError, check};
use crate::text;
use crate::wire::Message;

const MAX_NAME: usize = 255;

/// How a number goes into the Remote End ID. All are accepted on receipt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Spelling {
    FourOctets,
    TwoOctets,
    Decimal,
}

/// The two forwarders that a pseudowire joins. Each name is at most 255 bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Forwarders {
    /// Empty for the default group.
    pub agi: Vec<u8>,
    pub local_aii: Vec<u8>,
    pub remote_aii: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    Number {
        id: u32,
        spelling: Spelling,
    },
    /// A mesh is many pseudowires that share the AGI and local AII.
    Named(Arc<Forwarders>),
}

impl Identity {
    /// A number in the standard four octets.
    pub fn number(id: u32) -> Self {
        Self::Number { id, spelling: Spelling::FourOctets }
    }

    pub fn named(agi: &[u8], local_aii: &[u8], remote_aii: &[u8]) -> Self {
        let (agi, local_aii, remote_aii) = (agi.into(), local_aii.into(), remote_aii.into());
        Self::Named(Arc::new(Forwarders { agi, local_aii, remote_aii }))
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        match self {
            Self::Number { id, spelling } => {
                check(*spelling != Spelling::TwoOctets || *id <= 0xffff, "the id does not fit two octets")
            }
            Self::Named(names) => {
                let fits = |aii: &[u8]| (1..=MAX_NAME).contains(&aii.len());
                check(names.agi.len() <= MAX_NAME, "an AGI must be at most 255 bytes")?;
                check(fits(&names.local_aii) && fits(&names.remote_aii), "an AII must be 1 to 255 bytes")
            }
        }
    }

    /// The same for every spelling.
    pub(crate) fn canonical(&self) -> Self {
        match self {
            Self::Number { id, .. } => Self::number(*id),
            Self::Named(_) => self.clone(),
        }
    }

    /// The least identity with the same local forwarder.
    pub(crate) fn forwarder(&self) -> Self {
        match self {
            Self::Number { .. } => self.canonical(),
            Self::Named(names) => Self::named(&names.agi, &names.local_aii, &[]),
        }
    }

    pub(crate) fn write(&self, request: &mut Message) {
        match self {
            Self::Number { id, spelling } => {
                request.remote_end = Some(match spelling {
                    Spelling::FourOctets => id.to_be_bytes().into(),
                    Spelling::TwoOctets => id.to_be_bytes()[2..].into(),
                    Spelling::Decimal => id.to_string().into(),
                });
            }
            Self::Named(names) => {
                request.agi = (!names.agi.is_empty()).then(|| names.agi.clone());
                request.local_end = Some(names.local_aii.clone());
                request.remote_end = Some(names.remote_aii.clone());
            }
        }
    }

    /// Every identity that a request can mean here, the likeliest first.
    pub(crate) fn readings(request: &Message) -> Vec<Self> {
        let agi = request.agi.as_deref().unwrap_or_default();
        let target = request.remote_end.as_deref().unwrap_or_default();
        let source = request.local_end.as_deref().unwrap_or(target);
        let mut readings = vec![Self::named(agi, target, source)];
        if agi.is_empty() && source == target {
            let four = target.try_into().ok().map(u32::from_be_bytes);
            let two = target.try_into().ok().map(u16::from_be_bytes).map(u32::from);
            let parsed = str::from_utf8(target).ok().and_then(|digits| digits.parse::<u32>().ok());
            let decimal = parsed.filter(|id| id.to_string().as_bytes() == target);
            let numbers =
                [(four, Spelling::FourOctets), (decimal, Spelling::Decimal), (two, Spelling::TwoOctets)];
            readings.extend(
                numbers.iter().filter_map(|&(id, spelling)| Some(Self::Number { id: id?, spelling })),
            );
        }
        readings
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number { id, .. } => write!(f, "id {id}"),
            Self::Named(names) => {
                write!(f, "\"{}\" to \"{}\"", text::name(&names.local_aii), text::name(&names.remote_aii))?;
                if names.agi.is_empty() {
                    Ok(())
                } else {
                    write!(f, " in group \"{}\"", text::name(&names.agi))
                }
            }
        }
    }
}
