//! The model under the file's own structure and key names.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::model::*;

impl Config {
    /// Defaults are filled in and cookies masked. Keys that do not apply are left out, and those whose
    /// default is known only at run time are null.
    pub fn to_json(&self) -> Value {
        let Dataplane { cores, idle, buffers, eal } = &self.dataplane;
        let mut file = json!({
            "node": { "name": self.node.name, "router-id": self.node.router_id },
            "dataplane": { "cores": cores, "idle": idle.to_string(), "buffers": buffers, "eal": eal },
        });
        file["port"] = named(&self.ports, port);
        file["neighbor"] = self.neighbors.iter().map(neighbor).collect();
        file["route"] = self.routes.iter().map(route).collect();
        file["label"] = self.labels.iter().map(label).collect();
        file["tunnel"] = named(&self.tunnels, tunnel);
        file["pseudowire"] = named(&self.pseudowires, pseudowire);
        file
    }
}

fn named<T>(objects: &BTreeMap<String, T>, convert: fn(&T) -> Value) -> Value {
    objects.iter().map(|(name, object)| (name, convert(object))).collect()
}

fn port(port: &Port) -> Value {
    let mut out = match &port.attachment {
        Attachment::Device(device) => json!({ "device": device }),
        Attachment::Interface(interface) => json!({ "interface": interface }),
        Attachment::Vlan { parent, vlan } => json!({ "parent": parent, "vlan": vlan }),
    };
    out["mac"] = json!(port.mac);
    out["mtu"] = json!(port.mtu);
    out["addresses"] = json!(port.addresses);
    out["mpls"] = json!(port.mpls);
    out
}

fn neighbor(neighbor: &Neighbor) -> Value {
    json!({ "address": neighbor.address, "mac": neighbor.mac, "port": neighbor.port })
}

fn route(route: &Route) -> Value {
    with_next_hop(json!({ "prefix": route.prefix, "labels": route.labels }), Some(&route.next))
}

fn label(label: &Label) -> Value {
    with_next_hop(json!({ "in": label.incoming, "out": label.out }), label.next.as_ref())
}

fn with_next_hop(mut out: Value, next: Option<&NextHop>) -> Value {
    match next {
        Some(NextHop::Via { address, port }) => {
            out["via"] = json!(address);
            out["port"] = json!(port);
        }
        Some(NextHop::Tunnel(name)) => out["tunnel"] = json!(name),
        None => {}
    }
    out
}

fn tunnel(tunnel: &Tunnel) -> Value {
    let mut out = json!({
        "encap": tunnel.encap.to_string(),
        "remote": tunnel.remote,
        "local": tunnel.local,
        "mtu": tunnel.mtu,
        "fragment": tunnel.fragment.to_string(),
        "path-mtu-discovery": tunnel.path_mtu_discovery,
        "ttl": match tunnel.ttl { Ttl::Fixed(ttl) => json!(ttl), Ttl::Copy => json!("copy") },
        "dscp": match tunnel.dscp { Dscp::Fixed(dscp) => json!(dscp), Dscp::Copy => json!("copy") },
        "dscp-map": tunnel.dscp_map,
        "dscp-to-class": tunnel.dscp_to_class,
        "sequence-reset": tunnel.sequence_reset,
    });
    if tunnel.encap.is_udp() {
        out["local-port"] = json!(tunnel.local_port);
        out["remote-port"] = json!(tunnel.remote_port);
    }
    if tunnel.encap == Encap::MplsGre {
        let Gre { key, checksum, sequence } = tunnel.gre;
        out["gre"] = json!({ "key": key, "checksum": checksum, "sequence": sequence });
    }
    out
}

fn pseudowire(pseudowire: &Pseudowire) -> Value {
    let mut out = json!({
        "circuit": pseudowire.circuit.to_string(),
        "tunnel": pseudowire.tunnel,
        "mtu": pseudowire.mtu,
        "sequencing": pseudowire.sequencing,
        "mss-clamp": pseudowire.mss_clamp,
        "tags": pseudowire.tags.to_string(),
        "outer-tpid": format!("{:#06x}", pseudowire.outer_tpid),
        "silent": pseudowire.silent,
    });
    match &pseudowire.binding {
        Binding::Sessions { local, remote, local_cookie, remote_cookie } => {
            let masked = |cookie: &Cookie| "**".repeat(cookie.0.len());
            out["sublayer"] = json!(pseudowire.sublayer);
            out["static"] = json!({
                "local-session": local,
                "remote-session": remote,
                "local-cookie": masked(local_cookie),
                "remote-cookie": masked(remote_cookie),
            });
        }
        Binding::Labels { local, remote } => {
            out["control-word"] = json!(pseudowire.control_word);
            out["static"] = json!({ "local-label": local, "remote-label": remote });
        }
    }
    out
}
