//! `pwedge check`. The mistakes that it finds are tested with the `config` crate.

use kit::{Outcome, Value, pwedge, run};

use crate::support::*;

/// The empty variable must not be in the way.
fn check(config: &str, options: &[&str]) -> Outcome {
    let folder = kit::folder();
    std::fs::write(folder.path().join("pe.toml"), config).unwrap();
    run(pwedge().args(["check", "pe.toml"]).args(options).env("PWEDGE_SOCKET", "").current_dir(&folder))
}

#[test]
fn a_valid_file_is_summed_up_without_opening_its_devices() {
    let outcome = check(&idle_config().replace("net_null0,no-rx=1", "ffff:ff:1f.7"), &[]);
    assert_eq!(outcome.stderr, "");
    assert_eq!(outcome.success(), "pe.toml is valid: 2 ports, 2 tunnels, 2 pseudowires, 1 route, 1 label\n");
}

#[test]
fn json_has_defaults_but_no_cookie_and_warnings_stay_out_of_it() {
    let outcome = check(&idle_config().replace("1600", "1500"), &["--json"]);
    assert!(outcome.stderr.starts_with("warning: "), "{outcome:?}");
    let text = outcome.success();
    assert!(text.contains("local-cookie") && !text.contains("5f1c9a0e"), "{text}");
    assert_eq!(serde_json::from_str::<Value>(&text).unwrap()["tunnel"]["gre"]["ttl"], 64);
}

#[test]
fn a_mistake_gets_its_line_and_a_suggestion() {
    let line_of = |config: &str, text| config.lines().position(|line| line.contains(text)).unwrap() + 1;
    let misspelt = idle_config().replace("mtu =", "mut =");
    for options in [&[][..], &["--json"]] {
        assert_fails(
            check(&misspelt, options),
            1,
            &[&format!("pe.toml:{}", line_of(&misspelt, "mut")), "`mtu`"],
        );
    }
    let twice = idle_config() + &pseudowire("again", "cust.300", "gre", "label", [1001, 77]);
    let lines = [line_of(&twice, "local-label"), twice.lines().count() - 1].map(|line| format!("{line} |"));
    assert_fails(check(&twice, &[]), 1, &[&lines[0], &lines[1], "1001"]);
    assert_fails(
        run(pwedge().args(["check", "absent.toml"]).current_dir(kit::folder().path().parent().unwrap())),
        1,
        &["absent.toml"],
    );
}

#[test]
fn a_mistaken_cookie_is_not_quoted() {
    let outcome = check(&idle_config().replace("77d2b364", "77d2"), &[]);
    assert!(!outcome.stderr.contains("5f1c9a0e"), "{outcome:?}");
    assert_fails(outcome, 1, &["4 or 8 bytes"]);
}
