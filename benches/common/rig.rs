//! What the benchmarks send, and a simulated server to send it to.

use std::time::{Duration, Instant};

use bytes::Bytes;
use mcpttd::unstable::sip::{Flow, Message, Name, Transport};
use mcpttd::unstable::{Simulation, Time};

pub const FIRE: &str = "<groups-for-regroup><group>sip:fire@a.example</group></groups-for-regroup>";
const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\nm=application 4002 udp MCPTT\r\n";
const CONTACT: &str = "Contact: <sip:127.0.0.1:6000;transport=udp>\r\n";
pub const INFO: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">
  <mcptt-Params>
    <session-type>prearranged</session-type>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:fire@a.example</mcpttURI></mcptt-request-uri>
    <mcptt-client-id type="Normal"><mcpttString>urn:uuid:7d4c1f0e-52b3-4a8e-9c61-0b2f5e7a9d13</mcpttString></mcptt-client-id>
  </mcptt-Params>
</mcpttinfo>"#;

/// Longer than any transaction lingers.
const LINGER: Duration = Duration::from_secs(40);

pub fn invite() -> Bytes {
    let text = include_str!("../../loadtest/compare/invite.sip").replace('\n', "\r\n");
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}

/// `list` is the XML of the groups or users.
pub fn regroup_body(action: &str, list: &str) -> String {
    format!(
        "<mcpttregroup xmlns='urn:3gpp:ns:preconfiguredRegroup:1.0'><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>sip:incident@a.example</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>sip:storm@a.example</mcptt-regroup-uri></mcptt-regroup-uri>\
         {list}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>"
    )
}

pub fn user_list(users: usize) -> String {
    let items: String = (0..users).map(|index| format!("<user>sip:user{index}@a.example</user>")).collect();
    format!("<users-for-regroup>{items}</users-for-regroup>")
}

/// What the server sent, and the time that it took. The core's own work is not counted.
#[derive(Debug, Default)]
pub struct Tally {
    pub successes: usize,
    pub requests: usize,
    pub spent: Duration,
    /// How far [`Rig::meter`] has moved in that time.
    pub metered: u64,
}

/// One shard behind a trusted core, on UDP. Every user has registered, and is affiliated to `fire`.
pub struct Rig {
    server: Simulation,
    flow: Flow,
    now: Time,
    serial: u64,
    pub tally: Tally,
    pub meter: fn() -> u64,
    /// The last 200.
    success: Bytes,
    sent: Vec<u8>,
}

impl Rig {
    pub fn new(users: usize) -> Self {
        let settings =
            "shards = 1\ndirectory = ['users.csv', 'groups.toml']\nsip.trusted = ['127.0.0.1']\nmedia.relay = false";
        let groups = "group = [{ id = 'sip:fire@a.example', ends_with_initiator = true }, { id = 'sip:incident@a.example', preconfigured_only = true }]";
        let mut rows = String::from("id,allow,groups,implicit_affiliations\nsip:dispatcher@a.example,regroup\n");
        rows.extend(
            (0..users).map(|index| format!("sip:user{index}@a.example,,sip:fire@a.example,sip:fire@a.example\n")),
        );
        let config = mcpttd::unstable::config(settings, &[("users.csv", &rows), ("groups.toml", groups)]).unwrap();
        let (local, now) = ([127, 0, 0, 1].into(), Time::from_millis(1_800_000_000_000));
        let flow = Flow::new(Transport::Udp, 0, local, (local, 6000).into());
        let mut rig = Self {
            server: Simulation::new(config, 1, now),
            flow,
            now,
            serial: 0,
            tally: Tally::default(),
            meter: || 0,
            success: Bytes::new(),
            sent: Vec::new(),
        };
        for user in (0..users).map(|index| format!("user{index}")).chain(["dispatcher".into()]) {
            rig.register(&user);
        }
        rig.expire_transactions();
        assert_eq!(std::mem::take(&mut rig.tally).successes, users + 1);
        rig
    }

    /// A benchmark runs through years of virtual time, so the registration is as long as it can be.
    pub fn register(&mut self, user: &str) {
        self.ask("REGISTER", user, &format!("{CONTACT}Expires: 4294967295\r\n"), "");
    }

    pub fn regroup(&mut self, user: &str, action: &str, list: &str) {
        let body = format!(
            "--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n{INFO}\r\n\
             --b\r\nContent-Type: application/vnd.3gpp.mcptt-regroup+xml\r\n\r\n{}\r\n--b--\r\n",
            regroup_body(action, list)
        );
        self.ask("MESSAGE", user, "Content-Type: multipart/mixed;boundary=b\r\n", &body);
    }

