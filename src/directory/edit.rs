//! Users and groups that are made, changed or deleted while the server runs. Each such edit lies over the files.
//!
//! An edit is stored as JSON, with the keys that the entry has in TOML. Every later release must read it.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::user::UserEntry;
use super::{Directory, Group, UserProfile};
use crate::identity::Identity;

/// With neither a user nor a group, it is a deletion.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    pub id: Identity,
    /// A group and a user can both speak of one membership. The later holds.
    pub sequence: u64,
    user: Option<Box<UserEntry>>,
    group: Option<Box<Group>>,
    /// The user is left in whichever groups name it.
    #[serde(default)]
    pub(super) keeps_groups: bool,
}

/// The entries that are new, different or gone.
#[derive(Debug, Default)]
pub struct Changes {
    pub users: HashSet<Identity>,
    /// Groups and functional aliases.
    pub groups: HashSet<Identity>,
}

#[derive(Debug, Default)]
pub struct Applied {
    pub changes: Changes,
    /// The IDs that had an entry before.
    pub hidden: Vec<Identity>,
    /// Deletions that found nothing to delete.
    pub spent: HashSet<Identity>,
}

impl Edit {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }
}

impl Directory {
    /// Takes at most one edit for each ID, in any order. It cannot fail, whatever the files have come to say, so that no
    /// stored edit can keep a server from starting.
    pub fn apply(&self, edits: impl IntoIterator<Item = Edit>) -> Applied {
        let mut applied = Applied::default();
        let (mut sequences, mut settled) = (HashMap::default(), HashMap::default());
        let mut joiners = HashMap::<Identity, HashSet<Identity>>::default();
        for Edit { id, sequence, mut user, group, keeps_groups } in edits {
            if self.has_user(&id) || self.has_group(&id) || self.aliases.remove(&id).is_some() {
                applied.hidden.push(id.clone());
            } else if user.is_none() && group.is_none() {
                applied.spent.insert(id.clone());
            }
            for group in user.iter_mut().flat_map(|user| std::mem::take(&mut user.groups)) {
                joiners.entry(group).or_default().insert(id.clone());
            }
            settled.extend((!keeps_groups).then(|| (id.clone(), sequence)));
            sequences.extend(group.is_some().then(|| (id.clone(), sequence)));
            self.set_user(&id, user.map(|user| user.into_profile().into()), &mut applied.changes);
            self.set_group(&id, group.map(Arc::from), &mut applied.changes);
        }
        let (groups, nobody): (Vec<_>, _) = (self.groups.iter().map(|it| it.clone()).collect(), HashSet::default());
        for group in groups {
            let (own, named) = (sequences.get(&group.id), joiners.get(&group.id).unwrap_or(&nobody));
            let is_later = |user: &&Identity| settled.get(user) > own;
            let known: Vec<_> = match settled.len() < group.members.len() {
                true => settled.keys().filter(|user| group.members.contains(user)).collect(),
                false => group.members.iter().collect(),
            };
            let leaving: Vec<_> = known.into_iter().filter(is_later).filter(|user| !named.contains(user)).collect();
            let joining: Vec<_> = named.iter().filter(is_later).filter(|user| !group.members.contains(user)).collect();
            if !leaving.is_empty() || !joining.is_empty() {
                let mut changed = Group::clone(&group);
                changed.members.extend(joining.into_iter().cloned());
                for user in leaving {
                    changed.forget(user);
                    applied.spent.remove(user);
                }
                self.set_group(&group.id, Some(changed.into()), &mut applied.changes);
            }
        }
        applied
    }

    /// The new entry goes in before the old one comes out, so a shard never misses one that is only being changed.
    fn set_user(&self, id: &Identity, new: Option<Arc<UserProfile>>, changes: &mut Changes) {
        let old = replace(&self.users, id, new.clone());
        if old.is_none() && new.is_none() {
            return;
        }
        let traits = |user: &Option<Arc<UserProfile>>| user.iter().flat_map(|user| user.traits()).collect::<Vec<_>>();
        let (old_traits, new_traits) = (traits(&old), traits(&new));
        for value in new_traits.iter().filter(|value| !old_traits.contains(value)) {
            self.by_trait.entry(value.clone()).or_default().push(id.clone());
        }
        for value in old_traits.iter().filter(|value| !new_traits.contains(value)) {
            self.by_trait.remove_if_mut(value, |_, users| {
                users.retain(|user| user != id);
                users.is_empty()
            });
        }
        self.user_order.note(id, new.is_some());
        let renamed = new.filter(|new| new.public_identity != new.id);
        renamed.into_iter().for_each(|new| drop(self.by_public_identity.insert(new.public_identity.clone(), new)));
        old.map(|old| self.by_public_identity.remove_if(&old.public_identity, |_, known| Arc::ptr_eq(known, &old)));
        changes.users.insert(id.clone());
    }

