//! Users, groups and rights, and the files that they come from.

mod alias;
mod builder;
mod criteria;
mod csv_file;
mod document;
mod draft;
mod edit;
mod group;
mod json;
mod linker;
mod listing;
mod rights;
mod toml_file;
mod user;

use std::sync::Arc;

use dashmap::DashMap;

pub use alias::Alias;
pub use builder::{Builder, Loaded};
pub use criteria::Criteria;
pub use document::{ServiceConfiguration, Setting};
pub use draft::{Draft, Keys, Objection, Subject, Wish};
pub use edit::{Applied, Changes, Edit};
pub use group::{Group, GroupKind, OnTimeout};
pub use rights::{Right, Rights};
pub use user::{Forward, ForwardWhen, UserProfile};

use crate::identity::Identity;

type Table<T> = DashMap<Identity, Arc<T>, foldhash::fast::RandomState>;

/// The look-ups that every shard reads.
#[derive(Debug, Default)]
pub struct Directory {
    users: Table<UserProfile>,
    /// Only those whose public identity is not their MCPTT ID.
    by_public_identity: Table<UserProfile>,
    groups: Table<Group>,
    /// The temporary group of each of our groups that is a constituent of one.
    parents: Table<Group>,
    aliases: Table<Alias>,
    /// Our users, by participant type and by organisation, in lower case.
    by_trait: DashMap<Arc<str>, Vec<Identity>, foldhash::fast::RandomState>,
    /// The rights that the directory gives to users of partners.
    guests: Table<Rights>,
    user_order: listing::Order,
    group_order: listing::Order,
}

impl Directory {
    pub fn user(&self, id: &Identity) -> Option<Arc<UserProfile>> {
        self.users.get(id).map(|user| user.clone())
    }

    pub fn user_by_public_identity(&self, identity: &Identity) -> Option<Arc<UserProfile>> {
        let own = || self.user(identity).filter(|user| user.public_identity == *identity);
        self.by_public_identity.get(identity).map(|user| user.clone()).or_else(own)
    }

    pub fn group(&self, id: &Identity) -> Option<Arc<Group>> {
        self.groups.get(id).map(|group| group.clone())
    }

    pub fn temporary_group_of(&self, constituent: &Identity) -> Option<Arc<Group>> {
        self.parents.get(constituent).map(|group| group.clone())
    }

    pub fn alias(&self, id: &Identity) -> Option<Arc<Alias>> {
        self.aliases.get(id).map(|alias| alias.clone())
    }

    /// The first by name of those in `domain`.
    pub fn first_preconfigured_group(&self, domain: &str) -> Option<Identity> {
        self.groups
            .iter()
            .filter(|group| group.preconfigured_only && group.id.is_in(domain))
            .map(|group| group.id.clone())
            .min()
    }

    pub fn guest_rights(&self, id: &Identity) -> Option<Rights> {
        self.guests.get(id).map(|rights| **rights)
    }

    pub fn has_user(&self, id: &Identity) -> bool {
        self.users.contains_key(id)
    }

    pub fn has_group(&self, id: &Identity) -> bool {
        self.groups.contains_key(id)
    }

    /// The first by name of the users that pass `test`, and how many do.
    pub fn users_where(&self, test: impl Fn(&UserProfile) -> bool) -> Option<(Identity, usize)> {
        let found: Vec<_> = self.users.iter().filter(|user| test(user)).map(|user| user.id.clone()).collect();
        Some((found.iter().min()?.clone(), found.len()))
    }

    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }
}

/// An entry of a file that gives only its `id`.
fn with_defaults<'de, T: serde::Deserialize<'de>>(id: &Identity) -> T {
    let only_id =
        serde::de::value::MapDeserializer::<_, serde::de::value::Error>::new(std::iter::once(("id", id.as_str())));
    T::deserialize(only_id).expect("every other key has a default")
}
