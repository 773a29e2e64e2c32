//! Digests (RFC 3931 sections 4.3 and 5.4.1), hiding (5.3) and L2TPv2's challenge (RFC 2661 section 5.1.1).

use std::ops::Range;
use std::sync::LazyLock;

use hmac::digest::KeyInit;
use hmac::{Hmac, Mac};
use md5::{Digest, Md5};
use rand::Rng;
use sha1::Sha1;
use subtle::ConstantTimeEq;

use crate::config::{Dialect, DigestKind, PeerConfig};
use crate::drops::Dropped;
use crate::reason::Reason;
use crate::status::Authentication;
use crate::wire::avp::{self, Avp, Avps, Veil};
use crate::wire::{HEADER_LEN, Header, Kind, Message, Packet};

const MESSAGE_TYPE_LEN: usize = 8;
static NO_SECRET: LazyLock<[Keys; 1]> = LazyLock::new(|| [Keys::derive(&[])]);

fn hmac<M: Mac + KeyInit>(key: &[u8], parts: &[&[u8]]) -> hmac::digest::Output<M> {
    let mac = <M as Mac>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().fold(mac, |mac, part| mac.chain_update(part)).finalize().into_bytes()
}

struct Keys {
    hiding: [u8; 16],
    digest: [u8; 16],
}

impl Keys {
    fn derive(secret: &[u8]) -> Self {
        let [hiding, digest] = [1, 2].map(|octet| hmac::<Hmac<Md5>>(secret, &[&[octet]]).into());
        Self { hiding, digest }
    }

    fn sign(&self, kind: DigestKind, parts: &[&[u8]]) -> Vec<u8> {
        match kind {
            DigestKind::Md5 => hmac::<Hmac<Md5>>(&self.digest, parts).to_vec(),
            DigestKind::Sha1 => hmac::<Hmac<Sha1>>(&self.digest, parts).to_vec(),
        }
    }
}

/// A peer's configuration, with the keys derived from its secrets.
pub struct Profile {
    pub config: PeerConfig,
    keys: Vec<Keys>,
}

impl Profile {
    pub fn new(config: PeerConfig) -> Self {
        Self { keys: config.secrets.iter().map(|secret| Keys::derive(&secret.0)).collect(), config }
    }

    pub fn requires_digest(&self) -> bool {
        !self.keys.is_empty() && (!self.config.challenge || self.config.force_digest)
    }

    /// Without nonces a digest is only an integrity check, under the empty secret.
    fn keys(&self, with_nonces: bool) -> &[Keys] {
        if with_nonces && !self.keys.is_empty() { &self.keys } else { &*NO_SECRET }
    }

    /// Decodes a message that secret number `verified` vouches for. A sender with two secrets may have
    /// hidden AVPs under the other.
    pub fn decode(&self, packet: &Packet, verified: usize) -> Message {
        let decode = |index: usize| {
            let key = self.keys.get(index).map(|keys| &keys.hiding);
            Message::decode(packet, self.config.dialect != Dialect::Ietf, key)
        };
        let message = decode(verified);
        let other = (message.fault.is_some() && self.keys.len() == 2).then(|| decode(verified ^ 1));
        other.filter(|other| other.fault.is_none()).unwrap_or(message)
    }

    fn response(&self, secret: usize, kind: Kind, challenge: &[u8]) -> Option<[u8; 16]> {
        let hash =
            Md5::new_with_prefix([kind.number() as u8]).chain_update(&self.config.secrets.get(secret)?.0);
        Some(hash.chain_update(challenge).finalize().into())
    }
}

/// The authentication state of one connection.
#[derive(Default)]
pub struct Auth {
    local_nonce: Vec<u8>,
    remote_nonce: Vec<u8>,
    challenge: Vec<u8>,
    /// The SCCRP has passed. Until then one end lacks a nonce, so digests cover neither.
    exchanged: bool,
    signs: bool,
    /// The secret that last verified.
    pub secret: usize,
}

impl Auth {
    pub fn for_caller(profile: &Profile, rng: &mut impl Rng) -> Self {
        let signs = profile.requires_digest() || profile.config.force_digest;
        let (local_nonce, challenge) = (random_if(signs, rng), random_if(profile.config.challenge, rng));
        Self { local_nonce, challenge, signs, ..Self::default() }
    }

