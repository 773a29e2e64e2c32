//! Making, passing on and acting on PathErr, ResvErr and ResvConf.

use te::{LinkId, LinkKind, Space, Te};

use crate::codec::{Code, ErrorSpec, Flow, Hop, Kind, Message, Style, Subobject, class};
use crate::deletion::Removal;
use crate::receive::Origin;
use crate::state::{Head, Side, StateId};
use crate::{Context, DropReason, LspError, Rsvp};

/// An error that this node found.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub code: Code,
    link: Option<LinkId>,
    /// More exact than the code, for the operator of this node.
    cause: Option<&'static str>,
    /// From the subobject that was not understood (RFC 3209 section 4.3.6).
    route: Option<Vec<Subobject>>,
}

impl From<Code> for Fault {
    fn from(code: Code) -> Self {
        Self::new(code)
    }
}

impl Fault {
    pub fn new(code: Code) -> Self {
        Self { code, link: None, cause: None, route: None }
    }

    pub fn bad_route(route: &[Subobject]) -> Self {
        Self {
            route: Some(route.to_vec()).filter(|route| !route.is_empty()),
            ..Self::new(Code::BAD_EXPLICIT_ROUTE)
        }
    }

    pub fn on(self, link: LinkId) -> Self {
        Self { link: Some(link), ..self }
    }

    pub fn because(self, cause: &'static str) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub fn describe(&self) -> LspError {
        let text = self.cause.map_or_else(|| self.code.to_string(), String::from);
        LspError { code: self.code.0, value: self.code.1, text, from: None }
    }
}

impl From<&ErrorSpec> for LspError {
    fn from(error: &ErrorSpec) -> Self {
        Self { code: error.code.0, value: error.code.1, text: error.code.to_string(), from: Some(error.node) }
    }
}

/// A message about a Path, with the whole sender descriptor: freeRtr takes none without TSPEC and ADSPEC.
pub(crate) fn about_path(kind: Kind, path: &Message) -> Message {
    let &Message { session, sender, tspec, .. } = path;
    Message {
        session,
        sender,
        tspec,
        adspec: Some(path.adspec.clone().unwrap_or_default()),
        ..Message::new(kind)
    }
}

impl Rsvp {
    /// Names the link at fault, so that the ingress can go around it: in an IF_ID TLV where the other nodes are
    /// sure to know those, or else as the error node's address.
    pub(crate) fn error_spec(&self, te: &Te, fault: &Fault, generalized: bool) -> ErrorSpec {
        let mut error = ErrorSpec::new(self.router_id, fault.code);
        let bundle_of =
            |part| te.links().find(|(_, link)| link.components().contains(&part)).map(|(_, link)| link);
        let link = fault.link.and_then(|id| bundle_of(id).or(te.link(id)));
        match link.filter(|link| link.space == Space::PROVIDER) {
            Some(link) if generalized || matches!(link.kind, LinkKind::Unnumbered { .. }) => {
                error.interfaces.push(link.near_end(self.router_id).into());
            }
            Some(link) => error.node = link.local,
            None => {}
        }
        error
    }

    /// Sends a message that answers `asked`, which may have left no state.
    fn answer(
        &mut self,
        cx: &Context,
        origin: Origin,
        asked: &Message,
        mut error: ErrorSpec,
        mut answer: Message,
    ) {
        let address = self.address_towards(cx.te, origin.peer);
        if answer.kind == Kind::ResvErr || origin.carrier.is_some() {
            let blank = Hop { address, handle: 0, interfaces: Vec::new() };
            answer.hop = Some(asked.hop.clone().map_or(blank, |hop| Hop { address, ..hop }));
        }
        if error.node.is_ipv4() != address.is_ipv4() {
            error.node = address;
        }
        // What could not be read is sent back as it came, so that the sender can tell what the error is about.
        let identifies = |class| matches!(class, class::SESSION | class::SENDER_TEMPLATE);
        answer.opaque = asked.opaque.iter().filter(|object| identifies(object.class)).cloned().collect();
        answer.error = Some(self.error_for(cx.te, origin.peer, &error));
        self.send(cx, origin.peer, answer);
    }

