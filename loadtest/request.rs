//! The requests that clients send, and their answers to the server's.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use mcpttd::unstable::Identity;
use mcpttd::unstable::body::info::{CallKind, Info};
use mcpttd::unstable::body::presence::{Affiliation, Presence, Tuple};
use mcpttd::unstable::body::regroup::RegroupBody;
use mcpttd::unstable::sip::{
    Body, Message, Method, Name, Piece, Reply, Status, Transport, method_name, multipart, route_lines, sdp,
};

use crate::population::{DOMAIN, identity};

const MCPTT_SERVICE: &str = "P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt\r\n";
const ACCEPT_CONTACT: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n";
const FEATURES: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
const ALLOW: &str = "Allow: INVITE, ACK, CANCEL, BYE, UPDATE, INFO\r\n";
/// The server's defaults, for a normal call and for an emergency.
pub const RESOURCE_PRIORITIES: [&str; 2] = ["mcpttp.0", "mcpttp.15"];
/// The description of a client that has no radio, for a server that relays nothing.
pub static SILENT: LazyLock<Bytes> = LazyLock::new(|| description(([127, 0, 0, 1], 4000).into(), 4002).into());

/// A request, less its Via.
#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub uri: String,
    pub from: Identity,
    pub to: Identity,
    /// Only inside a dialog.
    pub to_tag: Option<String>,
    /// Makes the Call-ID and the From tag.
    pub call: u64,
    pub sequence: u32,
    /// Whole lines.
    pub headers: String,
    pub body: Body,
}

impl Request {
    /// A request to the participating function.
    pub fn new(method: Method, from: &Identity) -> Self {
        let to = identity("participating");
        let (uri, from, call) = (to.as_str().into(), from.clone(), fastrand::u64(..));
        Self { method, uri, from, to, to_tag: None, call, sequence: 1, headers: String::new(), body: Body::default() }
    }

    /// TS 24.379 16.2.1.1, 16.2.1.2 and 16.3.1.1.
    pub fn regroup(from: &Identity, regroup: &RegroupBody) -> Self {
        let info = Info { client: Some(client_id(from)), ..Info::default() };
        let body = multipart::join(&[info.to_body(), regroup.to_body()]);
        Self { headers: [ACCEPT_CONTACT, MCPTT_SERVICE].concat(), body, ..Self::new(Method::Message, from) }
    }

    /// TS 24.379 9.2.1.2.
    pub fn affiliation(user: &Identity, groups: &[Identity]) -> Self {
        let info = Info { request_uri: Some(user.clone()), ..Info::default() };
        let each = |group: &Identity| Affiliation { group: Some(group.clone()), ..Affiliation::default() };
        let presence = Presence {
            entity: user.clone(),
            tuples: vec![Tuple { id: client_id(user), affiliations: groups.iter().map(each).collect() }],
            publish_id: Some(format!("{:016x}", fastrand::u64(..)).into()),
            group_state: None,
        };
        Self {
            headers: format!("{MCPTT_SERVICE}Event: presence\r\nExpires: {}\r\n", u32::MAX),
            body: multipart::join(&[info.to_body(), presence.to_body()]),
            ..Self::new(Method::Publish, user)
        }
    }

    /// A request in the dialog that `response` to one of our INVITEs has made (RFC 3261 12.2.1.1).
    pub fn within(response: &Message, method: Method, sequence: u32) -> Option<Self> {
        let [from, to] = [Name::From, Name::To].map(|name| Identity::parse(response.address(name)?.uri).ok());
        let uri = response.address(Name::Contact).or(response.address(Name::To))?.uri.into();
        let call = u64::from_str_radix(response.tag(Name::From)?, 16).ok()?;
        let routes: Vec<_> = response.items(Name::RecordRoute).collect();
        let (to_tag, headers) = (response.tag(Name::To).map(Into::into), route_lines(routes.into_iter().rev()).into());
        Some(Self { method, uri, from: from?, to: to?, to_tag, call, sequence, headers, body: Body::default() })
    }

