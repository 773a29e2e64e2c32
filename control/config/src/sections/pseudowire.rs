//! `[pseudowire.NAME]`

mod backup;

use std::collections::BTreeMap;
use std::net::IpAddr;

use l2tp::Identity;
use wire::ethernet::{CUSTOMER_TAG, SERVICE_TAG};

use super::circuit::{self, Ranges};
use super::lsp::Lsps;
use super::port::Ports;
use super::tunnel::Tunnels;
use super::{label, ldp_keys, signalled};
use crate::error::{Problem, Result, Span};
use crate::field::{Field, within};
use crate::limits;
use crate::model::{Attachment, Binding, Circuit, Cookie, Fragment, Pseudowire, Tags, Transport};
use crate::section::{Schema, Section};
use crate::signalling::Remote;
use crate::unique::{Bulk, Ledger};

const PSEUDOWIRE: Schema = Schema {
    title: "[pseudowire.NAME]",
    keys: &[
        "circuit",
        "tunnel",
        "lsp",
        "backup-tunnel",
        "revert",
        "static",
        "mtu",
        "sublayer",
        "control-word",
        "sequencing",
        "mss-clamp",
        "tags",
        "outer-tpid",
        "silent",
        "id",
        "id-format",
        "agi",
        "local-aii",
        "remote-aii",
        "cookie",
        "congestion",
        "propagate-link",
        "ldp-peer",
        "status-tlv",
    ],
};
const STATIC: Schema = Schema {
    title: "static = { ... }",
    keys: &[
        "local-session",
        "remote-session",
        "local-cookie",
        "remote-cookie",
        "local-label",
        "remote-label",
    ],
};

/// A pseudowire's tunnel or LSP.
struct Bearer<'a> {
    transport: Transport,
    name: &'a str,
    far_end: Remote,
    l2tp: bool,
    /// Where the file says what kind it is, and that it needs RFC 4623.
    encap: Span,
    fragments: Option<Span>,
}

/// Port, VLANs (0 for none) and range.
type CircuitKey<'a> = (&'a str, [u16; 2], Option<(u16, u16)>);

/// Reads all that claims circuits, identities, session IDs and labels.
pub struct Reader<'r, 'a> {
    ports: &'r mut Ports<'a>,
    tunnels: &'r Tunnels<'a>,
    lsps: &'r Lsps,
    circuits: Bulk<'a, CircuitKey<'a>>,
    qinq_circuits: usize,
    pub ranges: Ranges<'a>,
    local_sessions: Bulk<'a, u32>,
    local_labels: &'r mut Bulk<'a, u32>,
    remote_sessions: Bulk<'a, (Remote, u32)>,
    remote_labels: Bulk<'a, (Remote, u32)>,
    /// By tunnel.
    ids: Bulk<'a, (&'a str, u32)>,
    names: Bulk<'a, (&'a str, [Vec<u8>; 3])>,
    /// Where each port's first VLAN circuit is.
    tagged: BTreeMap<String, Span>,
    /// By LDP peer.
    ldp_ids: Bulk<'a, (Option<IpAddr>, u32)>,
    pub uses_ldp: bool,
    /// The ports whose link a pseudowire may drop.
    propagating: BTreeMap<String, Span>,
}

impl<'r, 'a> Reader<'r, 'a> {
    pub fn new(
        ports: &'r mut Ports<'a>,
        tunnels: &'r Tunnels<'a>,
        lsps: &'r Lsps,
        local_labels: &'r mut Bulk<'a, u32>,
        ledger: &'a Ledger,
    ) -> Self {
        Reader {
            lsps,
            ports,
            tunnels,
            circuits: ledger.bulk(),
            qinq_circuits: 0,
            ranges: Ranges::default(),
            local_sessions: ledger.bulk(),
            local_labels,
            remote_sessions: ledger.bulk(),
            remote_labels: ledger.bulk(),
            ids: ledger.bulk(),
            names: ledger.bulk(),
            tagged: BTreeMap::new(),
            ldp_ids: ledger.bulk(),
            uses_ldp: false,
            propagating: BTreeMap::new(),
        }
    }

