//! Hides the credentials in a traced message. Each hidden byte becomes a `*`, so Content-Length still holds.
//!
//! It works on bytes, because a message may be malformed, or hold another as a third-party REGISTER does.

use std::ops::Range;

use memchr::memmem;

/// A challenge of IMS AKA carries the keys `ck` and `ik`.
const FIELDS: [&str; 5] =
    ["authorization", "proxy-authorization", "www-authenticate", "proxy-authenticate", "authentication-info"];
/// The parameters of those fields that are shown.
const HARMLESS: [&str; 8] = ["username", "realm", "uri", "algorithm", "qop", "nc", "stale", "integrity-protected"];
const SDP_KEYS: [&str; 3] = ["a=key-mgmt:", "a=crypto:", "k="];
const TOKEN: &[u8] = b"mcptt-access-token";
const TOKEN_IN_UTF_16: &[u8] = b"a\0c\0c\0e\0s\0s\0-\0t\0o\0k\0e\0n";

/// Bytes that are not UTF-8 are hidden too. In MCPTT they are key material.
pub fn mask(mut message: Vec<u8>) -> String {
    for range in secret_fields(&message).into_iter().chain(tokens(&message)) {
        message[range].iter_mut().filter(|byte| !b"\r\n".contains(byte)).for_each(|byte| *byte = b'*');
    }
    message.utf8_chunks().flat_map(|chunk| [chunk.valid(), &"***"[..chunk.invalid().len()]]).collect()
}

fn secret_fields(message: &[u8]) -> Vec<Range<usize>> {
    let is_folded = |end: usize| matches!(message.get(end + 1), Some(b' ' | b'\t'));
    let (mut secrets, mut start) = (Vec::new(), 0);
    for end in memchr::memchr_iter(b'\n', message).filter(|&end| !is_folded(end)).chain([message.len()]) {
        let line = &message[start..end];
        if let Some(key) = SDP_KEYS.iter().find(|key| line.starts_with(key.as_bytes())) {
            secrets.push(start + key.len()..end);
        } else if let Some(colon) = memchr::memchr(b':', line).filter(|&colon| is_one_of(&FIELDS, &line[..colon])) {
            secrets.extend(secret_parameters(message, start + colon + 1..end));
        }
        start = end + 1;
    }
    secrets
}

fn is_one_of(names: &[&str], text: &[u8]) -> bool {
    names.iter().any(|name| text.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
}

/// Of Digest, all but the harmless values. A comma inside quotes is taken for the end of one, which only hides more.
fn secret_parameters(message: &[u8], value: Range<usize>) -> Vec<Range<usize>> {
    let text = message[value.clone()].trim_ascii_start();
    let mut start = value.end - text.len();
    let Some((_, parameters)) = text.split_at_checked(7).filter(|(scheme, _)| is_one_of(&["digest"], scheme)) else {
        return Vec::from([start..value.end; 1]);
    };
    start += 7;
    let secret = |item: &[u8]| {
        let range = start..start + item.len();
        start = range.end + 1;
        let mut signs = memchr::memchr_iter(b'=', item);
        match signs.next() {
            // With a second sign, a comma may have been left out before a secret.
            Some(sign) if is_one_of(&HARMLESS, &item[..sign]) => signs.next().map(|at| range.start + at + 1..range.end),
            Some(sign) if item[..sign].trim_ascii().len() <= 16 => Some(range.start + sign + 1..range.end),
            _ => Some(range),
        }
    };
    parameters.split(|&byte| byte == b',').filter_map(secret).collect()
}

/// The content of each token element, under any prefix. One that is never closed runs to the end.
fn tokens(message: &[u8]) -> Vec<Range<usize>> {
    let mut secrets = Vec::from_iter(memmem::find(message, TOKEN_IN_UTF_16).map(|start| start..message.len()));
    let mut open = None;
    for name in memmem::find_iter(message, TOKEN) {
        let is_in_prefix = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b":_.-".contains(byte);
        let prefix = message[..name].iter().rev().take(256).take_while(|byte| is_in_prefix(byte)).count();
        let before = &message[..name - prefix];
        if let Some(content) = before.strip_suffix(b"</") {
            secrets.extend(open.take().map(|start: usize| start.min(content.len())..content.len()));
        } else if before.ends_with(b"<") && open.is_none() {
            let tag_end = memchr::memchr(b'>', &message[name..]).map_or(name + TOKEN.len() - 1, |at| name + at);
            open = (message[tag_end - 1..=tag_end] != *b"/>").then_some(tag_end + 1);
        }
    }
    secrets.extend(open.map(|start| start..message.len()));
    secrets
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn credentials_are_hidden_and_the_rest_is_kept() {
        for (message, expected) in [
            (
                "X\r\nAuthorization: Digest username=\"al\",\r\n response=\"ab\", nc=1\r\nTo: a\r\n",
                "X\r\nAuthorization: Digest username=\"al\",\r\n response=****, nc=1\r\nTo: a\r\n",
            ),
            ("X\n\nREGISTER\nproxy-AUTHORIZATION : Bearer a=\nk", "X\n\nREGISTER\nproxy-AUTHORIZATION : *********\nk"),
            ("WWW-Authenticate: Digest realm=a ck=bc, ik=d", "WWW-Authenticate: Digest realm=a ck=**, ik=*"),
            ("v=0\r\na=key-mgmt:mikey AQ\r\ns=-", "v=0\r\na=key-mgmt:********\r\ns=-"),
            (
                "<m:mcptt-access-token t='N'><s>ey</s></m:mcptt-access-token><b/>",
                "<m:mcptt-access-token t='N'>*********</m:mcptt-access-token><b/>",
            ),
            ("<mcptt-access-token/><b/><mcptt-access-token>ey", "<mcptt-access-token/><b/><mcptt-access-token>**"),
        ] {
            assert_eq!(mask(message.into()), expected);
        }
        let wide = "<mcptt-access-token>Q".encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert!(!mask(wide).contains('Q'));
        assert_eq!(mask(b"\xc3\xa9\xff\xf0\x9f\x98.".into()), "é****.");
    }

    proptest! {
        #[test]
        fn any_message_keeps_its_length(
            message in "(Authorization:|Digest |</?|mcptt-access-token|k=|nc=|[>/,=\" \r\né]){0,24}"
        ) {
            prop_assert_eq!(mask(message.clone().into()).len(), message.len());
        }
    }
}
