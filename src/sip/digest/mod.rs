//! Digest authentication as a server (RFC 3261 22.4, RFC 7616, RFC 8760).
//!
//! rsip's generator cannot start from a stored hash and writes the nonce count in decimal, so it would refuse a
//! client's tenth request. The tests and `mcptt-load` use it as the client, as a second opinion.

mod brake;
mod nonce;

use std::borrow::Cow;
use std::fmt::Write;
use std::net::IpAddr;
use std::sync::Arc;

use brake::Brake;
use md5::{Digest, Md5};
use nonce::Nonces;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::header::Name;
use super::{Message, Reply, Status, method_name, syntax};
use crate::partition::NodeId;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
pub enum Algorithm {
    #[serde(rename = "MD5", alias = "md5")]
    Md5,
    #[serde(rename = "SHA-256", alias = "sha-256")]
    Sha256,
}

impl Algorithm {
    pub const fn name(self) -> &'static str {
        ["MD5", "SHA-256"][self as usize]
    }

    fn hash(self, fields: &[&str]) -> String {
        match self {
            Self::Md5 => hex(&Md5::digest(fields.join(":"))),
            Self::Sha256 => hex(&Sha256::digest(fields.join(":"))),
        }
    }
}

/// What a user proves knowledge of. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Password(Box<str>),
    /// The MD5 of `username:realm:password`, in lower-case hex.
    Md5(Box<str>),
    /// The SHA-256 of the same.
    Sha256(Box<str>),
}

impl Secret {
    pub fn serves(&self, algorithm: Algorithm) -> bool {
        !matches!((self, algorithm), (Self::Md5(_), Algorithm::Sha256) | (Self::Sha256(_), Algorithm::Md5))
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Who the sender of a request says that it is, and how it may prove that.
pub struct Claim<'a> {
    pub account: &'a Arc<str>,
    /// An account with none is treated like one whose password is given wrong.
    pub secret: Option<&'a Secret>,
    pub source: IpAddr,
    /// In the order in which they are offered.
    pub algorithms: &'a [Algorithm],
}

impl Claim<'_> {
    /// A stored hash can be checked by its own algorithm alone, so the client must not be offered another.
    fn offered(&self) -> impl Iterator<Item = Algorithm> {
        let secret = self.secret.filter(|secret| self.algorithms.iter().any(|&algorithm| secret.serves(algorithm)));
        self.algorithms.iter().copied().filter(move |&algorithm| secret.is_none_or(|secret| secret.serves(algorithm)))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Proven,
    /// The request has no credentials for this realm, by an algorithm that is offered.
    Absent,
    /// The nonce is old or used up, or was given to another address, for another account or by an earlier run.
    Stale,
    Wrong,
    /// There have been too many wrong passwords. None is looked at for this many seconds.
    Braked(u32),
}

pub struct Authenticator {
    realm: String,
    nonces: Nonces,
    brake: Brake,
}

impl Authenticator {
    pub fn new(realm: &str, key: &[u8; 32]) -> Self {
        Self { realm: realm.into(), nonces: Nonces::new(key), brake: Brake::default() }
    }

    pub fn set_node(&self, node: NodeId) {
        self.nonces.node.store(node, std::sync::atomic::Ordering::Relaxed);
    }

    /// The node of a cluster whose challenge `request` says that it answers.
    pub fn challenger(request: &Message) -> Option<NodeId> {
        let credentials = request.header(Name::Authorization)?.split_once(' ')?.1;
        Nonces::issuer(&field(credentials, "nonce"))
    }

    pub fn challenge(&self, claim: &Claim<'_>, now: Time, stale: bool) -> Reply {
        let (realm, nonce) = (&self.realm, self.nonces.issue(claim, now));
        let stale = if stale { ", stale=true" } else { "" };
        claim.offered().map(Algorithm::name).fold(Reply::new(Status::UNAUTHORIZED), |reply, name| {
            let challenge = format!(r#"Digest realm="{realm}", nonce="{nonce}", algorithm={name}, qop="auth"{stale}"#);
            reply.header("WWW-Authenticate", challenge.as_str())
        })
    }

    /// Checks the credentials of `request`, which serve once.
    pub fn verify(&self, request: &Message, claim: &Claim<'_>, now: Time) -> Verdict {
        let Some((credentials, algorithm)) = self.credentials(request, claim) else { return Verdict::Absent };
        let [username, nonce, uri, response, qop, nc, cnonce] =
            ["username", "nonce", "uri", "response", "qop", "nc", "cnonce"].map(|name| field(credentials, name));
        // An IMS client's first REGISTER names its user with an empty nonce.
        if nonce.is_empty() {
            return Verdict::Absent;
        }
        // The nonce comes first, so that a forged source address can put the brake on nobody.
        let Some(serial) = self.nonces.serial_of(&nonce, claim, now) else { return Verdict::Stale };
        if let Some(seconds) = self.brake.wait(claim, now) {
            return Verdict::Braked(seconds);
        }
        let secret = claim.secret.filter(|secret| secret.serves(algorithm));
        let user_hash = match secret {
            Some(Secret::Password(password)) => algorithm.hash(&[&username, &self.realm, password]),
            Some(Secret::Md5(hash) | Secret::Sha256(hash)) => hash.to_string(),
            None => algorithm.hash(&[&username, &self.realm]),
        };
        let request_hash = algorithm.hash(&[request.method().map_or("", method_name), &uri]);
        // With no qop the count is not signed, so the nonce is good for one request.
        let (expected, count) = match &*qop {
            "" => (algorithm.hash(&[&user_hash, &nonce, &request_hash]), Some(1)),
            _ => (
                algorithm.hash(&[&user_hash, &nonce, &nc, &cnonce, &qop, &request_hash]),
                u32::from_str_radix(&nc, 16).ok(),
            ),
        };
        match count.filter(|_| same(&expected, &response.to_ascii_lowercase()) && secret.is_some()) {
            Some(count) if self.nonces.spend(claim, serial, count, now) => {
                self.brake.note_success(claim, now);
                Verdict::Proven
            }
            Some(_) => Verdict::Stale,
            None => {
                self.brake.note_failure(claim, now);
                Verdict::Wrong
            }
        }
    }

    /// Only the first that fits is looked at, so a request holds one guess.
    fn credentials<'a>(&self, request: &'a Message, claim: &Claim<'_>) -> Option<(&'a str, Algorithm)> {
        request.headers(Name::Authorization).find_map(|value| {
            let (scheme, parameters) = value.split_once([' ', '\t'])?;
            (scheme.eq_ignore_ascii_case("Digest") && field(parameters, "realm") == self.realm).then_some(())?;
            let named = field(parameters, "algorithm");
            let named = if named.is_empty() { Algorithm::Md5.name() } else { &named };
            Some((parameters, claim.offered().find(|algorithm| algorithm.name().eq_ignore_ascii_case(named))?))
        })
    }
}

fn field<'a>(credentials: &'a str, wanted: &str) -> Cow<'a, str> {
    let found = syntax::pairs(credentials, b',').find(|(name, _)| name.eq_ignore_ascii_case(wanted));
    syntax::unquote(found.map_or("", |(_, value)| value))
}

fn same(left: &str, right: &str) -> bool {
    left.as_bytes().ct_eq(right.as_bytes()).into()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::with_capacity(2 * bytes.len()), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
