//! REGISTER, from a client itself (RFC 3261 10.3) or about one from a core (7.3.2, TS 24.229 5.4.1.7).

use super::Bodies;
use crate::identity::{ClientId, Identity};
use crate::mcptt::Answer;
use crate::mcptt::request::{Binding, Registration};
use crate::sip::{Hop, Incoming, Message, Method, Name, NameAddr, Target, Uri, loose_route, route_lines, syntax};

const DEFAULT_SECONDS: u32 = 3600;
/// What an IMS client asks for (TS 24.229 5.1.1.2.1). A core is granted any time, since it would not refresh sooner.
const MAX_SECONDS: u32 = 600_000;
const MAX_CONTACTS: usize = 16;
/// The bound on each of a binding's Contact and Path, which are kept for as long as it lasts.
const MAX_KEPT: usize = 2048;

pub fn read(incoming: &Incoming, public_identity: Identity, is_third_party: bool) -> Result<Registration, Answer> {
    let message = &incoming.message;
    let bodies = Bodies::of(message)?;
    let contacts: Vec<_> = message.items(Name::Contact).collect();
    let path: Vec<Box<str>> = message.items(Name::Path).map(Into::into).collect();
    let removes_all = contacts.contains(&"*");
    if removes_all && (contacts.len() > 1 || message.number(Name::Expires) != Some(0)) {
        return Err(Answer::bad("Contact: * must stand alone, with Expires: 0"));
    } else if contacts.len() > MAX_CONTACTS || contacts.iter().any(|contact| contact.len() > MAX_KEPT) {
        return Err(Answer::bad("too many Contacts, or one that is too long"));
    } else if path.iter().map(|hop| hop.len()).sum::<usize>() > MAX_KEPT {
        return Err(Answer::bad("the Path is too long"));
    }
    let mut client = client_of(&bodies)?;
    let mut bindings = Vec::new();
    for contact in contacts.into_iter().filter(|_| !removes_all) {
        let contact = NameAddr::parse(contact).and_then(|contact| Some((contact, contact.parsed_uri()?)));
        let (contact, uri) = contact.ok_or_else(|| Answer::bad("malformed Contact"))?;
        let binding = match is_third_party {
            true => through_core(incoming, &public_identity, &contact, &uri, &bodies)?,
            false => direct(incoming, &public_identity, &contact, &uri, &path)?,
        };
        bindings.push(Binding { client: binding.client.or(client.take()), ..binding });
    }
    let order = (call(message), message.sequence());
    let path = if message.has_item(Name::Supported, "path") { path } else { Vec::new() };
    Ok(Registration { public_identity, is_third_party, authorises: true, bindings, removes_all, order, path })
}

/// A core passes the token on in its copy of the client's REGISTER (7.3.2).
pub fn access_token(message: &Message, is_third_party: bool) -> Result<Option<String>, Answer> {
    let bodies = Bodies::of(message)?;
    match original(&bodies).filter(|_| is_third_party) {
        Some(original) => Bodies::of(&original).map_or(Ok(None), |bodies| bodies.access_token()),
        None => bodies.access_token(),
    }
}

/// The core vouches for the user, so a copy of the client's REGISTER that cannot be read only tells us less.
fn original(bodies: &Bodies<'_>) -> Option<Message> {
    let mut copies = bodies.all("message/sip").filter_map(|copy| Message::parse(copy.clone()).ok());
    copies.find(|copy| copy.status().is_none() && copy.method() == Some(Method::Register))
}

fn direct(
    incoming: &Incoming,
    identity: &Identity,
    contact: &NameAddr<'_>,
    uri: &Uri<'_>,
    path: &[Box<str>],
) -> Result<Binding, Answer> {
    let message = &incoming.message;
    let next = match path.first() {
        Some(proxy) => {
            NameAddr::parse(proxy).and_then(|proxy| proxy.parsed_uri()).ok_or_else(|| Answer::bad("malformed Path"))?
        }
        None => *uri,
    };
    let target = Target {
        request_uri: contact.uri.into(),
        to: identity.as_str().into(),
        routes: route_lines(path.iter().map(|hop| &**hop)),
        hop: Hop::back_to(&next, message, incoming.flow),
    };
    let seconds = lifetime(message, contact).min(MAX_SECONDS);
    Ok(Binding {
        contact: contact.uri.into(),
        handset: Some(handset(contact)),
        client: None,
        boot: Some(call(message)),
        target,
        seconds,
    })
}

fn through_core(
    incoming: &Incoming,
    identity: &Identity,
    contact: &NameAddr<'_>,
    uri: &Uri<'_>,
    bodies: &Bodies<'_>,
) -> Result<Binding, Answer> {
    let identity = identity.as_str();
    let target = Target {
        request_uri: identity.into(),
        to: identity.into(),
        routes: loose_route(contact.uri, uri),
        hop: Hop::named_by_peer(uri, incoming.flow),
    };
    let mut binding = Binding {
        contact: contact.uri.into(),
        handset: contact.parameter("+sip.instance").map(|_| handset(contact)),
        client: None,
        boot: None,
        target,
        seconds: lifetime(&incoming.message, contact),
    };
    if let Some(original) = original(bodies) {
        binding.boot = Some(call(&original));
        if let Ok(bodies) = Bodies::of(&original) {
            binding.client = client_of(&bodies)?;
        }
        if let Some(own) = original.address(Name::Contact) {
            binding.handset = Some(handset(&own)).filter(|handset| handset.len() <= MAX_KEPT);
            if lifetime(&original, &own) == 0 {
                binding.seconds = 0;
            }
        }
    }
    Ok(binding)
}

/// FNV-1a, since the hash is stored and must be the same in every release.
fn call(message: &Message) -> u64 {
    message
        .call_id()
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

fn client_of(bodies: &Bodies<'_>) -> Result<Option<ClientId>, Answer> {
    Ok(bodies.readable_info()?.and_then(|info| info.client))
}

fn handset(contact: &NameAddr<'_>) -> Box<str> {
    contact.parameter("+sip.instance").map_or(contact.uri.into(), |instance| syntax::unquote(instance).into())
}

fn lifetime(message: &Message, contact: &NameAddr<'_>) -> u32 {
    contact.parameter("expires").and_then(syntax::number).or(message.number(Name::Expires)).unwrap_or(DEFAULT_SECONDS)
}
