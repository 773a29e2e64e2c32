//! `[vpn.NAME]` and `[cross-connect.NAME]`

use serde_json::json;

use crate::accept;
use crate::mistakes::refuse_each;

/// Four lines each.
const LAN: &str = "[vpn.v]|kind = 'lan'|aii = 'here'|circuits = ['cust.1', 'cust.2']";
const POOL: &str = "[vpn.v]|kind = 'pools'|aii = 'here'|circuits = ['cust.1', 'cust.2']";

#[test]
fn mistakes_cite_their_lines() {
    let table = "[vpn.v]|aii = 'a' => `kind` is missing
        [vpn.v]|kind = 'pool' => did you mean `pools`?
        $LAN|tags = 'keep' => always strips => lines 14 and 17
        $LAN|mac-limit = 0 => out of range => line 17
        $LAN|ageing = '10ms' => out of range
        $POOL|flood-rate = 5 => does not apply to a pool
        $LAN|$L2TP => circuit cust.1 is used twice => lines 16 and 18
        $LAN|members = [{ aii = 'x' }] => `tunnel` is missing
        $LAN|members = [{ tunnel = 'l' }] => `aii` is missing
        $LAN|members = [{ aii = 'x', tunnel = 'l' },|{ aii = '0x78', tunnel = 'l' }] => member x is used twice => lines 17 and 18
        $LAN|members = [{ aii = 'x', tunnel = 'l', circuit = 'cust.1' }] => does not apply to a LAN
        $LAN|members = [{ aii = 'x', tunnel = 'l', mtu = 1400 }] => unknown key `mtu`
        $POOL|members = [{ aii = 'x', tunnel = 'l', circuit = 'cust.3' }] => not in this pool => lines 16 and 17
        $POOL|members = [{ aii = 'x', tunnel = 'l', circuit = 'cust.1' },|{ aii = 'y', tunnel = 'l', circuit = 'cust.1' }] => used twice
        $LAN|[vpn.w]|kind = 'lan'|aii = 'here'|circuits = [] => used twice => lines 15 and 19
        $LAN|[vpn.w]|kind = 'lan'|aii = 'w'|circuits = []|members = [{ aii = 'here' }] => only pools are joined locally
        $LAN|members = [{ aii = 'x', tunnel = 'l' }]|[pseudowire.p]|circuit = 'cust.9'|tunnel = 'l'|local-aii = 'here'|remote-aii = 'x' => used twice
        $POOL|[vpn.w]|kind = 'pools'|aii = 'w'|circuits = []|members = [{ aii = 'here' }] => does not list it
        [cross-connect.x]|circuits = ['cust.1'] => joins two circuits => line 14
        [cross-connect.x]|circuits = ['cust.1', 'cust.1'] => used twice";
    refuse_each(&table.replace("$LAN", LAN).replace("$POOL", POOL));
}

#[test]
fn json_has_the_defaults_and_the_bindings_but_no_implied_pseudowire() {
    let lan = accept(LAN).config.to_json();
    assert_eq!(
        lan["vpn"]["v"],
        json!({
            "kind": "lan", "agi": "", "aii": "here", "circuits": ["cust.1", "cust.2"], "members": [], "mtu": 1500,
            "tags": "strip", "outer-tpid": null, "mac-limit": 65536, "ageing": "300s", "flood-rate": 100_000,
        })
    );
    let members = ["x", "pe1", "y"].map(|aii| format!("{{ aii = '{aii}', tunnel = 'l' }}")).join(",");
    let pool = accept(&format!("{POOL}|members = [{{ aii = 'here', tunnel = 'here' }}, {members}]"));
    let file = pool.config.to_json();
    let circuits = [0, 1, 2].map(|index| file["vpn"]["v"]["members"][index]["circuit"].as_str());
    assert_eq!((circuits, &file["pseudowire"]), ([Some("cust.2"), Some("cust.1"), None], &json!({})));
    assert_eq!(pool.warnings, ["vpn v: the pool is exhausted, and has no circuit for member y"]);
}
