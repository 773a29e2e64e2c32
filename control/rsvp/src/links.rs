//! Links that come, change and go.

use te::{LinkId, Node, Space, Te};

use crate::codec::Code;
use crate::errors::Fault;
use crate::neighbor::Peer;
use crate::state::{Side, StateId};
use crate::timers::Timer;
use crate::{Context, LinkOptions, Output, Rsvp};

impl Rsvp {
    /// Runs RSVP on a link of `cx.te`: on a bundle, not on its components. LSPs that the new options forbid are
    /// torn down; the others stay up.
    pub fn set_link(&mut self, cx: &mut Context, link: LinkId, options: LinkOptions) {
        self.settle(cx);
        let old = self.links.get(&link).cloned();
        if old.as_ref() == Some(&options) {
            return;
        }
        if old.as_ref().is_some_and(|old| old.uni != options.uni) {
            self.fail_link(cx, link, "the link's UNI role changed");
        }
        if let Some(old) = &old {
            self.neighbors.entry(Peer::Link(link)).or_default().replay.keep_unchanged(old, &options);
        }
        if old.is_none_or(|old| old.hello != options.hello) {
            self.restart_hellos(cx, link);
        }
        self.links.insert(link, options);
        self.on_link_changed(cx, link);
        self.settle(cx);
    }

    /// Call it before the link leaves `cx.te`, and the neighbour is told.
    pub fn remove_link(&mut self, cx: &mut Context, link: LinkId) {
        if self.links.contains_key(&link) {
            self.fail_link(cx, link, "the link was removed");
            self.links.remove(&link);
            self.neighbors.remove(&Peer::Link(link));
            self.timers.cancel(Timer::Hello(link));
            self.timers.cancel(Timer::HelloSilence(link));
            self.settle(cx);
        }
    }

    pub(crate) fn on_link_lost(&mut self, cx: &mut Context, link: LinkId) {
        // The link may lead to another neighbour by now, who must hear nothing of the old one's LSPs.
        self.muted = Some(link);
        self.fail_link(cx, link, "a link went down");
        self.muted = None;
        if self.links.contains_key(&link) {
            let old = self.neighbors.remove(&Peer::Link(link)).unwrap_or_default();
            if old.hello.remote.is_some() {
                self.outputs.push_back(Output::Neighbor { link, up: false });
            }
            self.neighbors.entry(Peer::Link(link)).or_default().replay = old.replay;
            self.restart_hellos(cx, link);
        }
    }

    pub(crate) fn on_link_changed(&mut self, cx: &mut Context, link: LinkId) {
        for id in self.states.on_link(link) {
            match self.states.get(id).map(|_| self.recheck(cx.te, id)) {
                Some(Ok(())) => _ = self.dirty.insert(id),
                Some(Err(fault)) => self.fail(cx, id, &fault),
                None => {}
            }
        }
        if self.links.contains_key(&link) && self.neighbor(link).is_some_and(|neighbor| !neighbor.hello_up) {
            self.timers.set(Timer::Hello(link), cx.now);
        }
        if let Some(end) = cx.te.link(link).map(|link| link.far_end()) {
            self.suspects.clear(end.node());
        }
        self.retry_now(cx);
    }

    /// Whether a state is still allowed, after a change to one of its links.
    fn recheck(&self, te: &Te, id: StateId) -> Result<(), Fault> {
        let state = &self.states[id];
        for side in [Side::Upstream, Side::Downstream] {
            let Some(link) = state.peer(side).and_then(Peer::link) else { continue };
            let belongs =
                |part| part == link || te.link(link).is_some_and(|link| link.components().contains(&part));
            if !state.links(side).all(belongs) {
                return Err(Fault::new(Code::NO_ROUTE).because("a link left its bundle"));
            }
        }
        self.check_edge(te, state.peer(Side::Upstream), state.key, &state.path)
    }

    pub(crate) fn fail_link(&mut self, cx: &mut Context, link: LinkId, cause: &'static str) {
        let fault = Fault::new(Code::NO_ROUTE).on(link).because(cause);
        for id in self.states.on_link(link) {
            self.fail(cx, id, &fault);
        }
        self.drop_lingering_labels(cx, |entry| {
            entry.link == Some(link)
                || matches!(&entry.action, te::LabelAction::Forward(hop) if hop.link == link)
        });
    }

    pub(crate) fn fail_all(&mut self, cx: &mut Context, cause: &'static str) {
        let fault = Fault::new(Code::NO_ROUTE).because(cause);
        for id in self.states.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.fail(cx, id, &fault);
        }
    }

    pub(crate) fn on_preempted(&mut self, cx: &mut Context, link: LinkId, bookings: &[u64]) {
        for &booking in bookings {
            self.fail(cx, StateId::of_booking(booking), &Fault::new(Code::PREEMPTED).on(link));
        }
    }

    /// Whether this node is part of `node`. In a VPN it has only its links' addresses.
    pub(crate) fn is_local(&self, te: &Te, space: Space, node: &Node) -> bool {
        if space == Space::PROVIDER {
            return te.is_local(space, node)
                || self.local_addresses.iter().any(|&address| node.contains(address));
        }
        let mut links = te.links().map(|(_, link)| link).filter(|link| link.space == space);
        links.any(|link| node.contains(link.local) || *node == link.near_end(link.local).node())
    }
}