    pub fn pseudowires(&mut self, file: Section<'a>) -> Result<BTreeMap<String, Pseudowire>> {
        file.read_named("pseudowire", &PSEUDOWIRE, limits::PSEUDOWIRES, |_, section| self.pseudowire(section))
    }

    fn pseudowire(&mut self, section: Section<'a>) -> Result<Pseudowire> {
        let circuit = self.circuit(section.require("circuit", "\"cust.100\"")?)?;
        let mut carriage =
            self.carriage(section, signalled::naming(section), || signalled::identity(section))?;
        if propagate_link(section, &mut carriage.binding)? {
            self.propagating.insert(circuit.port.clone(), section.place("propagate-link"));
        }
        Ok(Pseudowire {
            outer_tpid: circuit.outer_tpid(outer_tpid(section)?),
            mtu: section.read("mtu", |field| field.number(limits::MTU))?.unwrap_or(self.port_mtu(&circuit)),
            tags: circuit::tags(section, "circuit", std::slice::from_ref(&circuit))?,
            circuit: Some(circuit),
            ..carriage
        })
    }

    pub fn has_tunnel(&self, name: &str) -> bool {
        self.tunnels.by_name.contains_key(name)
    }

    pub fn port_mtu(&self, circuit: &Circuit) -> u16 {
        self.ports.by_name[&circuit.port].mtu
    }

    /// The keys that a VPN's member has too: how frames cross the tunnel. The caller fills in the rest. `naming` is
    /// the key that has the pseudowire signalled, if any does.
    pub fn carriage(
        &mut self,
        section: Section<'a>,
        naming: Option<Field>,
        identity: impl FnOnce() -> Result<Identity>,
    ) -> Result<Pseudowire> {
        let Bearer { transport, name, far_end, l2tp, encap, fragments } = self.bearer(section)?;
        let binding = match naming {
            Some(naming) if l2tp => self.signalled(section, naming, name, identity)?,
            Some(naming) => self.ldp(section, naming, &transport, far_end, encap)?,
            None if l2tp => self.sessions(section, name, encap)?,
            None => self.labels(section, far_end, encap)?,
        };
        if !matches!(binding, Binding::Ldp(_)) {
            section.forbid(
                &["ldp-peer", "status-tlv"],
                "a pseudowire that LDP does not signal",
                encap,
                "remove it",
            )?;
        }
        if let Some(fixed) = section.get("static") {
            section.forbid(&signalled::OPTIONS, "a static pseudowire", fixed.span, "remove it")?;
        }

        let sequenced_by =
            sequencing(section, fragments.or(section.get("congestion").map(|field| field.span)))?;
        let word = sequence_word(section, l2tp, encap, sequenced_by)?;
        Ok(Pseudowire {
            outer_tpid: CUSTOMER_TAG,
            circuit: None,
            vpn: None,
            backup: self.backup(section, &transport, &binding)?,
            transport,
            binding,
            mtu: 0,
            sublayer: word && l2tp,
            control_word: word && !l2tp,
            sequencing: sequenced_by.is_some(),
            mss_clamp: section.flag("mss-clamp")?,
            tags: Tags::Strip,
            silent: section.flag("silent")?,
        })
    }

