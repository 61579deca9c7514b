//! Conference state (RFC 4575), as 6.3.3.4 limits it.

use std::sync::Arc;

use super::xml::{BodyError, Element, Writer};
use crate::identity::Identity;
use crate::sip::Body;

pub const MEDIA_TYPE: &str = "application/conference-info+xml";
const ROOT: (&str, &str) = ("conference-info", "urn:ietf:params:xml:ns:conference-info");

/// Users, each with whether it is connected. They are written once, however many subscribers are told.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Roster {
    pub users: Vec<(Identity, bool)>,
    written: Vec<u8>,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct ConferenceInfo {
    pub group: Identity,
    pub version: u32,
    pub is_partial: bool,
    #[serde(with = "crate::sharing")]
    pub roster: Arc<Roster>,
}

impl Roster {
    pub fn new(users: Vec<(Identity, bool)>) -> Arc<Self> {
        let written = Writer::fragment(|writer| {
            for (user, is_connected) in &users {
                let entity = [("entity", user.as_str())];
                let status = if *is_connected { "connected" } else { "disconnected" };
                writer.element("user", &entity, |writer| {
                    writer.element("endpoint", &entity, |writer| writer.leaf("status", status))
                });
            }
        });
        Arc::new(Self { users, written })
    }
}

impl ConferenceInfo {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document, ROOT.0)?;
        let entity = |element: &Element| {
            Ok::<_, BodyError>(Identity::parse(
                element.attribute("entity").ok_or_else(|| BodyError::missing("an entity"))?,
            )?)
        };
        let user = |user: &Element| {
            let has_left = user.attribute("state") == Some("deleted")
                || user.descendant("status").is_some_and(|status| status.value() != "connected");
            Ok((entity(user)?, !has_left))
        };
        let users =
            root.named("users").flat_map(|users| users.named("user")).map(user).collect::<Result<_, BodyError>>()?;
        let version = root.attribute("version").and_then(|version| version.parse().ok()).unwrap_or(0);
        Ok(Self {
            group: entity(&root)?,
            version,
            is_partial: root.attribute("state") == Some("partial"),
            roster: Roster::new(users),
        })
    }

    pub fn to_body(&self) -> Body {
        let state = ("state", if self.is_partial { "partial" } else { "full" });
        Writer::document(
            MEDIA_TYPE,
            ROOT,
            &[("entity", self.group.as_str()), state, ("version", &self.version.to_string())],
            |writer| {
                writer.element("users", &[state], |writer| writer.splice(&self.roster.written));
            },
        )
    }
}
