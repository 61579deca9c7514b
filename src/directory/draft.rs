//! From what the operator asks of a user or a group to an edit that fits the directory, or the reason why none does.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::user::UserEntry;
use super::{Directory, Edit, Group};
use crate::identity::Identity;
use crate::sip::digest::Secret;
use crate::source::explain;

pub type Keys = Map<String, Value>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    User,
    Group,
}

#[derive(Clone)]
pub enum Wish {
    Create(Keys),
    /// Creates it too.
    Replace(Keys),
    /// A merge patch (RFC 7396), in which `{"add": […], "remove": […]}` may stand for a list.
    Patch(Keys),
    Delete,
}

#[derive(Debug)]
pub enum Objection {
    Unknown,
    Invalid(String),
    Conflict(String),
}

pub struct Draft<'a> {
    pub directory: &'a Directory,
    pub is_partners: &'a dyn Fn(&Identity) -> bool,
    pub subject: Subject,
    pub id: &'a Identity,
    /// The last edit of this ID.
    pub earlier: Option<Edit>,
}

impl Subject {
    pub const fn name(self) -> &'static str {
        ["user", "group"][self as usize]
    }
}

macro_rules! object {
    ($kind:ident, $($cause:tt)*) => { return Err(Objection::$kind(format!($($cause)*))) };
}

impl Draft<'_> {
    pub fn exists(&self) -> bool {
        if self.subject == Subject::User { self.directory.has_user(self.id) } else { self.directory.has_group(self.id) }
    }

    /// The edit as it is stored.
    pub fn write(&self, wish: Wish, sequence: u64) -> Result<Vec<u8>, Objection> {
        let Self { directory, id, .. } = *self;
        let is_taken = directory.has_user(id) || directory.has_group(id) || directory.alias(id).is_some();
        let mut edit = json!({ "id": id, "sequence": sequence });
        let mut keys = match wish {
            Wish::Patch(_) | Wish::Delete if !self.exists() => return Err(Objection::Unknown),
            Wish::Create(_) if self.exists() => object!(Conflict, "{id} exists already"),
            _ if is_taken && !self.exists() => {
                object!(Conflict, "{id} is not a {}, and is in use", self.subject.name())
            }
            Wish::Delete => return self.check_no_constituent().map(|()| edit.to_string().into()),
            Wish::Create(keys) | Wish::Replace(keys) => keys,
            Wish::Patch(patch) => self.patched(patch)?,
        };
        if keys
            .insert("id".into(), json!(id))
            .is_some_and(|given| given.as_str().and_then(|it| Identity::parse(it).ok()).as_ref() != Some(id))
        {
            object!(Invalid, "`id` must be left out, or be {id}");
        }
        match self.subject {
            Subject::Group => self.check_group(&read(&keys)?)?,
            Subject::User => {
                // What an earlier edit said of the memberships must not be lost with it.
                if !keys.contains_key("groups") && self.earlier.as_ref().is_some_and(|it| !it.keeps_groups) {
                    keys.insert("groups".into(), json!(directory.groups_of(id)));
                }
                edit["keeps_groups"] = json!(!keys.contains_key("groups"));
                self.check_user(&read(&keys)?)?;
            }
        }
        edit[self.subject.name()] = keys.into();
        Ok(edit.to_string().into())
    }

    fn patched(&self, patch: Keys) -> Result<Keys, Objection> {
        let user = self.directory.user(self.id).map(|user| {
            let mut entry = user.to_json();
            entry["password"] = json!(user.secret.as_ref().map(|secret| match secret {
                Secret::Password(password) => password.to_string(),
                Secret::Md5(hash) => format!("md5:{hash}"),
                Secret::Sha256(hash) => format!("sha256:{hash}"),
            }));
            entry
        });
        let entry = user.or_else(|| Some(self.directory.group(self.id)?.to_json()));
        let Some(Value::Object(mut keys)) = entry else { return Err(Objection::Unknown) };
        let names_groups = self.subject == Subject::User && patch.contains_key("groups");
        keys.extend(names_groups.then(|| ("groups".into(), json!(self.directory.groups_of(self.id)))));
        merge(&mut keys, patch)?;
        names_groups.then(|| keys.entry("groups").or_insert(json!([])));
        Ok(keys)
    }

    /// A reference that was there before is let pass, so that one which has come to dangle holds up no other change.
    fn check_user(&self, user: &UserEntry) -> Result<(), Objection> {
        let Self { directory, is_partners, id, .. } = *self;
        let public_identity = user.public_identity.as_ref().unwrap_or(id);
        if is_partners(id) {
            object!(Invalid, "{id} is a partner's user");
        } else if let Some(other) = directory.user_by_public_identity(public_identity).filter(|it| it.id != *id) {
            object!(Conflict, "{public_identity} is already the public identity of {}", other.id);
        }
        if let Some(group) =
            user.groups.iter().find(|it| directory.group(it).is_none_or(|it| !it.constituents.is_empty()))
        {
            object!(Invalid, "{group} is not a defined group of users");
        }
        let old = directory.user(id);
        let is_old = |group| old.as_ref().is_some_and(|old| old.implicit_affiliations.contains(group));
        match user.implicit_affiliations.iter().find(|it| !is_partners(it) && !directory.has_group(it) && !is_old(it)) {
            Some(group) => object!(Invalid, "the group {group} is not defined"),
            None => Ok(()),
        }
    }

    fn check_group(&self, group: &Group) -> Result<(), Objection> {
        let Self { directory, is_partners, id, .. } = *self;
        let (old, is_temporary) = (directory.group(id), !group.constituents.is_empty());
        let is_old = |user| old.as_ref().is_some_and(|old| old.members.contains(user));
        if is_partners(id) && !group.preconfigured_only && !is_temporary {
            object!(Invalid, "{id} is a partner's group");
        } else if is_temporary && (group.preconfigured_only || !group.members.is_empty()) {
            object!(Invalid, "{id} has constituents, so it can have no members and is not preconfigured");
        } else if let Some(user) =
            group.members.iter().find(|it| !directory.has_user(it) && !is_partners(it) && !is_old(it))
        {
            object!(Invalid, "the member {user} is not a defined user");
        } else if let Some((key, user)) = group.named_users().find(|(_, user)| !group.members.contains(user)) {
            object!(Invalid, "{user} is in `{key}` but is not a member");
        }
        for part in group.constituents.iter().filter(|part| !is_partners(part)) {
            if part == id || directory.group(part).is_none_or(|it| !it.constituents.is_empty() || it.preconfigured_only)
            {
                object!(Invalid, "the constituent {part} is not a defined group of users");
            } else if let Some(other) = directory.temporary_group_of(part).filter(|other| other.id != *id) {
                object!(Conflict, "{part} is already a constituent of {}", other.id);
            }
        }
        if is_temporary || group.preconfigured_only { self.check_no_constituent() } else { Ok(()) }
    }

    fn check_no_constituent(&self) -> Result<(), Objection> {
        match self.directory.temporary_group_of(self.id) {
            Some(parent) => object!(Conflict, "{} is a constituent of {}; change that first", self.id, parent.id),
            None => Ok(()),
        }
    }
}

