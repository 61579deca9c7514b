//! Who is believed: a core by its address or certificate, a client by digest, and a partner by its address or
//! certificate, or through the core.

use std::sync::Arc;

use crate::directory::UserProfile;
use crate::identity::Identity;
use crate::lapsing::origin;
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Function, Partner, Service, System};
use crate::sip::digest::{Authenticator, Claim, Verdict};
use crate::sip::{Flow, Incoming, Message, Method, Name, NameAddr};
use crate::time::Time;

/// RFC 3325 9.1 allows two.
const MAX_ASSERTED: usize = 8;

type User = Arc<UserProfile>;

pub enum Sender {
    Client(User),
    Partner(System),
}

pub fn identities(message: &Message, name: Name) -> impl Iterator<Item = Identity> {
    message.items(name).filter_map(|item| Identity::parse(NameAddr::parse(item)?.uri).ok())
}

fn identity(message: &Message, name: Name) -> Option<Identity> {
    Identity::parse(message.address(name)?.uri).ok()
}

fn user_in(service: &Service, message: &Message, name: Name) -> Option<User> {
    identities(message, name).find_map(|identity| service.directory.user_by_public_identity(&identity))
}

fn is_core_or_partner(service: &Service, flow: &Flow) -> bool {
    service.is_core(flow) || service.partners.iter().any(|partner| partner.is_on(flow, None))
}

/// Whether the sender is a core, a partner, or a client within its rate whose password is right. No body is read.
pub fn is_known(service: &Service, authenticator: &Authenticator, incoming: &Incoming, now: Time) -> bool {
    let Incoming { message, flow, .. } = incoming;
    let is_proven = || match message.method() {
        Some(Method::Register) => registrant(service, authenticator, incoming, now).is_ok(),
        _ => client(service, authenticator, incoming, now).is_ok(),
    };
    is_core_or_partner(service, flow)
        || message.header(Name::Authorization).is_some() && check_rate(service, flow, now).is_ok() && is_proven()
}

/// Holds a sender that is neither a core nor a partner to its rate of new requests.
pub fn check_rate(service: &Service, flow: &Flow, now: Time) -> Result<(), Answer> {
    if is_core_or_partner(service, flow) {
        return Ok(());
    }
    // The source of a datagram can be forged, so datagrams do not use up what the connections of an address may send.
    let taken = service.access.strangers.take((origin(flow.remote.ip()), flow.transport.is_reliable()), now);
    let spread = (now.as_micros() % 5) as u32;
    taken.map_err(|seconds| Answer::congested("too many requests from this address", seconds + spread))
}

/// The public identity that a REGISTER is for, and whether a core sent it.
pub fn registrant(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
) -> Result<(Identity, bool), Answer> {
    let claimed = identity(&incoming.message, Name::To);
    if service.is_core(&incoming.flow) {
        return Ok((claimed.ok_or(Warning::AuthorisationFailed)?, true));
    }
    Ok((prove(service, authenticator, incoming, claimed, now)?.public_identity.clone(), false))
}

fn is_asserted(service: &Service, incoming: &Incoming) -> bool {
    service.is_core(&incoming.flow) && incoming.message.header(Name::PAssertedIdentity).is_some()
}

/// The user that the directory gives the sender's public identity to.
pub fn client(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
) -> Result<User, Answer> {
    let message = &incoming.message;
    if is_asserted(service, incoming) {
        return Ok(user_in(service, message, Name::PAssertedIdentity).ok_or(Warning::UserUnknown)?);
    }
    let preferred = user_in(service, message, Name::PPreferredIdentity).map(|user| user.public_identity.clone());
    prove(service, authenticator, incoming, preferred.or_else(|| identity(message, Name::From)), now)
}

/// The sender's public identities, whether or not the directory has them.
pub fn public_identities(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    now: Time,
) -> Result<Vec<Identity>, Answer> {
    Ok(match is_asserted(service, incoming) {
        true => identities(&incoming.message, Name::PAssertedIdentity).take(MAX_ASSERTED).collect(),
        false => vec![client(service, authenticator, incoming, now)?.public_identity.clone()],
    })
}

/// An unknown user is challenged and refused like one who has a password.
fn prove(
    service: &Service,
    authenticator: &Authenticator,
    incoming: &Incoming,
    claimed: Option<Identity>,
    now: Time,
) -> Result<User, Answer> {
    let source = incoming.flow.remote.ip();
    let user = claimed.as_ref().and_then(|identity| service.directory.user_by_public_identity(identity));
    let secret = user.as_ref().filter(|user| source.is_loopback() || !user.has_sample_password());
    let claim = Claim {
        account: &claimed.map_or_else(Arc::default, |identity| identity.text().clone()),
        secret: secret.and_then(|user| user.secret.as_ref()),
        source,
        algorithms: &service.access.algorithms,
    };
    match authenticator.verify(&incoming.message, &claim, now) {
        Verdict::Proven => Ok(user.ok_or(Warning::AuthorisationFailed)?),
        Verdict::Wrong => Err(Warning::AuthorisationFailed.into()),
        Verdict::Braked(seconds) => Err(Answer::congested("too many wrong passwords", seconds)),
        verdict => Err(authenticator.challenge(&claim, now, verdict == Verdict::Stale).into()),
    }
}

/// The function of `system` that a request says it is from.
pub fn function(service: &Service, system: System, message: &Message) -> Option<Function> {
    identities(message, Name::PAssertedIdentity).find_map(|id| service.partner(system)?.identities.function(&id))
}

pub fn partner(service: &Service, incoming: &Incoming) -> Result<System, Answer> {
    let (message, flow) = (&incoming.message, &incoming.flow);
    let is_core = service.is_core(flow);
    let names =
        |partner: &Partner, name| identities(message, name).any(|id| partner.identities.function(&id).is_some());
    let asserts_own =
        |partner: &Partner| identities(message, Name::PAssertedIdentity).any(|id| id.is_in(&partner.domain));
    let find = |test: &dyn Fn(&Partner) -> bool| {
        service.partners.iter().position(|partner| !partner.is_retired && test(partner))
    };
    find(&|partner| (is_core || partner.is_on(flow, None)) && names(partner, Name::PAssertedIdentity))
        // A core that shares a partner's address also relays clients, so there the asserted user must be the partner's.
        .or_else(|| {
            find(&|partner| partner.is_on(flow, Some(flow.remote.port())) && (!is_core || asserts_own(partner)))
        })
        .or_else(|| find(&|partner| !is_core && partner.is_on(flow, None) && names(partner, Name::From)))
        .or_else(|| find(&|partner| !is_core && partner.is_on(flow, None)))
        .map(System::Partner)
        .ok_or_else(|| Answer::forbidden("this service identity takes requests from partner systems only"))
}
