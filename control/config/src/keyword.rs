//! How the file spells the model's values.

use std::fmt;

use crate::model::{Circuit, Encap, Fragment, Idle, Tags};

pub trait Keyword: Copy + 'static {
    const WORDS: &'static [(&'static str, Self)];
}

macro_rules! keywords {
    ($kind:ident: $($word:literal => $variant:ident),+) => {
        impl Keyword for $kind {
            const WORDS: &'static [(&'static str, Self)] = &[$(($word, $kind::$variant)),+];
        }

        impl fmt::Display for $kind {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(match self { $($kind::$variant => $word),+ })
            }
        }
    };
}

keywords!(Idle: "adaptive" => Adaptive, "poll" => Poll);
keywords!(Fragment: "off" => Off, "ip" => Ip, "pseudowire" => Pseudowire);
keywords!(Tags: "keep" => Keep, "strip" => Strip);
keywords!(Encap:
    "l2tp-ip" => L2tpIp, "l2tp-udp" => L2tpUdp, "mpls-ip" => MplsIp, "mpls-gre" => MplsGre, "mpls-udp" => MplsUdp
);

impl fmt::Display for Circuit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.port)?;
        self.vlans.iter().try_for_each(|vlan| write!(out, ".{vlan}"))
    }
}
