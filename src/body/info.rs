//! The mcptt-info body (annex F.1).

use std::sync::Arc;

use super::xml::{BodyError, Element, Writer};
use crate::identity::{ClientId, Identity, client_id};
use crate::sip::{Body, syntax};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
/// Values of `<request-type>`.
pub const ALIAS_STATUS: &str = "functional-alias-status-determination";
pub const FORWARDING_REQUEST: &str = "forward-private-call-request";
const ROOT: (&str, &str) = ("mcpttinfo", "urn:3gpp:ns:mcpttInfo:1.0");

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CallKind {
    Prearranged,
    Chat,
    Adhoc,
    Private,
    #[serde(rename = "first-to-answer")]
    FirstToAnswer,
}

impl CallKind {
    pub const ALL: [Self; 5] = [Self::Prearranged, Self::Chat, Self::Adhoc, Self::Private, Self::FirstToAnswer];

    /// The value of `<session-type>`.
    pub const fn name(self) -> &'static str {
        ["prearranged", "chat", "adhoc", "private", "first-to-answer"][self as usize]
    }

    pub const fn is_private(self) -> bool {
        matches!(self, Self::Private | Self::FirstToAnswer)
    }

    /// Whether the call has no group before or after it.
    pub const fn is_transient(self) -> bool {
        !matches!(self, Self::Prearranged | Self::Chat)
    }

    pub fn of(info: &Info) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| info.session_type.as_deref().is_some_and(|name| syntax::is_same(name, kind.name())))
    }
}

/// A type that a parameter can have.
trait Value: Sized {
    /// The element around the value, where the schema wraps it.
    const WRAPPER: &str;

    fn read(element: &Element) -> Result<Self, BodyError>;
    fn text(&self) -> &str;
}

impl Value for Identity {
    const WRAPPER: &str = "mcpttURI";

    fn read(element: &Element) -> Result<Self, BodyError> {
        element.identity()
    }

    fn text(&self) -> &str {
        self.as_str()
    }
}

impl Value for bool {
    const WRAPPER: &str = "mcpttBoolean";

    fn read(element: &Element) -> Result<Self, BodyError> {
        element.flag()
    }

    fn text(&self) -> &str {
        if *self { "true" } else { "false" }
    }
}

impl Value for Arc<str> {
    const WRAPPER: &str = "mcpttString";

    fn read(element: &Element) -> Result<Self, BodyError> {
        Ok(element.value().into())
    }

    fn text(&self) -> &str {
        self
    }
}

fn plain<V: Value>(writer: &mut Writer, name: &str, value: &V) {
    writer.leaf(name, value.text());
}

fn wrapped<V: Value>(writer: &mut Writer, name: &str, value: &V) {
    writer.element(name, &[("type", "Normal")], |writer| writer.leaf(V::WRAPPER, value.text()));
}

/// Declares each parameter once: its field, its type, its element and its form. They stand in the schema's order.
macro_rules! parameters {
    (
        main { $($main:ident: $main_type:ty = $main_form:ident $main_name:literal,)* }
        any_ext { $($ext:ident: $ext_type:ty = $ext_form:ident $ext_name:literal,)* }
    ) => {
        /// The parameters that procedures act on, and the rest as they came, so that a copy loses nothing.
        #[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[serde(default)]
        pub struct Info {
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $main: Option<$main_type>,)*
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $ext: Option<$ext_type>,)*
            pub non_acknowledged: Vec<Identity>,
            /// The token itself is a secret, so it is never kept where it could be copied on or logged.
            pub has_access_token: bool,
            /// A parameter is encrypted (6.6.2), and so could not be read.
            pub has_encrypted_value: bool,
            /// Elements that are carried without being understood.
            pub others: Vec<Element>,
        }

        impl Info {
            /// Returns whether `element` is a known parameter. Of two, the first counts.
            fn take(&mut self, element: &Element) -> Result<bool, BodyError> {
                match element.name.as_str() {
                    $($main_name => read_once(&mut self.$main, element),)*
                    $($ext_name => read_once(&mut self.$ext, element),)*
                    _ => Ok(false),
                }
            }

            fn write_main(&self, writer: &mut Writer) {
                $(
                    if $main_name == "mcptt-client-id" {
                        self.copy_other(writer, KEY_TRANSPORT);
                    }
                    match &self.$main {
                        Some(value) => $main_form(writer, $main_name, value),
                        None => self.copy_other(writer, $main_name),
                    }
                )*
            }

            fn write_any_ext(&self, writer: &mut Writer) {
                let main = [$($main_name,)* KEY_TRANSPORT];
                let mut others = self.others.iter().filter(|other| !main.contains(&other.name.as_str())).peekable();
                if others.peek().is_some() || !self.non_acknowledged.is_empty() $(|| self.$ext.is_some())* {
                    writer.element("anyExt", &[], |writer| {
                        $(self.$ext.iter().for_each(|value| $ext_form(writer, $ext_name, value));)*
                        self.non_acknowledged.iter().for_each(|user| wrapped(writer, NON_ACKNOWLEDGED, user));
                        others.for_each(|other| writer.copy(other));
                    });
                }
            }
        }
    };
}

/// A parameter with a structure of its own, which is carried in its place and not read.
const KEY_TRANSPORT: &str = "MKFC-GKTPs";
const NON_ACKNOWLEDGED: &str = "non-acknowledged-user";

