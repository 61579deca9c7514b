//! Messages as text, written with none of the server's own code. `$USER`, `$ADDRESS` and the like are the sender's.

use super::peer::Station;
use super::{Message, Name, address_of, uri};

pub const FOREVER: u32 = u32::MAX;
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
pub const PIDF: &str = "application/pidf+xml";
pub const SETTINGS: &str = "application/poc-settings+xml";

pub const SDP: &str = "application/sdp";
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const LIST: &str = "application/resource-lists+xml";
/// How those parameters of mcptt-info start whose values are not wrapped.
const PLAIN: [&str; 10] = [
    "session-type",
    "broadcast-",
    "adhoc-",
    "end-to-end-",
    "call-",
    "floor-",
    "forwarding-",
    "request-",
    "response-",
    "release-",
];

#[derive(Clone, Debug)]
pub struct Sip {
    /// The method, or the status of a response.
    kind: String,
    target: String,
    fields: Vec<(String, String)>,
    omitted: Vec<String>,
    parts: Vec<(String, String)>,
}

impl Sip {
    pub fn new(method: &str) -> Self {
        let (fields, omitted, parts) = Default::default();
        Self { kind: method.into(), target: "sip:participating@$DOMAIN".into(), fields, omitted, parts }
    }

    pub fn status(code: u16) -> Self {
        Self::new(&code.to_string())
    }

    /// The next request of the dialog that `response` made.
    pub fn within(response: &Message, method: &str, sequence: u32) -> Self {
        let copied = [Name::From, Name::To, Name::CallId].into_iter();
        let request =
            copied.fold(Self::new(method), |request, name| request.with(name.as_str(), response.header(name).unwrap()));
        request.with("CSeq", format!("{sequence} {method}")).to(response.address(Name::Contact).unwrap().uri)
    }

    /// The next request of the dialog that `request` made, from the side that received it.
    pub fn against(request: &Message, method: &str, sequence: u32) -> Self {
        let reversed = Self::within(request, method, sequence).with("To", request.header(Name::From).unwrap());
        reversed.with("From", format!("<{}>;tag=peer", request.address(Name::To).unwrap().uri))
    }

    /// A CANCEL or the ACK of a refusal, which share the branch of their INVITE.
    pub fn beside(message: &Message, method: &str) -> Self {
        let copied = [Name::Via, Name::From, Name::To, Name::CallId].into_iter();
        let request =
            copied.fold(Self::new(method), |request, name| request.with(name.as_str(), message.header(name).unwrap()));
        request.with("CSeq", format!("{} {method}", message.sequence()))
    }

    pub fn code(&self) -> u16 {
        self.kind.parse().unwrap()
    }

    pub fn or_part(self, media_type: &str, content: impl ToString) -> Self {
        if self.parts.is_empty() { self.part(media_type, content) } else { self }
    }

    pub fn to(self, name: &str) -> Self {
        Self { target: uri(name), ..self }
    }