    fn set_group(&self, id: &Identity, new: Option<Arc<Group>>, changes: &mut Changes) {
        let old = replace(&self.groups, id, new.clone());
        self.group_order.note(id, new.is_some());
        for (group, is_new) in new.into_iter().zip([true]).chain(old.into_iter().zip([false])) {
            for constituent in &group.constituents {
                match is_new {
                    true => drop(self.parents.insert(constituent.clone(), group.clone())),
                    false => drop(self.parents.remove_if(constituent, |_, known| Arc::ptr_eq(known, &group))),
                }
            }
            changes.groups.extend(group.constituents.iter().chain([id]).cloned());
        }
    }

    /// Compares this directory with the one that it is to replace, and takes over each entry that is the same. Actors
    /// hold on to those, so a second copy would double the memory.
    pub fn inherit(&self, old: &Self) -> Changes {
        let mut changes = Changes::default();
        inherit(&self.users, &old.users, |id| _ = changes.users.insert(id));
        inherit(&self.by_public_identity, &old.by_public_identity, drop);
        inherit(&self.groups, &old.groups, |id| _ = changes.groups.insert(id));
        inherit(&self.parents, &old.parents, |id| _ = changes.groups.insert(id));
        inherit(&self.aliases, &old.aliases, |id| _ = changes.groups.insert(id));
        changes
    }

    pub fn user_ids(&self) -> impl Iterator<Item = Identity> {
        self.users.iter().map(|user| user.id.clone())
    }

    /// With the functional aliases.
    pub fn group_ids(&self) -> impl Iterator<Item = Identity> {
        self.groups.iter().map(|group| group.id.clone()).chain(self.aliases.iter().map(|alias| alias.id.clone()))
    }
}

fn replace<T>(table: &super::Table<T>, id: &Identity, new: Option<Arc<T>>) -> Option<Arc<T>> {
    new.map_or_else(|| table.remove(id).map(|(_, old)| old), |new| table.insert(id.clone(), new))
}

fn inherit<T: PartialEq>(new: &super::Table<T>, old: &super::Table<T>, mut changed: impl FnMut(Identity)) {
    for entry in old {
        let is_same = new.remove_if(entry.key(), |_, own| own == entry.value()).is_some();
        match is_same {
            true => drop(new.insert(entry.key().clone(), entry.value().clone())),
            false => changed(entry.key().clone()),
        }
    }
    new.iter().filter(|entry| !old.contains_key(entry.key())).for_each(|entry| changed(entry.key().clone()));
}

impl Group {
    fn forget(&mut self, user: &Identity) {
        let Self { members, required, affiliation_required, receive_only, priorities, .. } = self;
        let circles = [&mut self.initiators, &mut self.joiners, &mut self.conference_subscribers].into_iter().flatten();
        for users in [members, required, affiliation_required, receive_only].into_iter().chain(circles) {
            users.remove(user);
        }
        priorities.remove(user);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release with edits stored them. They are never written again.
    const STORED: [&str; 4] = [
        r#"{"group":{"id":"sip:g@a","members":["sip:gone@a","sip:kept@a"],"max_duration":"2h"},"id":"sip:g@a","sequence":1}"#,
        r#"{"id":"sip:gone@a","sequence":2}"#,
        r#"{"id":"sip:kept@a","keeps_groups":true,"sequence":3,"user":{"id":"sip:kept@a","password":"x"}}"#,
        r#"{"id":"sip:new@a","keeps_groups":false,"sequence":4,"user":{"groups":["sip:g@a"],"id":"sip:new@a"}}"#,
    ];

    #[test]
    fn stored_edits_give_the_same_directory_in_any_order() {
        for first in 0..STORED.len() {
            let (directory, mut stored) = (Directory::default(), STORED);
            stored.rotate_left(first);
            let applied = directory.apply(stored.map(|text| Edit::decode(text.as_bytes()).unwrap()));
            let group = directory.group(&Identity::parse("sip:g@a").unwrap()).unwrap().to_json();
            assert_eq!(group["members"], serde_json::json!(["sip:kept@a", "sip:new@a"]));
            assert!(applied.spent.is_empty() && directory.user_count() == 2);
        }
    }
}
