//! From a SIP request to a typed one (6.3.1), or to the refusal that it has earned.
//!
//! All checks of form happen here, before any actor sees the request, so bad input is never half applied.

mod authorisation;
mod bodies;
mod call;
mod message;
mod publish;
mod register;
mod sender;
mod subscribe;
mod weight;

use std::sync::Arc;

use authorisation::Authoriser;
use bodies::Bodies;
pub use call::{answer, step};
use sender::Sender;
pub use sender::is_known;
pub use weight::{claims_urgency, weigh};

use super::call::{FOCUS_PREFIX, Invite, MAPPED_PREFIX};
use super::request::{Binding, ClientRequest, Registration};
use super::warning::Warning;
use super::{Answer, Function, Request, Service, System, Watch};
use crate::body::alias::AliasDocument;
use crate::body::conference::{self, ConferenceInfo};
use crate::body::presence::Presence;
use crate::identity::Identity;
use crate::mcptt::machine::Document;
use crate::sip::digest::Authenticator;
use crate::sip::{Incoming, Message, Method, Name, Status, Token, Uri, syntax};
use crate::time::Time;

const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, UPDATE, PRACK, INFO, REGISTER, PUBLISH, SUBSCRIBE, NOTIFY, MESSAGE, OPTIONS";
const ALLOW_EVENTS: &str = "presence, poc-settings, conference";
const SUPPORTED: [&str; 3] = ["path", "timer", "100rel"];

#[derive(Debug)]
pub enum Admitted {
    Request(Request),
    Watch(Watch),
    Invite(Invite),
}

/// The error is the answer of a request that needs no actor, which for OPTIONS is a 200. `note` is shown each
/// REGISTER that is kept for a later token.
pub fn admit(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
    note: &mut dyn FnMut(&Registration),
) -> Result<Admitted, Answer> {
    sender::check_rate(service, &incoming.flow, now)?;
    let message = &incoming.message;
    let method = match message.method() {
        // Any other OPTIONS is a probe.
        Some(Method::Options)
            if !message.body().is_empty()
                && function(service, message.request_uri()) == Some(Function::NonControlling) =>
        {
            Method::Options
        }
        _ => check_method(message)?,
    };
    if let Some(tag) =
        message.items(Name::Require).find(|tag| !SUPPORTED.iter().any(|known| known.eq_ignore_ascii_case(tag)))
    {
        return Err(Answer::new(Status::BAD_EXTENSION).header("Unsupported", tag));
    }
    let authoriser = service.access.tokens.as_ref().map(|tokens| Authoriser { service, tokens, incoming, now });
    if method == Method::Register {
        let (identity, is_third_party) = sender::registrant(service, authenticator, incoming, now)?;
        return Ok(Admitted::Request(match authoriser {
            Some(authoriser) => authoriser.register(register::read(incoming, identity, is_third_party)?, note)?,
            None => {
                let user = service.directory.user_by_public_identity(&identity).ok_or(Warning::AuthorisationFailed)?;
                let registration = register::read(incoming, identity, is_third_party)?;
                Request::Client(user.id.clone(), ClientRequest::Register(registration))
            }
        }));
    }
    let (function, session) = session(message.request_uri())
        .filter(|_| matches!(method, Method::Invite | Method::Subscribe))
        .or_else(|| Some((function(service, message.request_uri())?, None)))
        .ok_or_else(|| {
            Answer::because(Status::NOT_FOUND, "the Request-URI is not a service identity of this server")
        })?;
    let (sender, binding) = match (function, authoriser) {
        (Function::Participating, None) => {
            (Sender::Client(sender::client(service, authenticator, incoming, now)?), None)
        }
        (Function::Participating, Some(authoriser)) => {
            let (user, binding) =
                authoriser.client(&sender::public_identities(service, authenticator, incoming, now)?)?;
            (Sender::Client(user), binding)
        }
        _ => (Sender::Partner(sender::partner(service, incoming)?), None),
    };
    let reading = Reading { service, incoming, function, session, sender, binding, bodies: Bodies::of(message)? };
    match method {
        Method::Invite => call::read(reading).map(Admitted::Invite),
        Method::Publish => publish::read(reading).map(Admitted::Request),
        Method::Subscribe => subscribe::read(reading).map(Admitted::Watch),
        Method::Options => message::authorisation(&reading).map(Admitted::Request),
        _ => message::read(reading).map(Admitted::Request),
    }
}

