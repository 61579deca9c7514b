//! A trusted core on one UDP socket. It speaks for every user.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mcpttd::unstable::body::regroup::{self, Action, RegroupBody};
use mcpttd::unstable::sip::multipart::Parts;
use mcpttd::unstable::sip::{Message, Name};

use crate::node::{eventually, uri};
use crate::requests::Request;

/// A silence for which a caller stops waiting, to see whether it should go on.
const LULL: Duration = Duration::from_millis(20);

pub struct Core {
    pub server: SocketAddr,
    /// Whether the last notice of each regroup to `chief` was that of its creation.
    pub beliefs: HashMap<String, bool>,
    /// If not, it leaves each call as soon as it is in it.
    pub stays_in_calls: bool,
    socket: UdpSocket,
    serial: u64,
}

impl Core {
    pub fn new(server: SocketAddr) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(LULL)).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(1 << 20).unwrap();
        Self { server, beliefs: HashMap::new(), stays_in_calls: false, socket, serial: 0 }
    }

    /// Returns the Call-ID.
    pub fn send(&mut self, user: &str, Request { method, fields, body }: &Request) -> String {
        self.serial += 1;
        let (call, user, target) = (self.serial.to_string(), uri(user), uri("participating"));
        let to = if *method == "REGISTER" { &user } else { &target };
        let fields = format!(
            "From: <{user}>;tag=core\r\nTo: <{to}>\r\nCall-ID: {call}\r\nP-Asserted-Identity: <{user}>\r\n{fields}"
        );
        self.transmit(method, &target, 1, &fields, body);
        call
    }

    fn transmit(&mut self, method: &str, target: &str, sequence: u32, fields: &str, body: &str) {
        self.serial += 1;
        let local = self.socket.local_addr().unwrap();
        let text = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {local};branch=z9hG4bK{}\r\nCSeq: {sequence} {method}\r\n\
             {}Content-Length: {}\r\n\r\n{body}",
            self.serial,
            fields.replace("$CONTACT", &format!("<sip:{local};transport=udp>")),
            body.len()
        );
        self.socket.send_to(text.as_bytes(), self.server).unwrap();
    }

    /// The next message, which has had its answer, or nothing after a lull.
    pub fn receive(&mut self) -> Option<Message> {
        let mut datagram = vec![0; 1 << 16];
        let (length, server) = self.socket.recv_from(&mut datagram).ok()?;
        let message = Message::parse(datagram[..length].to_vec().into()).unwrap();
        let copy = |names: &[Name]| -> String {
            names.iter().map(|&name| format!("{}: {}\r\n", name.as_str(), message.header(name).unwrap())).collect()
        };
        let dialog = copy(&[Name::From, Name::To, Name::CallId]);
        if message.status().is_none() && !message.start_line().starts_with("ACK ") {
            let status = if message.start_line().starts_with("INVITE ") { "486 Busy Here" } else { "200 OK" };
            let response =
                format!("SIP/2.0 {status}\r\n{}{dialog}Content-Length: 0\r\n\r\n", copy(&[Name::Via, Name::CSeq]));
            self.socket.send_to(response.as_bytes(), server).unwrap();
            self.believe(&message);
        } else if message.start_line().contains(" 200 ") && message.header(Name::CSeq) == Some("1 INVITE") {
            for (method, sequence) in [("ACK", 1)].into_iter().chain((!self.stays_in_calls).then_some(("BYE", 2))) {
                self.transmit(method, message.address(Name::Contact).unwrap().uri, sequence, &dialog, "");
            }
        }
        Some(message)
    }

    fn believe(&mut self, request: &Message) {
        let notice =
            Parts::of(request).unwrap().find(regroup::MEDIA_TYPE).map(|part| RegroupBody::parse(part).unwrap());
        if let Some(notice) = notice.filter(|_| request.request_uri() == uri("chief")) {
            self.beliefs.insert(notice.id.uri().user.into(), notice.action == Action::Create);
        }
    }

    /// The final response, or for a SUBSCRIBE the NOTIFY.
    pub fn ask(&mut self, user: &str, request: &Request) -> Message {
        let call = self.send(user, request);
        let is_it = |message: &Message| match message.status() {
            Some(status) => status.0 >= if request.method == "SUBSCRIBE" { 300 } else { 200 },
            None => request.method == "SUBSCRIBE",
        };
        eventually("an answer", || std::iter::from_fn(|| self.receive()).find(|it| it.call_id() == call && is_it(it)))
    }

    pub fn code_of(&mut self, user: &str, request: &Request) -> u16 {
        self.ask(user, request).status().unwrap().0
    }

    pub fn is_registered(&mut self, user: &str) -> bool {
        self.ask(user, &crate::requests::register(None)).header(Name::Contact).is_some()
    }
}
