//! The mcptt-regroup body (annex F.7).

use std::sync::Arc;

use foldhash::HashSet;

use super::list::check_length;
use super::xml::{BodyError, Element, Writer};
use crate::identity::Identity;
use crate::sip::Body;

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-regroup+xml";
const ROOT: (&str, &str) = ("mcpttregroup", "urn:3gpp:ns:preconfiguredRegroup:1.0");
pub const MAX_GROUPS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Action {
    Create,
    Remove,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct RegroupBody {
    pub action: Action,
    pub id: Identity,
    /// Always present in a creation.
    pub preconfigured: Option<Identity>,
    /// A list of groups makes it a group regroup, even beside a list of users (16.2.4.1). Neither list has repeats.
    pub groups: Arc<[Identity]>,
    pub users: Arc<[Identity]>,
    pub extensions: Arc<[Element]>,
}

impl RegroupBody {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document, ROOT.0)?;
        let parameters = root.child("mcpttregroup-Params").unwrap_or(&root);
        let value = |name: &str| parameters.descendant(name).filter(|element| !element.value().is_empty());
        let action = match value("regroup-action").ok_or_else(|| BodyError::missing("<regroup-action>"))?.value() {
            action if action.eq_ignore_ascii_case("create") => Action::Create,
            action if action.eq_ignore_ascii_case("remove") => Action::Remove,
            _ => return Err(BodyError("<regroup-action> is neither create nor remove".into())),
        };
        let extensions = parameters.children.iter().filter(|child| !child.namespace.is_empty());
        let body = Self {
            action,
            id: value("mcptt-regroup-uri").ok_or_else(|| BodyError::missing("<mcptt-regroup-uri>"))?.identity()?,
            preconfigured: value("preconfig-group-id")
                .or_else(|| value("preconfigured-group"))
                .map(Element::identity)
                .transpose()?,
            groups: list(parameters, "groups-for-regroup", "group")?,
            users: list(parameters, "users-for-regroup", "user")?,
            extensions: extensions.chain(parameters.named("anyExt").flat_map(|any| &any.children)).cloned().collect(),
        };
        check_length(body.users.len())?;
        match action {
            _ if body.groups.len() > MAX_GROUPS => Err(BodyError(format!("a regroup may have {MAX_GROUPS} groups"))),
            Action::Create if body.preconfigured.is_none() => Err(BodyError::missing("<preconfigured-group>")),
            _ => Ok(body),
        }
    }

    pub fn is_group_regroup(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Whether both are about the same regroup, and not two that have one ID. Each hop has its own list of users.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.id, &self.preconfigured) == (&other.id, &other.preconfigured) && self.groups == other.groups
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[], |writer| {
            writer.element("mcpttregroup-Params", &[], |writer| {
                writer.element("preconfig-group-id", &[], |writer| {
                    self.preconfigured.iter().for_each(|group| writer.leaf("preconfigured-group", group.as_str()));
                });
                writer.element("mcptt-regroup-uri", &[], |writer| writer.leaf("mcptt-regroup-uri", self.id.as_str()));
                for (name, item, list) in
                    [("groups-for-regroup", "group", &self.groups), ("users-for-regroup", "user", &self.users)]
                {
                    if !list.is_empty() {
                        writer.element(name, &[], |writer| list.iter().for_each(|id| writer.leaf(item, id.as_str())));
                    }
                }
                writer.leaf("regroup-action", if self.action == Action::Create { "create" } else { "remove" });
                if !self.extensions.is_empty() {
                    writer.element("anyExt", &[], |writer| {
                        self.extensions.iter().for_each(|element| writer.copy(element))
                    });
                }
            });
        })
    }
}

fn list(parameters: &Element, name: &str, item: &str) -> Result<Arc<[Identity]>, BodyError> {
    let mut seen = HashSet::default();
    let items = parameters.named(name).flat_map(|list| list.named(item)).map(Element::identity);
    items.filter(|id| id.as_ref().map_or(true, |id| seen.insert(id.clone()))).collect()
}
