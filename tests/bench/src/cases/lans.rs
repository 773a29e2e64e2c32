//! Known unicast through a LAN, and flooding.

use frames::{BROADCAST, Ethernet, Mac, ethertype};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{COOKIE, Case, FIRST_ID, FRAMES, Frames, Maker, Setup};

/// On each side of the LAN.
const HOSTS: u32 = 500;
/// A LAN learns from part of each round, as its queue of new addresses is short.
const LESSON_ROUNDS: usize = 400;
const FLOODED_TO: u32 = 8;
const BASELINES: [&str; 2] = ["vpn: point-to-point decap", "vpn: point-to-point encap"];

/// Side 0 is the circuit's, and side 1 the pseudowire's.
fn host(side: u8, number: u32) -> Mac {
    let [_, high, middle, low] = number.to_be_bytes();
    [2, 0x10 + side, 0, high, middle, low]
}

fn frame(to: Mac, from: Mac, size: usize) -> Vec<u8> {
    Ethernet::new(to, from, ethertype::EXPERIMENTAL).build(&frames::pattern(size - 14))
}

fn section(members: u32) -> String {
    let cookie: String = COOKIE.iter().map(|byte| format!("{byte:02x}")).collect();
    let member = |id| {
        format!(
            "{{ aii = 'm{id}', tunnel = 't', static = {{ local-session = {id}, remote-session = {id}, \
             local-cookie = '{cookie}', remote-cookie = '{cookie}' }} }},"
        )
    };
    let members: String = (FIRST_ID..FIRST_ID + members).map(member).collect();
    format!(
        "[vpn.lan]\nkind = 'lan'\naii = 'here'\ncircuits = ['edge']\nmtu = 1500\nmembers = [{members}]\n\
         mac-limit = 2000000\nflood-rate = 1000000000\n"
    )
}

fn carried(is_inward: bool, member: u32, frame: &[u8]) -> Frames {
    Setup::new("l2tp-ip", is_inward).wrap(&frames::l2tp_over_ip(FIRST_ID + member, &COOKIE, frame), 0)
}

/// What teaches the LAN a host behind its pseudowire.
pub fn greeting_from_afar(number: u32) -> Vec<u8> {
    carried(false, 0, &frame(BROADCAST, host(1, number), 64)).remove(0)
}

/// `count` frames from every one of [`HOSTS`] senders, to any of `receivers`, which have yet to be taught.
pub fn unicast(is_inward: bool, receivers: u32, count: u32) -> Case {
    let (mut random, side) = (StdRng::seed_from_u64(0), u8::from(is_inward));
    let between =
        |index| frame(host(side, random.random_range(0..receivers)), host(1 - side, index % HOSTS), 64);
    let edge: Frames = (0..count).map(between).collect();
    let core = edge.iter().flat_map(|frame| carried(is_inward, 0, frame)).collect();
    Case {
        macs: u64::from(HOSTS + receivers),
        ..Setup::new("l2tp-ip", is_inward).case(section(1), edge, core)
    }
}

fn known_unicast(is_inward: bool) -> Case {
    let greeting = |number| match is_inward {
        true => greeting_from_afar(number),
        false => frame(BROADCAST, host(0, number), 64),
    };
    let lesson = (0..LESSON_ROUNDS).flat_map(|_| (0..HOSTS).map(greeting)).collect();
    let compared_with = Some(BASELINES[usize::from(is_inward)]);
    Case { lesson: Some(lesson), compared_with, ..unicast(is_inward, HOSTS, 8 * HOSTS) }
}

/// With the same devices and as many frames as [`known_unicast`].
fn baseline(is_inward: bool) -> Case {
    let case = Setup::new("l2tp-ip", is_inward).pseudowires();
    let stretched = |frames: &Frames| frames.iter().cycle().take(8 * HOSTS as usize).cloned().collect();
    Case { lesson: Some(Vec::new()), input: stretched(&case.input), output: stretched(&case.output), ..case }
}

fn flooding(size: usize) -> Case {
    let edge = vec![frame(BROADCAST, host(0, 1), size); FRAMES];
    let copies =
        |frame: &Vec<u8>| (0..FLOODED_TO).flat_map(|member| carried(true, member, frame)).collect::<Frames>();
    let core = edge.iter().flat_map(copies).collect();
    Setup::new("l2tp-ip", true).case(section(FLOODED_TO), edge, core)
}

pub(super) fn all() -> Vec<(String, Maker)> {
    let mut cases: Vec<(String, Maker)> = Vec::new();
    for (is_inward, verb) in [(true, "encap"), (false, "decap")] {
        cases.push((BASELINES[usize::from(is_inward)].into(), Box::new(move || baseline(is_inward))));
        cases.push((format!("vpn: LAN {verb}, 1,000 MACs"), Box::new(move || known_unicast(is_inward))));
    }
    for size in [64, 1518] {
        cases.push((
            format!("vpn: flooding to {FLOODED_TO} pseudowires, {size} bytes"),
            Box::new(move || flooding(size)),
        ));
    }
    cases
}
