//! The directory and the requests of the call tests.

use super::{FOREVER, Inspect, LOCATION, Message, Net, Peer, SDP, Sip, publish_settings, uri};

pub const EMERGENCY: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "false")];
pub const EMERGENCY_WITH_ALERT: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "true")];
pub const PERIL: [(&str, &str); 1] = [("imminentperil-ind", "true")];
pub const MCPTT_TAG: &str = "*;+g.3gpp.mcptt;require;explicit";
pub const ICSI_TAG: &str = r#"*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#;

/// `chief` may do everything, `alice` may raise but not cancel, `bob` may call in an emergency but not alert, and
/// `carol` and `dave` have no such rights. All but `dave` and `erin` affiliate to `ops` as they register.
const USERS: &str = r#"
[[user]]
id = "sip:chief@HOME"
allow = ["emergency-group-call", "imminent-peril-call", "activate-emergency-alert", "cancel-group-emergency", "cancel-imminent-peril", "cancel-emergency-alert", "adhoc-group-call", "adhoc-group-call-participation", "emergency-adhoc-group-call", "imminent-peril-adhoc-group-call", "to-modify-adhoc-group-call-participants-info", "to-receive-non-acknowledged-users-information", "regroup"]
implicit_affiliations = ["sip:ops@GROUPS"]
[[user]]
id = "sip:alice@HOME"
allow = ["emergency-group-call", "imminent-peril-call", "activate-emergency-alert", "adhoc-group-call", "adhoc-group-call-participation"]
implicit_affiliations = ["sip:ops@GROUPS"]
organisation = "Fire & Rescue"
participant_type = "responder"
[[user]]
id = "sip:bob@HOME"
allow = ["emergency-group-call", "cancel-group-emergency", "adhoc-group-call-participation"]
implicit_affiliations = ["sip:ops@GROUPS"]
organisation = "Fire & Rescue"
participant_type = "driver"
[[user]]
id = "sip:carol@HOME"
allow = ["adhoc-group-call-participation"]
implicit_affiliations = ["sip:ops@GROUPS"]
organisation = "Police"
participant_type = "responder"
[[user]]
id = "sip:dave@HOME"
allow = ["emergency-group-call", "activate-emergency-alert"]
max_affiliations = 1
max_calls = 1
[[user]]
id = "sip:erin@HOME"
allow = ["activate-emergency-alert"]
barred = ["prearranged", "chat", "adhoc"]
[[user]]
id = "sip:outsider@HOME"
allow = ["activate-emergency-alert"]
[[group]]
id = "sip:incident@HOME"
preconfigured_only = true
[[group]]
id = "sip:other@HOME"
kind = "chat"
members = ["sip:dave@HOME", "sip:alice@HOME"]
[[group]]
id = "sip:ops@HOME"
"#;

/// `rules` are more keys of `ops`. Everyone calls on that of a.example, so a user of b.example has a partner's
/// controlling function.
pub fn call_directory(rules: &str) -> String {
    let members: Vec<_> = ["chief", "alice", "bob", "carol", "dave", "erin"]
        .iter()
        .flat_map(|name| ["", "@b", "@c"].map(|place| uri(&format!("{name}{place}"))))
        .collect();
    format!("{}members = {members:?}\n{rules}", USERS.replace("GROUPS", "a.example"))
}

impl Net {
    pub fn for_calls(rules: &str) -> Self {
        Self::with(1, "", &call_directory(rules), 0)
    }

    /// Users who have asked to be rung, and who wait for the test to answer.
    pub fn manual<const N: usize>(&mut self, names: [&str; N]) -> [Peer; N] {
        names.map(|name| {
            let peer = self.client(name);
            self.ask(peer, publish_settings("handset", "manual"));
            self.station(peer).rings = true;
            peer
        })
    }

    /// Answers the INVITE that `peer` is ringing with, and returns it.
    #[track_caller]
    pub fn pick_up(&mut self, peer: Peer, status: u16) -> Message {
        self.settle();
        let invite = self.take_one(peer);
        self.reply(peer, &invite, Sip::status(status));
        self.settle();
        invite
    }

