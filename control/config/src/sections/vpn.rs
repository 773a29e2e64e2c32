//! `[vpn.NAME]` and `[cross-connect.NAME]`

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hashbrown::HashMap;
use l2tp::Identity;

use super::pseudowire::{Reader, outer_tpid};
use super::{circuit, signalled};
use crate::error::{Problem, Result};
use crate::field::{Field, within};
use crate::limits;
use crate::model::{Circuit, Pseudowire, Tags};
use crate::section::{Schema, Section};
use crate::unique::Unique;
use crate::vpn::{BoundBy, CrossConnect, ForwarderName, Member, Place, Vpn, VpnKind};

const VPN: Schema = Schema {
    title: "[vpn.NAME]",
    keys: &[
        "kind",
        "agi",
        "aii",
        "circuits",
        "members",
        "mtu",
        "tags",
        "outer-tpid",
        "mac-limit",
        "ageing",
        "flood-rate",
    ],
};
const MEMBER: Schema = Schema {
    title: "members = [{ ... }]",
    keys: &[
        "aii",
        "tunnel",
        "lsp",
        "backup-tunnel",
        "revert",
        "circuit",
        "static",
        "id",
        "id-format",
        "sublayer",
        "control-word",
        "sequencing",
        "mss-clamp",
        "silent",
        "cookie",
        "congestion",
        "ldp-peer",
        "status-tlv",
    ],
};
const CROSS_CONNECT: Schema =
    Schema { title: "[cross-connect.NAME]", keys: &["circuits", "tags", "outer-tpid"] };

const MAC_LIMIT: u32 = 65_536;
/// IEEE 802.1D's.
const AGEING: Duration = Duration::from_secs(300);
const FLOOD_RATE: u32 = 100_000;

/// This node's forwarders: by AGI, then by AII.
type Forwarders<'a> = HashMap<ForwarderName, BTreeMap<ForwarderName, (&'a str, VpnKind)>>;

fn forwarder_name(field: Field, least: usize) -> Result<ForwarderName> {
    signalled::name(field, least).map(ForwarderName)
}

