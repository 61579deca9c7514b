//! Requests as procedures see them: read, checked, and the same whether or not they came as SIP.

use std::sync::Arc;

use super::call::Payload;
use super::{ActorKey, Answer, Function, System};
use crate::body::alias::AliasDocument;
use crate::body::presence::Presence;
use crate::body::regroup::RegroupBody;
use crate::body::settings::ServiceSettings;
use crate::directory::{Rights, UserProfile};
use crate::identity::{ClientId, Identity};
use crate::sip::{Body, Flow, Target};

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum Request {
    /// From a client, to the actor of its own user.
    Client(Identity, ClientRequest),
    /// From a client, to the originating participating function.
    Originate(#[serde(with = "super::transit::listed")] Arc<UserProfile>, Regrouping),
    /// From a function of a system, to the terminating participating function of a user.
    Terminating {
        from: System,
        by: Identity,
        user: Identity,
        request: UserRequest,
    },
    /// From a participating function, to the owner of a group.
    Membership(Membership),
    /// From a participating function, to the owner of a functional alias.
    Activation(Activating),
    /// A MESSAGE or OPTIONS, to the owner of a group or the controlling function of a private call.
    Session {
        from: System,
        to: Function,
        subject: Identity,
        purpose: Purpose,
        #[serde(with = "crate::sharing")]
        payload: Arc<Payload>,
    },
    Regroup {
        from: System,
        to: Function,
        regrouping: Regrouping,
    },
}

impl Request {
    pub fn actor(&self) -> ActorKey {
        match self {
            Self::Client(user, _) | Self::Terminating { user, .. } => ActorKey::User(user.clone()),
            Self::Membership(Membership { group: subject, .. })
            | Self::Activation(Activating { alias: subject, .. })
            | Self::Session { subject, .. } => ActorKey::Session(subject.clone()),
            Self::Originate(_, regrouping) | Self::Regroup { regrouping, .. } => {
                ActorKey::Regroup(regrouping.body.id.clone())
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Purpose {
    /// A user's emergency alert, or a cancellation (12.1.3).
    Alert,
    /// Of an emergency, a peril or an alert, between a temporary group and its constituents.
    News,
    /// Whether a user may call a temporary group through this constituent (6.3.3.1.13.7).
    Authorisation,
    /// That a private call be forwarded, or how that went (11.1.9.4).
    Forwarding,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum ClientRequest {
    Register(Registration),
    Settings(SettingsPublication),
    Alert(Arc<Payload>, Flow),
    Forwarding(Arc<Payload>, Flow),
    Aliases(Publication, AliasDocument),
    /// About the sender itself or another user.
    About {
        user: Identity,
        flow: Flow,
        request: UserRequest,
    },
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub enum UserRequest {
    /// 9.2.2.2.3.
    Affiliate { publication: Publication, presence: Option<Presence> },
    /// The affiliation command of negotiated mode (9.2.2.2.8).
    Recommend(Body),
    /// News of an emergency, a peril or an alert, from the owner of a group (6.3.3.1.11, 6.3.3.1.20).
    Tell(#[serde(with = "crate::sharing")] Arc<Payload>),
    /// 11.1.9.3.2.
    Forwarding(Arc<Payload>),
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Registration {
    pub public_identity: Identity,
    pub is_third_party: bool,
    /// Whether it may add a device. In token mode that takes a token.
    pub authorises: bool,
    /// None at all asks only what is registered.
    pub bindings: Vec<Binding>,
    pub removes_all: bool,
    /// The hash of the Call-ID, and the CSeq.
    pub order: (u64, u32),
    /// Path lines for the response to repeat (RFC 3327).
    pub path: Vec<Box<str>>,
}

impl Registration {
    /// Ends every binding of a public identity.
    pub fn removal(public_identity: Identity) -> Self {
        let (bindings, order, path) = Default::default();
        Self { public_identity, is_third_party: true, authorises: false, bindings, removes_all: true, order, path }
    }

    /// The Expires of its 200.
    pub fn granted(&self) -> Option<u32> {
        self.bindings.first().map(|binding| binding.seconds).or(self.removes_all.then_some(0))
    }
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Binding {
    /// The Contact URI, which in a third-party REGISTER is the core's.
    pub contact: Box<str>,
    /// The instance ID of the handset, or else its own Contact URI. A core need not tell either.
    pub handset: Option<Box<str>>,
    pub client: Option<ClientId>,
    /// The hash of the handset's own Call-ID, which changes when it restarts (RFC 3261 10.2).
    pub boot: Option<u64>,
    pub target: Target,
    pub seconds: u32,
}

impl Binding {
    /// Names in a 200 a Contact that is registered, though no token has made a device of it.
    pub fn list_in(&self, answer: Answer) -> Answer {
        match self.seconds {
            0 => answer,
            seconds => answer.header("Contact", &*format!("<{}>;expires={seconds}", self.contact)),
        }
    }
}

/// What RFC 3903 adds to a body.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Publication {
    pub seconds: u32,
    pub if_match: Option<Box<str>>,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct SettingsPublication {
    pub publication: Publication,
    pub client: Option<ClientId>,
    /// A refresh or a removal has none.
    pub settings: Option<ServiceSettings>,
    /// Whether it asks for service authorisation too (7.3.3).
    pub authorises: bool,
    /// In token mode, the way to the client that its token opens, and for how long.
    pub binding: Option<Box<Binding>>,
    pub flow: Flow,
}

/// The clients at which a user is affiliated to a group (9.2.2.2.6).
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Membership {
    pub group: Identity,
    pub user: Identity,
    pub publication: Publication,
    /// None if the body was about some other group or user, or was left out of a refresh.
    pub clients: Option<Vec<ClientId>>,
    pub publish_id: Option<Arc<str>>,
}

/// A user takes a functional alias on, or with no `seconds` gives it up (9A.2.2.2.6).
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Activating {
    pub alias: Identity,
    pub user: Identity,
    pub seconds: u32,
    pub takes_over: bool,
    pub rights: Option<Rights>,
    pub publish_id: Option<Arc<str>>,
}

/// The creation or removal of a regroup, on any hop of its way.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Regrouping {
    pub body: RegroupBody,
    pub carried: Arc<Carried>,
    /// The P-Asserted-Identity of this hop.
    pub asserted: Identity,
}

/// What every hop of a regroup copies from the one before.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Carried {
    /// Whole Accept-Contact and Reject-Contact lines.
    pub preferences: Vec<u8>,
    pub info: Option<Body>,
}

/// A request for a subscription.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Watch {
    pub from: System,
    /// The function that subscribes.
    pub by: Function,
    pub to: Function,
    pub watcher: Identity,
    pub subject: Identity,
    pub topic: Topic,
    /// It asks for the present state only.
    pub is_fetch: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Topic {
    /// A user's affiliations, at every client or at one (9.2.2.2.4).
    Affiliations(Option<ClientId>),
    /// A user's service settings (7.3.6).
    Settings,
    /// The watcher's own affiliation to a group (9.2.2.3.4).
    Membership,
    /// A group's dynamic data (9.2.2.3.9).
    GroupData { members: bool },
    /// Who is in the call of this session identity, or in the group's present call (10.1.3).
    Conference(Option<Arc<str>>),
    /// A user's functional aliases (9A.2.2.2.4).
    Aliases,
    /// The watcher's own hold on an alias (9A.2.2.3.4).
    Activation,
    /// All who hold an alias (9A.2.2.3.7).
    Holders,
}

impl Watch {
    /// A standing subscription of our participating function.
    pub fn new(to: Function, watcher: &Identity, subject: &Identity, topic: Topic) -> Self {
        let (watcher, subject) = (watcher.clone(), subject.clone());
        Self { from: System::Home, by: Function::Participating, to, watcher, subject, topic, is_fetch: false }
    }

    pub fn session(&self) -> Option<Arc<str>> {
        if let Topic::Conference(session) = &self.topic { session.clone() } else { None }
    }

    pub fn actor(&self) -> ActorKey {
        match self.to {
            Function::Participating => ActorKey::User(self.watcher.clone()),
            Function::Terminating => ActorKey::User(self.subject.clone()),
            Function::Controlling | Function::NonControlling => ActorKey::Session(self.subject.clone()),
        }
    }
}
