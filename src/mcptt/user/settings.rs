//! Service settings, and service authorisation by PUBLISH (7.3.3 to 7.3.5).

use super::User;
use super::watchers::Subject;
use crate::body::settings::{ServiceSettings, SettingsBody};
use crate::mcptt::request::{Binding, SettingsPublication};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Context};
use crate::sip::{Hop, Status, Target, Token};
use crate::time::Time;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Published {
    pub settings: ServiceSettings,
    pub entity_tag: Token,
    pub expiry: Time,
}

impl User {
    pub(super) fn publish_settings(&mut self, request: SettingsPublication, cx: &mut Context<'_>) -> Answer {
        let (seconds, entity_tag) = (request.publication.seconds, cx.token());
        let answer = Answer::published(seconds, entity_tag);
        let position = match self.publisher(&request, cx) {
            Err(refusal) => return refusal,
            Ok(position) if seconds == 0 => {
                let client = position.map(|position| self.devices[position].client.clone());
                self.remove_devices(|device| Some(&device.client) == client.as_ref(), cx);
                return answer;
            }
            Ok(position) => position,
        };
        let (position, is_new) = match position {
            Some(position) => (position, false),
            None if !request.authorises => return Warning::UserUnknown.into(),
            None if self.devices.len() >= self.max_devices(cx) => {
                return Warning::TooManyAuthorisations.into();
            }
            None => (self.authorise(&request, cx), true),
        };
        // One with no Contact knows only where the PUBLISH came from, so a registered way is the better.
        if let Some(binding) = request.binding.as_deref()
            && (!binding.contact.is_empty() || binding.target.to != self.devices[position].target.to)
        {
            self.renew(position, binding, cx.service.is_core(&request.flow), cx);
        }
        let (device, expiry) = (&mut self.devices[position], cx.now.plus_seconds(seconds));
        let settings = request.settings.or(device.settings.as_ref().map(|old| old.settings)).unwrap_or_default();
        device.settings = Some(Box::new(Published { settings, entity_tag, expiry }));
        if device.contact.is_empty() {
            device.expiry = expiry;
        }
        if is_new {
            self.tell_newcomer(position, cx);
        }
        if request.settings.is_some() {
            self.notify(Subject::Settings, None, cx);
            self.affiliate_implicitly(position, cx);
        }
        if request.authorises { self.note_other_devices(answer) } else { answer }
    }

    fn publisher(&mut self, request: &SettingsPublication, cx: &Context<'_>) -> Result<Option<usize>, Answer> {
        let Some(tag) = &request.publication.if_match else {
            return Ok(match &request.binding {
                Some(binding) => self.bound_by(binding, cx.service.is_core(&request.flow)).first().copied(),
                None => self.identify(request.client.as_ref(), &request.flow),
            });
        };
        let tag = Token::parse(tag);
        let position = self
            .devices
            .iter()
            .position(|device| device.settings.as_ref().is_some_and(|old| Some(old.entity_tag) == tag));
        position.map(Some).ok_or_else(|| Answer::new(Status::CONDITIONAL_REQUEST_FAILED))
    }

    /// Binds a client that no REGISTER has told us of. It is reached like the user's others behind the core, or else
    /// along the way that its PUBLISH came.
    fn authorise(&mut self, request: &SettingsPublication, cx: &mut Context<'_>) -> usize {
        let is_behind_core = cx.service.is_core(&request.flow);
        if let Some(binding) = request.binding.clone() {
            return self.add_device(*binding, is_behind_core, cx);
        }
        let identity = self.profile.public_identity.as_str();
        let (contact, target, seconds) =
            match self.devices.iter().find(|device| is_behind_core && device.is_behind_core) {
                Some(sibling) => {
                    (sibling.contact.clone(), sibling.target.clone(), cx.now.seconds_until(sibling.expiry))
                }
                None => {
                    let target = Target {
                        request_uri: identity.into(),
                        to: identity.into(),
                        routes: "".into(),
                        hop: Hop::along(request.flow),
                    };
                    ("".into(), target, request.publication.seconds)
                }
            };
        self.add_device(
            Binding { contact, handset: None, client: request.client.clone(), boot: None, target, seconds },
            is_behind_core,
            cx,
        )
    }

    /// 7.3.6.2. Until a client publishes an answer mode, that of the profile holds.
    pub(super) fn settings_document(&self) -> SettingsBody {
        let entities = self.devices.iter().map(|device| {
            let settings = device.settings.as_ref().map(|published| published.settings).unwrap_or_default();
            let answer_mode = settings.answer_mode.or(Some(self.profile.answer_mode));
            (Some(device.client.clone()), ServiceSettings { answer_mode, ..settings })
        });
        SettingsBody(entities.collect())
    }
}