    /// Answers a Path or Resv that cannot be processed at all. No other message gets an answer.
    pub(crate) fn reject(&mut self, cx: &Context, origin: Origin, message: &Message, code: Code) {
        match message.kind {
            Kind::Path => {
                let state = self.state_of(origin, Side::Upstream, message, message.sender);
                let kept = matches!(state, Ok(_) | Err(DropReason::OutOfOrder));
                self.refuse_path(cx, origin, message, &code.into(), !kept);
            }
            Kind::Resv => self.refuse_flow(cx, origin, message, message.flows.first(), code),
            _ => {}
        }
    }

    pub(crate) fn refuse_path(
        &mut self,
        cx: &Context,
        origin: Origin,
        path: &Message,
        fault: &Fault,
        removed: bool,
    ) {
        let mut error = self.error_spec(cx.te, fault, path.is_generalized());
        if fault.code == Code::UNKNOWN_INTERFACE {
            error.interfaces = path.hop.iter().flat_map(|hop| hop.interfaces.iter().cloned()).collect();
        }
        self.notify_path_sender(cx, origin.peer, path, &error);
        error.flags = if removed { ErrorSpec::PATH_STATE_REMOVED } else { 0 };
        self.answer(
            cx,
            origin,
            path,
            error,
            Message { explicit_route: fault.route.clone(), ..about_path(Kind::PathErr, path) },
        );
    }

    pub(crate) fn refuse_flow(
        &mut self,
        cx: &Context,
        origin: Origin,
        resv: &Message,
        flow: Option<&Flow>,
        code: Code,
    ) {
        let flows = flow.map(|flow| Flow { record_route: None, ..flow.clone() }).into_iter().collect();
        let answer = Message {
            session: resv.session,
            style: resv.style.or(Some(Style::FIXED_FILTER)),
            flows,
            ..Message::new(Kind::ResvErr)
        };
        let id = self.state_of(origin, Side::Downstream, resv, flow.map(|flow| flow.sender));
        let in_place = id.is_ok_and(|id| self.states[id].reservation.is_some());
        let flags = if in_place { ErrorSpec::IN_PLACE } else { 0 };
        self.answer(cx, origin, resv, ErrorSpec { flags, ..ErrorSpec::new(self.router_id, code) }, answer);
    }

    /// Sends a message to a state's peer, with the hop and the error as that peer should see them.
    pub(crate) fn send_for(&mut self, cx: &Context, id: StateId, side: Side, mut message: Message) {
        let state = &self.states[id];
        let Some(peer) = state.peer(side) else { return };
        // RFC 4206 section 6.1.1: across the core every message names its carrier.
        let has_hop = !matches!(message.kind, Kind::PathErr | Kind::ResvConf) || peer.link().is_none();
        message.hop = self.hop_towards(cx.te, state, side).filter(|_| has_hop);
        if has_hop && message.hop.is_none() {
            return;
        }
        message.session = Some(state.key.session);
        message.error = message.error.map(|error| self.error_for(cx.te, peer, &error));
        if self.hides_core_from(cx.te, Some(peer)) {
            (message.explicit_route, message.record_route) = (None, None);
            message.flows.iter_mut().for_each(|flow| flow.record_route = None);
        }
        self.send(cx, peer, message);
    }

    pub(crate) fn notice_upstream(&mut self, cx: &Context, id: StateId, code: Code) {
        let error = Some(ErrorSpec::new(self.router_id, code));
        self.send_for(
            cx,
            id,
            Side::Upstream,
            Message { error, ..about_path(Kind::PathErr, &self.states[id].path) },
        );
    }

    pub(crate) fn notice_downstream(&mut self, cx: &Context, id: StateId, code: Code) {
        let state = &self.states[id];
        if let Some(reservation) = &state.reservation {
            let error = Some(ErrorSpec::new(self.router_id, code));
            self.send_for(
                cx,
                id,
                Side::Downstream,
                Message { error, ..reservation.report(Kind::ResvErr, state.key) },
            );
        }
    }

    /// Ends an LSP for an error found here. Does nothing if it has ended already.
    pub(crate) fn fail(&mut self, cx: &mut Context, id: StateId, fault: &Fault) {
        let Some(state) = self.states.get(id) else { return };
        let error = self.error_spec(cx.te, fault, state.path.is_generalized());
        self.notify_both_ends(cx, id, &error);
        if fault.code == Code::PREEMPTED {
            // RFC 3209 section 4.7.3.
            self.notice_downstream(cx, id, fault.code);
        }
        let path_error = Message { error: Some(error), ..about_path(Kind::PathErr, &self.states[id].path) };
        self.abort(cx, id, path_error, fault.describe(), Removal::FAILED);
    }

