//! Links, LSPs and the topology, under the file's own key names.

use std::time::UNIX_EPOCH;

use rsvp::{Key, LinkOptions, PathHop, TimedKey};
use serde_json::{Value, json};
use te::{Interface, Space, TopologyLink, Waypoint};

use crate::bandwidth::spell_bandwidth;
use crate::distribution;
use crate::duration::spell;
use crate::engineering::{Engineering, Link, Lsp, Medium};
use crate::json::named;
use crate::keyword::Keyword;

impl Engineering {
    pub(crate) fn add_to(&self, file: &mut Value) {
        file["link"] = named(&self.links, link);
        file["lsp"] = named(&self.lsps, lsp);
        for (name, auto) in &self.auto_bandwidth {
            file["lsp"][name]["auto-bandwidth"] = distribution::auto_bandwidth(auto);
        }
        file["topology"] = self.topology.iter().map(topology).collect();
        file["rsvp"] = json!({});
        add_key(&mut file["rsvp"], self.routed_key.as_ref());
    }
}

/// The numbers of the bits that are set.
pub fn color_numbers(mask: u32) -> Vec<u32> {
    (0..u32::BITS).filter(|bit| mask >> bit & 1 == 1).collect()
}

fn vpn(space: Space) -> Value {
    json!((space != Space::PROVIDER).then_some(space.0))
}

fn link(link: &Link) -> Value {
    let bandwidth = spell_bandwidth(link.bandwidth);
    let mut out = match &link.medium {
        Medium::Port(port) => json!({ "port": port, "bandwidth": bandwidth }),
        Medium::Tunnel(tunnel) => json!({ "tunnel": tunnel, "bandwidth": bandwidth }),
        Medium::Bundle(parts) => json!({ "bundle": parts }),
    };
    out["local"] = json!(link.local);
    out["neighbor"] = json!(link.neighbor);
    out["neighbor-id"] = json!(link.neighbor_id);
    out["unnumbered"] =
        json!(link.unnumbered.map(|[local, remote]| json!({ "local-id": local, "remote-id": remote })));
    out["colors"] = json!(color_numbers(link.colors));
    out["metric"] = json!(link.metric);
    out["threshold-priority"] = json!(link.threshold_priority);
    if link.part_of.is_none() {
        out["vpn"] = vpn(link.space);
        out["protocols"] = json!(link.protocols());
    }
    link.ldp.iter().for_each(|options| distribution::add_link(&mut out, options));
    link.rsvp.iter().for_each(|options| add_rsvp(&mut out, options));
    out
}

fn add_rsvp(out: &mut Value, options: &LinkOptions) {
    out["uni"] = json!(options.uni.map(Keyword::word));
    out["ero"] = json!(options.ero.word());
    out["rro"] = json!(options.rro.word());
    out["notify"] = json!(options.notify.word());
    out["allowed-edges"] = options.allowed_edges.as_ref().map_or(json!("all"), |edges| json!(edges));
    out["police"] = json!(options.police);
    add_key(out, options.key.as_ref());
    out["keys"] = json!(
        Some(options.key_chain.iter().map(timed_key).collect::<Vec<_>>()).filter(|keys| !keys.is_empty())
    );
    out["hello"] = json!(options.hello.map_or("off".into(), spell));
    out["refresh"] = json!(spell(options.refresh));
    out["refresh-reduction"] = json!(options.refresh_reduction);
    out["null-label"] = json!(options.null_label.word());
    out["confirm"] = json!(options.confirm);
    out["max-lsps"] = json!(options.max_states);
}

fn timed_key(timed: &TimedKey) -> Value {
    let date = |time| humantime::format_rfc3339(UNIX_EPOCH + time).to_string();
    let mut out =
        json!({ "start": date(timed.start), "end": timed.end.map(date), "accept-only": timed.accept_only });
    add_key(&mut out, Some(&timed.key));
    out
}

fn add_key(out: &mut Value, key: Option<&Key>) {
    out["secret"] = json!(key.map(|_| "********"));
    out["key-id"] = json!(key.map(|key| key.id));
}

fn lsp(lsp: &Lsp) -> Value {
    let hop = |hop: &PathHop| match hop {
        PathHop::Node(Waypoint { node, loose }) => format!("{}{node}", if *loose { "loose " } else { "" }),
        PathHop::Label(label) => format!("label {label}"),
        PathHop::UpstreamLabel(label) => format!("upstream-label {label}"),
    };
    match lsp {
        Lsp::Return { ingress, name } => json!({ "ingress": ingress, "remote-name": name }),
        Lsp::CrLdp(lsp) => lsp.to_json(),
        Lsp::Rsvp(spec) => json!({
            "to": spec.to,
            "from": spec.from,
            "signalling": "rsvp",
            "bandwidth": spell_bandwidth(spec.bandwidth),
            "path": spec.path.iter().map(hop).collect::<Vec<_>>(),
            "setup-priority": spec.setup_priority,
            "hold-priority": spec.hold_priority,
            "bidirectional": spec.bidirectional,
            "include-any": color_numbers(spec.affinity.include_any),
            "include-all": color_numbers(spec.affinity.include_all),
            "exclude-any": color_numbers(spec.affinity.exclude_any),
            "police": spec.police,
            "notify": spec.notify,
        }),
    }
}

fn topology(link: &TopologyLink) -> Value {
    let mut out = json!({});
    for (key, end) in [("a", link.a), ("b", link.b)] {
        out[key] = json!(end.router);
        match end.interface {
            Interface::Address(address) => out[format!("{key}-address")] = json!(address),
            Interface::Unnumbered(id) => out[format!("{key}-id")] = json!(id),
        }
    }
    out["bandwidth"] = json!(spell_bandwidth(link.bandwidth));
    out["colors"] = json!(color_numbers(link.colors));
    out["metric"] = json!(link.metric);
    out["edge"] = json!(link.edge);
    out["vpn"] = vpn(link.space);
    out
}