    pub fn for_responder(profile: &Profile, request: &Packet, secret: usize, rng: &mut impl Rng) -> Self {
        let remote_nonce = nonce_of(request).to_vec();
        Self {
            local_nonce: random_if(!remote_nonce.is_empty(), rng),
            challenge: random_if(profile.config.challenge && remote_nonce.is_empty(), rng),
            signs: profile.config.force_digest || request.find(avp::DIGEST).next().is_some(),
            exchanged: false,
            remote_nonce,
            secret,
        }
    }

    /// Adds the nonce and challenge to our SCCRQ or SCCRP.
    pub fn introduce(&mut self, message: &mut Message) {
        message.nonce = Some(self.local_nonce.clone()).filter(|nonce| !nonce.is_empty());
        message.challenge = Some(self.challenge.clone()).filter(|challenge| !challenge.is_empty());
        self.exchanged = message.kind == Kind::Sccrp;
    }

    /// Takes the peer's nonce from its verified SCCRP. Both ends use nonces, or neither does.
    pub fn learn(&mut self, reply: &Packet) {
        if self.exchanged {
            return;
        }
        self.exchanged = true;
        self.remote_nonce = nonce_of(reply).to_vec();
        self.signs = reply.find(avp::DIGEST).next().is_some();
        if self.remote_nonce.is_empty() {
            self.local_nonce.clear();
        }
    }

    fn has_nonces(&self) -> bool {
        !(self.local_nonce.is_empty() && self.remote_nonce.is_empty())
    }

    pub fn method(&self, profile: &Profile) -> Authentication {
        match (profile.keys.is_empty(), self.has_nonces()) {
            (false, true) => Authentication::Digest(profile.config.digest),
            (false, false) => Authentication::Challenge,
            (true, _) if self.signs => Authentication::IntegrityOnly,
            (true, _) => Authentication::None,
        }
    }

    /// Checks the digests, and gives the number of the secret that fits.
    pub fn verify(&self, profile: &Profile, packet: &Packet) -> Result<usize, Dropped> {
        let opening = packet.kind == Kind::Sccrq || (packet.kind == Kind::Sccrp && !self.exchanged);
        let theirs = if opening { nonce_of(packet) } else { &self.remote_nonce };
        let with_nonces = if opening { !theirs.is_empty() } else { self.has_nonces() };
        let digests = digests_of(packet);
        if profile.requires_digest() && !with_nonces {
            return Err(Dropped::NoDigest);
        }
        if digests.is_empty() {
            let required = profile.requires_digest() || (with_nonces && (opening || self.exchanged));
            return if required { Err(Dropped::NoDigest) } else { Ok(self.secret) };
        }
        // A sender that does not know our connection ID does not know our nonce either.
        let covered = with_nonces && packet.header.connection != 0 && (opening || self.exchanged);
        let nonces: &[[&[u8]; 2]] = match (covered, packet.header.connection) {
            (true, _) => &[[theirs, &self.local_nonce]],
            (false, 0) => &[[&[], &[]]],
            // An ACK or StopCCN in place of the SCCRP may cover the one nonce that exists (section 5.4.1).
            (false, _) => &[[&[], &[]], [&[], &self.local_nonce]],
        };
        let mut zeroed = packet.bytes.to_vec();
        digests.iter().for_each(|(_, field)| zeroed[field.clone()].fill(0));
        let fits = |keys: &Keys, (kind, field): &(Option<DigestKind>, Range<usize>)| {
            let received = &packet.bytes[field.clone()];
            let signed = |kind, [theirs, ours]: [&[u8]; 2]| keys.sign(kind, &[theirs, ours, &zeroed]);
            kind.is_some_and(|kind| nonces.iter().any(|&pair| signed(kind, pair).ct_eq(received).into()))
        };
        let keys = profile.keys(with_nonces);
        let found = keys.iter().position(|keys| digests.iter().any(|digest| fits(keys, digest)));
        found.map(|secret| if with_nonces { secret } else { self.secret }).ok_or(Dropped::BadDigest)
    }

    /// The answer to the challenge in `received`, if it has one, for our message of type `kind`.
    pub fn respond(
        &self,
        profile: &Profile,
        received: &Message,
        kind: Kind,
    ) -> Result<Option<[u8; 16]>, Reason> {
        let Some(challenge) = &received.challenge else { return Ok(None) };
        let secret = self.secret % profile.keys.len().max(1);
        profile.response(secret, kind, challenge).map(Some).ok_or(Reason::ChallengeWithoutSecret)
    }

