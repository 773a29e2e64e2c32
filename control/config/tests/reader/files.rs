//! Files as editors save them, and files that are no configuration at all.

use config::limits;

use crate::{L2TP, accept, file, refuse};

fn error(bytes: &[u8]) -> String {
    config::parse("test.toml", bytes).unwrap_err().to_string()
}

#[test]
fn every_encoding_and_line_end_reads_the_same() {
    let clean = accept(L2TP).config;
    let text = format!("# Zürich\n{}", file(L2TP));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    let variants = [
        marked.clone().into_bytes(),
        format!("# first part\n{marked}").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        utf16(&text, u16::to_be_bytes),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.chars().map(|c| c as u8).collect(),
        format!("{text}\x1a").into_bytes(),
        format!("{text}\0\0\0").into_bytes(),
    ];
    for (index, bytes) in variants.iter().enumerate() {
        assert_eq!(
            config::parse("test.toml", bytes).map(|loaded| loaded.config),
            Ok(clean.clone()),
            "variant {index}"
        );
    }
}

#[test]
fn line_numbers_survive_other_line_ends() {
    for end in ["\r\n", "\r", "\r\r\n"] {
        assert!(error(file("ttl = 0").replace('\n', end).as_bytes()).contains("test.toml:13:7"), "{end:?}");
    }
}

#[test]
fn stray_characters_are_named() {
    assert!(error(b"[port.a]\ndevice = \"net_pcap0,rx_pcap=z\xfcrich\"").contains("Latin-1"));
    assert!(error(b"\xff\xfe\0\0[\0\0\0").contains("UTF-32"));
    refuse("ttl = “copy”", &["smart quote", "line 13"]);
    refuse("ttl\u{a0}= 3", &["no-break space", "line 13"]);
    refuse("local–port = 3", &["dash", "line 13"]);
}

#[test]
fn what_is_not_a_configuration_gets_a_plain_message() {
    let folder = tempfile::tempdir().unwrap();
    assert!(config::load(folder.path()).unwrap_err().to_string().contains("is a directory"));
    assert!(
        config::load(&folder.path().join("gone")).unwrap_err().to_string().ends_with("gone: no such file")
    );
    assert!(error(b"# nothing\n").contains("sets nothing"));
    assert!(error(&vec![0; limits::FILE_BYTES + 1]).contains("256 MiB"));
    assert!(error(format!("a = {}", "[".repeat(100_000)).as_bytes()).len() < 1000);
}

#[test]
fn limits_are_exact() {
    let ports =
        |count: usize| (2..count).map(|n| format!("[port.p{n}]|device = 'net_null{n}'|")).collect::<String>();
    assert_eq!(accept(&ports(64)).config.ports.len(), 64);
    refuse(&ports(65), &["too many ports", "limit is 64"]);
    // The sections are counted before any is read. The base has two tunnels.
    for (section, present, limit) in [
        ("[tunnel.tN]", 2, 16_384),
        ("[pseudowire.pN]", 0, 131_072),
        ("[cross-connect.xN]", 0, 65_536),
        ("[vpn.vN]", 0, 4096),
        ("[link.lN]", 0, 1024),
        ("[lsp.lN]", 0, 30_000),
        ("[bfd.bN]", 0, 4096),
        ("[[neighbor]]", 0, 16_384),
        ("[[route]]", 0, 100_000),
        ("[[label]]", 0, 1_000_000),
    ] {
        let sections: String =
            (present..=limit).map(|n| section.replace('N', &n.to_string()) + "\n").collect();
        let error = config::parse("test.toml", file(&sections).as_bytes()).err().unwrap().to_string();
        assert!(error.contains(&format!(": {}, where the limit is {limit}", limit + 1)), "{error}");
    }
}

#[test]
fn qinq_circuits_count_together_whatever_they_belong_to() {
    let pair = |n: usize| format!("'cust.{}.{}'", 1 + n / 4000, 1 + n % 4000);
    let links = (0..65_536)
        .map(|n| format!("[cross-connect.x{n}]|circuits = [{}, {}]|", pair(2 * n), pair(2 * n + 1)));
    let with = |circuit: &str| {
        format!(
            "{}[vpn.v]|kind = 'lan'|agi = 'v'|aii = 'a'|circuits = [{circuit}]",
            String::from_iter(links.clone())
        )
    };
    assert_eq!(accept(&with("'cust.4094'")).config.cross_connects.len(), 65_536);
    let error =
        config::parse("test.toml", file(&with("'cust.4094.1'")).as_bytes()).err().unwrap().to_string();
    assert!(error.contains("too many QinQ circuits: 131073, where the limit is 131072"), "{error}");
}

/// Large files are parsed in pieces, which must not change what they mean.
#[test]
fn sections_far_apart_read_as_if_close() {
    let gap = "# filler|".repeat(4000);
    let label = |incoming: u32| format!("[[label]]|in = {incoming}|");
    let port = "[port.p]|interface = 'p'|";
    for (first, second, valid) in [
        (label(16), label(17), true),
        (label(16), label(16), false),
        (label(16), "[label.x]".into(), false),
        (port.into(), "[port.q]|interface = 'q'".into(), true),
        (port.into(), "[port.p]|mtu = 1400".into(), false),
        (port.into(), "[port.q]|interface = 'q'|mtu = 1".into(), false),
        ("[port]|".into(), format!("{port}[port]"), false),
        (format!("{port}{gap}{}[port]|", label(16)), "[port.q]|interface = 'q'|[port]".into(), false),
        ("[node]|".into(), format!("{port}[node]"), false),
        (
            "[pseudowire.a]|circuit = 'cust'|tunnel = 'l'|".into(),
            format!("{port}[pseudowire.a.static]|local-session = 1|remote-session = 2"),
            true,
        ),
    ] {
        let text = file(&format!("{first}{gap}{second}"));
        let read = |text: &str| config::parse("test.toml", text.as_bytes()).map(|loaded| loaded.config);
        // Without the filler's text the file is one piece, with the same line numbers.
        assert_eq!(read(&text), read(&text.replace("# filler", "")), "{second}");
        assert_eq!(read(&text).is_ok(), valid, "{second}");
    }
}
