//! A stream is framed alike wherever it is cut, and every field of a message can be read.
#![no_main]

use std::hint::black_box;

use bytes::Bytes;
use mcpttd::unstable::Identity;
use mcpttd::unstable::sip::{Frame, Framer, Hop, Message, Name, NameAddr, Uri, syntax};

const ADDRESSES: [Name; 6] =
    [Name::From, Name::To, Name::Contact, Name::RecordRoute, Name::Path, Name::PAssertedIdentity];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let piece = 1 + usize::from(bytes.last().copied().unwrap_or(0));
    assert_eq!(frames(bytes, piece), frames(bytes, usize::MAX));
    match Message::parse(Bytes::copy_from_slice(bytes)) {
        Ok(message) => read(&message),
        // A refusal is addressed from what could be read.
        Err(error) => error.request.iter().for_each(|request| read(request)),
    }
});

fn frames(stream: &[u8], piece: usize) -> Vec<Frame> {
    let (mut framer, mut frames) = (Framer::new(1024), Vec::new());
    for chunk in stream.chunks(piece) {
        framer.buffer().extend_from_slice(chunk);
        frames.extend(std::iter::from_fn(|| framer.next_frame()));
    }
    frames
}

fn read(message: &Message) {
    black_box((message.start_line(), message.branch(), message.owning_token(), message.number(Name::Expires)));
    black_box((message.via(), Uri::parse(message.request_uri()), message.tag(Name::From), message.tag(Name::To)));
    for value in ADDRESSES.into_iter().chain([Name::Via, Name::CallId]).flat_map(|name| message.headers(name)) {
        assert!(!value.contains(['\r', '\n']), "a copy of {value:?} would start a field of its own");
    }
    for address in ADDRESSES.into_iter().flat_map(|name| message.items(name)).filter_map(NameAddr::parse) {
        black_box((address.parameter("expires"), address.parsed_uri().map(|uri| Hop::to(&uri))));
        if let Ok(identity) = Identity::parse(address.uri) {
            black_box(identity.uri());
            assert_eq!(Identity::parse(identity.as_str()).ok(), Some(identity));
        }
    }
    for (_, value) in message.headers(Name::Authorization).flat_map(|value| syntax::pairs(value, b',')) {
        black_box(syntax::unquote(value));
    }
}
