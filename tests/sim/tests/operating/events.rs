//! Whoever follows the events knows what `show` would say.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use node::Inbox;
use serde_json::{Value, json};
use sim::Sim;

use crate::support::*;

struct Follower {
    inbox: Arc<Inbox>,
    /// Each state and reason, by kind and name.
    known: BTreeMap<(String, String), Value>,
}

impl Follower {
    /// Returns the events as text.
    #[track_caller]
    fn catch_up(&mut self, sim: &mut Sim, seconds: u64) -> Vec<String> {
        sim.run(Duration::from_secs(seconds));
        let events = self.inbox.take().events;
        for event in events.iter().filter(|event| event.state != "changed") {
            self.known.insert((event.kind.into(), event.name.clone()), json!([event.state, event.reason]));
        }
        self.known.retain(|_, known| known[0] != "removed");
        for kind in ["port", "tunnel", "pseudowire", "link", "lsp"] {
            // An LSP that is being set up again has news in `show` that is no event.
            let essence = |known: &Value| if kind == "lsp" { known[0].clone() } else { known.clone() };
            let rows = sim.show("pe1", &format!("{kind}s"));
            let rows = rows.as_array().unwrap().iter().filter(|row| row["role"] != "egress");
            let shown = rows
                .map(|row| (row["name"].as_str().unwrap(), essence(&json!([row["state"], row["reason"]]))));
            let known = self.known.iter().filter(|((it, _), _)| it == kind);
            assert_eq!(
                Vec::from_iter(known.map(|((_, name), it)| (&**name, essence(it)))),
                Vec::from_iter(shown)
            );
        }
        events.iter().map(ToString::to_string).collect()
    }
}

#[test]
fn every_change_of_state_is_an_event() {
    let mut sim = linked();
    let inbox = sim.control("pe1", |node, _| node.follow_events());
    let mut follower = Follower { inbox, known: BTreeMap::new() };
    let says = |events: &[String], wanted: &[&str]| {
        let has = |start: &&str| events.iter().any(|event| event.starts_with(start));
        assert!(wanted.iter().all(has), "not all of {wanted:#?} are in {events:#?}");
    };
    let wanted = [
        "peer near: up",
        "peer 192.0.2.202: up (LDP)",
        "LSP gold: up (at 30M)",
        "neighbor 192.0.2.2: up (02:",
    ];
    says(&follower.catch_up(&mut sim, 20), &wanted);
    sim.reload("pe1", &file(1)).unwrap();
    assert_eq!(follower.catch_up(&mut sim, 5), [""; 0]);

    sim.set_carrier("pe1.alt", false);
    let wanted = [
        "port alt: down: port alt has no link",
        "tunnel udp: down: port alt has no link",
        "pseudowire p6: down: tunnel udp is down: port alt has no link",
    ];
    assert_eq!(follower.catch_up(&mut sim, 1), wanted);
    for port in ["pe1.te", "pe1.core", "pe1.cust", "pe2.cust"] {
        sim.set_carrier(port, false);
        follower.catch_up(&mut sim, 1);
        sim.set_carrier(port, true);
        follower.catch_up(&mut sim, 40);
    }
    sim.reload("pe1", &edited("-pseudowire.p7 -lsp.gold -pseudowire.p6 -tunnel.udp")).unwrap();
    says(
        &follower.catch_up(&mut sim, 1),
        &["pseudowire p7: removed", "LSP gold: removed", "tunnel udp: removed"],
    );
    sim.stop("pe2");
    says(
        &follower.catch_up(&mut sim, 200),
        &["peer near: down", "neighbor 192.0.2.2: down", "pseudowire p2: down"],
    );
}

#[test]
fn an_unchanged_pseudowire_reports_that_ldp_no_longer_refuses_it() {
    let file = "node.router-id = '192.0.2.1'
        port.cust.interface = 'cust'
        port.core = { interface = 'core', mtu = 1600, addresses = ['192.0.2.1/24', '2001:db8::1/64'] }
        neighbor = [{ address = '192.0.2.2', mac = '02:00:00:00:00:02' }, { address = '2001:db8::2', mac = '02:00:00:00:00:02' }]
        tunnel.t = { encap = 'mpls-gre', remote = '192.0.2.2' }
        pseudowire.p = { circuit = 'cust', tunnel = 't', id = 1, ldp-peer = '2001:db8::2' }\n";
    let mut sim = Sim::new(1);
    sim.add("pe1", file);
    let inbox = sim.control("pe1", |node, _| node.follow_events());
    sim.run(Duration::from_secs(5));
    let reason = |sim: &Sim| sim.show("pe1", "pseudowires")[0]["reason"].as_str().unwrap().to_owned();
    let refusal = reason(&sim);
    assert!(refusal.contains("of its own family"), "{refusal}");
    inbox.take();

    sim.reload("pe1", &format!("{file}ldp.transport = '2001:db8::1'")).unwrap();
    sim.run(Duration::from_secs(1));
    assert_ne!(reason(&sim), refusal);
    let events = Vec::from_iter(inbox.take().events.iter().map(ToString::to_string));
    assert_eq!(events, [format!("pseudowire p: down: {}", reason(&sim))]);
}
