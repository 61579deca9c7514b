//! Service settings: the poc-settings body of RFC 4354 with the extension of 7.4.1.

use super::xml::{BodyError, Element, Writer};
use crate::identity::{ClientId, client_id};
use crate::sip::Body;

pub const MEDIA_TYPE: &str = "application/poc-settings+xml";
const ROOT: (&str, &str) = ("poc-settings", "urn:oma:params:xml:ns:poc:poc-settings");
const EXTENSION: (&str, &str) = ("xmlns:mcs10Set", "urn:3gpp:mcsSettings:1.0");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum AnswerMode {
    #[default]
    Automatic,
    Manual,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ServiceSettings {
    pub answer_mode: Option<AnswerMode>,
    pub profile_index: Option<u32>,
    pub multiplex: Option<bool>,
}

/// The settings of each client.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SettingsBody(pub Vec<(Option<ClientId>, ServiceSettings)>);

impl SettingsBody {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let entity = |entity: &Element| {
            let answer_mode =
                entity.descendant("answer-mode").map(|mode| match mode.value().to_ascii_lowercase().as_str() {
                    "automatic" | "auto" => Ok(AnswerMode::Automatic),
                    "manual" => Ok(AnswerMode::Manual),
                    _ => Err(BodyError("<answer-mode> is neither automatic nor manual".into())),
                });
            let settings = ServiceSettings {
                answer_mode: answer_mode.transpose()?,
                profile_index: entity.child("selected-user-profile-index").and_then(|index| index.value().parse().ok()),
                multiplex: entity.child("multiplex-support").map(Element::flag).transpose()?,
            };
            Ok((entity.attribute("id").and_then(client_id), settings))
        };
        Element::parse(document, ROOT.0)?.named("entity").map(entity).collect::<Result<_, _>>().map(Self)
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[EXTENSION], |writer| {
            for (client, settings) in &self.0 {
                writer.element("entity", &[("id", client.as_deref().unwrap_or(""))], |writer| settings.write(writer));
            }
        })
    }
}

impl ServiceSettings {
    fn write(&self, writer: &mut Writer) {
        if let Some(mode) = self.answer_mode {
            let mode = if mode == AnswerMode::Manual { "manual" } else { "automatic" };
            writer.element("am-settings", &[], |writer| writer.leaf("answer-mode", mode));
        }
        if let Some(index) = self.profile_index {
            let index = index.to_string();
            writer.element("mcs10Set:selected-user-profile-index", &[], |writer| {
                writer.leaf("mcs10Set:user-profile-index", &index)
            });
        }
        self.multiplex.iter().for_each(|flag| writer.leaf("mcs10Set:multiplex-support", &flag.to_string()));
    }
}
