//! How inputs and whole machines cross to another node of a cluster.
//!
//! Most types go as they are. Those here mean something on one node only, such as a position in its settings, and so go
//! by name. The names of all fields and variants are part of the format of the links.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::alias::AliasOwner;
use super::regroup::Regroup;
use super::session::Session;
use super::user::User;
use super::{Function, Machine, Service, System};
use crate::directory::{Alias, Group, UserProfile};
use crate::identity::Identity;
use crate::sip::{ConnectionId, Flow, Listener, Transport};
use crate::store::record;

thread_local!(static SETTING: RefCell<Option<Setting>> = const { RefCell::new(None) });

/// What this node knows things by.
#[derive(Clone)]
pub struct Setting {
    pub service: Arc<Service>,
    pub listeners: Arc<[Listener]>,
}

impl Setting {
    /// Holds for all that `work` writes or reads.
    pub fn apply<T>(&self, work: impl FnOnce() -> T) -> T {
        let outer = SETTING.replace(Some(self.clone()));
        let outcome = work();
        SETTING.set(outer);
        outcome
    }

    fn ask<T>(question: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        SETTING.with_borrow(|setting| question(setting.as_ref()?))
    }
}

const UNKNOWN: &str = "it names a user, alias or partner that this node does not have";

/// A machine that leaves for another node.
#[derive(Serialize)]
pub enum Leaver<'a> {
    User(&'a User),
    Session(&'a Session),
    Alias(&'a AliasOwner),
    Regroup(&'a Regroup),
}

/// The same, as it arrives.
#[derive(Deserialize)]
pub enum Newcomer {
    User(Box<User>),
    Session(Box<Session>),
    Alias(Box<AliasOwner>),
    Regroup(Box<Regroup>),
}

impl Newcomer {
    pub fn into_machine(self) -> Box<dyn Machine> {
        match self {
            Self::User(machine) => machine,
            Self::Session(machine) => machine,
            Self::Alias(machine) => machine,
            Self::Regroup(machine) => machine,
        }
    }
}

impl std::fmt::Debug for Newcomer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Newcomer")
    }
}

impl Serialize for System {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let name = Setting::ask(|it| Some(it.service.name_system(*self)));
        name.ok_or_else(|| S::Error::custom(UNKNOWN))?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for System {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = record::System::deserialize(deserializer)?;
        Setting::ask(|it| it.service.find_system(&name)).ok_or_else(|| D::Error::custom(UNKNOWN))
    }
}

/// The transport, our address and port, the far end, and the shard and serial of the connection.
type FlowForm = (Transport, IpAddr, u16, SocketAddr, Option<(u8, u32)>);

impl Serialize for Flow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let port = Setting::ask(|it| Some(self.local_port(&it.listeners))).ok_or_else(|| S::Error::custom(UNKNOWN))?;
        let form: FlowForm =
            (self.transport, self.local, port, self.remote, self.connection.map(|id| (id.shard, id.serial)));
        form.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Flow {
    /// What a certificate has proved counts only on the node that saw it.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (transport, local, port, remote, connection) = FlowForm::deserialize(deserializer)?;
        let flow = Setting::ask(|it| Some(Self::at(&it.listeners, transport, (local, port).into(), remote)));
        let connection = connection.map(|(shard, serial)| ConnectionId { shard, serial, certified: None });
        flow.map(|flow| Self { connection, ..flow }).ok_or_else(|| D::Error::custom(UNKNOWN))
    }
}

/// An entry of the directory, which each node has for itself.
pub mod listed {
    use super::*;

    pub trait Listed: Sized {
        fn id(&self) -> &Identity;
        fn find(id: Identity, service: &Service) -> Option<Arc<Self>>;
    }

    impl Listed for UserProfile {
        fn id(&self) -> &Identity {
            &self.id
        }

        fn find(id: Identity, service: &Service) -> Option<Arc<Self>> {
            let is_operator = id == *service.identities.of(Function::Participating);
            service.directory.user(&id).or_else(|| is_operator.then(|| Self::of_operator(id).into()))
        }
    }

    impl Listed for Alias {
        fn id(&self) -> &Identity {
            &self.id
        }

        fn find(id: Identity, service: &Service) -> Option<Arc<Self>> {
            service.directory.alias(&id)
        }
    }

    pub fn serialize<T: Listed, S: Serializer>(entry: &Arc<T>, serializer: S) -> Result<S::Ok, S::Error> {
        entry.id().serialize(serializer)
    }

    pub fn deserialize<'de, T: Listed, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<T>, D::Error> {
        let id = Identity::deserialize(deserializer)?;
        Setting::ask(|it| T::find(id, &it.service)).ok_or_else(|| D::Error::custom(UNKNOWN))
    }
}

/// The document of a group goes by its ID, and that of a regroup in full.
pub mod document {
    use super::*;

    #[derive(Serialize, Deserialize)]
    enum Form {
        Listed(Identity),
        Own(Arc<Group>),
    }

    pub fn serialize<S: Serializer>(group: &Option<Arc<Group>>, serializer: S) -> Result<S::Ok, S::Error> {
        let form = |group: &Arc<Group>| match Setting::ask(|it| it.service.directory.group(&group.id)) {
            Some(_) => Form::Listed(group.id.clone()),
            None => Form::Own(group.clone()),
        };
        group.as_ref().map(form).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Arc<Group>>, D::Error> {
        Ok(Option::deserialize(deserializer)?.and_then(|form| match form {
            Form::Listed(id) => Setting::ask(|it| it.service.directory.group(&id)),
            Form::Own(group) => Some(group),
        }))
    }
}

pub mod method {
    use super::*;
    use crate::sip::{Method, method_name};

    pub fn serialize<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
        method_name(*method).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}
