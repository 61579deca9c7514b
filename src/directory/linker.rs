//! Checks the entries of every file against each other, and makes one directory of them.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::builder::{Found, Place, Report, is_document};
use super::document::Profile;
use super::user::UserEntry;
use super::{Alias, Directory, Group, Right};
use crate::identity::Identity;
use crate::source::{Source, nearest};

type Groups = HashMap<Identity, (Place, Group)>;

pub(super) struct Linker<'a> {
    sources: &'a [Source],
    pub report: Report,
    domain: &'a str,
    is_partners: &'a dyn Fn(&Identity) -> bool,
    /// The users whose every profile is disabled. Others may still name them.
    disabled: HashSet<Identity>,
}

impl<'a> Linker<'a> {
    pub fn new(
        sources: &'a [Source],
        report: Report,
        domain: &'a str,
        is_partners: &'a dyn Fn(&Identity) -> bool,
    ) -> Self {
        Self { sources, report, domain, is_partners, disabled: HashSet::default() }
    }

    pub fn link(&mut self, found: Found) -> Directory {
        let Found { mut users, profiles, groups: mut group_list, implied_groups, aliases, .. } = found;
        let mut defined: HashMap<_, _> = group_list.iter().map(|(place, group)| (group.id.clone(), *place)).collect();
        for (place, group) in implied_groups {
            if !defined.contains_key(&group.id) {
                defined.insert(group.id.clone(), place);
                group_list.push((place, group));
            }
        }
        self.merge_profiles(profiles, &mut users, &defined);
        let mut places = HashMap::<Identity, Place>::default();
        let ids = users
            .iter()
            .map(|(place, user)| (*place, &user.id))
            .chain(group_list.iter().map(|(place, group)| (*place, &group.id)))
            .chain(aliases.iter().map(|(place, alias)| (*place, &alias.id)));
        for (place, id) in ids {
            if let Some(first) = places.insert(id.clone(), place) {
                self.repeated(place, id, first);
            }
        }
        let mut groups: Groups =
            group_list.into_iter().map(|(place, group)| (group.id.clone(), (place, group))).collect();
        let directory = Directory::default();
        for (place, user) in &mut users {
            self.join_groups(*place, user, &mut groups);
        }
        for (place, user) in users {
            self.add_user(place, user, &directory);
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_by_key(|(Place(source, offset), _)| (*source, *offset));
        let (temporary, plain): (Vec<_>, _) = groups.into_iter().partition(|(_, group)| !group.constituents.is_empty());
        for (place, group) in plain {
            self.add_group(place, group, &directory);
        }
        for (place, group) in temporary {
            self.add_temporary_group(place, group, &directory);
        }
        for (place, alias) in aliases {
            self.add_alias(place, alias, &directory);
        }
        directory
    }

    /// A profile has no password and no public identity, so its user may have an entry in TOML or CSV too.
    fn merge_profiles(
        &mut self,
        mut profiles: Vec<(Place, Profile)>,
        users: &mut Vec<(Place, UserEntry)>,
        groups: &HashMap<Identity, Place>,
    ) {
        if profiles.is_empty() {
            return;
        }
        let entries: HashMap<_, _> = users.iter().enumerate().map(|(at, (_, user))| (user.id.clone(), at)).collect();
        profiles.sort_by_key(|(_, profile)| profile.rank());
        let mut chosen = HashMap::default();
        for (place, profile) in profiles {
            let (rank, mut user) = (profile.rank(), profile.user);
            if let Some(&(first, best)) = chosen.get(&user.id) {
                if best == rank {
                    self.repeated(place, &user.id, first);
                }
                continue;
            }
            chosen.insert(user.id.clone(), (place, rank));
            if !profile.is_enabled {
                self.warning(place, || format!("the profile of {} is disabled, so the user is left out", user.id));
                self.disabled.insert(user.id.clone());
            }
            let is_partners = self.is_partners;
            let named = user.groups.iter().chain(&user.implicit_affiliations);
            for id in named.filter(|id| !groups.contains_key(id) && !is_partners(id)) {
                self.dangling(place, id, || format!("the group {id} is not defined"));
            }
            user.implicit_affiliations.retain(|id| groups.contains_key(id) || is_partners(id));
            // A group's own document says who its members are.
            user.groups.retain(|id| groups.get(id).is_some_and(|&group| !self.is_in_document(group)));
            match entries.get(&user.id) {
                Some(&at) => users[at].1.fill_from(user),
                None => users.push((place, user)),
            }
        }
    }

    fn join_groups(&mut self, place: Place, user: &mut UserEntry, groups: &mut Groups) {
        for id in &user.groups {
            match groups.get_mut(id) {
                Some((_, group)) => drop(group.members.insert(user.id.clone())),
                None if (self.is_partners)(id) => {
                    self.warning(place, || format!("{id} is a partner's group; the partner decides its members"))
                }
                None => self.error(place, || undefined("group", id, groups.keys())),
            }
        }
        for id in user.implicit_affiliations.iter_mut().filter(|id| !(self.is_partners)(id)) {
            match groups.get(id) {
                // One copy of the name serves every member.
                Some((_, group)) if group.members.contains(&user.id) => *id = group.id.clone(),
                Some(_) => self
                    .warning(place, || format!("{} is not a member of {id}, so cannot be affiliated to it", user.id)),
                None => self.dangling(place, id, || undefined("group", id, groups.keys())),
            }
        }
    }

    fn add_user(&mut self, place: Place, user: UserEntry, directory: &Directory) {
        if self.disabled.contains(&user.id) {
            return;
        } else if (self.is_partners)(&user.id) {
            if !user.allow.is_empty() {
                directory.guests.insert(user.id.clone(), Arc::new(user.allow.iter().copied().collect()));
            }
            return self.warning(place, || {
                format!("{} is a partner's user, so only its membership and rights count", user.id)
            });
        }
        if user.forward.is_some() && !user.allow.contains(&Right::CallForwarding) {
            self.warning(place, || format!("`forward` of {} has no effect without the right call-forwarding", user.id));
        }
        let user = Arc::new(user.into_profile());
        if let Some(other) =
            directory.user_by_public_identity(&user.public_identity).filter(|other| other.id != user.id)
        {
            self.error(place, || format!("{} is already the public identity of {}", user.public_identity, other.id));
        } else if user.public_identity != user.id {
            directory.by_public_identity.insert(user.public_identity.clone(), user.clone());
        }
        user.traits().for_each(|value| directory.by_trait.entry(value).or_default().push(user.id.clone()));
        directory.users.insert(user.id.clone(), user);
    }

    fn add_group(&mut self, place: Place, group: Group, directory: &Directory) {
        // Every system holds the preconfigured groups (16.1), whoever owns them.
        if (self.is_partners)(&group.id) && !group.preconfigured_only {
            return self.warning(place, || format!("{} is a partner's group, so it is not used here", group.id));
        }
        let is_partners = self.is_partners;
        for member in group.members.iter().filter(|member| !directory.has_user(member) && !is_partners(member)) {
            self.dangling(place, member, || format!("the member {member} of {} is not a defined user", group.id));
        }
        for (key, user) in group.named_users().filter(|(_, user)| !group.members.contains(user)) {
            self.error(place, || format!("{user} is in `{key}` of {} but is not one of its members", group.id));
        }
        directory.groups.insert(group.id.clone(), Arc::new(group));
    }

    /// A partner's temporary group is listed too, to say that our constituents of it are regrouped.
    fn add_temporary_group(&mut self, place: Place, group: Group, directory: &Directory) {
        let (group, is_partners) = (Arc::new(group), self.is_partners);
        if !group.members.is_empty() || group.preconfigured_only {
            self.error(place, || {
                format!("{} has constituents, so it can have no members and is not preconfigured", group.id)
            });
        }
        for id in group.constituents.iter().filter(|id| !is_partners(id)) {
            if directory.group(id).is_none_or(|own| !own.constituents.is_empty() || own.preconfigured_only) {
                self.dangling(place, id, || {
                    format!("the constituent {id} of {} is not a defined group of users", group.id)
                });
            } else if let Some(other) = directory.parents.insert(id.clone(), group.clone()) {
                self.error(place, || format!("{id} is already a constituent of {}", other.id));
            }
        }
        directory.groups.insert(group.id.clone(), group);
    }

    fn add_alias(&mut self, place: Place, alias: Alias, directory: &Directory) {
        let is_partners = self.is_partners;
        if is_partners(&alias.id) {
            return self.warning(place, || format!("{} is a partner's alias, so it is not used here", alias.id));
        }
        for user in alias.users.iter().filter(|user| !directory.has_user(user) && !is_partners(user)) {
            self.dangling(place, user, || format!("{user}, who may activate {}, is not a defined user", alias.id));
        }
        directory.aliases.insert(alias.id.clone(), Arc::new(alias));
    }

    /// A name in another domain may be that of a partner that is not set up yet, so it only earns a warning. So does one
    /// in a document, whose writer may serve more users and groups than this server does.
    fn dangling(&mut self, place: Place, id: &Identity, cause: impl FnOnce() -> String) {
        if self.disabled.contains(id) {
            return;
        }
        if self.is_in_document(place) {
            self.report.oddity(&self.sources[place.0], place.1, cause());
        } else if id.is_in(self.domain) || id.uri().host.is_empty() {
            self.error(place, cause);
        } else {
            self.warning(place, || format!("{id} is neither defined here nor in a partner's domain"));
        }
    }

    fn is_in_document(&self, Place(source, _): Place) -> bool {
        is_document(&self.sources[source].path)
    }

    fn repeated(&mut self, place: Place, id: &Identity, Place(source, offset): Place) {
        let first = &self.sources[source];
        self.error(place, || format!("{id} is also defined at {}", first.problem_at(offset, "keep one of the two")));
    }

    fn error(&mut self, Place(source, offset): Place, cause: impl FnOnce() -> String) {
        self.report.error(|| self.sources[source].problem_at(offset, cause()));
    }

    fn warning(&mut self, Place(source, offset): Place, cause: impl FnOnce() -> String) {
        self.report.warning(|| self.sources[source].problem_at(offset, cause()));
    }
}

fn undefined<'a>(kind: &str, id: &Identity, known: impl Iterator<Item = &'a Identity>) -> String {
    match nearest(id.as_str(), known.map(Identity::as_str)) {
        Some(nearest) => format!("the {kind} {id} is not defined; the nearest is {nearest}"),
        None => format!("the {kind} {id} is not defined; give it a [[{kind}]] entry in a TOML file"),
    }
}
