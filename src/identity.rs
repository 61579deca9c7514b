//! The URIs that name users, groups and services.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use crate::sip::Uri;

const MAX_LENGTH: usize = 256;

/// A URI in one canonical spelling, with its hash worked out once. It is safe to write into a header field.
///
/// Scheme and host are in lower case, a telephone number has no visual separators, and parameters are dropped.
#[derive(Clone, Eq)]
pub struct Identity {
    hash: u64,
    text: Arc<str>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a URI of at most {MAX_LENGTH} characters, such as sip:alice@a.example")]
pub struct InvalidIdentity(String);

impl Identity {
    pub fn parse(text: &str) -> Result<Self, InvalidIdentity> {
        let trimmed = text.trim();
        let uri = Uri::parse(trimmed).filter(|uri| trimmed.len() <= MAX_LENGTH && is_well_escaped(uri.user));
        let uri = uri.ok_or_else(|| InvalidIdentity(text.chars().take(80).collect()))?;
        let mut canonical = String::with_capacity(trimmed.len());
        canonical.extend(uri.scheme.chars().map(|c| c.to_ascii_lowercase()).chain([':']));
        if canonical == "tel:" && uri.user.starts_with('+') {
            canonical.extend(uri.user.chars().filter(|c| !"-.()".contains(*c)));
        } else {
            canonical.push_str(uri.user);
        }
        if !uri.user.is_empty() && !uri.host.is_empty() {
            canonical.push('@');
        }
        canonical.extend(uri.host.chars().map(|c| c.to_ascii_lowercase()));
        if let Some(port) = uri.port {
            canonical.push_str(&format!(":{port}"));
        }
        Ok(Self { hash: foldhash::quality::FixedState::default().hash_one(&canonical), text: canonical.into() })
    }

    pub fn unshared(&self) -> Self {
        Self { hash: self.hash, text: self.as_str().into() }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    pub fn uri(&self) -> Uri<'_> {
        Uri::parse(&self.text).expect("an identity is a URI")
    }

    /// Whether the host is `domain`, which must be in lower case.
    pub fn is_in(&self, domain: &str) -> bool {
        self.text.strip_suffix(domain).is_some_and(|rest| rest.ends_with('@') || rest == "sip:")
    }

    pub fn hash_code(&self) -> u64 {
        self.hash
    }

    /// Which of `shards` owns the actor of this identity.
    pub fn shard(&self, shards: usize) -> usize {
        ((u128::from(self.hash) * shards as u128) >> 64) as usize
    }
}

/// What `xs:anyURI` demands beyond the characters, so that the identity is also valid in a body.
fn is_well_escaped(user: &str) -> bool {
    let escapes = user.split('%').skip(1);
    !user.contains(['[', ']', '#'])
        && escapes.into_iter().all(|rest| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 2)
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash && (Arc::ptr_eq(&self.text, &other.text) || self.text == other.text)
    }
}

impl Hash for Identity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Ord for Identity {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.text.cmp(&other.text)
    }
}

impl PartialOrd for Identity {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl<'de> serde::Deserialize<'de> for Identity {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl serde::Serialize for Identity {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

/// An MCPTT client ID, which is usually a `urn:uuid:` but is compared as opaque text.
pub type ClientId = Arc<str>;

/// How the ID starts that a client goes by until it tells its own.
pub const PROVISIONAL_CLIENT: &str = "urn:mcpttd:client:";

pub fn client_id(text: &str) -> Option<ClientId> {
    (1..=MAX_LENGTH).contains(&text.len()).then(|| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_identity_are_equal() {
        for (written, canonical) in [
            (" SIP:Alice@A.Example;user=phone ", "sip:Alice@a.example"),
            ("tel:+1-555-(0100)", "tel:+15550100"),
            ("tel:g101", "tel:g101"),
            ("sip:A.example", "sip:a.example"),
        ] {
            assert_eq!(Identity::parse(written).unwrap(), Identity::parse(canonical).unwrap());
            assert_eq!(Identity::parse(written).unwrap().as_str(), canonical);
        }
    }

    #[test]
    fn a_domain_matches_the_whole_host() {
        let is_in_b = |text| Identity::parse(text).unwrap().is_in("b.example");
        assert!(is_in_b("sip:x@b.example") && is_in_b("sip:b.example"));
        assert!(!is_in_b("sip:x@ab.example") && !is_in_b("sip:b.example@a.example"));
    }
}