    /// Checks the peer's answer to our challenge, unless digests have proved the secret.
    pub fn check_response(&mut self, profile: &Profile, received: &Message) -> Result<(), Reason> {
        if self.challenge.is_empty() || self.has_nonces() {
            return Ok(());
        }
        let response = received.response.ok_or(Reason::NoResponse)?;
        let mut expected =
            (0..2).filter_map(|secret| profile.response(secret, received.kind, &self.challenge));
        self.secret = expected.position(|hash| hash.ct_eq(&response).into()).ok_or(Reason::BadResponse)?;
        Ok(())
    }

    /// The body of an acknowledgement. Some peers mishandle an explicit one, so it is empty where allowed.
    pub fn ack(&self) -> Vec<u8> {
        if self.signs { Message::new(Kind::Ack).encode() } else { Vec::new() }
    }

    /// A whole message from `body`, hidden and signed as agreed. `attempt` counts its retransmissions.
    pub fn seal(
        &self,
        profile: &Profile,
        header: Header,
        body: &[u8],
        attempt: u8,
        rng: &mut impl Rng,
    ) -> Vec<u8> {
        let Some((message_type, rest)) = body.split_at_checked(MESSAGE_TYPE_LEN).filter(|_| self.signs)
        else {
            return header.encode(body);
        };
        let mut keys = profile.keys(self.has_nonces());
        let hide =
            profile.config.hide_avps && self.has_nonces() && Kind::of(body).is_some_and(Kind::is_for_session);
        if hide {
            // One digest tells the peer which secret hides the AVPs. If it has dropped that one, it stays
            // silent, and the retransmission tries the other.
            keys = std::slice::from_ref(&keys[(self.secret + usize::from(attempt)) % keys.len()]);
        }
        let kind = profile.config.digest;
        let blank: &[u8] = match kind {
            DigestKind::Md5 => &[0; 17],
            DigestKind::Sha1 => &[&[1][..], &[0; 20]].concat(),
        };
        let mut sealed = message_type.to_vec();
        keys.iter().for_each(|_| Avp::ietf(avp::DIGEST, true, blank).write(&mut sealed));
        if hide {
            write_hidden(rest, &keys[0].hiding, rng, &mut sealed)
        } else {
            sealed.extend_from_slice(rest)
        }

        let mut message = header.encode(&sealed);
        let [ours, theirs]: [&[u8]; 2] =
            if self.exchanged { [&self.local_nonce, &self.remote_nonce] } else { [&[], &[]] };
        let digests: Vec<_> = keys.iter().map(|keys| keys.sign(kind, &[ours, theirs, &message])).collect();
        let fields = message[HEADER_LEN + MESSAGE_TYPE_LEN..].chunks_mut(avp::HEADER_LEN + blank.len());
        fields.zip(digests).for_each(|(field, digest)| field[avp::HEADER_LEN + 1..].copy_from_slice(&digest));
        message
    }
}

fn random_if(wanted: bool, rng: &mut impl Rng) -> Vec<u8> {
    if wanted { rng.random::<[u8; 16]>().into() } else { Vec::new() }
}

fn nonce_of<'a>(packet: &Packet<'a>) -> &'a [u8] {
    packet.find(avp::NONCE).next().map_or(&[], |avp| avp.value)
}

/// The first two digests: the type of each, if it is known, and where its value is in the message.
fn digests_of(packet: &Packet) -> Vec<(Option<DigestKind>, Range<usize>)> {
    let mut end = HEADER_LEN;
    let located = packet.avps().flatten().filter_map(|avp| {
        end += avp::HEADER_LEN + avp.value.len();
        let (&kind, digest) =
            avp.value.split_first().filter(|_| (avp.vendor, avp.attribute) == (0, avp::DIGEST))?;
        Some(([DigestKind::Md5, DigestKind::Sha1].get(usize::from(kind)).copied(), end - digest.len()..end))
    });
    located.take(2).collect()
}

fn write_hidden(avps: &[u8], key: &[u8; 16], rng: &mut impl Rng, out: &mut Vec<u8>) {
    let vector: [u8; 16] = rng.random();
    Avp::ietf(avp::RANDOM_VECTOR, true, &vector).write(out);
    for avp in Avps::new(avps).flatten() {
        // Section 5.4 forbids hiding these; the last is Cisco's tie breaker.
        if matches!((avp.vendor, avp.attribute), (0, avp::RESULT_CODE | avp::TIE_BREAKER) | (avp::CISCO, 9)) {
            avp.write(out);
        } else {
            let value = Veil { key, vector: &vector }.hide(avp.attribute, avp.value, rng.random());
            Avp { hidden: true, value: &value, ..avp }.write(out);
        }
    }
}
