//! An identity server for tests, whose Ed25519 keys are made from their numbers.
//!
//! jwks.json has key 1 for signing and key 3 for encryption. Its RSA and EC keys have signed the tokens in signed.txt,
//! by way of OpenSSL, and their private halves were not kept.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::signature::Ed25519KeyPair;
use serde_json::{Value, json};

pub const ISSUER: &str = "https://idms.a.example";

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn key(number: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[number; 32]).unwrap()
}

pub fn claims(user: &str) -> Value {
    json!({
        "iss": ISSUER,
        "exp": 4_000_000_000u32,
        "scope": "openid 3gpp:mc:ptt_service",
        "client_id": "handset",
        "mcptt_id": format!("sip:{user}@a.example"),
    })
}

pub fn sign_as(header: &Value, claims: &Value, number: u8) -> String {
    let signed = [header, claims].map(|part| encode(part.to_string())).join(".");
    format!("{signed}.{}", encode(key(number).sign(signed.as_bytes())))
}

pub fn sign(claims: &Value, number: u8) -> String {
    sign_as(&json!({ "alg": "EdDSA", "kid": number.to_string() }), claims, number)
}