    /// Removes a state, and passes the PathErr upstream with Path_State_Removed.
    pub(crate) fn abort(
        &mut self,
        cx: &mut Context,
        id: StateId,
        mut path_error: Message,
        why: LspError,
        removal: Removal,
    ) {
        let Some(error) = &mut path_error.error else { return };
        error.flags |= ErrorSpec::PATH_STATE_REMOVED;
        let (error, state) = (error.clone(), &self.states[id]);
        let (head, passenger) = (state.head, state.passenger);
        if let Some(passenger) = passenger.filter(|&id| self.states.get(id).is_some()) {
            self.states[id].passenger = None;
            self.notify_both_ends(cx, passenger, &error);
            let path_error =
                Message { error: Some(error), ..about_path(Kind::PathErr, &self.states[passenger].path) };
            self.abort(cx, passenger, path_error, why.clone(), Removal::FAILED);
        }
        self.send_for(cx, id, Side::Upstream, path_error);
        if let Some(Head::Tunnel(lsp)) = head {
            self.on_instance_failed(cx, lsp, id, why);
        }
        self.remove(cx, id, removal);
    }

    pub(crate) fn on_path_error(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        message: Message,
    ) -> Result<(), DropReason> {
        let id = self.state_of(origin, Side::Downstream, &message, message.sender)?;
        let error = message.error.clone().ok_or(DropReason::Malformed)?;
        if error.code == Code::unknown_class(class::MESSAGE_ID, 1) {
            // RFC 2961 section 4.8.
            self.neighbors.entry(origin.peer).or_default().capable = false;
            self.advertise_again(cx, id, Side::Downstream);
            return Ok(());
        }
        self.note_error(cx, id, origin, &error);
        let state = &mut self.states[id];
        if error.state_removed() {
            // Never a ResvTear instead, which would claim that the path state stays (RFC 4208 section 6.2).
            self.relay_early(cx, id, &error);
            self.abort(cx, id, message, (&error).into(), Removal::GONE_DOWNSTREAM);
        } else if state.head.is_none() {
            self.send_for(cx, id, Side::Upstream, message);
        } else if !error.code.is_notice() {
            self.abort(cx, id, message, (&error).into(), Removal::FAILED);
        } else if [Code::RRO_TOO_LARGE, Code::RRO_NOTIFICATION].contains(&error.code) {
            state.path.record_route = None;
            self.dirty.insert(id);
        }
        Ok(())
    }

    pub(crate) fn note_error(&mut self, cx: &Context, id: StateId, origin: Origin, error: &ErrorSpec) {
        // An edge has no say in how others' LSPs cross the core.
        if self.edge(Some(origin.peer)).is_none() {
            self.suspects.note(cx.te, cx.now, &self.states[id], error);
        }
        self.states[id].last_error = Some(error.into());
    }

    /// A ResvErr or a ResvConf: both follow the reservation to the egress.
    pub(crate) fn on_downstream_report(
        &mut self,
        cx: &mut Context,
        origin: Origin,
        message: &Message,
    ) -> Result<(), DropReason> {
        let error = message.error.as_ref().ok_or(DropReason::Malformed)?;
        let outcomes = message.flows.iter().map(|flow| {
            let id = self.state_of(origin, Side::Upstream, message, Some(flow.sender))?;
            let state = &mut self.states[id];
            if message.kind == Kind::ResvConf {
                state.confirmed = true;
            } else if error.code == Code::unknown_class(class::MESSAGE_ID, 1) {
                self.neighbors.entry(origin.peer).or_default().capable = false;
                self.advertise_again(cx, id, Side::Upstream);
                return Ok(());
            } else {
                state.last_error = Some(error.into());
            }
            if state.reservation.is_some() {
                self.send_for(
                    cx,
                    id,
                    Side::Downstream,
                    Message { flows: vec![flow.clone()], ..message.clone() },
                );
            } else if error.code == Code::RRO_TOO_LARGE {
                self.notice_upstream(cx, id, Code::RRO_NOTIFICATION);
            }
            Ok(())
        });
        outcomes.reduce(Result::or).unwrap_or(Err(DropReason::NoState))
    }
}
