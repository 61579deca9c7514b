//! Who is believed: a core by its address, a client by digest, and a partner by its address or through the core.

use std::sync::Arc;

use crate::directory::UserProfile;
use crate::identity::Identity;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Function, Partner, Service, System};
use crate::sip::digest::{Authenticator, Verdict};
use crate::sip::{Incoming, Message, Name, NameAddr};
use crate::time::Time;

type User = Arc<UserProfile>;

pub enum Sender {
    Client(User),
    Partner(System),
}

pub fn identities(message: &Message, name: Name) -> impl Iterator<Item = Identity> {
    message.items(name).filter_map(|item| Identity::parse(NameAddr::parse(item)?.uri).ok())
}

fn user_in(service: &Service, message: &Message, name: Name) -> Option<User> {
    let find = |identity| service.directory.user_by_public_identity(&identity);
    match name {
        Name::From | Name::To => find(Identity::parse(message.address(name)?.uri).ok()?),
        _ => identities(message, name).find_map(find),
    }
}

/// The user that a REGISTER is for, and whether a core sent it.
pub fn registrant(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
) -> Result<(User, bool), Answer> {
    let user = user_in(service, &incoming.message, Name::To);
    if service.is_core(&incoming.flow) {
        return Ok((user.ok_or(Warning::AuthorisationFailed)?, true));
    }
    Ok((prove(authenticator, incoming, user, now)?, false))
}

pub fn client(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
) -> Result<User, Answer> {
    let message = &incoming.message;
    if service.is_core(&incoming.flow) && message.header(Name::PAssertedIdentity).is_some() {
        return Ok(user_in(service, message, Name::PAssertedIdentity).ok_or(Warning::UserUnknown)?);
    }
    let claimed = user_in(service, message, Name::PPreferredIdentity).or_else(|| user_in(service, message, Name::From));
    prove(authenticator, incoming, claimed, now)
}

/// An unknown user is challenged and refused like a known one, so that the directory cannot be probed.
fn prove(authenticator: &Authenticator, incoming: &Incoming, user: Option<User>, now: Time) -> Result<User, Answer> {
    let source = incoming.flow.remote.ip();
    let secret = user.as_ref().and_then(|user| user.secret.as_ref());
    match (authenticator.verify(&incoming.message, secret, source, now), user) {
        (Verdict::Proven, Some(user)) => Ok(user),
        (Verdict::Proven | Verdict::Wrong, _) => Err(Warning::AuthorisationFailed.into()),
        (verdict, _) => Err(authenticator.challenge(source, now, verdict == Verdict::Stale).into()),
    }
}

/// The function of `system` that a request says it is from.
pub fn function(service: &Service, system: System, message: &Message) -> Option<Function> {
    identities(message, Name::PAssertedIdentity).find_map(|id| service.partner(system)?.identities.function(&id))
}

pub fn partner(service: &Service, incoming: &Incoming) -> Result<System, Answer> {
    let (message, source) = (&incoming.message, incoming.flow.remote);
    let is_core = service.is_core(&incoming.flow);
    let names =
        |partner: &Partner, name| identities(message, name).any(|id| partner.identities.function(&id).is_some());
    let asserts_own =
        |partner: &Partner| identities(message, Name::PAssertedIdentity).any(|id| id.is_in(&partner.domain));
    let find = |test: &dyn Fn(&Partner) -> bool| service.partners.iter().position(test);
    find(&|partner| (is_core || partner.is_at(source.ip(), None)) && names(partner, Name::PAssertedIdentity))
        // A core that shares a partner's address also relays clients, so there the asserted user must be the partner's.
        .or_else(|| {
            find(&|partner| partner.is_at(source.ip(), Some(source.port())) && (!is_core || asserts_own(partner)))
        })
        .or_else(|| find(&|partner| !is_core && partner.is_at(source.ip(), None) && names(partner, Name::From)))
        .or_else(|| find(&|partner| !is_core && partner.is_at(source.ip(), None)))
        .map(System::Partner)
        .ok_or_else(|| Answer::forbidden("this service identity takes requests from partner systems only"))
}
