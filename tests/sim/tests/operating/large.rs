//! A reload passes unchanged pseudowires by, but not those that another change concerns.

use std::time::Duration;

use sim::Sim;

use crate::support::frame;

/// A node with a static pseudowire on each VLAN.
fn file(vlans: impl Iterator<Item = u32>, rest: &str) -> String {
    let pseudowire = |vlan| {
        format!(
            "pseudowire.p{vlan} = {{ circuit = 'cust.{vlan}', tunnel = 't', static = {{ local-session = {vlan}, remote-session = {vlan} }} }}\n"
        )
    };
    let ground = "port.cust.interface = 'cust'\ntunnel.t = { encap = 'l2tp-ip', remote = '192.0.2.2' }\n\
         port.core = { interface = 'core', mtu = 1600, addresses = ['192.0.2.1/24'] }\n";
    vlans.map(pseudowire).chain([ground.into(), rest.into()]).collect()
}

fn pair(count: u32) -> Sim {
    let (mut sim, near) = (Sim::new(1), file(1..=count, ""));
    sim.add("a", &near);
    sim.add("b", &near.replace("2.2'", "2.1'").replace("2.1/", "2.2/"));
    sim.link("a.core", "b.core");
    sim.run(Duration::from_secs(1));
    sim
}

fn arrives(sim: &mut Sim, tags: &[u16]) -> bool {
    sim.inject("b.cust", &frame(tags));
    sim.run(Duration::from_millis(10));
    sim.take("a.cust") == [frame(tags)]
}

#[test]
fn changes_are_found_in_every_slice() {
    let mut sim = pair(2100);
    let thinned = file((1..=2200).filter(|vlan| vlan % 100 != 0), "")
        .replace("local-session = 999,", "local-session = 9999,");
    let changes = &sim.reload("a", &thinned).unwrap()["pseudowires"];
    assert_eq!((changes.added, changes.changed, changes.removed), (99, 1, 21));
    assert_eq!(
        [1, 100, 998, 999, 2099, 2100].map(|vlan| arrives(&mut sim, &[vlan])),
        [true, false, true, false, true, false]
    );
    assert!(sim.reload("a", &thinned).unwrap().is_empty());
    assert_eq!(sim.show("a", "tables")["sessions"], 2178);
}

#[test]
fn an_unchanged_pseudowire_follows_its_port_and_the_circuits_inside_it() {
    let mut sim = pair(2);
    for (rest, is_carried) in [("cross-connect.x.circuits = ['cust.1.7', 'cust.9']", false), ("", true)] {
        sim.reload("a", &file(1..=2, rest)).unwrap();
        assert_eq!(arrives(&mut sim, &[1, 7]), is_carried, "{rest}");
    }
    let narrow = file(1..=2, "port.cust.mtu = 68").replace("tunnel = 't',", "tunnel = 't', mtu = 1500,");
    assert_eq!(Vec::from_iter(sim.reload("a", &narrow).unwrap().into_keys()), ["ports"]);
    sim.take_drops("a");
    sim.inject("b.cust", &[frame(&[2]), vec![0; 100]].concat());
    sim.run(Duration::from_millis(10));
    assert_eq!(sim.take_drops("a"), "too_big=1");
}

#[test]
fn a_move_of_more_circuits_than_fit_beside_the_old_is_refused_whole() {
    let circuit = |n: u32| format!("'cust.{}.{}'", 2 + n / 4000, 1 + n % 4000);
    let link = |n| format!("[cross-connect.x{n}]\ncircuits = [{}, {}]\n", circuit(2 * n), circuit(2 * n + 1));
    let from = |first: u32| file(1..=1, &String::from_iter((first..first + 65_536).map(link)));
    let mut sim = pair(1);
    sim.reload("a", &from(0)).unwrap();
    let refusal = sim.reload("a", &from(32_769)).unwrap_err();
    assert!(refusal.contains("are 196610 together, where a reload's limit is 196608"), "{refusal}");
    sim.inject("a.cust", &frame(&[2, 1]));
    sim.run(Duration::from_millis(10));
    assert_eq!(sim.take("a.cust").len(), 1);

    assert_eq!(sim.reload("a", &from(32_768)).unwrap()["cross-connects"].removed, 32_768);
    assert_eq!(sim.show("a", "tables")["qinq_circuits"], 131_072);
    assert!(arrives(&mut sim, &[1]));
}
