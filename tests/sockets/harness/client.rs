//! A handset that proves itself by digest and accepts every request.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;

use md5::{Digest, Md5};

use super::{DESCRIPTION, Dialog, Link, Message, Name, PASSWORD, Request, SDP, Transport, options, register};

pub struct Client {
    pub link: Link,
    pub contact: String,
    pub password: &'static str,
    /// What it answers an offer with.
    pub description: String,
    /// Every digest response that it has sent.
    pub proofs: Vec<String>,
    user: String,
    domain: String,
    sequence: u32,
    inbox: VecDeque<Message>,
    seen_branches: HashSet<String>,
}

impl Client {
    /// `name` is in a.example unless it names a domain.
    pub fn on(link: Link, name: &str) -> Self {
        let (user, domain) = name.split_once('@').unwrap_or((name, "a.example"));
        let contact = format!("sip:{user}@{};transport={}", link.local(), link.transport().name());
        let (proofs, sequence, inbox, seen_branches) = Default::default();
        let (user, domain) = (user.into(), domain.into());
        Self {
            link,
            contact,
            password: PASSWORD,
            description: DESCRIPTION.into(),
            proofs,
            user,
            domain,
            sequence,
            inbox,
            seen_branches,
        }
    }

    pub fn new(transport: Transport, server: SocketAddr, name: &str) -> Self {
        Self::on(Link::open(transport, server), name)
    }

    pub fn id(&self) -> String {
        format!("sip:{}@{}", self.user, self.domain)
    }

    pub fn with_contact(self, contact: String) -> Self {
        Self { contact, ..self }
    }

    pub fn registered(mut self) -> Self {
        assert_eq!(self.code_of(&register(3600)), 200);
        self
    }

    pub fn render(&mut self, Request { method, fields, body, dialog }: &Request) -> String {
        self.sequence += 1;
        let Self { user, domain, sequence, contact, .. } = &*self;
        let (transport, local) = (self.link.transport().name(), self.link.local());
        let (port, length) = (local.port(), body.len());
        let to = if *method == "REGISTER" { format!("sip:{user}@{domain}") } else { self.target() };
        let Dialog { call, ours, theirs, target } = dialog.clone().unwrap_or_else(|| Dialog {
            call: format!("{user}.{port}"),
            ours: format!("<sip:{user}@{domain}>;tag={port}"),
            theirs: format!("<{to}>"),
            target: self.target(),
        });
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{transport} {local};branch=z9hG4bK{user}.{port}.{sequence}\r\n\
             Max-Forwards: 70\r\nFrom: {ours}\r\nTo: {theirs}\r\nCall-ID: {call}\r\n\
             CSeq: {sequence} {method}\r\nContact: <{contact}>\r\n{fields}Content-Length: {length}\r\n\r\n{body}"
        )
    }

    pub fn send(&mut self, request: &Request) {
        let text = self.render(request);
        self.link.send(&text);
    }

    /// The final response, after answering a challenge.
    pub fn ask(&mut self, request: &Request) -> Message {
        self.send_proven(request).unwrap_or_else(|| self.response())
    }

    /// Answers the challenge and waits no further, so that others can act. Returns a response that is no challenge.
    pub fn send_proven(&mut self, request: &Request) -> Option<Message> {
        self.send(request);
        let response = self.response();
        let Some((_, rest)) = response.head().split_once("nonce=\"") else { return Some(response) };
        let credentials = self.credentials(request.method, rest.split('"').next().unwrap());
        self.send(&request.clone().with("Authorization", credentials));
        None
    }

    pub fn code_of(&mut self, request: &Request) -> u16 {
        self.ask(request).status().unwrap().0
    }

    /// The next final response. Requests that come first are kept.
    pub fn response(&mut self) -> Message {
        std::iter::repeat_with(|| self.receive())
            .flatten()
            .find(|response| response.status().unwrap().0 >= 200)
            .unwrap()
    }

    /// The next request, which has been accepted.
    #[track_caller]
    pub fn expect(&mut self, method: &str) -> Message {
        while self.inbox.is_empty() {
            assert_eq!(self.receive().as_ref().map(Message::start_line), None);
        }
        let request = self.inbox.pop_front().unwrap();
        assert!(request.start_line().starts_with(method), "{} got {}", self.user, request.head());
        request
    }

    #[track_caller]
    pub fn expect_notice(&mut self, action: &str) -> Message {
        let notice = self.expect("MESSAGE");
        let body = String::from_utf8_lossy(notice.body());
        assert!(body.contains(&format!("<regroup-action>{action}<")), "{} got {body}", self.user);
        assert_eq!(notice.address(Name::To).unwrap().uri, self.id());
        notice
    }

    /// A round trip brings in whatever the server had sent before it.
    #[track_caller]
    pub fn expect_nothing_more(&mut self) {
        assert_eq!(self.code_of(&options()), 200);
        assert_eq!(self.inbox.front().map(Message::head), None);
    }

    /// Returns a response. A request is answered, and kept unless it is a repeat.
    fn receive(&mut self) -> Option<Message> {
        let message = self.link.receive();
        if message.start_line().starts_with("ACK ") {
            return None;
        }
        let [via, from, to, call, sequence] =
            [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq].map(|name| message.header(name).unwrap());
        let invite = sequence.strip_suffix(" INVITE");
        if let Some(status) = message.status().map(|status| status.0) {
            let Some(number) = invite.filter(|_| status >= 200) else { return Some(message) };
            // The ACK of a 2xx is a transaction of its own.
            let (target, via) = match status {
                200..300 => (Dialog::of(&message).target, via.replace("z9hG4bK", "z9hG4bKack.")),
                _ => (self.target(), via.into()),
            };
            self.link.send(&format!(
                "ACK {target} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\nFrom: {from}\r\nTo: {to}\r\n\
                 Call-ID: {call}\r\nCSeq: {number} ACK\r\nContent-Length: 0\r\n\r\n"
            ));
            return self.seen_branches.insert(message.branch().into()).then_some(message);
        }
        let tag = if to.contains(";tag=") { "" } else { ";tag=client" };
        let (fields, body) = match invite {
            Some(_) => (format!("Contact: <{}>\r\nContent-Type: {SDP}\r\n", self.contact), &*self.description),
            None => Default::default(),
        };
        self.link.send(&format!(
            "SIP/2.0 200 OK\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call}\r\n\
             CSeq: {sequence}\r\n{fields}Content-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        if self.seen_branches.insert(message.branch().into()) {
            self.inbox.push_back(message);
        }
        None
    }

    fn target(&self) -> String {
        format!("sip:participating@{}", self.domain)
    }

    fn credentials(&mut self, method: &str, nonce: &str) -> String {
        let md5 = |fields: &[&str]| -> String {
            Md5::digest(fields.join(":")).iter().map(|byte| format!("{byte:02x}")).collect()
        };
        let (user, realm, uri) = (&self.user, &self.domain, self.target());
        let proof = md5(&[&md5(&[user, realm, self.password]), nonce, "00000001", "c", "auth", &md5(&[method, &uri])]);
        self.proofs.push(proof.clone());
        format!(
            "Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             response=\"{proof}\", qop=auth, nc=00000001, cnonce=\"c\""
        )
    }
}
