//! The messages of a live run between two freeRtr routers, as ingress, transit and egress over IPv4 and IPv6.
//! Given freeRtr's, the speaker must send again the ones that freeRtr took.

use std::collections::BTreeMap;
use std::net::IpAddr;

use rsvp::codec::{Kind, Message, Sender, Subobject};
use rsvp::{Datagram, LinkOptions, LspId, LspSpec, PathHop, Role};
use te::{Link, LinkId};

use crate::interop::captured;
use crate::sim::*;

/// This node's end and freeRtr's.
const LINKS: [[&str; 2]; 4] = [
    ["192.0.2.1", "192.0.2.2"],
    ["2001:db8:a::1", "2001:db8:a::2"],
    ["198.51.100.1", "198.51.100.2"],
    ["2001:db8:b::1", "2001:db8:b::2"],
];

fn links() -> [[IpAddr; 2]; 4] {
    LINKS.map(|ends| ends.map(|end| end.parse().unwrap()))
}

fn is_ours(address: IpAddr) -> bool {
    links().iter().any(|[local, _]| *local == address)
}

/// C1 is the node. Every link leads to C2, which runs no RSVP on them.
fn between_freertrs() -> Net {
    let wire = |[local, far]: [IpAddr; 2]| Wire {
        nodes: [C1, C2],
        links: [Link::new(local, far, far, 100 * M), Link::new(far, local, local, 100 * M)],
        options: [Some(LinkOptions::default()), None],
    };
    Layout { wires: links().map(wire).into(), topology: false, ..Layout::new() }.start()
}

fn senders(message: &mut Message) -> impl Iterator<Item = &mut Sender> {
    message.sender.iter_mut().chain(message.flows.iter_mut().map(|flow| &mut flow.sender))
}

/// Without what the node is free to choose: its labels, and its handle for a link.
fn comparable(mut message: Message) -> Message {
    message.flows.iter_mut().filter_map(|flow| flow.label.as_mut()).for_each(|label| label.value = 0);
    if matches!(message.kind, Kind::Path | Kind::PathTear) {
        message.hop.as_mut().unwrap().handle = 0;
    }
    message
}

/// Configures the LSP that a recorded Path was sent for. Returns the LSP ID that it gets this time.
fn signal(net: &mut Net, path: &Message) -> u16 {
    let (session, name) = (path.session.unwrap(), &path.attribute.as_ref().unwrap().name);
    let hops = path.explicit_route.iter().flatten().filter_map(Subobject::waypoint);
    let bandwidth = path.tspec.unwrap().bandwidth(false).unwrap();
    let spec = LspSpec {
        from: Some(session.extended),
        path: hops.map(PathHop::Node).collect(),
        ..LspSpec::new(String::from_utf8_lossy(name), session.to, bandwidth)
    };
    net.set_as(C1, LspId(session.tunnel.into()), spec);
    net.run(0.01);
    let is_for_it = |sent: &&Sent| sent.message.kind == Kind::Path && sent.message.session == path.session;
    net.log.iter().rfind(is_for_it).unwrap().message.sender.unwrap().lsp
}

/// Returns the role in which this node now sends under the Resv's label.
fn role_for(net: &Net, resv: &Message) -> Role {
    let label = resv.flows[0].label.unwrap().value;
    let is_it =
        |it: &rsvp::LspInfo| it.out_label == Some(label) && it.lsp_id == Some(resv.flows[0].sender.lsp);
    let node = &net.nodes[C1];
    let info = node.rsvp.lsps().find(is_it).unwrap();
    let next_hop = match info.in_label.map(|label| &node.labels[&label].action) {
        Some(te::LabelAction::Forward(next_hop)) => next_hop,
        _ => &node.forwarding[&info.id.unwrap()].next_hop,
    };
    assert_eq!(next_hop.labels, [label]);
    info.role
}

#[test]
fn a_live_run_with_freertr_goes_the_same_way_again() {
    let mut net = between_freertrs();
    let (mut lsp_ids, mut expected, mut roles) = (BTreeMap::new(), Vec::new(), Vec::new());
    for datagram in captured("freertr-live.pcap") {
        let mut message = Message::decode(&datagram.bytes).unwrap();
        let own =
            senders(&mut message).next().filter(|sender| is_ours(sender.address)).map(|sender| sender.lsp);
        if let Some(recorded) = own.filter(|lsp| !lsp_ids.contains_key(lsp)) {
            lsp_ids.insert(recorded, signal(&mut net, &message));
        }
        senders(&mut message).filter(|it| is_ours(it.address)).for_each(|it| it.lsp = lsp_ids[&it.lsp]);
        let hop = message.hop.as_ref().map_or(datagram.source, |hop| hop.address);
        if let Some(link) = links().iter().position(|[_, far]| *far == hop) {
            let bytes = if own.is_some() { message.encode(None) } else { datagram.bytes.clone() };
            net.deliver(C1, &Datagram { link: Some(LinkId(link as u32)), bytes, ..datagram });
            net.run(0.01);
            if message.kind == Kind::Resv {
                roles.push((role_for(&net, &message), hop.is_ipv4()));
            }
            continue;
        }
        let lsp = LspId(message.session.unwrap().tunnel.into());
        let current = net.nodes[C1].rsvp.lsp(lsp).and_then(|info| info.lsp_id);
        if message.kind == Kind::PathTear && own.is_some() && current == message.sender.map(|it| it.lsp) {
            net.call(C1, |rsvp, cx| rsvp.remove_lsp(cx, lsp));
        }
        expected.push((datagram.source, datagram.destination, datagram.router_alert, comparable(message)));
    }
    let sent: Vec<_> = (net.log.iter().map(|Sent { datagram, message, .. }| (datagram, message.clone())))
        .map(|(it, message)| (it.source, it.destination, it.router_alert, comparable(message)))
        .collect();
    assert_eq!(expected.iter().find(|message| !sent.contains(message)), None, "not sent again");
    assert_eq!(sent.iter().find(|message| !expected.contains(message)), None, "not sent live");
    for role in [Role::Ingress, Role::Transit] {
        assert!(roles.contains(&(role, true)) && roles.contains(&(role, false)), "{role:?}");
    }
    net.run(3.0);
    net.assert_clean();
}

#[test]
fn the_empty_recorded_route_of_freertrs_ingress_is_filled_in() {
    let datagrams = captured("freertr-empty-rro.pcap");
    assert_eq!(datagrams.len(), 2);
    for (link, datagram) in datagrams.into_iter().enumerate() {
        let mut net = between_freertrs();
        net.deliver(C1, &Datagram { link: Some(LinkId(link as u32)), ..datagram });
        let [way_out, _] = links()[link + 2];
        assert_eq!(net.last(C1, C2, Kind::Path).record_route, Some(vec![Subobject::strict(way_out)]));
    }
}
