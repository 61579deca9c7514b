//! PIDF documents with the functional alias extension (9A.3.1): per user, and per alias.

use std::sync::Arc;

use memchr::memmem;

use super::presence::{MEDIA_TYPE, ROOT, present};
use super::xml::{BodyError, Element, Writer};
use crate::identity::{Identity, client_id};
use crate::sip::Body;

pub const NAMESPACE: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum AliasStatus {
    Activating,
    Activated,
    Deactivating,
}

impl AliasStatus {
    const fn name(self) -> &'static str {
        ["activating", "activated", "deactivating"][self as usize]
    }
}

/// Names an alias in a user's document, and a user in that of an alias.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Activation {
    pub alias: Option<Identity>,
    pub user: Option<Identity>,
    pub status: Option<AliasStatus>,
    pub expires: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct AliasDocument {
    pub entity: Identity,
    /// The ID of a tuple is that of a client in a user's document, and that of a user in the document of an alias.
    pub tuples: Vec<(Arc<str>, Vec<Activation>)>,
    pub takes_over: bool,
    pub publish_id: Option<Arc<str>>,
}

impl AliasDocument {
    /// None for a document about affiliation, which has the same media type and event. One that lists nothing at all
    /// is told by the namespace that it declares.
    pub fn parse(document: &[u8]) -> Result<Option<Self>, BodyError> {
        let declares = |namespace: &str| memmem::find(document, namespace.as_bytes()).is_some();
        if !declares("mcpttPresInfoFA") {
            return Ok(None);
        }
        let root = Element::parse(document, ROOT.0)?;
        if declares("mcpttPresInfo:") && root.descendant("functionalAlias").or(root.descendant("p-id-fa")).is_none() {
            return Ok(None);
        }
        let identity = |element: &Element, name| element.attribute(name).map(Identity::parse).transpose();
        let activation = |element: &Element| {
            let statuses = [AliasStatus::Activating, AliasStatus::Activated, AliasStatus::Deactivating];
            Ok(Activation {
                alias: identity(element, "functionalAliasID")?,
                user: identity(element, "user").ok().flatten(),
                status: statuses.into_iter().find(|status| element.attribute("status") == Some(status.name())),
                expires: element.attribute("expires").map(str::to_owned),
            })
        };
        let tuple = |tuple: &Element| {
            let id = tuple.attribute("id").and_then(client_id);
            let activations = tuple.named("status").flat_map(|status| status.named("functionalAlias")).map(activation);
            Ok((
                id.ok_or_else(|| BodyError::missing("a usable id of a <tuple>"))?,
                activations.collect::<Result<_, BodyError>>()?,
            ))
        };
        Ok(Some(Self {
            entity: identity(&root, "entity")?.ok_or_else(|| BodyError::missing("the entity of <presence>"))?,
            tuples: root.named("tuple").map(tuple).collect::<Result<_, BodyError>>()?,
            takes_over: root.descendant("take-over").map(Element::flag).transpose()?.unwrap_or(false),
            publish_id: root.descendant("p-id-fa").and_then(|id| client_id(id.value())),
        }))
    }

    /// The document of `alias`.
    pub fn of_alias<'a>(alias: &Identity, holders: impl Iterator<Item = (&'a Identity, Option<String>)>) -> Self {
        let tuple = |(user, expires): (&Identity, _)| {
            let (alias, status) = (Some(alias.clone()), None);
            (user.text().clone(), vec![Activation { alias, user: Some(user.clone()), status, expires }])
        };
        Self { entity: alias.clone(), tuples: holders.map(tuple).collect(), takes_over: false, publish_id: None }
    }

    /// The users in the document of an alias. 9A.3.1.2 gives a tuple the ID of the alias, and 9A.2.2 that of the user.
    pub fn holders(&self) -> impl Iterator<Item = Identity> {
        self.tuples.iter().flat_map(move |(id, activations)| {
            let named = Identity::parse(id).ok().filter(|id| *id != self.entity);
            activations.iter().filter_map(move |activation| named.clone().or(activation.user.clone()))
        })
    }

    pub fn to_body(&self) -> Body {
        let attributes = [("xmlns:mcpttPIFA10", NAMESPACE), ("entity", self.entity.as_str())];
        Writer::document(MEDIA_TYPE, ROOT, &attributes, |writer| {
            for (id, activations) in &self.tuples {
                writer.element("tuple", &[("id", id)], |writer| {
                    writer.element("status", &[], |writer| {
                        activations.iter().for_each(|activation| activation.write(writer));
                        self.takes_over.then(|| writer.leaf("mcpttPIFA10:take-over", "true"));
                    });
                });
            }
            self.publish_id.iter().for_each(|id| writer.leaf("mcpttPIFA10:p-id-fa", id));
        })
    }
}

impl Activation {
    fn write(&self, writer: &mut Writer) {
        let attributes = present([
            ("functionalAliasID", self.alias.as_ref().map(Identity::as_str)),
            ("user", self.user.as_ref().map(Identity::as_str)),
            ("status", self.status.map(AliasStatus::name)),
            ("expires", self.expires.as_deref()),
        ]);
        writer.empty("mcpttPIFA10:functionalAlias", &attributes);
    }
}
