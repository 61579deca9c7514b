//! Service authorisation in token mode (7.3.2, 7.3.3): SIP proves a public identity, and a token says whose it is.

use std::sync::Arc;

use super::{Bodies, register};
use crate::directory::UserProfile;
use crate::identity::Identity;
use crate::mcptt::request::{Binding, ClientRequest, Registration};
use crate::mcptt::token::{Rejection, Tokens};
use crate::mcptt::warning::Warning;
use crate::mcptt::{Answer, Request, Service};
use crate::sip::{Hop, Incoming, Method, Name, Target, syntax};
use crate::time::Time;

type User = Arc<UserProfile>;

pub struct Authoriser<'a> {
    pub service: &'a Service,
    pub tokens: &'a Tokens,
    pub incoming: &'a Incoming,
    pub now: Time,
}

impl Authoriser<'_> {
    /// With no token, a REGISTER refreshes or removes a binding but makes none.
    pub fn register(&self, registration: Registration, note: &mut dyn FnMut(&Registration)) -> Result<Request, Answer> {
        let identity = std::slice::from_ref(&registration.public_identity);
        // To leave needs no token, so one that has expired must not stand in the way.
        let token = match registration.bindings.iter().any(|binding| binding.seconds > 0) {
            true => register::access_token(&self.incoming.message, registration.is_third_party)?,
            false => None,
        };
        let holder = token.map(|token| self.holder(&token, identity)).transpose()?;
        self.tokens.bindings.note(&registration, self.now);
        note(&registration);
        let registration = Registration { authorises: holder.is_some(), ..registration };
        if let Some(user) = holder.or_else(|| self.bound(&registration.public_identity)) {
            self.tokens.bindings.expect(&user.id, &registration.public_identity);
            return Ok(Request::Client(user.id.clone(), ClientRequest::Register(registration)));
        }
        let mut answer = registration.bindings.iter().fold(Answer::ok(), |answer, binding| binding.list_in(answer));
        answer.details.expires = registration.granted();
        Err(registration.path.iter().fold(answer, |answer, hop| answer.header("Path", &**hop)))
    }

    /// The user behind any other request from one of `identities`, and the binding that its token opens, if it has one.
    pub fn client(&self, identities: &[Identity]) -> Result<(User, Option<Box<Binding>>), Answer> {
        let (message, flow) = (&self.incoming.message, self.incoming.flow);
        let may_authorise = message.method() == Some(Method::Publish)
            && message.header(Name::Event).is_some_and(|event| syntax::before_parameters(event).0 == "poc-settings")
            && message.number(Name::Expires) != Some(0);
        let bodies = may_authorise.then(|| Bodies::of(message)).transpose()?;
        let token = bodies.as_ref().map(Bodies::access_token).transpose()?.flatten();
        let (Some(bodies), Some(token), Some(first)) = (bodies, token, identities.first()) else {
            return Ok((
                identities.iter().find_map(|identity| self.bound(identity)).ok_or(Warning::UserUnknown)?,
                None,
            ));
        };
        let (user, client) = (self.holder(&token, identities)?, bodies.info()?.and_then(|info| info.client));
        let registered =
            |identity| Some((identity, self.tokens.bindings.way_to(identity, client.as_ref(), &flow, self.now)?));
        let (identity, binding) = identities.iter().find_map(registered).unwrap_or_else(|| {
            let (to, hop) = (first.as_str(), Hop::along(flow));
            let target = Target { request_uri: to.into(), to: to.into(), routes: "".into(), hop };
            let seconds = super::publish::settings_seconds(message);
            (first, Binding { contact: "".into(), handset: None, client: client.clone(), boot: None, target, seconds })
        });
        self.tokens.bindings.expect(&user.id, identity);
        Ok((user, Some(binding.into())))
    }

    fn bound(&self, identity: &Identity) -> Option<User> {
        self.service.directory.user(&self.tokens.bindings.holder(identity)?)
    }

    /// A public identity that the directory gives to a user is that user's alone. Any other is a shared handset's.
    fn holder(&self, token: &str, identities: &[Identity]) -> Result<User, Answer> {
        let directory = &self.service.directory;
        let user = self.tokens.holder(token, self.now).and_then(|id| {
            let mut owners = identities.iter().filter_map(|identity| directory.user_by_public_identity(identity));
            if owners.any(|owner| owner.id != id) {
                return Err(Rejection::Invalid("the public identity is another user's"));
            }
            directory.user(&id).ok_or(Rejection::Invalid("the MCPTT ID of the token is not in the directory"))
        });
        user.map_err(|rejection| match rejection {
            Rejection::NoKeys => Answer::congested("the keys of the identity server are not known yet", 5),
            Rejection::Invalid(cause) => {
                tracing::debug!(from = %self.incoming.flow.remote, cause, "an access token is refused");
                Warning::AuthorisationFailed.into()
            }
        })
    }
}
