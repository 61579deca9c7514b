//! Every field of a floor control message can be read, and what is written from it means the same.
#![no_main]

use std::hint::black_box;

use mcpttd::unstable::media::{Field, Message};

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    let Ok(message) = Message::parse(packet) else { return };
    for field in [Field::Priority, Field::Track, Field::AudioSsrc, Field::QueuedUsers] {
        black_box((message.number(field), message.text(field)));
    }
    black_box((message.audio_ssrc(), message.queued_users()));
    assert_eq!(Message::parse(&message.to_bytes()).as_ref(), Ok(&message));

    // A function on the way sets the track again. The padding of its fields must fit, whatever came.
    if packet.len() < usize::from(u16::MAX) {
        let track = message.track();
        let passed_on = message.along(track.as_ref());
        assert_eq!(Message::parse(&passed_on.to_bytes()), Ok(passed_on));
    }
});