    /// The method and the urgency of each request since the last call.
    pub fn news(&mut self, peer: Peer) -> Vec<String> {
        let describe = |request: Message| {
            format!("{} {}", request.start_line().split(' ').next().unwrap(), request.urgency()).trim().to_owned()
        };
        self.take(peer).into_iter().map(describe).collect()
    }
}

/// Runs a flow with every user in the system of the group, with some or all in another, and with the first in a second
/// system and the rest in a third.
pub fn in_each_layout<const N: usize>(rules: &str, names: [&str; N], flow: impl Fn(&mut Net, [Peer; N])) {
    for places in [["", ""], ["@b", ""], ["", "@b"], ["@b", "@b"], ["@b", "@c"]] {
        let mut net = Net::with(3, "", &call_directory(rules), 0);
        let names: [String; N] = std::array::from_fn(|at| format!("{}{}", names[at], places[at.min(1)]));
        eprintln!("{names:?}");
        let peers = net.clients(names.each_ref().map(String::as_str));
        flow(&mut net, peers);
        net.finish();
    }
}

pub fn description(floor: &str) -> String {
    let speech = "m=audio $VOICE RTP/AVP 8 97\r\ni=speech\r\na=rtpmap:8 PCMA/8000\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1\r\na=ptime:20\r\na=rtcp:$RTCP\r\n";
    format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.1.1\r\ns=-\r\nc=IN IP4 $HOST\r\nt=0 0\r\n{speech}m=application $FLOOR udp MCPTT\r\na=fmtp:MCPTT mc_queueing{floor}\r\n"
    )
}

pub fn offer(request: Sip) -> Sip {
    request.part(SDP, description("")).with("Supported", "timer, 100rel")
}

pub fn invite(kind: &str, parameters: &[(&str, &str)]) -> Sip {
    let request = offer(Sip::new("INVITE")).and("Accept-Contact", MCPTT_TAG).and("Accept-Contact", ICSI_TAG);
    request.info(&[&[("session-type", kind)], parameters].concat())
}

pub fn call(parameters: &[(&str, &str)]) -> Sip {
    invite("prearranged", &[parameters, &[("mcptt-request-uri", "ops")]].concat())
}

pub fn join_chat(parameters: &[(&str, &str)]) -> Sip {
    invite("chat", &[parameters, &[("mcptt-request-uri", "ops")]].concat())
}

/// A request in the dialog of our own INVITE, given its 200, or in that of an INVITE which we took.
pub fn inside(dialog: &Message, method: &str, sequence: u32) -> Sip {
    if dialog.status().is_some() {
        Sip::within(dialog, method, sequence)
    } else {
        Sip::against(dialog, method, sequence)
    }
}

pub fn reinvite(dialog: &Message, sequence: u32, parameters: &[(&str, &str)]) -> Sip {
    offer(inside(dialog, "INVITE", sequence)).info(parameters)
}

pub fn bye(dialog: &Message) -> Sip {
    inside(dialog, "BYE", 1000)
}

/// The session identity in a message from the server.
pub fn session_of(dialog: &Message) -> String {
    dialog.address(super::Name::Contact).unwrap().uri.into()
}

pub fn watch_call(dialog: &Message) -> Sip {
    let request = Sip::new("SUBSCRIBE").to(&session_of(dialog)).with("Event", "conference").with("Expires", FOREVER);
    request.info(&[("mcptt-request-uri", "ops")])
}

pub fn located(request: Sip) -> Sip {
    let report = r#"<Report ReportType="Emergency"><CurrentLocation><CurrentCoordinate><longitude type="Normal"><threebytes>4711</threebytes></longitude><latitude type="Normal"><threebytes>815</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report>"#;
    request
        .part(LOCATION, format!(r#"<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">{report}</location-info>"#))
}

pub fn alert(parameters: &[(&str, &str)]) -> Sip {
    Sip::new("MESSAGE")
        .and("Accept-Contact", ICSI_TAG)
        .info(&[parameters, &[("mcptt-request-uri", "ops"), ("mcptt-client-id", "handset")]].concat())
}
