//! The input is a Content-Type, a line end and a body. Parts that are joined again come apart unchanged.
#![no_main]

use mcpttd::unstable::sip::multipart::{Parts, join};
use mcpttd::unstable::sip::{Body, Message};

const HEAD: &[u8] = b"SIP/2.0 200 OK\r\nv: SIP/2.0/UDP h\r\ni: 1\r\nCSeq: 1 INVITE\r\nContent-Type: ";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(at) = bytes.iter().position(|&byte| byte == b'\n') else { return };
    let Some(parts) = split(&bytes[..at], &bytes[at + 1..]).filter(|parts| parts.len() > 1) else { return };
    let joined = join(&parts);
    assert_eq!(split(joined.content_type.as_bytes(), &joined.content), Some(parts));
});

/// The server sends only media types of its own, so each part is given one.
fn split(content_type: &[u8], body: &[u8]) -> Option<Vec<Body>> {
    let message = Message::parse([HEAD, content_type, b"\r\n\r\n", body].concat().into()).ok()?;
    let parts = Parts::of(&message).ok()?;
    Some(parts.iter().map(|(_, content)| Body::new("text/plain", content.clone())).collect())
}
