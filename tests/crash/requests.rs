//! What users ask, less the fields that the core adds.

use crate::node::uri;

const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const FOREVER: &str = "Expires: 4294967295\r\n";
const TAGS: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n";
/// Nothing is sent to these ports.
const DESCRIPTION: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\nm=application 4002 udp MCPTT\r\n";

pub struct Request {
    pub method: &'static str,
    /// Whole lines. `$CONTACT` is that of the core.
    pub fields: String,
    pub body: String,
}

/// `about` is the user or group, and `more` are further parameters of mcptt-info.
fn request(method: &'static str, fields: &str, about: &str, more: &str, part: Option<(&str, String)>) -> Request {
    let info = format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>\
         <mcptt-request-uri type='Normal'><mcpttURI>{}</mcpttURI></mcptt-request-uri>{more}\
         <mcptt-client-id type='Normal'><mcpttString>handset</mcpttString></mcptt-client-id></mcptt-Params></mcpttinfo>",
        uri(about)
    );
    let parts = [(INFO, info)].into_iter().chain(part);
    let body: String =
        parts.map(|(kind, content)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{content}\r\n")).collect();
    let fields = format!("{fields}Contact: $CONTACT\r\nContent-Type: multipart/mixed;boundary=b\r\n");
    Request { method, fields, body: body + "--b--\r\n" }
}

fn flag(name: &str, value: bool) -> String {
    format!("<{name} type='Normal'><mcpttBoolean>{value}</mcpttBoolean></{name}>")
}

/// With no `seconds`, it only asks what is registered.
pub fn register(seconds: Option<u32>) -> Request {
    let contact = if seconds == Some(0) { "*" } else { "$CONTACT" };
    let fields = seconds.map(|seconds| format!("Contact: {contact}\r\nExpires: {seconds}\r\n"));
    Request { method: "REGISTER", fields: fields.unwrap_or_default(), body: String::new() }
}

pub fn answer_mode(user: &str, is_manual: bool) -> Request {
    let document = format!(
        "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='handset'>\
         <am-settings><answer-mode>{}</answer-mode></am-settings></entity></poc-settings>",
        if is_manual { "manual" } else { "automatic" }
    );
    request(
        "PUBLISH",
        "Event: poc-settings\r\nExpires: 3600\r\n",
        user,
        "",
        Some(("application/poc-settings+xml", document)),
    )
}

fn presence(user: &str, namespace: &str, status: &str, publish_id: &str) -> Request {
    let document = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:m='urn:3gpp:ns:{namespace}:1.0' entity='{}'>\
         <tuple id='handset'><status>{status}</status></tuple><m:{publish_id}>1</m:{publish_id}></presence>",
        uri(user)
    );
    request("PUBLISH", &format!("Event: presence\r\n{FOREVER}"), user, "", Some(("application/pidf+xml", document)))
}

pub fn affiliate(user: &str, groups: &[&str]) -> Request {
    let status: String = groups.iter().map(|group| format!("<m:affiliation group='{}'/>", uri(group))).collect();
    presence(user, "mcpttPresInfo", &status, "p-id")
}

pub fn alias(user: &str, is_wanted: bool) -> Request {
    let status = format!("<m:functionalAlias functionalAliasID='{}'/>", uri(&format!("alias-{user}")));
    presence(user, "mcpttPresInfoFA", if is_wanted { &status } else { "" }, "p-id-fa")
}

/// For the settings, the affiliations and the aliases of `user`.
pub fn fetches(user: &str) -> [Request; 3] {
    let aliases = "<anyExt><request-type>functional-alias-status-determination</request-type></anyExt>";
    [("poc-settings", ""), ("presence", ""), ("presence", aliases)]
        .map(|(event, more)| request("SUBSCRIBE", &format!("Event: {event}\r\nExpires: 0\r\n"), user, more, None))
}

/// `kind` is `group` or `user`. With no `members` it is a removal.
pub fn regroup(id: &str, kind: &str, members: &[&str]) -> Request {
    let items: String = members.iter().map(|member| format!("<{kind}>{}</{kind}>", uri(member))).collect();
    let (list, action) = match members {
        [] => (items, "remove"),
        _ => (format!("<{kind}s-for-regroup>{items}</{kind}s-for-regroup>"), "create"),
    };
    let document = format!(
        "<mcpttregroup xmlns='urn:3gpp:ns:preconfiguredRegroup:1.0'><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>sip:incident@a.example</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>{}</mcptt-regroup-uri></mcptt-regroup-uri>\
         {list}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>",
        uri(id)
    );
    request("MESSAGE", "", id, "", Some(("application/vnd.3gpp.mcptt-regroup+xml", document)))
}

pub fn alert(is_on: bool) -> Request {
    request("MESSAGE", TAGS, "alarm", &flag("alert-ind", is_on), None)
}

pub fn emergency(is_on: bool) -> Request {
    let indicator = flag("emergency-ind", is_on);
    if !is_on {
        return request("MESSAGE", TAGS, "chat", &indicator, None);
    }
    let more = format!("<session-type>chat</session-type>{indicator}{}", flag("alert-ind", false));
    request("INVITE", TAGS, "chat", &more, Some(("application/sdp", DESCRIPTION.into())))
}

pub fn chat() -> Request {
    request("INVITE", TAGS, "alarm", "<session-type>chat</session-type>", Some(("application/sdp", DESCRIPTION.into())))
}
