//! What clients ask, less the fields that [`super::Client`] adds.

use super::{Message, Name};

pub const SDP: &str = "application/sdp";
const ICSI: &str = r#"*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#;
const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
/// Speech and floor control. Nothing is sent to these ports.
pub const DESCRIPTION: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\n\
    m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n";

/// A client's side of a dialog.
#[derive(Clone)]
pub struct Dialog {
    pub call: String,
    pub ours: String,
    pub theirs: String,
    pub target: String,
}

impl Dialog {
    /// From the 200 to our INVITE, or from an INVITE that we accepted.
    pub fn of(message: &Message) -> Self {
        let [call, from, to] =
            [Name::CallId, Name::From, Name::To].map(|name| message.header(name).unwrap().to_owned());
        let (ours, theirs) = if message.status().is_some() { (from, to) } else { (to + ";tag=client", from) };
        Self { call, ours, theirs, target: message.address(Name::Contact).unwrap().uri.into() }
    }

    pub fn request(&self, method: &'static str) -> Request {
        Request { method, dialog: Some(self.clone()), ..Request::default() }
    }

    /// Starts or cancels an emergency, with no alert.
    pub fn emergency(&self, is_on: bool) -> Request {
        let flag = |name, value| format!("<{name} type='Normal'><mcpttBoolean>{value}</mcpttBoolean></{name}>");
        let (alert, priority) = if is_on { (flag("alert-ind", false), 15) } else { (String::new(), 0) };
        let request = self.request("INVITE").with("Resource-Priority", format!("mcpttp.{priority}"));
        request.offer(&(flag("emergency-ind", is_on) + &alert))
    }
}

#[derive(Clone, Default)]
pub struct Request {
    pub method: &'static str,
    /// Whole lines.
    pub fields: String,
    pub body: String,
    pub dialog: Option<Dialog>,
}

impl Request {
    pub fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }

    pub fn body(self, media_type: &str, body: String) -> Self {
        Self { body, ..self.with("Content-Type", media_type) }
    }

    pub fn info(self, name: &str, value: &str) -> Self {
        self.body(INFO, info(name, value))
    }

    fn offer(self, parameters: &str) -> Self {
        let body = format!(
            "--b\r\nContent-Type: {SDP}\r\n\r\n{DESCRIPTION}\r\n--b\r\nContent-Type: {INFO}\r\n\r\n\
             <mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>\r\n--b--\r\n"
        );
        self.with("Supported", "timer").body("multipart/mixed;boundary=b", body)
    }
}

fn info(name: &str, value: &str) -> String {
    format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>\
         <{name} type='Normal'><mcpttString>{value}</mcpttString></{name}></mcptt-Params></mcpttinfo>"
    )
}

pub fn options() -> Request {
    Request { method: "OPTIONS", ..Request::default() }
}

pub fn register(seconds: u32) -> Request {
    Request { method: "REGISTER", ..Request::default() }.with("Expires", seconds)
}

pub fn call(group: &str) -> Request {
    let request = Request { method: "INVITE", ..Request::default() };
    request.with("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit").with("Accept-Contact", ICSI).offer(&format!(
        "<session-type>prearranged</session-type>\
         <mcptt-request-uri type='Normal'><mcpttURI>{group}</mcpttURI></mcptt-request-uri>"
    ))
}

pub fn alert(group: &str) -> Request {
    let body = format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>\
         <mcptt-request-uri type='Normal'><mcpttURI>{group}</mcpttURI></mcptt-request-uri>\
         <alert-ind type='Normal'><mcpttBoolean>true</mcpttBoolean></alert-ind></mcptt-Params></mcpttinfo>"
    );
    Request { method: "MESSAGE", ..Request::default() }.with("Accept-Contact", ICSI).body(INFO, body)
}

pub fn create(groups: &[&str]) -> Request {
    let groups: String = groups.iter().map(|group| format!("<group>{group}</group>")).collect();
    regroup("create", &format!("<groups-for-regroup>{groups}</groups-for-regroup>"))
}

pub fn create_of_users(users: impl Iterator<Item = String>) -> Request {
    let users: String = users.map(|user| format!("<user>{user}</user>")).collect();
    regroup("create", &format!("<users-for-regroup>{users}</users-for-regroup>"))
}

pub fn remove() -> Request {
    regroup("remove", "")
}

fn regroup(action: &str, list: &str) -> Request {
    let info = info("mcptt-client-id", "console");
    let body = format!(
        "--b\r\nContent-Type: {INFO}\r\n\r\n{info}\r\n--b\r\nContent-Type: {REGROUP}\r\n\r\n\
         <mcpttregroup xmlns='urn:3gpp:ns:preconfiguredRegroup:1.0'><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>sip:incident@a.example</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>sip:storm@a.example</mcptt-regroup-uri></mcptt-regroup-uri>\
         {list}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>\r\n--b--\r\n"
    );
    Request { method: "MESSAGE", ..Request::default() }.body("multipart/mixed;boundary=b", body)
}
