//! Every part of a session description can be read, and the text that is kept means the same.
#![no_main]

use std::hint::black_box;

use bytes::Bytes;
use mcpttd::unstable::sip::sdp::Sdp;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(sdp) = Sdp::parse(&Bytes::copy_from_slice(bytes)) else { return };
    for media in sdp.media() {
        black_box((media.address(), media.direction(), media.payload_type("AMR-WB"), media.per_format("fmtp").count()));
        for line in media.lines().chain(media.session_lines()) {
            assert!(!line.contains(['\r', '\n']), "a copy of {line:?} would be two lines");
        }
    }
    assert_eq!(Sdp::parse(&sdp.bytes()), Ok(sdp));
});
