//! PIDF documents with the affiliation extension (9.3.1): per user, per group, and a group's dynamic data.

use std::sync::Arc;

use super::xml::{BodyError, Element, Writer};
use crate::identity::{ClientId, Identity, client_id};
use crate::sip::Body;

pub const MEDIA_TYPE: &str = "application/pidf+xml";
pub(super) const ROOT: (&str, &str) = ("presence", "urn:ietf:params:xml:ns:pidf");
const EXTENSION: (&str, &str) = ("xmlns:mcpttPI10", "urn:3gpp:ns:mcpttPresInfo:1.0");

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum AffiliationStatus {
    Affiliating,
    Affiliated,
    Deaffiliating,
}

impl AffiliationStatus {
    const fn name(self) -> &'static str {
        match self {
            Self::Affiliating => "affiliating",
            Self::Affiliated => "affiliated",
            Self::Deaffiliating => "deaffiliating",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        [Self::Affiliating, Self::Affiliated, Self::Deaffiliating].into_iter().find(|status| status.name() == text)
    }
}

/// Names a group in a user's document, and a client in a group's.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Affiliation {
    pub group: Option<Identity>,
    pub client: Option<ClientId>,
    pub status: Option<AffiliationStatus>,
    pub expires: Option<String>,
}

/// Its ID is that of a client in a user's document, and that of a user in a group's.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tuple {
    pub id: Arc<str>,
    pub affiliations: Vec<Affiliation>,
}

/// What a group's dynamic data holds beside its members.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct GroupState {
    /// `emergency` or `in-peril`, and the user who brought it about.
    pub status: Option<(String, Option<Identity>)>,
    pub regroup: Option<Identity>,
    pub has_call: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Presence {
    pub entity: Identity,
    pub tuples: Vec<Tuple>,
    /// Names the PUBLISH that this document is, or that it reports on.
    pub publish_id: Option<Arc<str>>,
    pub group_state: Option<GroupState>,
}

impl Presence {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document, ROOT.0)?;
        let identity = |element: &Element, name| element.attribute(name).map(Identity::parse).transpose();
        let tuple = |tuple: &Element| {
            let affiliations =
                tuple.named("status").flat_map(|status| status.named("affiliation")).map(|affiliation| {
                    Ok(Affiliation {
                        group: identity(affiliation, "group")?,
                        client: affiliation.attribute("client").and_then(client_id),
                        status: affiliation.attribute("status").and_then(AffiliationStatus::parse),
                        expires: affiliation.attribute("expires").map(str::to_owned),
                    })
                });
            let id = tuple
                .attribute("id")
                .and_then(client_id)
                .ok_or_else(|| BodyError::missing("a usable id of a <tuple>"))?;
            Ok(Tuple { id, affiliations: affiliations.collect::<Result<_, BodyError>>()? })
        };
        let mut group_state = None::<GroupState>;
        if let Some(status) = root.child("groupStatus") {
            group_state.get_or_insert_default().status = Some((status.value().into(), identity(status, "ModifiedBy")?));
        }
        if let Some(data) = root.child("additionalData") {
            let state = group_state.get_or_insert_default();
            state.regroup = identity(data, "groupRegroupAlias")?;
            state.has_call = matches!(data.attribute("groupCallOngoing"), Some("true" | "1"));
        }
        Ok(Self {
            entity: identity(&root, "entity")?.ok_or_else(|| BodyError::missing("the entity of <presence>"))?,
            tuples: root.named("tuple").map(tuple).collect::<Result<_, BodyError>>()?,
            publish_id: root.descendant("p-id").and_then(|id| client_id(id.value())),
            group_state,
        })
    }

    /// In a group's document, the clients at which `user` is affiliated.
    pub fn clients_of(&self, user: &Identity) -> Option<impl Iterator<Item = &ClientId>> {
        let tuple = self
            .tuples
            .iter()
            .find(|tuple| tuple.id == *user.text() || Identity::parse(&tuple.id).is_ok_and(|id| id == *user))?;
        Some(tuple.affiliations.iter().filter_map(|affiliation| affiliation.client.as_ref()))
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[EXTENSION, ("entity", self.entity.as_str())], |writer| {
            for tuple in &self.tuples {
                writer.element("tuple", &[("id", &tuple.id)], |writer| {
                    writer
                        .element("status", &[], |writer| tuple.affiliations.iter().for_each(|each| each.write(writer)));
                });
            }
            self.publish_id.iter().for_each(|id| writer.leaf("mcpttPI10:p-id", id));
            self.group_state.iter().for_each(|state| state.write(writer));
        })
    }
}

impl Affiliation {
    fn write(&self, writer: &mut Writer) {
        let attributes = present([
            ("group", self.group.as_ref().map(Identity::as_str)),
            ("client", self.client.as_deref()),
            ("status", self.status.map(AffiliationStatus::name)),
            ("expires", self.expires.as_deref()),
        ]);
        writer.empty("mcpttPI10:affiliation", &attributes);
    }
}

impl GroupState {
    fn write(&self, writer: &mut Writer) {
        if let Some((status, user)) = &self.status {
            let attributes = present([("ModifiedBy", user.as_ref().map(Identity::as_str))]);
            writer.element("mcpttPI10:groupStatus", &attributes, |writer| writer.text(status));
        }
        let attributes = present([
            ("groupRegroupAlias", self.regroup.as_ref().map(Identity::as_str)),
            ("groupCallOngoing", Some(if self.has_call { "true" } else { "false" })),
        ]);
        writer.empty("mcpttPI10:additionalData", &attributes);
    }
}

pub(super) fn present<'a, const N: usize>(attributes: [(&'a str, Option<&'a str>); N]) -> Vec<(&'a str, &'a str)> {
    attributes.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