    /// The first user calls `fire`, and hangs up.
    pub fn call(&mut self) {
        let tags = r#"*;+g.3gpp.mcptt;require;explicit, *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#;
        let body = format!(
            "--b\r\nContent-Type: application/sdp\r\n\r\n{SDP}\r\n\
             --b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n{INFO}\r\n--b--\r\n"
        );
        let fields = format!("{CONTACT}Accept-Contact: {tags}\r\nContent-Type: multipart/mixed;boundary=b\r\n");
        self.ask("INVITE", "user0", &fields, &body);
        let dialog = Message::parse(self.success.clone()).unwrap();
        let [from, to, call] = [Name::From, Name::To, Name::CallId].map(|name| dialog.header(name).unwrap());
        for (number, method) in [(1, "ACK"), (2, "BYE")] {
            self.exchange(format!(
                "{method} sip:participating@a.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:6000;branch=z9hG4bK{method}{call}\r\n\
                 From: {from}\r\nTo: {to}\r\nCall-ID: {call}\r\nCSeq: {number} {method}\r\nContent-Length: 0\r\n\r\n"
            ));
        }
        self.expire_transactions();
    }

    /// A real server has this on disk.
    pub fn forget_store(&mut self) {
        self.server.store.records.clear();
    }

    /// Sends a request, and answers all that the server sends until it falls silent.
    pub fn ask(&mut self, method: &str, user: &str, fields: &str, body: &str) {
        self.serial += 1;
        let (serial, length) = (self.serial, body.len());
        let to = if method == "REGISTER" { user } else { "participating" };
        self.exchange(format!(
            "{method} sip:participating@a.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:6000;branch=z9hG4bK{serial}\r\n\
             Max-Forwards: 70\r\nFrom: <sip:{user}@a.example>;tag={serial}\r\nTo: <sip:{to}@a.example>\r\n\
             Call-ID: {serial}\r\nCSeq: 1 {method}\r\nP-Asserted-Identity: <sip:{user}@a.example>\r\n\
             {fields}Content-Length: {length}\r\n\r\n{body}"
        ));
    }

    fn exchange(&mut self, request: String) {
        let mut arrivals = vec![Bytes::from(request)];
        while !arrivals.is_empty() {
            arrivals = self.turn(arrivals);
        }
    }

    /// Clearing a transaction away is part of its cost.
    pub fn expire_transactions(&mut self) {
        self.now = self.now + LINGER;
        assert!(self.turn(Vec::new()).is_empty());
    }

    /// Returns the answers to the requests that `arrivals` made the server send.
    fn turn(&mut self, arrivals: Vec<Bytes>) -> Vec<Bytes> {
        let (mut sent, mut ends) = (std::mem::take(&mut self.sent), Vec::with_capacity(4096));
        let (start, before) = (Instant::now(), (self.meter)());
        arrivals.into_iter().for_each(|bytes| self.server.receive(bytes, self.flow, self.now));
        // The copy stands in for the kernel's.
        self.server.run(self.now, |_, bytes| {
            ends.push(sent.len()..sent.len() + bytes.len());
            sent.extend_from_slice(bytes);
            true
        });
        (self.tally.spent, self.tally.metered) =
            (self.tally.spent + start.elapsed(), self.tally.metered + (self.meter)() - before);
        let copies: Vec<_> = ends.into_iter().map(|range| Bytes::copy_from_slice(&sent[range])).collect();
        sent.clear();
        self.sent = sent;
        let (responses, requests): (Vec<_>, Vec<_>) =
            copies.into_iter().partition(|bytes| bytes.starts_with(b"SIP/2.0"));
        for success in responses.into_iter().filter(|bytes| bytes.starts_with(b"SIP/2.0 200")) {
            (self.tally.successes, self.success) = (self.tally.successes + 1, success);
        }
        self.tally.requests += requests.len();
        let answered = requests.into_iter().filter(|bytes| !bytes.starts_with(b"ACK "));
        // Bytes from a socket are shared already, so that their first clone allocates nothing.
        answered.map(|bytes| accept(&Message::parse(bytes).unwrap()).slice(..)).collect()
    }
}

/// The 200 to a request.
pub fn accept(request: &Message) -> Bytes {
    let [via, from, to, call, sequence] =
        [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq].map(|name| request.header(name).unwrap());
    let tag = if to.contains(";tag=") { "" } else { ";tag=5f1c9a72" };
    let (contact, kind, body) =
        if sequence.ends_with("INVITE") { (CONTACT, "Content-Type: application/sdp\r\n", SDP) } else { ("", "", "") };
    Bytes::from(format!(
        "SIP/2.0 200 OK\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call}\r\n\
         CSeq: {sequence}\r\n{contact}{kind}Content-Length: {}\r\n\r\n{body}",
        body.len()
    ))
}
