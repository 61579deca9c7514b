//! The identity server's public keys (RFC 7517), and the signatures that they make (RFC 7518 3, RFC 8037).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};
use serde::Deserialize;

const MAX_KEYS: usize = 64;
/// In bytes. RFC 7518 3.3 sets the least.
const RSA_SIZES: std::ops::RangeInclusive<usize> = 256..=1024;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct KeySet(Vec<Key>);

#[derive(Debug, PartialEq, Eq)]
struct Key {
    id: Option<String>,
    /// The only one that it may be used with.
    algorithm: Option<String>,
    public: Public,
}

#[derive(Debug, PartialEq, Eq)]
enum Public {
    Rsa { n: Vec<u8>, e: Vec<u8> },
    P256(Vec<u8>),
    P384(Vec<u8>),
    Ed25519(Vec<u8>),
}

#[derive(Deserialize)]
struct Document {
    keys: Vec<serde_json::Value>,
}

impl KeySet {
    /// Keys of other kinds, or for other uses, are passed over (RFC 7517 5).
    pub fn parse(document: &[u8]) -> Result<Self, String> {
        let document = document.strip_prefix("\u{feff}".as_bytes()).unwrap_or(document);
        let document: Document = serde_json::from_slice(document)
            .map_err(|error| format!("is not a JSON Web Key Set, as in {{\"keys\": [...]}}: {error}"))?;
        let keys: Vec<_> = document.keys.iter().filter_map(Key::read).collect();
        match keys.len() {
            0 => Err("has no signing key of RSA with 2048 bits or more, P-256, P-384 or Ed25519".into()),
            1..=MAX_KEYS => Ok(Self(keys)),
            _ => Err(format!("has more than {MAX_KEYS} keys")),
        }
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn verifies(&self, id: Option<&str>, algorithm: &str, signed: &[u8], signature: &[u8]) -> bool {
        let fits = |key: &&Key| {
            key.id.as_deref().zip(id).is_none_or(|(own, named)| own == named)
                && key.algorithm.as_deref().is_none_or(|own| own == algorithm)
        };
        self.0.iter().filter(fits).any(|key| key.public.verifies(algorithm, signed, signature))
    }
}

impl Key {
    fn read(entry: &serde_json::Value) -> Option<Self> {
        let text = |name: &str| entry.get(name)?.as_str();
        let bytes = |name: &str| decode(text(name)?);
        // Some servers write the sign byte of a big number too.
        let number = |name: &str| Some(bytes(name)?.into_iter().skip_while(|&byte| byte == 0).collect::<Vec<_>>());
        let point = |size: usize| {
            let [x, y] = ["x", "y"].map(|name| number(name).filter(|number| number.len() <= size));
            let padded = |number: Vec<u8>| [vec![0; size - number.len()], number].concat();
            Some([vec![4], padded(x?), padded(y?)].concat())
        };
        let public = match (text("kty")?, text("crv")) {
            _ if text("use").is_some_and(|purpose| purpose != "sig") => return None,
            ("RSA", _) => Public::Rsa { n: number("n").filter(|n| RSA_SIZES.contains(&n.len()))?, e: number("e")? },
            ("EC", Some("P-256")) => Public::P256(point(32)?),
            ("EC", Some("P-384")) => Public::P384(point(48)?),
            ("OKP", Some("Ed25519")) => Public::Ed25519(bytes("x")?),
            _ => return None,
        };
        Some(Self { id: text("kid").map(Into::into), algorithm: text("alg").map(Into::into), public })
    }
}

impl Public {
    /// The kind of key decides what a token may name, so `none` and the algorithms with a shared secret fit no key.
    fn verifies(&self, algorithm: &str, signed: &[u8], signature: &[u8]) -> bool {
        let by = |scheme: &'static dyn VerificationAlgorithm, key: &[u8]| {
            UnparsedPublicKey::new(scheme, key).verify(signed, signature).is_ok()
        };
        match (self, algorithm) {
            (Self::Rsa { n, e }, _) => {
                let scheme = match algorithm {
                    "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
                    "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
                    "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
                    "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
                    "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
                    "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
                    _ => return false,
                };
                RsaPublicKeyComponents { n, e }.verify(scheme, signed, signature).is_ok()
            }
            (Self::P256(key), "ES256") => by(&signature::ECDSA_P256_SHA256_FIXED, key),
            (Self::P384(key), "ES384") => by(&signature::ECDSA_P384_SHA384_FIXED, key),
            (Self::Ed25519(key), "EdDSA" | "Ed25519") => by(&signature::ED25519, key),
            _ => false,
        }
    }
}

pub(super) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}