impl<'a> Reader<'_, 'a> {
    pub fn cross_connects(&mut self, file: Section<'a>) -> Result<BTreeMap<String, CrossConnect>> {
        file.read_named("cross-connect", &CROSS_CONNECT, limits::CROSS_CONNECTS, |_, section| {
            self.cross_connect(section)
        })
    }

    fn cross_connect(&mut self, section: Section<'a>) -> Result<CrossConnect> {
        let field = section.require("circuits", "[\"cust.100\", \"cust2\"]")?;
        let [one, other] = field.list(usize::MAX)?[..] else {
            return Err(
                field.problem("a cross-connect joins two circuits", "list two, or make a [vpn.NAME] of more")
            );
        };
        let (circuits, tpid) = ([self.circuit(one)?, self.circuit(other)?], outer_tpid(section)?);
        circuit::check_joined(field, &circuits)?;
        Ok(CrossConnect {
            tags: circuit::tags(section, "circuits", &circuits)?,
            ends: circuits.map(|circuit| (circuit.clone(), circuit.outer_tpid(tpid))),
            is_implied: false,
        })
    }

    /// `pseudowires` is how many the file has apart from these.
    pub fn vpns(&mut self, file: Section<'a>, mut pseudowires: usize) -> Result<BTreeMap<String, Vpn>> {
        let (mut vpns, mut forwarders, mut places) = (Vec::new(), Forwarders::new(), Unique::default());
        let mut macs = 0;
        for (name, section) in file.named("vpn", &VPN, limits::VPNS)? {
            let vpn = self.vpn(section)?;
            let (what, help) =
                (format_args!("AII {} in this AGI", vpn.aii), "give each VPN its own `agi` or `aii`");
            places.claim((vpn.agi.clone(), vpn.aii.clone()), section.place("aii"), what, help)?;
            forwarders.entry(vpn.agi.clone()).or_default().insert(vpn.aii.clone(), (name, vpn.kind));
            macs += if vpn.kind == VpnKind::Lan { vpn.mac_limit as usize } else { 0 };
            within(macs, limits::ALL_MACS, "MAC addresses in all LANs' limits", section.place("mac-limit"))?;
            vpns.push((name, section, vpn));
        }
        for (name, section, vpn) in &mut vpns {
            vpn.members = self.members(*section, name, vpn, &forwarders[&vpn.agi])?;
            pseudowires += vpn.members.len();
            within(pseudowires, limits::PSEUDOWIRES, "pseudowires and members", section.place("members"))?;
            let count = vpn.members.len() + if vpn.kind == VpnKind::Lan { vpn.circuits.len() } else { 0 };
            within(count, limits::VPN_MEMBERS, "members and LAN circuits in one VPN", section.span)?;
        }
        check_mutual(&vpns)?;
        Ok(vpns.into_iter().map(|(name, _, vpn)| (name.into(), vpn)).collect())
    }

    /// Without its members.
    fn vpn(&mut self, section: Section<'a>) -> Result<Vpn> {
        let kind_field = section.require("kind", "\"lan\"")?;
        let (kind, tags) =
            (kind_field.keyword()?, section.read("tags", Field::keyword)?.unwrap_or(Tags::Strip));
        if kind == VpnKind::Pools {
            section.forbid(&["mac-limit", "ageing", "flood-rate"], "a pool", kind_field.span, "remove it")?;
        } else if tags == Tags::Keep {
            section.forbid(&["tags"], "a LAN, which always strips", kind_field.span, "remove it")?;
        }
        let circuits = section.require("circuits", "[\"cust.300\"]")?.list(limits::VPN_MEMBERS)?;
        let read = |field: Field<'a>| match self.circuit(field)? {
            range @ Circuit { range: Some(_), .. } if kind == VpnKind::Pools => {
                let cause = format!("{range} is a range, which a pool cannot have");
                Err(field
                    .problem(cause, "list the VLANs one by one: each leads to one member")
                    .against(kind_field.span))
            }
            circuit => Ok(circuit),
        };
        let circuits: Vec<Circuit> = circuits.into_iter().map(read).collect::<Result<_>>()?;
        let narrowest = circuits.iter().map(|circuit| self.port_mtu(circuit)).min().unwrap_or(1500);
        let ageing = section.read("ageing", Field::duration)?.unwrap_or(AGEING);
        if ageing < limits::LEAST_AGEING {
            return Err(Problem::new(
                section.place("ageing"),
                "`ageing` is out of range",
                "write \"1s\" or more",
            ));
        }
        Ok(Vpn {
            kind,
            agi: section.read("agi", |field| forwarder_name(field, 0))?.unwrap_or(ForwarderName(Vec::new())),
            aii: forwarder_name(section.require("aii", "\"pe1\"")?, 1)?,
            circuits,
            members: Vec::new(),
            mtu: section.read("mtu", |field| field.number(limits::MTU))?.unwrap_or(narrowest),
            tags,
            outer_tpid: outer_tpid(section)?,
            mac_limit: section
                .read("mac-limit", |field| field.number(limits::MAC_LIMIT))?
                .unwrap_or(MAC_LIMIT),
            ageing,
            flood_rate: section.read("flood-rate", |it| it.number(limits::FLOOD_RATE))?.unwrap_or(FLOOD_RATE),
        })
    }

    /// `local` holds this node's forwarders of the same AGI.
    fn members(
        &mut self,
        section: Section<'a>,
        name: &str,
        vpn: &Vpn,
        local: &BTreeMap<ForwarderName, (&str, VpnKind)>,
    ) -> Result<Vec<Member>> {
        let (mut members, mut listed, mut pins) = (Vec::new(), Unique::default(), Unique::default());
        let is_pool = |kind| kind == VpnKind::Pools && vpn.kind == VpnKind::Pools;
        for entry in section.repeated("members", &MEMBER, limits::VPN_MEMBERS)? {
            // A member that is not signalled by name needs one only to be shown by.
            let is_unnamed = entry.get("aii").is_none() && entry.one_of(&["static", "id"])?.is_some();
            let transport = if entry.get("lsp").is_some() { "lsp" } else { "tunnel" };
            let field = entry.require(if is_unnamed { transport } else { "aii" }, "\"pe2\"")?;
            let aii = forwarder_name(field, 1)?;
            listed.claim(aii.clone(), field.span, format_args!("member {aii}"), "give each its own `aii`")?;
            // So that one list serves every site, none of which has a tunnel to itself. Another node may well use
            // the same AII: one that sends no SAII does (RFC 4667 section 4.3).
            let is_elsewhere = entry.get("static").or(entry.get("id")).is_some()
                || entry.read("tunnel", Field::text)?.is_some_and(|tunnel| self.has_tunnel(tunnel));
            let place = match local.get(&aii) {
                _ if aii == vpn.aii && !is_elsewhere => continue,
                Some(&(other, kind)) if other != name && is_pool(kind) => {
                    entry.forbid(&["tunnel", "lsp"], "a pool of this node", field.span, "remove it")?;
                    Place::Local(other.into())
                }
                Some((other, _)) if *other != name => {
                    let cause = format!(
                        "member {aii} is vpn.{other} of this node, and only pools are joined locally"
                    );
                    return Err(field.problem(cause, "list the circuits of both in one LAN"));
                }
                _ => Place::Remote(Box::new(self.member_pseudowire(entry, name, vpn, &aii)?)),
            };
            let pin = entry.read("circuit", |field| pin(field, section, vpn, &mut pins))?;
            members.push(Member { aii, place, bound: pin.map(|circuit| (circuit, BoundBy::Pin)) });
        }
        // A missing `agi` must not join two customers.
        let unlisted = local
            .iter()
            .filter(|_| !vpn.agi.0.is_empty())
            .filter(|(aii, (other, kind))| *other != name && is_pool(*kind) && listed.place(*aii).is_none());
        members.extend(unlisted.map(|(aii, (other, _))| Member {
            aii: aii.clone(),
            place: Place::Local((*other).into()),
            bound: None,
        }));
        Ok(members)
    }

    fn member_pseudowire(
        &mut self,
        entry: Section<'a>,
        name: &str,
        vpn: &Vpn,
        aii: &ForwarderName,
    ) -> Result<Pseudowire> {
        let naming = entry.get("id").or(entry.get("aii").filter(|_| entry.get("static").is_none()));
        let identity = || match entry.get("id") {
            Some(id) => signalled::number(entry, id),
            None => {
                entry.forbid(&["id-format"], "a member without an `id`", entry.span, "remove it")?;
                Ok(Identity::named(&vpn.agi.0, &vpn.aii.0, &aii.0))
            }
        };
        let carriage = self.carriage(entry, naming, identity)?;
        Ok(Pseudowire { vpn: Some(name.into()), mtu: vpn.mtu, tags: vpn.tags, ..carriage })
    }
}

