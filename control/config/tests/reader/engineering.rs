//! Links, LSPs and the topology.

use serde_json::json;

use crate::mistakes::refuse_each;
use crate::{accept, refuse};

/// Four lines, and two.
const LINK: &str = "[link.a]|port = 'core'|neighbor = '198.51.100.2'|protocols = ['rsvp']";
const LSP: &str = "[lsp.gold]|to = '192.0.2.12'";

#[test]
fn bandwidths_are_exact_and_read_back_as_written() {
    for (written, rate, shown) in [
        ("'100M'", 100_000_000u64, "100M"),
        ("'2.5 g'", 2_500_000_000, "2.5G"),
        ("'1.000001M'", 1_000_001, "1.000001M"),
        ("'64K'", 64_000, "64k"),
        ("1500", 1500, "1.5k"),
        ("'0'", 0, "0"),
    ] {
        let config = accept(&format!("{LINK}|bandwidth = {written}")).config;
        assert_eq!(
            (config.engineering.links["a"].bandwidth, &config.to_json()["link"]["a"]["bandwidth"]),
            (rate, &json!(shown))
        );
    }
    for written in ["'-1M'", "'M'", "'1.5'", "'1e3'", "'100MB'", "'101T'", "1.5", "'+1'", "'1..2M'"] {
        refuse(&format!("{LINK}|bandwidth = {written}"), &["line 17"]);
    }
}

#[test]
fn defaults_are_filled_in_and_secrets_never_shown() {
    let path = ["198.51.100.2", "loose 192.0.2.0/24", "192.0.2.3%7", "label 16", "upstream-label 17"];
    let keys = "keys = [{ secret = 'hunter2', end = '2030-01-31T12:00:00Z' }]";
    let config =
        accept(&format!("{LINK}|{keys}|{LSP}|path = {path:?}|setup-priority = 1|[rsvp]|secret = 'hunter2'"))
            .config;
    let file = config.to_json();
    assert_eq!(
        (&file["lsp"]["gold"]["path"], &file["lsp"]["gold"]["hold-priority"]),
        (&json!(path), &json!(1))
    );
    assert_eq!(
        (&file["link"]["a"]["local"], &file["port"]["core"]["mpls"]),
        (&json!("198.51.100.1"), &json!(true))
    );
    assert_eq!(file["link"]["a"]["keys"][0]["end"], "2030-01-31T12:00:00Z");
    assert!(!format!("{file}{config:?}").contains("hunter2") && !format!("{config:?}").contains("104, 117"));
    assert!(
        !refuse(&format!("{LINK}|keys = [{{ secret = 'hunter2', strat = 1 }}]"), &["`start`"])
            .contains("hunter2")
    );
    assert!(accept(LSP).warnings[0].contains("the LSPs will wait"));
}

#[test]
fn each_mistake_has_its_cause_and_its_lines() {
    let table = "[link.a]|neighbor = '198.51.100.2' => needs `port`, `tunnel` or `bundle`
        [link.a]|tunnel = 'l'|neighbor = '198.51.100.2' => is L2TP => lines 8 and 14
        [link.a]|port = 'core'|neighbor = '203.0.113.2' => no address on the subnet => lines 5 and 15
        [link.a]|port = 'core'|neighbor = '198.51.100.1' => own address
        [link.a]|port = 'core'|neighbor = '198.51.100.2'|protocols = ['ospf'] => no such protocol
        [link.a]|port = 'core'|neighbor = '198.51.100.2'|uni = 'client' => a link without RSVP
        $LINK|ero = 'reject' => set uni => lines 13 and 17
        $LINK|uni = 'client'|vpn = 1|[node]|router-id = '192.0.2.1' => does not apply => lines 17 and 18
        $LINK|uni = 'netwrok' => did you mean `network`?
        $LINK|colors = [32] => 0 to 31
        $LINK|refresh = '500ms' => too short
        $LINK|key-id = 2 => without a secret
        $LINK|keys = [{ secret = 'a' }, { secret = 'b' }] => key ID 1 is used twice
        $LINK|keys = [{ secret = 'a', start = 'today' }] => not a time
        $LINK|uni = 'network'|[link.b]|port = 'core'|neighbor = '198.51.100.3' => cannot share port core => lines 14 and 19
        $LINK|[link.b]|bundle = ['a'] => a link of a bundle => lines 16 and 18
        [link.b]|bundle = ['b'] => a link of a bundle
        [link.b]|bundle = [] => empty
        $LSP|hold-priority = 5 => weaker than the setup priority
        $LSP|from = '192.0.2.9' => not this node's
        $LSP|from = '2001:db8::1' => different IP versions => lines 14 and 15
        $LSP|path = ['lose 192.0.2.1'] => not a hop
        $LSP|ingress = '192.0.2.9' => another node sets up => lines 14 and 15
        $LSP|[[route]]|prefix = '::/0'|lsp = 'glod' => did you mean `gold`?
        $LSP|[[label]]|in = 16|lsp = 'gold'|tunnel = 'm' => exclude each other
        [[topology]]|a = '192.0.2.1'|b = '192.0.2.1' => same router
        [[topology]]|a = '192.0.2.1'|b = '192.0.2.2'|vpn = 1 => edge = true";
    refuse_each(&table.replace("$LINK", LINK).replace("$LSP", LSP));
}