/// The state that a NOTIFY from a partner reports, if any.
pub fn notification(message: &Message) -> Result<Option<Document>, Answer> {
    let bodies = Bodies::of(message)?;
    if bodies.is_empty() {
        return Ok(None);
    }
    if let Some(state) = bodies.find(conference::MEDIA_TYPE) {
        let (state, to) = (ConferenceInfo::parse(state)?, bodies.info()?.and_then(|info| info.request_uri));
        return Ok(Some(Document::Conference {
            to: to.unwrap_or_else(|| state.group.clone()),
            state,
            by: Function::Controlling,
            has_more: false,
        }));
    }
    let document = bodies.required(crate::body::presence::MEDIA_TYPE)?;
    Ok(Some(match AliasDocument::parse(document)? {
        Some(aliases) => Document::Aliases(aliases.into()),
        None => Document::Presence(Presence::parse(document)?.into()),
    }))
}

/// A request whose sender is known.
struct Reading<'a> {
    service: &'a Service,
    incoming: &'a Incoming,
    function: Function,
    /// The session identity of ours that it is addressed to.
    session: Option<Arc<str>>,
    sender: Sender,
    /// What the access token in it opens.
    binding: Option<Box<Binding>>,
    bodies: Bodies<'a>,
}

impl Reading<'_> {
    fn event(&self) -> &str {
        syntax::before_parameters(self.incoming.message.header(Name::Event).unwrap_or("")).0
    }

    fn system(&self) -> System {
        if let Sender::Partner(system) = self.sender { system } else { System::Home }
    }

    /// An affiliation, and a subscription at the owner of a group, is for ever or not at all (9.2.2.2.3, 9.2.2.3.4).
    fn unlimited_expiry(&self) -> Result<u32, Answer> {
        let seconds =
            self.incoming.message.number(Name::Expires).filter(|&seconds| seconds == 0 || seconds == u32::MAX);
        seconds.ok_or_else(|| Answer::new(Status::INTERVAL_TOO_BRIEF).header("Min-Expires", &u32::MAX))
    }

    /// Whom or what the request is about, and the user who asks.
    fn subject_and_caller(&self) -> Result<(Identity, Identity), Answer> {
        let info = self.bodies.readable_info()?.unwrap_or_default();
        match self.sender {
            Sender::Client(ref user) => Ok((info.request_uri.unwrap_or_else(|| user.id.clone()), user.id.clone())),
            Sender::Partner(system) => {
                let missing = || Answer::bad("<mcptt-request-uri> or <mcptt-calling-user-id> is missing");
                let (subject, caller) = info.request_uri.zip(info.calling_user).ok_or_else(missing)?;
                if self.service.system_of(&caller) != system {
                    return Err(Answer::forbidden("a partner speaks for its own users alone"));
                }
                Ok((subject, caller))
            }
        }
    }
}

fn bad_event() -> Answer {
    Answer::new(Status::BAD_EVENT).header("Allow-Events", ALLOW_EVENTS)
}

fn check_method(message: &Message) -> Result<Method, Answer> {
    let allow = |status| Answer::new(status).header("Allow", ALLOW);
    match message.method() {
        Some(method @ (Method::Invite | Method::Register | Method::Publish | Method::Subscribe | Method::Message)) => {
            Ok(method)
        }
        Some(Method::Options) => {
            Err(allow(Status::OK).header("Allow-Events", ALLOW_EVENTS).header("Supported", &*SUPPORTED.join(", ")))
        }
        Some(Method::Notify | Method::Bye | Method::Update | Method::PRack | Method::Info) => {
            Err(Answer::new(Status::DOES_NOT_EXIST))
        }
        Some(_) => Err(allow(Status::METHOD_NOT_ALLOWED)),
        None => Err(allow(Status::NOT_IMPLEMENTED)),
    }
}

fn session(request_uri: &str) -> Option<(Function, Option<Arc<str>>)> {
    let user = Uri::parse(request_uri)?.user;
    let is_after = |prefix| user.strip_prefix(prefix).and_then(Token::parse).is_some();
    let holders = [(MAPPED_PREFIX, Function::Participating), (FOCUS_PREFIX, Function::Controlling)];
    holders.into_iter().find(|(prefix, _)| is_after(*prefix)).map(|(_, function)| (function, Some(user.into())))
}

/// A lab with no DNS may write our address in place of the domain.
fn function(service: &Service, request_uri: &str) -> Option<Function> {
    service.identities.function(&Identity::parse(request_uri).ok()?).or_else(|| {
        let uri = Uri::parse(request_uri)
            .filter(|uri| uri.address().is_some() || uri.host.eq_ignore_ascii_case(&service.domain))?;
        Function::ALL.into_iter().find(|&function| service.identities.of(function).uri().user == uri.user)
    })
}
