//! The keys of `[lsp.NAME]` under CR-LDP, and automatic bandwidth under either protocol.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use ldp::{AbstractNode, ErHop, LspConfig, LspId, Negotiable};
use te::AutoBandwidthConfig;

use super::link::{colors, priority};
use super::port::Ports;
use crate::distribution::{CrLsp, Frequency};
use crate::error::{Problem, Result};
use crate::field::Field;
use crate::section::{Schema, Section};
use crate::unique::Unique;

/// Those that RSVP has no use for.
pub const KEYS: [&str; 11] = [
    "lsp-id",
    "splice",
    "pinned",
    "change-priority",
    "peak-rate",
    "peak-burst",
    "committed-burst",
    "excess-burst",
    "frequency",
    "weight",
    "negotiable",
];
const AUTO_BANDWIDTH: Schema =
    Schema { title: "auto-bandwidth = { ... }", keys: &["min", "max", "interval", "threshold-percent"] };
const DEFAULT_INTERVAL: Duration = Duration::from_secs(300);

pub fn read(section: Section, ports: &Ports, ids: &mut Unique<u16>) -> Result<CrLsp> {
    let mut foreign = vec!["from", "remote-name", "include-all", "exclude-any"];
    for key in ["bidirectional", "notify"] {
        foreign.extend(section.flag(key)?.then_some(key));
    }
    section.forbid(&foreign, "a CR-LDP LSP", section.place("signalling"), "remove it, or use \"rsvp\"")?;
    let id = section.read("lsp-id", |field| field.number(1..=u16::MAX))?;
    if let Some(id) = id {
        ids.claim(id, section.place("lsp-id"), format_args!("LSP ID {id}"), "give each LSP its own")?;
    }
    let config = config(section, ports.foreign_address(section.require("to", "\"192.0.2.12\"")?)?)?;
    check(section, &config)?;
    Ok(CrLsp { id, config })
}

fn config(section: Section, to: IpAddr) -> Result<LspConfig> {
    let plain = LspConfig::new(to, section.read("bandwidth", Field::bandwidth)?.unwrap_or(0));
    let setup_priority = section.read("setup-priority", priority)?.unwrap_or(plain.setup_priority);
    let burst = |key| section.read(key, |field| field.number(0..=u64::from(u32::MAX)));
    let negotiable = section.list("negotiable", 6)?.into_iter().map(Field::keyword::<Negotiable>);
    Ok(LspConfig {
        path: section
            .list("path", ldp::limits::ROUTE_HOPS - 1)?
            .into_iter()
            .map(hop)
            .collect::<Result<_>>()?,
        splice: section.flag("splice")?,
        setup_priority,
        hold_priority: section
            .read("hold-priority", priority)?
            .unwrap_or(plain.hold_priority.min(setup_priority)),
        change_priority: section.read("change-priority", priority)?,
        peak_rate: section.read("peak-rate", Field::bandwidth)?,
        peak_burst: burst("peak-burst")?,
        committed_burst: burst("committed-burst")?,
        excess_burst: burst("excess-burst")?.unwrap_or(0),
        frequency: section.read("frequency", Field::keyword)?.map_or(0, |Frequency(code)| code),
        weight: section.read("weight", |field| field.number(0..=u8::MAX))?.unwrap_or(0),
        negotiable: Negotiable(
            negotiable.collect::<Result<Vec<_>>>()?.iter().fold(0, |all, flag| all | flag.0),
        ),
        resource_classes: Some(colors(section, "include-any")?).filter(|mask| *mask != 0),
        pinned: section.flag("pinned")?,
        policing: section.read("police", Field::keyword)?.unwrap_or_default(),
        ..plain
    })
}

fn check(section: Section, config: &LspConfig) -> Result<()> {
    let most = auto_bandwidth(section)?.map_or(config.bandwidth, |auto| auto.max);
    let ends_in_lsp = matches!(config.path.last(), Some(ErHop { node: AbstractNode::Lsp(_), .. }));
    let (key, cause, help) = if config.peak_rate.is_some_and(|peak| peak < most) {
        ("peak-rate", "the peak rate is below the bandwidth", "raise it, or remove it")
    } else if config.peak_rate.is_none() && config.policing == ldp::Policing::Peak {
        ("police", "there is no peak rate to police to", "add `peak-rate`")
    } else if config.splice && !ends_in_lsp {
        ("splice", "a spliced path must end with an LSP", "end `path` with \"lsp ROUTER-ID:LSP-ID\"")
    } else if config.hold_priority > config.setup_priority {
        // RFC 3212 section 4.4: two such LSPs would preempt each other for ever.
        let help = "make `hold-priority` no higher a number than `setup-priority`";
        ("hold-priority", "the holding priority is weaker than the setup priority", help)
    } else {
        return Ok(());
    };
    Err(Problem::new(section.place(key), cause, help))
}

fn hop(field: Field) -> Result<ErHop> {
    let text = field.text()?;
    let lowered = text.to_ascii_lowercase();
    let words: Vec<&str> = lowered.split_whitespace().collect();
    let (loose, words) = match &words[..] {
        [first @ ("loose" | "strict"), rest @ ..] => (*first == "loose", rest),
        all => (false, all),
    };
    let help =
        "write \"ADDRESS\", \"PREFIX\", \"as NUMBER\" or \"lsp ROUTER-ID:LSP-ID\", perhaps after \"loose\"";
    let node = abstract_node(words).ok_or_else(|| field.problem(format!("\"{text}\" is not a hop"), help))?;
    Ok(ErHop { node, loose })
}

fn abstract_node(words: &[&str]) -> Option<AbstractNode> {
    match words {
        ["as", number] => number.parse().ok().map(AbstractNode::AutonomousSystem),
        ["lsp", id] => {
            let (ingress, local) = id.split_once(':')?;
            Some(AbstractNode::Lsp(LspId { ingress: ingress.parse().ok()?, local: local.parse().ok()? }))
        }
        [word] => {
            let net = word.parse::<IpAddr>().map(IpNet::from).or_else(|_| word.parse()).ok()?;
            (net.prefix_len() > 0).then_some(AbstractNode::Prefix(net))
        }
        _ => None,
    }
}

pub fn auto_bandwidth(lsp: Section) -> Result<Option<AutoBandwidthConfig>> {
    if lsp.get("auto-bandwidth").is_none() {
        return Ok(None);
    }
    let section = lsp.child("auto-bandwidth", &AUTO_BANDWIDTH)?;
    let auto = AutoBandwidthConfig {
        min: section.read("min", Field::bandwidth)?.unwrap_or(0),
        max: section.require("max", "\"1G\"")?.bandwidth()?,
        interval: section.read("interval", Field::duration)?.unwrap_or(DEFAULT_INTERVAL),
        threshold_percent: section.read("threshold-percent", |field| field.number(0..=100))?.unwrap_or(10),
    };
    if auto.min > auto.max {
        return Err(Problem::new(section.place("min"), "`min` is above `max`", "lower it")
            .against(section.place("max")));
    }
    Ok(Some(auto))
}
