//! What every dialog keeps (RFC 3261 12): its identity, its sequence numbers and the way to its peer.

use std::sync::Arc;

use bytes::Bytes;

use super::compose::{Contact, NO_BODY};
use super::wire::Wire;
use super::{Flow, Hop, Host, Incoming, Message, Method, Name, NameAddr, Outgoing, Reply, Status, Target, Token, Uri};
use super::{method_name, syntax};
use crate::sip::put;

pub struct Dialog {
    pub id: Token,
    /// Absent if we began the dialog, since it is `id` then.
    call_id: Option<Box<str>>,
    local_uri: Arc<str>,
    /// `to` is the peer's address of record, and `request_uri` its remote target.
    target: Target,
    /// Unknown until the peer of a dialog that we began has answered.
    remote_tag: Option<Box<str>>,
    local_sequence: u32,
    remote_sequence: Option<u32>,
    pub contact: Contact,
}

impl Dialog {
    /// A dialog that our first [`Self::request`] will ask for.
    pub fn as_client(id: Token, target: Target, from: Arc<str>, contact: Contact) -> Self {
        let (call_id, local_uri) = (None, from);
        Self { id, call_id, local_uri, target, remote_tag: None, local_sequence: 0, remote_sequence: None, contact }
    }

    /// The dialog that `request` asks for (12.1.1), if it names a Contact.
    pub fn as_server(request: &Incoming, contact: Contact) -> Option<Self> {
        let message = &request.message;
        let remote_target = message.address(Name::Contact)?;
        let routes: Vec<_> = message.items(Name::RecordRoute).collect();
        let next = routes.first().map_or(Some(remote_target), |route| NameAddr::parse(route))?.parsed_uri()?;
        let target = Target {
            request_uri: remote_target.uri.into(),
            to: message.address(Name::From)?.uri.into(),
            routes: route_lines(routes.into_iter()),
            hop: Hop::back_to(&next, message, request.flow),
        };
        Some(Self {
            id: request.local_tag(),
            call_id: Some(message.call_id().into()),
            local_uri: message.address(Name::To)?.uri.into(),
            target,
            remote_tag: Some(message.tag(Name::From).unwrap_or("").into()),
            local_sequence: 0,
            remote_sequence: Some(message.sequence()),
            contact,
        })
    }

    /// The dialog of a 2xx that nobody wants: one from a second branch of a fork, or one that came too late.
    pub fn unwanted(id: Token, response: &Message, flow: Flow) -> Option<Self> {
        let [from, to] = [Name::From, Name::To].map(|name| response.address(name).map(|address| address.uri));
        let target = Target { request_uri: to?.into(), to: to?.into(), routes: "".into(), hop: Hop::along(flow) };
        let mut dialog = Self::as_client(id, target, from?.into(), Contact { user: "".into(), features: "" });
        (dialog.call_id, dialog.local_sequence) =
            (Some(response.call_id().into()), response.sequence().checked_add(1)? - 1);
        dialog.establish(response);
        Some(dialog)
    }

    /// Whether `tag` is the peer's.
    pub fn is_with(&self, tag: Option<&str>) -> bool {
        self.remote_tag.as_deref() == Some(tag.unwrap_or(""))
    }

    pub fn is_established(&self) -> bool {
        self.remote_tag.is_some()
    }

    /// Learns the peer from a response (12.1.2), or from a NOTIFY that overtook the response (RFC 6665 4.4.1).
    pub fn establish(&mut self, message: &Message) {
        let is_response = message.status().is_some();
        self.remote_tag = Some(message.tag(if is_response { Name::To } else { Name::From }).unwrap_or("").into());
        let mut routes: Vec<_> = message.items(Name::RecordRoute).collect();
        if is_response {
            routes.reverse();
        }
        if let Some(first) = routes.first().and_then(|route| NameAddr::parse(route)?.parsed_uri()) {
            self.move_hop(&first);
        }
        self.target.routes = route_lines(routes.into_iter());
        self.refresh_target(message);
    }

    /// Takes a new remote target from a message that may change it (12.2).
    pub fn refresh_target(&mut self, message: &Message) {
        let Some(contact) = message.address(Name::Contact) else { return };
        let Some(uri) = contact.parsed_uri().filter(|_| *self.target.request_uri != *contact.uri) else { return };
        self.target.request_uri = contact.uri.into();
        if self.target.routes.is_empty() {
            self.move_hop(&uri);
        }
    }

