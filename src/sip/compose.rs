//! Writing messages. Requests are kept in two parts, so that a fan-out renders what its copies share only once.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::flow::Hop;
use super::token::Token;
use super::{Method, Status};

/// Appends pieces to a `Vec<u8>`. It is several times faster than `write!`, which counts in a fan-out.
macro_rules! put {
    ($out:expr, $($piece:expr),+ $(,)?) => {{
        #[allow(unused_imports, reason = "the caller may have imported it")]
        use $crate::sip::Piece as _;
        let out: &mut Vec<u8> = $out;
        $($piece.put(out);)+
    }};
}
pub(crate) use put;

/// Something that can be written into a message.
pub trait Piece {
    fn put(&self, out: &mut Vec<u8>);
}

impl Piece for str {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl Piece for [u8] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

macro_rules! decimal_pieces {
    ($($number:ty),*) => {$(
        impl Piece for $number {
            fn put(&self, out: &mut Vec<u8>) {
                itoa::Buffer::new().format(*self).put(out);
            }
        }
    )*};
}

decimal_pieces!(u16, u32, u64, usize);

impl Piece for IpAddr {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            IpAddr::V4(address) => {
                for octet in address.octets() {
                    if octet >= 100 {
                        out.push(b'0' + octet / 100);
                    }
                    if octet >= 10 {
                        out.push(b'0' + octet / 10 % 10);
                    }
                    out.extend_from_slice(&[b'0' + octet % 10, b'.']);
                }
                out.pop();
            }
            IpAddr::V6(address) => address.to_string().put(out),
        }
    }
}

/// Any text as a quoted string. Control characters become spaces, so the text cannot leave its field.
pub struct Quoted<'a>(pub &'a str);

impl Piece for Quoted<'_> {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(b'"');
        for byte in self.0.bytes() {
            if matches!(byte, b'"' | b'\\') {
                out.push(b'\\');
            }
            out.push(if byte.is_ascii_control() { b' ' } else { byte });
        }
        out.push(b'"');
    }
}

macro_rules! methods {
    ($($method:ident = $name:literal),*) => {
        pub(super) fn known_method(name: &str) -> Option<Method> {
            match name { $($name => Some(Method::$method),)* _ => None }
        }

        pub const fn method_name(method: Method) -> &'static str {
            match method { $(Method::$method => $name),* }
        }
    };
}

methods!(
    Message = "MESSAGE",
    Invite = "INVITE",
    Ack = "ACK",
    Bye = "BYE",
    Notify = "NOTIFY",
    Register = "REGISTER",
    Publish = "PUBLISH",
    Subscribe = "SUBSCRIBE",
    Options = "OPTIONS",
    Cancel = "CANCEL",
    Update = "UPDATE",
    PRack = "PRACK",
    Info = "INFO",
    Refer = "REFER"
);

pub(super) const NO_BODY: Bytes = Bytes::from_static(b"Content-Length: 0\r\n\r\n");
const MAX_FORWARDS: &str = "Max-Forwards: 70\r\n";

/// A message body, or one part of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Body {
    pub content_type: Cow<'static, str>,
    pub content: Bytes,
}

impl Body {
    pub fn new(content_type: &'static str, content: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), content: content.into() }
    }

    /// Ends a message that has `headers` as its last fields.
    pub fn after(&self, mut headers: Vec<u8>) -> Bytes {
        headers.reserve(self.content.len() + self.content_type.len() + 48);
        self.put_ending(&mut headers);
        headers.into()
    }

    pub(super) fn put_ending(&self, out: &mut Vec<u8>) {
        if !self.content.is_empty() {
            put!(out, "Content-Type: ", self.content_type, "\r\n");
        }
        put!(out, "Content-Length: ", self.content.len(), "\r\n\r\n", self.content);
    }
}

/// A response, less the fields that it repeats from its request.
#[derive(Clone, Debug)]
pub struct Reply {
    pub status: Status,
    /// Whole lines.
    pub headers: Vec<u8>,
    pub body: Body,
}

impl Reply {
    pub fn new(status: Status) -> Self {
        Self { status, headers: Vec::new(), body: Body::default() }
    }

    pub fn header(mut self, name: &str, value: &(impl Piece + ?Sized)) -> Self {
        put!(&mut self.headers, name, ": ", value, "\r\n");
        self
    }

