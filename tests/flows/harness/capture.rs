//! Second opinions on everything that a server sends.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use mcpttd::unstable::media::{Field, Kind, Message as Floor};
use mcpttd::unstable::sip::Message;
use mcpttd::unstable::sip::multipart::Parts;

/// With `MCPTTD_CAPTURE` set to a folder, each message and XML body is kept there for tshark and xmllint.
pub fn check(bytes: &Bytes, is_input_damaged: bool) {
    let text = String::from_utf8_lossy(bytes);
    // A refusal repeats the fields of its request, however broken those are.
    if ["SIP/2.0 400", "SIP/2.0 413", "SIP/2.0 505"].iter().any(|start| text.starts_with(start)) {
        return;
    }
    let message = Message::parse(bytes.clone()).unwrap_or_else(|error| panic!("{error}: {text}"));
    let parts = Parts::of(&message).unwrap();
    // Damage makes URIs that RFC 3261 allows and other programs do not.
    if is_input_damaged {
        return;
    }
    // rsip cannot read an unknown method, or a tel: or IPv6 Request-URI.
    if message.method().is_some() && !message.start_line().contains(" tel:") && !message.start_line().contains('[') {
        rsip::SipMessage::try_from(&bytes[..]).unwrap_or_else(|error| panic!("{error}: {text}"));
    }
    keep("message", bytes, "sip");
    for (media_type, content) in parts.iter() {
        if let Some(kind) = media_type.strip_suffix("+xml") {
            keep(kind.rsplit(['/', '.']).next().unwrap(), content, "xml");
        }
    }
}

/// Keeps a floor message under a line of what it is meant to say, which `.ci/check-floor` holds against tshark.
pub fn keep_floor(packet: &[u8]) {
    let Some(message) = std::env::var_os("MCPTTD_CAPTURE").and_then(|_| Floor::parse(packet).ok()) else { return };
    let first = |field| message.pair(field).map(|[first, _]| first.to_string());
    let number = |field| message.number(field).map(|number| number.to_string());
    let cause = |kind| number(Field::Cause).filter(|_| message.kind == kind);
    let track = message.track();
    let meant = [
        Some((message.kind as u8 + 16 * u8::from(message.wants_ack)).to_string()),
        first(Field::Priority),
        number(Field::Duration),
        cause(Kind::Deny),
        cause(Kind::Revoke),
        first(Field::QueueInfo),
        message.text(Field::GrantedParty).map(str::to_owned),
        number(Field::MayRequest),
        message.text(Field::User).map(str::to_owned),
        number(Field::Sequence),
        number(Field::Source),
        first(Field::MessageType),
        number(Field::Indicator),
        message.audio_ssrc().map(|ssrc| ssrc.to_string()),
        track.as_ref().map(|track| track.participant_type.clone()),
        track.map(|track| track.references.iter().map(u32::to_string).collect::<Vec<_>>().join(",")),
    ];
    let bytes: String = packet.iter().map(|byte| format!(" {byte:02x}")).collect();
    let meant = meant.map(Option::unwrap_or_default).join("|");
    keep(&format!("floor-{}", message.kind as u8), format!("{meant}\n0{bytes}\n").as_bytes(), "txt");
}

fn keep(kind: &str, content: &[u8], extension: &str) {
    let Some(folder) = std::env::var_os("MCPTTD_CAPTURE") else { return };
    let mut hasher = DefaultHasher::new();
    // Messages that differ only in their numbers and tags would teach nothing more.
    content.iter().filter(|byte| !byte.is_ascii_hexdigit()).for_each(|byte| byte.hash(&mut hasher));
    let path = std::path::Path::new(&folder).join(format!("{kind}.{:016x}.{extension}", hasher.finish()));
    if let Ok(mut file) = std::fs::File::create_new(path) {
        std::io::Write::write_all(&mut file, content).unwrap();
    }
}