    /// Sets a field.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.fields.retain(|(known, _)| known != name);
        self.and(name, value)
    }

    /// Adds a field, beside any of its name.
    pub fn and(mut self, name: &str, value: impl ToString) -> Self {
        self.fields.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.omitted.push(name.into());
        self.parts.retain(|(media_type, _)| media_type != name);
        self
    }

    /// Sets a part of the body.
    pub fn part(mut self, media_type: &str, content: impl ToString) -> Self {
        self.parts.retain(|(known, _)| known != media_type);
        self.parts.push((media_type.into(), content.to_string()));
        self
    }

    /// Sets the mcptt-info part.
    pub fn info(self, parameters: &[(&str, &str)]) -> Self {
        let parameters = parameters.iter().map(|&(name, value)| match value {
            _ if PLAIN.iter().any(|start| name.starts_with(start)) => format!("<{name}>{value}</{name}>"),
            "true" | "false" => format!(r#"<{name} type="Normal"><mcpttBoolean>{value}</mcpttBoolean></{name}>"#),
            _ if name.ends_with("client-id") || name.ends_with("token") => {
                format!(r#"<{name} type="Normal"><mcpttString>{value}</mcpttString></{name}>"#)
            }
            _ => format!(
                r#"<{name} type="Normal"><mcpttURI>{}</mcpttURI></{name}>"#,
                if value == "$USER" { value.into() } else { uri(value) }
            ),
        });
        let parameters: String = parameters.collect();
        self.part(
            INFO,
            format!(
                r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>"#
            ),
        )
    }

    pub fn render(&self, sender: &Station, serial: u64) -> String {
        let usual = [
            ("Via", format!("SIP/2.0/UDP $ADDRESS;branch=z9hG4bK{serial}")),
            ("From", format!("<$USER>;tag={serial}")),
            ("To", format!("<{}>", if self.kind == "REGISTER" { "$USER" } else { &self.target })),
            ("Call-ID", format!("call-{serial}")),
            ("CSeq", format!("1 {}", self.kind)),
            ("Contact", "<sip:$ADDRESS;transport=udp>".into()),
            ("P-Asserted-Identity", "<$USER>".into()),
        ];
        self.text(format!("{} {} SIP/2.0", self.kind, self.target), &usual, sender)
    }

    pub fn render_response(&self, sender: &Station, request: &Message) -> String {
        let mut usual: Vec<_> = request.headers(Name::Via).map(|via| ("Via", via.to_owned())).collect();
        usual.extend(
            [Name::From, Name::CallId, Name::CSeq]
                .map(|name| (name.as_str(), request.header(name).unwrap().to_owned())),
        );
        usual.push((
            "To",
            request.header(Name::To).unwrap().to_owned() + request.tag(Name::To).map_or(";tag=peer", |_| ""),
        ));
        usual.push(("Contact", "<sip:$ADDRESS;transport=udp>".into()));
        self.text(format!("SIP/2.0 {} Reason", self.kind), &usual, sender)
    }

    fn text(&self, start_line: String, usual: &[(&str, String)], sender: &Station) -> String {
        let place = ["b", "c", "d", "e"].into_iter().find(|place| address_of(place) == sender.server.ip());
        let domain = &format!("{}.example", place.unwrap_or("a"));
        let media = sender.radio.signalled;
        let fill = |text: &str| {
            text.replace("$USER", &sender.identity)
                .replace("$DOMAIN", domain)
                .replace("$ADDRESS", &sender.address.to_string())
                .replace("$HOST", &media.ip().to_string())
                .replace("$VOICE", &media.port().to_string())
                .replace("$RTCP", &(media.port() + 1).to_string())
                .replace("$FLOOR", &(media.port() + 2).to_string())
        };
        let (content_type, body) = match &self.parts[..] {
            [] => ("", String::new()),
            [(media_type, content)] => (media_type.as_str(), fill(content)),
            parts => {
                let parts: String = parts
                    .iter()
                    .map(|(kind, content)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{content}\r\n"))
                    .collect();
                ("multipart/mixed;boundary=b", fill(&parts) + "--b--\r\n")
            }
        };
        let framing = [("Content-Type", content_type.to_owned()), ("Content-Length", body.len().to_string())];
        let is_replaced = |name: &str| self.fields.iter().any(|(known, _)| known == name);
        let usual = usual
            .iter()
            .chain(&framing)
            .filter(|(name, value)| !is_replaced(name) && !value.is_empty())
            .map(|(name, value)| (*name, value));
        let fields = usual.chain(self.fields.iter().map(|(name, value)| (name.as_str(), value)));
        let fields = fields.filter(|(name, _)| !self.omitted.iter().any(|omitted| omitted == name));
        fill(&fields.fold(start_line + "\r\n", |head, (name, value)| head + name + ": " + value + "\r\n"))
            + "\r\n"
            + &body
    }
}

/// A name after a minus is to be removed.
pub fn list(users: &[&str]) -> String {
    let entry = |user: &str| user.strip_prefix('-').map_or_else(|| uri(user), |user| uri(user) + ";method=BYE");
    let entries: String = users.iter().map(|user| format!(r#"<entry uri="{}"/>"#, entry(user))).collect();
    format!(r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>{entries}</list></resource-lists>"#)
}

pub fn register(seconds: u32) -> Sip {
    Sip::new("REGISTER").with("Expires", seconds)
}

pub fn publish_settings(client: &str, answer_mode: &str) -> Sip {
    let document = format!(
        r#"<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="{client}"><am-settings><answer-mode>{answer_mode}</answer-mode></am-settings></entity></poc-settings>"#
    );
    Sip::new("PUBLISH")
        .with("Event", "poc-settings")
        .with("Expires", 3600)
        .info(&[("mcptt-client-id", client)])
        .part(SETTINGS, document)
}

pub fn pidf(entity: &str, tuple: &str, attributes: impl Iterator<Item = String>, publish_id: &str) -> String {
    let affiliations: String = attributes.map(|attribute| format!("<m:affiliation {attribute}/>")).collect();
    format!(
        r#"<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="{entity}"><tuple id="{tuple}"><status>{affiliations}</status></tuple><m:p-id>{publish_id}</m:p-id></presence>"#
    )
}

pub fn affiliate(groups: &[&str]) -> Sip {
    affiliate_as("$USER", "handset", groups)
}

pub fn affiliate_as(user: &str, client: &str, groups: &[&str]) -> Sip {
    let entity = if user == "$USER" { user.into() } else { uri(user) };
    let document = pidf(&entity, client, groups.iter().map(|group| format!(r#"group="{}""#, uri(group))), "p1");
    Sip::new("PUBLISH")
        .with("Event", "presence")
        .with("Expires", FOREVER)
        .info(&[("mcptt-request-uri", user)])
        .part(PIDF, document)
}

pub fn activate(aliases: &[&str], takes_over: bool) -> Sip {
    let listed: String =
        aliases.iter().map(|alias| format!(r#"<f:functionalAlias functionalAliasID="{}"/>"#, uri(alias))).collect();
    let status = format!("<status>{listed}<f:take-over>{takes_over}</f:take-over></status>");
    let namespaces = r#"xmlns="urn:ietf:params:xml:ns:pidf" xmlns:f="urn:3gpp:ns:mcpttPresInfoFA:1.0""#;
    affiliate(&[]).part(PIDF, format!(r#"<presence {namespaces} entity="$USER"><tuple id="handset">{status}</tuple><f:p-id-fa>p7</f:p-id-fa></presence>"#))
}

pub fn subscribe(subject: &str) -> Sip {
    Sip::new("SUBSCRIBE").with("Event", "presence").with("Expires", FOREVER).info(&[("mcptt-request-uri", subject)])
}

pub fn filter(request: Sip, path: &str) -> Sip {
    let document = format!(
        r#"<filter-set xmlns="urn:ietf:params:xml:ns:simple-filter"><filter id="1"><what><include>//pidf:presence/pidf:{path}</include></what></filter></filter-set>"#
    );
    request.part("application/simple-filter+xml", document)
}

pub fn regroup_body(action: &str, id: &str, preconfigured: &str, groups: &[&str], users: &[&str]) -> String {
    let list = |name: &str, items: &[&str]| {
        let items: String = items.iter().map(|item| format!("<{name}>{}</{name}>", uri(item))).collect();
        if items.is_empty() { items } else { format!("<{name}s-for-regroup>{items}</{name}s-for-regroup>") }
    };
    let preconfigured = match preconfigured {
        "" => String::new(),
        name => {
            format!("<preconfig-group-id><preconfigured-group>{}</preconfigured-group></preconfig-group-id>", uri(name))
        }
    };
    format!(
        r#"<mcpttregroup xmlns="urn:3gpp:ns:preconfiguredRegroup:1.0"><mcpttregroup-Params>{preconfigured}<mcptt-regroup-uri><mcptt-regroup-uri>{}</mcptt-regroup-uri></mcptt-regroup-uri>{}{}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>"#,
        uri(id),
        list("group", groups),
        list("user", users),
    )
}

pub fn regroup_message(body: String) -> Sip {
    Sip::new("MESSAGE").info(&[("mcptt-client-id", "console")]).part(REGROUP, body)
}

pub fn regroup_groups(id: &str, groups: &[&str]) -> Sip {
    regroup_message(regroup_body("create", id, "incident", groups, &[]))
}

pub fn regroup_users(id: &str, users: &[&str]) -> Sip {
    regroup_message(regroup_body("create", id, "incident", &[], users))
}

pub fn remove(id: &str) -> Sip {
    regroup_message(regroup_body("remove", id, "", &[], &[]))
}