parameters! {
    main {
        session_type: Arc<str> = plain "session-type",
        request_uri: Identity = wrapped "mcptt-request-uri",
        calling_user: Identity = wrapped "mcptt-calling-user-id",
        called_party: Identity = wrapped "mcptt-called-party-id",
        calling_group: Identity = wrapped "mcptt-calling-group-id",
        required: bool = wrapped "required",
        emergency: bool = wrapped "emergency-ind",
        alert: bool = wrapped "alert-ind",
        imminent_peril: bool = wrapped "imminentperil-ind",
        broadcast: bool = plain "broadcast-ind",
        organisation: Arc<str> = plain "mc-org",
        floor_state: Arc<str> = plain "floor-state",
        associated_group: Identity = wrapped "associated-group-id",
        originated_by: Identity = wrapped "originated-by",
        client: ClientId = wrapped "mcptt-client-id",
        alert_received: bool = wrapped "alert-ind-rcvd",
    }
    any_ext {
        functional_alias: Identity = wrapped "functional-alias-URI",
        multiple_devices: bool = wrapped "multiple-devices-ind",
        emergency_received: bool = wrapped "emergency-ind-rcvd",
        adhoc_emergency: bool = plain "adhoc-emergency-ind",
        end_to_end_security: bool = plain "end-to-end-security",
        criteria: Arc<str> = plain "call-participants-criterias",
        preconfigured_group: Identity = plain "preconfigured-group-id",
        release_reason: Arc<str> = plain "release-reason",
        request_type: Arc<str> = plain "request-type",
        response_type: Arc<str> = plain "response-type",
        is_to_alias: bool = plain "call-to-functional-alias-ind",
        called_alias: Identity = wrapped "called-functional-alias-URI",
        is_forwarded: bool = plain "call-forwarding-ind",
        forwarding_reason: Arc<str> = plain "forwarding-reason",
        forwarded_by: Identity = plain "forwarded-by-mcptt-id",
        forwarded_by_alias: Identity = plain "forwarded-by-functional-alias",
        forwarding_original: Identity = plain "forwarding-target-orig-id",
        forwarding_target: Identity = plain "forwarding-target-id",
        is_target_alias: bool = plain "forwarding-target-is-functional-alias",
    }
}

fn read_once<V: Value>(field: &mut Option<V>, element: &Element) -> Result<bool, BodyError> {
    if field.is_none() && !element.value().is_empty() {
        *field = Some(V::read(element)?);
    }
    Ok(true)
}

/// What [`Info`] leaves out. A client that has no token yet may send the element empty.
pub fn access_token(document: &[u8]) -> Result<Option<String>, BodyError> {
    let root = Element::parse(document, ROOT.0)?;
    Ok(root.descendant("mcptt-access-token").map(Element::value).filter(|token| !token.is_empty()).map(Into::into))
}

impl Info {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let mut info = Self::default();
        info.read(Element::parse(document, ROOT.0)?.children)?;
        if info.client.as_deref().is_some_and(|id| client_id(id).is_none()) {
            return Err(BodyError("<mcptt-client-id> is too long".into()));
        }
        Ok(info)
    }

    fn read(&mut self, elements: Vec<Element>) -> Result<(), BodyError> {
        for element in elements {
            let is_encrypted = element.attribute("type") == Some("Encrypted");
            self.has_encrypted_value |= is_encrypted;
            match element.name.as_str() {
                "mcptt-Params" | "anyExt" => self.read(element.children)?,
                "mcptt-access-token" => self.has_access_token = true,
                NON_ACKNOWLEDGED if !is_encrypted => self.non_acknowledged.push(element.identity()?),
                _ if !is_encrypted && self.take(&element)? => {}
                _ => self.others.push(element),
            }
        }
        Ok(())
    }

    /// A copy that says nothing of emergency, peril or alerts.
    pub fn without_urgency(&self) -> Self {
        let (emergency, adhoc_emergency, imminent_peril, alert, organisation, originated_by) = Default::default();
        Self { emergency, adhoc_emergency, imminent_peril, alert, organisation, originated_by, ..self.clone() }
    }

    /// Says of emergency, peril and alerts what `news` does, and names the user whom that is about.
    pub fn take_urgency(&mut self, news: &Self) {
        let Self { emergency, adhoc_emergency, imminent_peril, alert, .. } = *news;
        let (organisation, calling_user) =
            (news.organisation.clone(), news.calling_user.clone().or(self.calling_user.take()));
        *self = Self {
            emergency,
            adhoc_emergency,
            imminent_peril,
            alert,
            organisation,
            calling_user,
            ..std::mem::take(self)
        };
    }

    pub fn is_forwarding_request(&self) -> bool {
        self.request_type.as_deref() == Some(FORWARDING_REQUEST)
    }

    /// The schema and the text of 11.1.9.2.2 spell the value differently.
    pub fn is_forwarding_response(&self) -> bool {
        matches!(
            self.response_type.as_deref(),
            Some("forward-private-call-response" | "forwarding-private-call-response")
        )
    }

    /// The length of a list that is carried without being read.
    pub fn entries(&self, list: &str) -> usize {
        self.others.iter().filter(|other| other.name == list).flat_map(|list| list.named("entry")).count()
    }

    /// Keys that are for servers alone.
    pub fn has_floor_keys(&self) -> bool {
        self.others.iter().any(|other| other.name == KEY_TRANSPORT)
    }

    pub fn drop_floor_keys(&mut self) {
        self.others.retain(|other| other.name != KEY_TRANSPORT);
    }

    fn copy_other(&self, writer: &mut Writer, name: &str) {
        self.others.iter().find(|other| other.name == name).into_iter().for_each(|other| writer.copy(other));
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[], |writer| {
            writer.element("mcptt-Params", &[], |writer| {
                self.write_main(writer);
                self.write_any_ext(writer);
            });
        })
    }
}
