//! The commands that ask or tell, print, and end.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use api::Request;
use node::Topic;
use serde_json::Value;

use crate::arguments::TOPICS;
use crate::render;

pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn print_json(value: &Value) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer_pretty(&mut out, value).map_err(io::Error::from)?;
    Ok(writeln!(out).and_then(|()| out.flush())?)
}

fn warn(warning: &str) {
    writeln!(io::stderr(), "warning: {warning}").ok();
}

fn canonical(what: &str) -> String {
    let is_spelt =
        |spellings: &&&[&str]| spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(what));
    TOPICS.iter().find(is_spelt).map_or(what.to_ascii_lowercase(), |spellings| spellings[0].into())
}

pub fn check(path: &Path, json: bool) -> Result<()> {
    let loaded = config::load(path)?;
    loaded.warnings.iter().for_each(|warning| warn(warning));
    if json {
        return print_json(&loaded.config.to_json());
    }
    let config = loaded.config;
    let counts = [
        (config.ports.len(), "port"),
        (config.tunnels.len(), "tunnel"),
        (config.pseudowires.len(), "pseudowire"),
        (config.routes.len(), "route"),
        (config.labels.len(), "label"),
    ];
    let rarer = [(config.vpns.len(), "VPN"), (config.cross_connects.len(), "cross-connect")];
    let counts = counts.into_iter().chain(rarer.into_iter().filter(|(count, _)| *count > 0));
    let counts: Vec<String> = counts.map(|(count, noun)| render::count(count as u64, noun)).collect();
    print(&format!("{} is valid: {}", render::printable(&path.to_string_lossy()), counts.join(", ")))
}

pub fn show(socket: &Path, what: &str, name: Option<String>, json: bool) -> Result<()> {
    let (what, is_detailed) = (canonical(what), name.is_some());
    let topic = Topic::parse(&what)?;
    let reply = api::ask(socket, &Request::Show { what, name })?;
    if json { print_json(&reply) } else { print(&render::topic(topic, &reply, is_detailed)) }
}

pub fn reload(socket: &Path) -> Result<()> {
    let reply = api::ask(socket, &Request::Reload)?;
    reply["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str).for_each(warn);
    print(&render::changes(&reply["changes"]))
}

pub fn clear(socket: &Path, what: &str, name: Option<String>) -> Result<()> {
    api::ask(socket, &Request::Clear { what: canonical(what), name })?;
    Ok(())
}

#[test]
fn the_command_line_offers_each_of_the_nodes_topics() {
    let offered: Vec<_> = TOPICS.iter().map(|spellings| spellings[0]).collect();
    assert_eq!(offered, Topic::ALL.iter().map(|topic| topic.name()).collect::<Vec<_>>());
}