    fn move_hop(&mut self, uri: &Uri<'_>) {
        let (old, new) = (&self.target.hop, Hop::after(self.target.hop.transport, uri));
        if !old.pinned && new.host != Host::Unreachable {
            let is_same_peer = (&old.host, old.port) == (&new.host, new.port);
            let flow = old.flow.map(|flow| Flow { connection: flow.connection.filter(|_| is_same_peer), ..flow });
            self.target.hop = Hop { flow, transport: new.transport.or(old.transport.filter(|_| is_same_peer)), ..new };
        }
    }

    /// Checks that a request with our tag is of this dialog and in order (12.2.2).
    pub fn admit(&mut self, request: &Message) -> Result<(), Status> {
        let tag = request.tag(Name::From).unwrap_or("");
        if !self.has_call_id(request.call_id()) || self.remote_tag.as_deref().is_some_and(|known| known != tag) {
            return Err(Status::DOES_NOT_EXIST);
        }
        if self.remote_sequence.is_some_and(|last| request.sequence() < last) {
            return Err(Status::SERVER_ERROR);
        }
        self.remote_sequence = Some(request.sequence());
        Ok(())
    }

    fn has_call_id(&self, call_id: &str) -> bool {
        self.call_id.as_deref().map_or_else(|| self.id.is_written(call_id), |own| own == call_id)
    }

    /// The next request of the dialog (12.2.1.1).
    pub fn request(&mut self, method: Method, tail: Bytes) -> Outgoing {
        self.local_sequence += 1;
        let contact = matches!(method, Method::Invite | Method::Update | Method::Subscribe | Method::Notify);
        Outgoing { contact: contact.then(|| self.contact.clone()), ..self.numbered(method, self.local_sequence, tail) }
    }

    /// The ACK of a 2xx (13.2.2.4).
    pub fn acknowledgement(&self, sequence: u32) -> Outgoing {
        self.numbered(Method::Ack, sequence, NO_BODY)
    }

    fn numbered(&self, method: Method, sequence: u32, tail: Bytes) -> Outgoing {
        let Target { request_uri, to, routes, hop } = &self.target;
        let mut request = match strict_route(routes) {
            None => Outgoing::begin(method, request_uri, routes, hop.clone(), tail),
            Some((first, rest)) => {
                Outgoing::begin(method, first, &format!("{rest}Route: <{request_uri}>\r\n"), hop.clone(), tail)
            }
        };
        put!(&mut request.head, "From: <", self.local_uri, ">;tag=", self.id, "\r\nTo: <", to, ">");
        if let Some(tag) = self.remote_tag.as_deref().filter(|tag| !tag.is_empty()) {
            put!(&mut request.head, ";tag=", tag);
        }
        match &self.call_id {
            Some(call_id) => put!(&mut request.head, "\r\nCall-ID: ", call_id),
            None => put!(&mut request.head, "\r\nCall-ID: ", self.id),
        }
        put!(&mut request.head, "\r\nCSeq: ", sequence, " ", method_name(method), "\r\n");
        request
    }

    /// Adds what a response needs that makes or refreshes this dialog as its server.
    pub fn complete(&self, wire: &Wire, flow: &Flow, is_first: bool, mut reply: Reply) -> Reply {
        wire.tuning.put_contact(&self.contact, self.target.request_uri.as_bytes(), flow, &mut reply.headers);
        for line in self.target.routes.split_inclusive('\n').filter(|_| is_first) {
            put!(&mut reply.headers, "Record-", line);
        }
        reply
    }
}

pub fn route_lines<'a>(routes: impl Iterator<Item = &'a str>) -> Box<str> {
    routes.flat_map(|route| ["Route: ", route, "\r\n"]).collect()
}

/// The Route line that takes a request to `uri`, written as `text`, and leaves its Request-URI alone.
pub fn loose_route(text: &str, uri: &Uri<'_>) -> Box<str> {
    let text = text.split_once('?').map_or(text, |(before, _)| before);
    format!("Route: <{text}{}>\r\n", if uri.parameter("lr").is_some() { "" } else { ";lr" }).into()
}

/// The URI of the first route and the lines after it, if that route is a strict router of RFC 2543.
fn strict_route(lines: &str) -> Option<(&str, &str)> {
    let (first, rest) = syntax::cut(lines.strip_prefix("Route: ")?, b'\n')?;
    let route = NameAddr::parse(first.trim_ascii_end())?;
    syntax::parameter(route.parsed_uri()?.parameters, "lr").is_none().then_some((route.uri, rest))
}