    fn bearer(&self, section: Section<'a>) -> Result<Bearer<'a>> {
        if let Some(field) = section.one_of(&["tunnel", "lsp"])?.filter(|field| field.key == "lsp") {
            let (name, lsp) = field.reference("lsp", self.lsps)?;
            let (transport, far_end) = (Transport::Lsp(name.into()), Remote::Address(lsp.far_end()));
            return Ok(Bearer { transport, name, far_end, l2tp: false, encap: field.span, fragments: None });
        }
        let (name, tunnel) =
            section.require("tunnel", "\"pe2\"")?.reference("tunnel", &self.tunnels.by_name)?;
        Ok(Bearer {
            transport: Transport::Tunnel(name.into()),
            name,
            far_end: tunnel.remote,
            l2tp: tunnel.encap.is_l2tp(),
            encap: self.tunnels.place(name, "encap"),
            fragments: (tunnel.fragment == Fragment::Pseudowire)
                .then(|| self.tunnels.place(name, "fragment")),
        })
    }

    pub fn circuit(&mut self, field: Field<'a>) -> Result<Circuit> {
        let (name, circuit) = circuit::parse(field)?;
        let port = field.look_up(name, "port", &self.ports.by_name)?;
        let place = |key| self.ports.sections[name].place(key);
        if let Attachment::Vlan { parent, .. } = &port.attachment {
            let help = format!("put the circuit on a free VLAN of its parent: \"{parent}.VLAN\"");
            return Err(field
                .problem(format!("port {name} is a routed VLAN"), help)
                .against(place("parent")));
        }
        if let Some(&outer) = circuit.vlans.first() {
            if let Some(routed) = self.ports.routed_vlans.place(&(name, outer)) {
                let cause = format!("VLAN {outer} of port {name} is both routed and a circuit");
                return Err(field.problem(cause, "give one of them another VLAN").against(routed));
            }
            self.tagged.entry(name.into()).or_insert(field.span);
            self.qinq_circuits += usize::from(circuit.vlans.len() == 2);
            within(self.qinq_circuits, limits::QINQ_CIRCUITS, "QinQ circuits", field.span)?;
        } else if let Some(range) = circuit.range {
            self.ranges.add(name, range, field.span);
            self.tagged.entry(name.into()).or_insert(field.span);
        } else if let Some(key) = port.routing_key() {
            let cause = format!("port {name} has `{key}`, so it cannot be a circuit as a whole");
            let help =
                format!("use a VLAN (\"{name}.100\") as the circuit, or move `{key}` to a routed VLAN");
            return Err(field.problem(cause, help).against(place(key)));
        } else {
            self.ports.whole_circuits.insert(name, field.span);
        }
        let help =
            "a circuit joins one pseudowire, VPN or cross-connect; give the other its own port or VLAN";
        let vlans = [0, 1].map(|at| circuit.vlans.get(at).copied().unwrap_or_default());
        self.circuits.claim(
            (name, vlans, circuit.range),
            field.span,
            format_args!("circuit {circuit}"),
            help,
        )?;
        Ok(circuit)
    }

    fn signalled(
        &mut self,
        section: Section,
        naming: Field,
        tunnel: &'a str,
        identity: impl FnOnce() -> Result<Identity>,
    ) -> Result<Binding> {
        section.one_of(&["static", "id"])?;
        section.forbid(
            &["static"],
            "a signalled pseudowire",
            naming.span,
            "remove it, or remove the names",
        )?;
        let signalled = signalled::read(section, identity()?)?;
        self.claim_identity(tunnel, &signalled.identity, naming.span)?;
        Ok(Binding::Signalled(signalled))
    }

    fn claim_identity(&mut self, tunnel: &'a str, identity: &Identity, place: Span) -> Result<()> {
        let what = format_args!("{identity} on tunnel {tunnel}");
        let help = "the peer tells a tunnel's pseudowires apart by this; give each its own";
        match identity {
            Identity::Number { id, .. } => self.ids.claim((tunnel, *id), place, what, help),
            Identity::Named(names) => {
                let names = [&names.agi, &names.local_aii, &names.remote_aii].map(Vec::clone);
                self.names.claim((tunnel, names), place, what, help)
            }
        }
    }

    fn ldp(
        &mut self,
        section: Section,
        naming: Field,
        transport: &Transport,
        far_end: Remote,
        encap: Span,
    ) -> Result<Binding> {
        if naming.key != "id" {
            let problem =
                naming.problem("LDP knows a pseudowire by its `id`, and by no name", "add one: id = 42");
            return Err(problem.against(encap));
        }
        section.one_of(&["static", "id"])?;
        let l2tp_keys = [&signalled::OPTIONS[..], &signalled::NAMES].concat();
        let given: Vec<_> = l2tp_keys.into_iter().filter(|key| section.has(key)).collect();
        section.forbid(&given, "a pseudowire that LDP signals", encap, "remove it")?;
        let inherited = transport.tunnel().and_then(|name| self.tunnels.by_name[name].ldp_peer);
        let wire = ldp_keys::wire(section, inherited, self.ports)?;
        let (peer, help) = (
            wire.peer.or(far_end.address()),
            "an LDP peer tells pseudowires apart by this; give each its own",
        );
        self.ldp_ids.claim(
            (peer, wire.id),
            naming.span,
            format_args!("id {} towards this peer", wire.id),
            help,
        )?;
        self.uses_ldp = true;
        Ok(Binding::Ldp(wire))
    }

    /// Dropping a link takes down every VLAN on it.
    pub fn check_propagation(&self) -> Result<()> {
        let circuits = self.tagged.iter().map(|(port, place)| (port, Some(*place)));
        let routed = self.ports.by_name.values().filter_map(|port| match &port.attachment {
            Attachment::Vlan { parent, vlan } => {
                Some((parent, self.ports.routed_vlans.place(&(parent.as_str(), *vlan))))
            }
            _ => None,
        });
        for (port, vlan) in circuits.chain(routed) {
            if let Some((place, vlan)) = self.propagating.get(port).zip(vlan) {
                let cause =
                    format!("`propagate-link` needs the whole of port {port}, but a VLAN of it is in use");
                return Err(Problem::new(*place, cause, "remove it, or give the circuit a port to itself")
                    .against(vlan));
            }
        }
        Ok(())
    }

    fn sessions(&mut self, section: Section, name: &str, encap: Span) -> Result<Binding> {
        let Some(fixed) = section.get("static") else {
            let help = "add one: id = 42, or static = { local-session = 1, remote-session = 2 }";
            return Err(Problem::new(
                section.span,
                format!("`id` or `static` is missing from {}", section.title()),
                help,
            ));
        };
        let tunnel = &self.tunnels.by_name[name];
        if tunnel.remote.address().is_none() {
            let cause = format!("a static pseudowire needs one far end, and tunnel {name} has many");
            let problem = fixed.problem(cause, "use `id`, or a tunnel whose `remote` is an address");
            return Err(problem.against(self.tunnels.place(name, "remote")));
        }
        let ids = section.child("static", &STATIC)?;
        ids.forbid(
            &["local-label", "remote-label"],
            "an L2TP tunnel",
            encap,
            "use local-session and remote-session",
        )?;
        // Session 0 marks control messages (RFC 3931 section 4.1.1.1).
        let session = |key| ids.require(key, "1")?.number(1..=u32::MAX);
        let (local, remote, peer) = (session("local-session")?, session("remote-session")?, tunnel.remote);
        let help = "every pseudowire of a node needs its own session ID, whatever its tunnel";
        self.local_sessions.claim(
            local,
            ids.place("local-session"),
            format_args!("local session {local}"),
            help,
        )?;
        let what = format_args!("remote session {remote} towards {peer}");
        self.remote_sessions.claim((peer, remote), ids.place("remote-session"), what, help)?;
        Ok(Binding::Sessions {
            local,
            remote,
            local_cookie: ids.read("local-cookie", cookie)?.unwrap_or_default(),
            remote_cookie: ids.read("remote-cookie", cookie)?.unwrap_or_default(),
        })
    }

    fn labels(&mut self, section: Section, peer: Remote, encap: Span) -> Result<Binding> {
        if section.get("static").is_none() {
            let help = "add one: id = 42, or static = { local-label = 1001, remote-label = 1002 }";
            return Err(Problem::new(
                section.span,
                format!("`id` or `static` is missing from {}", section.title()),
                help,
            ));
        }
        let ids = section.child("static", &STATIC)?;
        let l2tp_keys = ["local-session", "remote-session", "local-cookie", "remote-cookie"];
        ids.forbid(&l2tp_keys, "an MPLS tunnel", encap, "use local-label and remote-label")?;
        let local = label::incoming(ids.require("local-label", "1001")?, self.local_labels)?;
        let field = ids.require("remote-label", "1002")?;
        let remote = field.number(limits::LABEL)?;
        let what = format_args!("remote label {remote} towards {peer}");
        self.remote_labels.claim(
            (peer, remote),
            field.span,
            what,
            "the far end needs a label for each pseudowire",
        )?;
        Ok(Binding::Labels { local, remote })
    }
}

/// Reads the key into the binding, and says whether it is on.
fn propagate_link(section: Section, binding: &mut Binding) -> Result<bool> {
    let is_on = section.flag("propagate-link")?;
    let forbid = |what, reason| section.forbid(&["propagate-link"], what, section.place(reason), "remove it");
    match binding {
        Binding::Signalled(signalled) => signalled.propagate_link = is_on,
        // A withdrawn label does not say what has failed.
        Binding::Ldp(wire) if is_on && !wire.status_tlv => {
            forbid("a pseudowire without the status TLV", "status-tlv")?
        }
        Binding::Ldp(wire) => wire.propagate_link = is_on,
        Binding::Sessions { .. } | Binding::Labels { .. } => forbid("a static pseudowire", "static")?,
    }
    Ok(is_on)
}

pub fn outer_tpid(section: Section) -> Result<Option<u16>> {
    let read = |field: Field| {
        let is_spelt = |tpid: &u16| {
            field.is(&format!("{tpid:04x}"))
                || field.is(&format!("{tpid:#06x}"))
                || field.number(*tpid..=*tpid).is_ok()
        };
        let problem = || field.problem("`outer-tpid` cannot have this value", "write 0x8100 or 0x88a8");
        [CUSTOMER_TAG, SERVICE_TAG].into_iter().find(is_spelt).ok_or_else(problem)
    };
    section.read("outer-tpid", read)
}

fn cookie(field: Field) -> Result<Cookie> {
    let bytes = field.hex()?;
    Cookie::new(&bytes).ok_or_else(|| {
        let cause = format!("a cookie has 4 or 8 bytes, and `{}` has {}", field.key, bytes.len());
        field.problem(cause, "write 8 or 16 hex digits, leading zeros included")
    })
}

/// Where sequencing is asked for, if it is. `implied` is the place of another key that needs it.
fn sequencing(section: Section, implied: Option<Span>) -> Result<Option<Span>> {
    let place = section.place("sequencing");
    match (section.read("sequencing", Field::boolean)?, implied) {
        (Some(true), _) => Ok(Some(place)),
        (Some(false), Some(implied)) => {
            let cause = "`congestion` and a tunnel's fragment = \"pseudowire\" need sequencing";
            Err(Problem::new(place, cause, "remove `sequencing = false`").against(implied))
        }
        _ => Ok(implied),
    }
}

/// Whether packets have the word that holds a sequence number: L2TP's sublayer, or MPLS's control word.
fn sequence_word(section: Section, l2tp: bool, encap: Span, sequenced_by: Option<Span>) -> Result<bool> {
    let (sublayer, control_word) = (("sublayer", false), ("control-word", true));
    let ((key, default), (foreign, foreign_default), kind) = if l2tp {
        (sublayer, control_word, "an L2TP tunnel")
    } else {
        (control_word, sublayer, "an MPLS tunnel")
    };
    if section.read(foreign, Field::boolean)? == Some(!foreign_default) {
        section.forbid(&[foreign], kind, encap, &format!("did you mean `{key}`?"))?;
    }
    match (section.read(key, Field::boolean)?, sequenced_by) {
        (Some(false), Some(reason)) => {
            let cause =
                format!("`{key} = false` leaves no room for the sequence numbers that this pseudowire needs");
            let help = format!("remove `{key} = false`, or do without what needs them");
            Err(Problem::new(section.place(key), cause, help).against(reason))
        }
        (given, _) => Ok(given.unwrap_or(default || sequenced_by.is_some())),
    }
}