/// serde does not say which key it failed on, so each is then tried alone.
fn read<T: DeserializeOwned>(keys: &Keys) -> Result<T, Objection> {
    serde_json::from_value(keys.clone().into()).map_err(|error| {
        let fault = |(key, value): (&String, &Value)| {
            let error = serde_json::from_value::<T>(json!({ "id": keys["id"], key: value })).err()?;
            Some(format!("`{key}`: {}", explain(&error.to_string())))
        };
        Objection::Invalid(keys.iter().find_map(fault).unwrap_or_else(|| error.to_string()))
    })
}

fn merge(keys: &mut Keys, patch: Keys) -> Result<(), Objection> {
    for (key, new) in patch {
        let is_of_a_list = |it: &Keys| !it.is_empty() && it.keys().all(|verb| verb == "add" || verb == "remove");
        let new = match (keys.remove(&key), new) {
            // An unknown key stays, for the reader to refuse.
            (Some(_), Value::Null) => continue,
            (None, Value::Null) if key.contains(':') => continue,
            (old, Value::Object(verbs)) if is_of_a_list(&verbs) => {
                let list = |value: Option<&Value>| value.map_or(Some(Vec::new()), |value| value.as_array().cloned());
                let (Some(mut items), Some(added), Some(removed)) =
                    (list(old.as_ref()), list(verbs.get("add")), list(verbs.get("remove")))
                else {
                    object!(Invalid, "`{key}`: `add` and `remove` take a list, and change a key that holds one");
                };
                let named: foldhash::HashSet<_> = removed.iter().chain(&added).collect();
                items.retain(|item| !named.contains(item));
                items.into_iter().chain(added).collect()
            }
            (old, Value::Object(inner)) => {
                let mut merged = if let Some(Value::Object(old)) = old { old } else { Keys::new() };
                merge(&mut merged, inner)?;
                merged.into()
            }
            (_, new) => new,
        };
        keys.insert(key, new);
    }
    Ok(())
}