/// Two pools of the default group are joined only if each lists the other.
fn check_mutual(vpns: &[(&str, Section, Vpn)]) -> Result<()> {
    let links = vpns.iter().flat_map(|(name, section, vpn)| {
        vpn.members.iter().filter_map(move |member| match &member.place {
            Place::Local(other) => Some((*name, other.as_str(), section)),
            Place::Remote(_) => None,
        })
    });
    let listed: BTreeSet<_> = links.clone().map(|(name, other, _)| (name, other)).collect();
    for (name, other, section) in links {
        if !listed.contains(&(other, name)) {
            let cause = format!("vpn.{name} lists vpn.{other} of this node, which does not list it");
            return Err(Problem::new(
                section.place("members"),
                cause,
                "list each in the other, or give both one `agi`",
            ));
        }
    }
    Ok(())
}

fn pin(field: Field, section: Section, vpn: &Vpn, pins: &mut Unique<Circuit>) -> Result<Circuit> {
    if vpn.kind == VpnKind::Lan {
        let problem = field.problem("`circuit` does not apply to a LAN's member", "remove it");
        return Err(problem.against(section.place("kind")));
    }
    let (_, circuit) = circuit::parse(field)?;
    if !vpn.circuits.contains(&circuit) {
        let problem = field.problem(format!("circuit {circuit} is not in this pool"), "add it to `circuits`");
        return Err(problem.against(section.place("circuits")));
    }
    pins.claim(circuit.clone(), field.span, format_args!("circuit {circuit}"), "pin each member to its own")?;
    Ok(circuit)
}
