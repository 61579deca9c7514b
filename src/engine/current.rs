//! The service that holds now. A reload replaces it whole, and each shard reads its own copy with no lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError, RwLock};

use super::Shard;
use crate::directory::Changes;
use crate::mcptt::{ActorKey, Function, Service};

pub struct Current {
    service: RwLock<Arc<Service>>,
    edition: AtomicU64,
}

impl Current {
    pub fn new(service: Service) -> Self {
        Self { service: RwLock::new(service.into()), edition: AtomicU64::new(0) }
    }

    pub fn get(&self) -> Arc<Service> {
        self.service.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns the actors that must reconsider, once every shard has caught up.
    pub fn replace(&self, new: Service, mut changes: Changes) -> Vec<ActorKey> {
        let old = self.get();
        let has_lost_partner =
            old.partners.iter().zip(&new.partners).any(|(old, new)| new.is_retired && !old.is_retired);
        if has_lost_partner {
            changes.groups.extend(new.directory.group_ids());
        }
        if has_lost_partner || old.trusted.iter().any(|network| !new.trusted.contains(network)) {
            changes.users.extend(new.directory.user_ids());
        }
        let probers = old.partners.iter().chain(&new.partners).filter(|partner| partner.probe_interval.is_some());
        let probers: Vec<_> =
            probers.map(|it| ActorKey::Partner(it.identities.of(Function::Controlling).clone())).collect();
        let mut service = self.service.write().unwrap_or_else(PoisonError::into_inner);
        *service = new.into();
        self.edition.fetch_add(1, SeqCst);
        drop(service);
        probers.into_iter().chain(concerned(changes)).collect()
    }
}

/// Groups come first, so that a user who now affiliates to one finds itself a member.
pub fn concerned(Changes { users, groups }: Changes) -> impl Iterator<Item = ActorKey> {
    groups.into_iter().map(ActorKey::Session).chain(users.into_iter().map(ActorKey::User))
}

impl Shard {
    /// This must come before mail is opened, which may name a partner that only the new service has.
    pub fn catch_up(&mut self) {
        let edition = self.shared.service.edition.load(SeqCst);
        if std::mem::replace(&mut self.edition, edition) != edition {
            self.service = self.shared.service.get();
            self.branch.iter_mut().for_each(|branch| branch.setting.service = self.service.clone());
        }
        self.follow_map();
    }
}
