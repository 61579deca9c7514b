//! The procedures of TS 24.379, as state machines with no socket or clock in them.
//!
//! [`intake`] turns SIP into typed requests, and [`render`] turns them back for a partner. In between, a [`Machine`]
//! cannot tell whether the function that it talks to is in this process.

mod alias;
mod answer;
pub mod call;
mod census;
pub mod history;
pub mod intake;
mod lasting;
mod loss;
mod machine;
pub mod operator;
mod prober;
mod regroup;
pub mod render;
mod request;
mod service;
mod session;
pub mod token;
pub mod transit;
mod user;
mod warning;

pub use answer::Answer;
pub use census::{Census, Tallied};
pub use lasting::Stored;
pub use loss::Loss;
pub use machine::{
    ActorKey, Asker, Context, Cookie, Effect, Input, Link, Machine, Move, Note, Peer, Responder, Signal,
};
pub use regroup::Notice;
pub use request::{Registration, Request, Watch};
pub use service::{
    Access, AdHocPolicy, CallPolicy, Function, Identities, MutualAid, Partner, Policy, PrivatePolicy, Service, Source,
    System,
};

/// A machine with no state, for an actor that can have no other.
pub fn blank(key: &ActorKey) -> Box<dyn Machine> {
    Box::new(regroup::Regroup::new(key.id().clone()))
}

/// The machine that `key` starts as. Only a user of the directory has one.
pub fn machine(key: &ActorKey, service: &Service) -> Result<Box<dyn Machine>, Answer> {
    Ok(match key {
        ActorKey::User(id) => {
            Box::new(user::User::new(service.directory.user(id).ok_or(warning::Warning::UserUnknown)?))
        }
        ActorKey::Session(id) => match service.directory.alias(id) {
            Some(alias) => Box::new(alias::AliasOwner::new(alias)),
            None => Box::new(session::Session::new(id.clone(), service)),
        },
        ActorKey::Partner(id) => {
            let mut partners = service.partners.iter().filter(|partner| !partner.is_retired);
            let partner = partners.find(|partner| partner.identities.of(Function::Controlling) == id);
            let prober = partner.and_then(|partner| Some(prober::Prober::new(partner, partner.probe_interval?)));
            Box::new(prober.ok_or(warning::Warning::NoControllingFunction)?)
        }
        ActorKey::Regroup(id) => Box::new(regroup::Regroup::new(id.clone())),
    })
}
