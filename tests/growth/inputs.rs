//! Each way in which an input can grow, at its usual size and at any multiple of that.

use bytes::Bytes;
use mcpttd::unstable::body::{self, info::Info, list::ResourceList, presence::Presence, regroup::RegroupBody};
use mcpttd::unstable::media;
use mcpttd::unstable::sip::multipart::Parts;
use mcpttd::unstable::sip::sdp::Sdp;
use mcpttd::unstable::sip::{Framer, Message, Name};

pub struct Input {
    pub name: &'static str,
    /// How many of its repeated item it usually has.
    pub usual: usize,
    pub make: fn(usize) -> Vec<u8>,
    /// Returns how many of those it has found.
    pub read: fn(&Bytes) -> usize,
}

fn repeat(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| item(100_000 + number)).collect()
}

fn request(fields: &str, body: &str) -> Vec<u8> {
    let text = format!(
        "MESSAGE sip:a.example SIP/2.0\r\nVia: SIP/2.0/TCP h;branch=z9hG4bK1\r\nFrom: <sip:a@h>;tag=1\r\n\
         To: <sip:b@h>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n{fields}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    text.into()
}

fn multipart(parts: &str) -> Vec<u8> {
    request("Content-Type: multipart/mixed;boundary=part\r\n", &format!("{parts}--part--\r\n"))
}

fn message(bytes: &Bytes) -> Message {
    Message::parse(bytes.clone()).unwrap()
}

pub const INPUTS: [Input; 13] = [
    Input {
        name: "sip/fields",
        usual: 20,
        make: |count| request(&repeat(count, |n| format!("Record-Route: <sip:proxy{n}.ims.example;lr>\r\n")), ""),
        read: |bytes| message(bytes).items(Name::RecordRoute).count(),
    },
    Input {
        name: "sip/folded",
        usual: 20,
        make: |count| {
            request(&format!("Path:{}", repeat(count, |n| format!(" \"a,b\" <sip:{n}.example;lr>,\r\n"))), "")
        },
        read: |bytes| message(bytes).items(Name::Path).count(),
    },
    Input {
        name: "sip/stream",
        usual: 32,
        make: |count| request("", &"x".repeat(1000)).repeat(count),
        read: |bytes| {
            let mut framer = Framer::new(usize::MAX);
            let feed = |segment| {
                framer.buffer().extend_from_slice(segment);
                std::iter::from_fn(|| framer.next_frame()).count()
            };
            bytes.chunks(500).map(feed).sum()
        },
    },
    Input {
        name: "multipart/parts",
        usual: 3,
        make: |count| {
            multipart(&format!("--part\r\nContent-Type: text/plain\r\n\r\n{}\r\n", "x".repeat(500)).repeat(count))
        },
        read: |bytes| Parts::of(&message(bytes)).unwrap().iter().count(),
    },
    Input {
        name: "multipart/false-boundaries",
        usual: 100,
        make: |count| multipart(&format!("--part\r\n\r\n{}\r\n", "--parted\r\n".repeat(count))),
        read: |bytes| Parts::of(&message(bytes)).unwrap().find("text/plain").unwrap().len() / "--parted\r\n".len(),
    },
    Input {
        name: "sdp/media",
        usual: 4,
        make: |count| {
            let media = "m=audio 4000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\na=ptime:20\r\n";
            format!("v=0\r\nc=IN IP4 127.0.0.1\r\n{}", media.repeat(count)).into()
        },
        read: |bytes| {
            let sdp = Sdp::parse(bytes).unwrap();
            sdp.media().filter(|media| media.address().is_some() && media.payload_type("AMR-WB").is_some()).count()
        },
    },
    Input {
        name: "xml/regroup",
        usual: 1000,
        make: |count| {
            let users = repeat(count, |n| format!("<user>sip:{n}@a.example</user>"));
            let rest = "<mcptt-regroup-uri>sip:r@a.example</mcptt-regroup-uri><regroup-action>remove</regroup-action>";
            format!("<mcpttregroup><users-for-regroup>{users}</users-for-regroup>{rest}</mcpttregroup>").into()
        },
        read: |bytes| RegroupBody::parse(bytes).unwrap().users.len(),
    },
    Input {
        name: "xml/list",
        usual: 1000,
        make: |count| {
            let entries = repeat(count, |n| format!("<entry uri='sip:{n}@a.example'/>"));
            format!("<resource-lists><list>{entries}</list></resource-lists>").into()
        },
        read: |bytes| ResourceList::parse(bytes).unwrap().users.len(),
    },
    Input {
        name: "xml/affiliations",
        usual: 30,
        make: |count| {
            let groups = repeat(count, |n| format!("<affiliation group='sip:{n}@a.example'/>"));
            format!("<presence entity='sip:a@h'><tuple id='c'><status>{groups}</status></tuple></presence>").into()
        },
        read: |bytes| Presence::parse(bytes).unwrap().tuples[0].affiliations.len(),
    },
    Input {
        name: "xml/extensions",
        usual: 10,
        make: |count| {
            let elements = repeat(count, |n| format!("<x:e{n} xmlns:x='urn:{n}' x:a='1'>text</x:e{n}>"));
            format!("<mcpttinfo><anyExt>{elements}</anyExt></mcpttinfo>").into()
        },
        read: |bytes| Info::parse(bytes).unwrap().others.len(),
    },
    Input {
        name: "xml/references",
        usual: 100,
        make: |count| format!("<location-info><a>{}</a></location-info>", "text&amp;".repeat(count)).into(),
        read: |bytes| {
            let copy = body::passed_on(body::LOCATION, body::LOCATION_ROOT, bytes).unwrap();
            copy.content.iter().filter(|&&byte| byte == b'&').count()
        },
    },
    Input {
        name: "xml/depth",
        usual: 3,
        make: |count| format!("<location-info>{}{}</location-info>", "<a>".repeat(count), "</a>".repeat(count)).into(),
        read: |bytes| {
            let copy = body::passed_on(body::LOCATION, body::LOCATION_ROOT, bytes).unwrap();
            copy.content.windows(3).filter(|window| window == b"<a>").count()
        },
    },
    Input {
        name: "floor/fields",
        usual: 6,
        make: |count| {
            let header = [&[0x80, 204][..], &(2 + 4 * count as u16).to_be_bytes(), &[0; 4], b"MCPT"].concat();
            [header, [&[100, 14][..], &[b'x'; 14]].concat().repeat(count)].concat()
        },
        read: |bytes| media::Message::parse(bytes).unwrap().to_bytes().len() / 16,
    },
];
