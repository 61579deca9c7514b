//! The names of records. Each holds the ID of the one actor that writes it, so state can be divided as actors are.

use crate::identity::Identity;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Aliases,
    Members,
    Users,
    Regroups,
    Urgencies,
    /// What the operator has done to users and groups. No actor owns these, and they are read before any starts.
    Edits,
}

impl Table {
    /// In the order of a start: the actors of each table rely on what those of the earlier ones have brought back.
    pub const ALL: [Self; 5] = [Self::Aliases, Self::Members, Self::Users, Self::Regroups, Self::Urgencies];

    pub const fn prefix(self) -> &'static str {
        ["alias ", "member ", "user ", "regroup ", "urgency ", "edit "][self as usize]
    }

    pub fn key(self, owner: &Identity) -> Key {
        Key([self.prefix(), owner.as_str()].concat().into())
    }
}

/// A table, an owner and perhaps an item, with spaces between, which no identity has.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Key(pub(super) Box<str>);

impl Key {
    pub fn member(group: &Identity, user: &Identity) -> Self {
        Self([Table::Members.prefix(), group.as_str(), " ", user.as_str()].concat().into())
    }

    pub fn table(&self) -> Option<Table> {
        Table::ALL.into_iter().chain([Table::Edits]).find(|table| self.0.starts_with(table.prefix()))
    }

    pub fn owner(&self) -> Option<Identity> {
        Identity::parse(self.0.split(' ').nth(1)?).ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