    /// Adds a miscellaneous warning (RFC 3261 20.43) from `host`.
    pub fn warning(mut self, host: &str, text: &str) -> Self {
        put!(&mut self.headers, "Warning: 399 ", host, " ", Quoted(text), "\r\n");
        self
    }
}

/// Our Contact in a dialog, less the address, which depends on the flow that a message takes.
#[derive(Clone, Debug)]
pub struct Contact {
    pub user: Arc<str>,
    /// Feature tags, each with its leading semicolon.
    pub features: &'static str,
}

/// Whom a request outside a dialog is for, and how it gets there.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Target {
    pub request_uri: Box<str>,
    pub to: Arc<str>,
    /// Whole Route lines.
    pub routes: Box<str>,
    pub hop: Hop,
}

/// A request, less the Via and Contact that are written once its flow is chosen.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub(super) method: Method,
    /// The request line, then the fields that only this request has.
    pub(super) head: Vec<u8>,
    pub(super) line_length: usize,
    /// The other fields and the body, from [`Body::after`].
    pub(super) tail: Bytes,
    pub(super) hop: Hop,
    pub(super) contact: Option<Contact>,
}

impl Outgoing {
    /// A request outside a dialog. `token` becomes its From tag and Call-ID.
    pub fn new(method: Method, target: &Target, from: &str, token: Token, tail: Bytes) -> Self {
        let mut request = Self::begin(method, &target.request_uri, &target.routes, target.hop.clone(), tail);
        put!(&mut request.head, "From: <", from, ">;tag=", token, "\r\nTo: <", target.to, ">\r\nCall-ID: ", token);
        put!(&mut request.head, "\r\nCSeq: 1 ", method_name(method), "\r\n");
        request
    }

    /// A request that still lacks From, To, Call-ID and CSeq.
    pub(super) fn begin(method: Method, uri: &str, routes: &str, hop: Hop, tail: Bytes) -> Self {
        let mut head = Vec::with_capacity(384);
        put!(&mut head, method_name(method), " ", uri, " SIP/2.0\r\n");
        let line_length = head.len();
        put!(&mut head, MAX_FORWARDS, routes);
        Self { method, head, line_length, tail, hop, contact: None }
    }

    /// The CANCEL of this INVITE (RFC 3261 9.1), or with the To field of a refusal its ACK (17.1.1.3).
    pub(super) fn sibling(&self, method: Method, to: Option<&str>) -> Self {
        let (line, fields) = self.head.split_at(self.line_length);
        let mut head = Vec::with_capacity(self.head.len());
        put!(&mut head, method_name(method), line["INVITE".len()..]);
        let line_length = head.len();
        for field in fields.split_inclusive(|&byte| byte == b'\n') {
            if let Some(start) = field.strip_suffix(b"INVITE\r\n").filter(|start| start.starts_with(b"CSeq:")) {
                put!(&mut head, start, method_name(method), "\r\n");
                break;
            }
            match to.filter(|_| field.starts_with(b"To:")) {
                Some(to) => put!(&mut head, "To: ", to, "\r\n"),
                None => put!(&mut head, field),
            }
        }
        Self { method, head, line_length, tail: NO_BODY, hop: self.hop.clone(), contact: None }
    }

    /// Turns the request towards the next address of its peer that is up. Returns whether there is one.
    pub(super) fn fail_over(&mut self) -> bool {
        let Some(old) = self.hop.site.clone() else { return false };
        let Some(new) = old.fallback() else { return false };
        let start = self.line_length + MAX_FORWARDS.len();
        if !self.head[start..].starts_with(old.routes().as_bytes()) {
            return false;
        }
        self.head.splice(start..start + old.routes().len(), new.routes().bytes());
        self.hop = new.first_hop();
        true
    }

    /// Where more fields go, as whole lines.
    pub fn fields(&mut self) -> &mut Vec<u8> {
        &mut self.head
    }

    /// The size on the wire, with a generous allowance for Via and Contact.
    pub(super) fn size(&self) -> usize {
        let contact = self.contact.as_ref().map_or(0, |contact| 60 + contact.user.len() + contact.features.len());
        self.head.len() + self.tail.len() + 100 + contact
    }
}