    /// Makes this INVITE that of a prearranged call (TS 24.379 10.1.1.2.1.1). `emergency` raises or cancels one.
    pub fn calling(
        mut self,
        group: &Identity,
        emergency: Option<bool>,
        contact: &str,
        offer: impl Into<Bytes>,
    ) -> Self {
        let info = Info {
            session_type: Some(CallKind::Prearranged.name().into()),
            request_uri: Some(group.clone()),
            client: Some(client_id(&self.from)),
            emergency,
            alert: emergency.filter(|&is_raised| is_raised).map(|_| false),
            ..Info::default()
        };
        self.headers += &format!("Contact: <{contact}>{FEATURES}\r\n{ACCEPT_CONTACT}{MCPTT_SERVICE}{ALLOW}");
        self.headers += "Supported: timer\r\nSession-Expires: 1800\r\n";
        if let Some(is_raised) = emergency {
            self.headers += &format!("Resource-Priority: {}\r\n", RESOURCE_PRIORITIES[usize::from(is_raised)]);
        }
        Self { body: multipart::join(&[Body::new(sdp::MEDIA_TYPE, offer), info.to_body()]), ..self }
    }

    /// The request as the IMS core passes it on.
    pub fn asserted(mut self) -> Self {
        self.headers = self.headers.replace("P-Preferred-Service", "P-Asserted-Service");
        self.headers += &format!("P-Asserted-Identity: <{}>\r\n", self.from.as_str());
        self
    }

    pub fn render(&self, transport: Transport, local: SocketAddr, branch: &str) -> Bytes {
        let Self { uri, call, sequence, headers, .. } = self;
        let (method, transport) = (method_name(self.method), transport.name());
        let (from, to) = (self.from.as_str(), self.to.as_str());
        let to_tag = self.to_tag.as_ref().map(|tag| format!(";tag={tag}")).unwrap_or_default();
        let head = format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/{transport} {local};branch={branch};rport\r\nMax-Forwards: 70\r\n\
             From: <{from}>;tag={call:x}\r\nTo: <{to}>{to_tag}\r\nCall-ID: {call:016x}@{DOMAIN}\r\n\
             CSeq: {sequence} {method}\r\n{headers}"
        );
        self.body.after(head.into_bytes())
    }
}

/// A client's offer or answer (TS 24.379 6.2.1 and 6.2.2).
pub fn description(voice: SocketAddr, floor_port: u16) -> String {
    let (host, port) = (format!("IN IP{} {}", if voice.is_ipv4() { 4 } else { 6 }, voice.ip()), voice.port());
    format!(
        "v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1\r\na=ptime:20\r\n\
         m=application {floor_port} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n"
    )
}

/// The MCPTT client ID of a user's one device.
pub fn client_id(user: &Identity) -> Arc<str> {
    use std::hash::BuildHasher;
    let node = foldhash::quality::FixedState::default().hash_one(user.as_str()) >> 16;
    format!("urn:uuid:00000000-0000-4000-8000-{node:012x}").into()
}

/// The 200 of a client that answers automatically (TS 24.379 6.2.3.1.1).
pub fn acceptance(contact: &str, answer: impl Into<Bytes>) -> Reply {
    let session = "Require: timer\r\nSession-Expires: 1800;refresher=uas\r\n";
    let headers = ["Contact: <", contact, ">", FEATURES, "\r\n", ALLOW, session].concat().into_bytes();
    Reply { status: Status::OK, headers, body: Body::new(sdp::MEDIA_TYPE, answer) }
}

/// Writes a response (RFC 3261 8.2.6). It runs once for each notice, so it does not format or allocate.
pub fn put_response(out: &mut Vec<u8>, request: &Message, reply: &Reply) {
    "SIP/2.0 ".put(out);
    reply.status.0.put(out);
    [" ", reply.status.reason(), "\r\n"].iter().for_each(|text| text.put(out));
    for name in [Name::Via, Name::RecordRoute, Name::From, Name::To, Name::CallId, Name::CSeq] {
        for value in request.headers(name) {
            let tag = if name == Name::To && !value.contains(";tag=") { ";tag=load" } else { "" };
            [name.as_str(), ": ", value, tag, "\r\n"].iter().for_each(|text| text.put(out));
        }
    }
    reply.headers.put(out);
    if !reply.body.content.is_empty() {
        ["Content-Type: ", &reply.body.content_type, "\r\n"].iter().for_each(|text| text.put(out));
    }
    "Content-Length: ".put(out);
    reply.body.content.len().put(out);
    "\r\n\r\n".put(out);
    reply.body.content.put(out);
}
