//! PUBLISH: service settings (7.3.3 to 7.3.5), affiliations (9.2.2.2.3, 9.2.2.3.3) and functional aliases (9A.2.2).

use super::{Reading, Sender, bad_event, call};
use crate::body::alias::AliasDocument;
use crate::body::presence::{self, Presence};
use crate::body::settings::{self, SettingsBody};
use crate::directory::UserProfile;
use crate::mcptt::request::{
    Activating, Binding, ClientRequest, Membership, Publication, SettingsPublication, UserRequest,
};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Function, Request};
use crate::sip::{Message, Name, Status, syntax};

/// RFC 4354 5.14.
const DEFAULT_SETTINGS_SECONDS: u32 = 3600;

pub fn read(reading: Reading<'_>) -> Result<Request, Answer> {
    match (reading.event(), &reading.sender) {
        ("poc-settings", Sender::Client(user)) => service_settings(&reading, user),
        ("presence", _) if reading.function != Function::NonControlling => affiliation(&reading),
        _ => Err(bad_event()),
    }
}

impl Reading<'_> {
    fn publication(&self, seconds: u32) -> Publication {
        Publication {
            seconds,
            if_match: self.incoming.message.header(Name::SipIfMatch).map(|tag| syntax::unquote(tag).into()),
        }
    }

    /// The published document. A refresh or a removal may go without (RFC 3903 4.1).
    fn document(&self, media_type: &str, publication: &Publication) -> Result<Option<&[u8]>, Answer> {
        let is_optional = publication.if_match.is_some() || publication.seconds == 0;
        match self.bodies.required(media_type) {
            Err(refusal) if is_optional && refusal.status == Status::BAD_REQUEST => Ok(None),
            found => found.map(|document| Some(&document[..])),
        }
    }
}

pub fn settings_seconds(message: &Message) -> u32 {
    message.number(Name::Expires).unwrap_or(DEFAULT_SETTINGS_SECONDS)
}

fn service_settings(reading: &Reading<'_>, user: &UserProfile) -> Result<Request, Answer> {
    let publication = reading.publication(settings_seconds(&reading.incoming.message));
    let info = reading.bodies.readable_info()?.unwrap_or_default();
    if info.request_uri.is_some_and(|named| named != user.id) {
        return Err(if info.has_access_token { Warning::AuthorisationFailed } else { Warning::UserUnknown }.into());
    }
    let body = reading.document(settings::MEDIA_TYPE, &publication)?.map(SettingsBody::parse).transpose()?;
    let entity = body.map(|SettingsBody(entities)| {
        entities.iter().find(|(client, _)| *client == info.client).or(entities.first()).cloned().unwrap_or_default()
    });
    let (named, settings) = entity.map_or((None, None), |(client, settings)| (client, Some(settings)));
    let (client, flow) = (info.client.or(named), reading.incoming.flow);
    let binding = reading.binding.clone().map(|binding| Box::new(Binding { client: client.clone(), ..*binding }));
    let authorises = if reading.service.access.tokens.is_some() { binding.is_some() } else { info.has_access_token };
    Ok(Request::Client(
        user.id.clone(),
        ClientRequest::Settings(SettingsPublication { publication, client, settings, authorises, binding, flow }),
    ))
}

fn affiliation(reading: &Reading<'_>) -> Result<Request, Answer> {
    let publication = reading.publication(reading.unlimited_expiry()?);
    if matches!(reading.sender, Sender::Partner(_)) && reading.bodies.is_empty() && publication.if_match.is_some() {
        // Nothing names the owner of the tag. This answer makes the partner publish in full.
        return Err(Answer::new(Status::CONDITIONAL_REQUEST_FAILED));
    }
    let (subject, caller) = reading.subject_and_caller()?;
    let document = reading.document(presence::MEDIA_TYPE, &publication)?;
    let aliases = document.map(AliasDocument::parse).transpose()?.flatten();
    if reading.function == Function::Controlling
        && (aliases.is_some() || reading.service.directory.alias(&subject).is_some())
    {
        let is_about_caller = aliases
            .as_ref()
            .is_some_and(|aliases| aliases.entity == subject && aliases.holders().any(|user| user == caller));
        if publication.seconds != 0 && !is_about_caller {
            return Err(Answer::bad("the document must name the functional alias and the calling user"));
        }
        let (takes_over, publish_id) =
            aliases.map_or((false, None), |aliases| (aliases.takes_over, aliases.publish_id));
        let (seconds, rights) = (publication.seconds, call::rights(&reading.incoming.message));
        return Ok(Request::Activation(Activating {
            alias: subject,
            user: caller,
            seconds,
            takes_over,
            rights,
            publish_id,
        }));
    } else if let Some(aliases) = aliases {
        // 9A.2.2.2.3 step 4.
        let is_own = subject == caller && matches!(reading.sender, Sender::Client(_));
        let request = is_own.then(|| Request::Client(caller, ClientRequest::Aliases(publication, aliases)));
        return request.ok_or_else(|| Answer::forbidden("a user changes its own functional aliases alone"));
    }
    let presence = document.map(Presence::parse).transpose()?;
    if reading.function == Function::Controlling {
        let clients = match &presence {
            Some(presence) if presence.entity != subject => None,
            Some(presence) => presence.clients_of(&caller).map(|clients| clients.cloned().collect()),
            None => (publication.seconds == 0).then(Vec::new),
        };
        let publish_id = presence.and_then(|presence| presence.publish_id);
        return Ok(Request::Membership(Membership { group: subject, user: caller, publication, clients, publish_id }));
    }
    if presence.as_ref().is_some_and(|presence| presence.tuples.is_empty() && publication.seconds != 0) {
        return Err(Answer::bad("a <tuple> that names the client is missing"));
    }
    Ok(reading.about_user(subject, caller, UserRequest::Affiliate { publication, presence }))
}
