//! Access tokens (TS 33.180 B.2.2), and the bindings that they open.

mod bindings;
mod keys;

use std::sync::mpsc::SyncSender;
use std::sync::{Arc, PoisonError, RwLock};

pub use bindings::Bindings;
pub use keys::KeySet;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::identity::Identity;
use crate::time::Time;

/// The most that B.2.2.2 allows for clocks that differ.
const LEEWAY_SECONDS: f64 = 30.0;
const MAX_TOKEN: usize = 16 * 1024;

#[derive(Debug)]
pub struct Tokens {
    pub issuer: String,
    pub audience: Option<String>,
    pub scope: String,
    pub keys: Arc<Keyring>,
    pub bindings: Arc<Bindings>,
}

/// The keys that hold now. Whoever reads them from their source replaces them.
#[derive(Debug)]
pub struct Keyring {
    current: RwLock<Arc<KeySet>>,
    /// Asks for them to be read ahead of time.
    doubts: SyncSender<()>,
}

impl Keyring {
    pub fn new(keys: KeySet, doubts: SyncSender<()>) -> Self {
        Self { current: RwLock::new(keys.into()), doubts }
    }

    pub fn current(&self) -> Arc<KeySet> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn replace(&self, keys: impl Into<Arc<KeySet>>) {
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = keys.into();
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Rejection {
    /// The identity server has not been reached yet, so nothing is known against the token.
    NoKeys,
    /// The cause quotes nothing of the token.
    Invalid(&'static str),
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Claims {
    iss: Option<String>,
    aud: Option<Names>,
    exp: Option<f64>,
    nbf: Option<f64>,
    scope: Option<Names>,
    mcptt_id: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Names {
    One(String),
    Many(Vec<String>),
}

impl Tokens {
    /// The MCPTT ID that `token` was issued to (B.11.2).
    pub fn holder(&self, token: &str, now: Time) -> Result<Identity, Rejection> {
        let Claims { iss, aud, exp, nbf, scope, mcptt_id } = self.signed_claims(token)?;
        let now = now.as_secs() as f64;
        let has_scope = match &scope {
            Some(Names::One(scopes)) => scopes.split(' ').any(|scope| scope == self.scope),
            Some(Names::Many(scopes)) => scopes.contains(&self.scope),
            None => false,
        };
        let is_for_us = self.audience.as_ref().is_none_or(|ours| match &aud {
            Some(Names::One(audience)) => audience == ours,
            Some(Names::Many(audiences)) => audiences.contains(ours),
            None => false,
        });
        let checks = [
            (iss.as_ref() == Some(&self.issuer), "the token is from another issuer"),
            (exp.is_some_and(|exp| now < exp + LEEWAY_SECONDS), "the token has expired, or has no expiry"),
            (nbf.is_none_or(|nbf| nbf <= now + LEEWAY_SECONDS), "the token is not valid yet"),
            (has_scope, "the token lacks the scope of this service"),
            (is_for_us, "the token is for another audience"),
        ];
        if let Some((_, cause)) = checks.into_iter().find(|(holds, _)| !holds) {
            return Err(Rejection::Invalid(cause));
        }
        mcptt_id.and_then(|id| Identity::parse(&id).ok()).ok_or(Rejection::Invalid("the token names no MCPTT ID"))
    }

    /// RFC 7515 5.2. A key that the token itself brings or points to is never used.
    fn signed_claims(&self, token: &str) -> Result<Claims, Rejection> {
        const MALFORMED: Rejection = Rejection::Invalid("the token is not a signed JSON Web Token");
        let (signed, signature) = token.rsplit_once('.').filter(|_| token.len() <= MAX_TOKEN).ok_or(MALFORMED)?;
        let (header, claims) = signed.split_once('.').ok_or(MALFORMED)?;
        let header = json(header).filter(|header: &Header| header.crit.is_none()).ok_or(MALFORMED)?;
        let (keys, signature) = (self.keys.current(), keys::decode(signature).ok_or(MALFORMED)?);
        if keys.is_empty() {
            return Err(Rejection::NoKeys);
        } else if !keys.verifies(header.kid.as_deref(), &header.alg, signed.as_bytes(), &signature) {
            // The identity server may have a new key. If the channel is full, it is being asked already.
            let _ = self.keys.doubts.try_send(());
            return Err(Rejection::Invalid("no key of the identity server has signed the token"));
        }
        json(claims).ok_or(MALFORMED)
    }
}

fn json<T: DeserializeOwned>(encoded: &str) -> Option<T> {
    serde_json::from_slice(&keys::decode(encoded)?).ok()
}
