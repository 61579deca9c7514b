//! Resource lists (RFC 4826), as a request names the users that it is for (RFC 5366).

use std::sync::Arc;

use foldhash::HashSet;

use super::xml::{BodyError, Element, Writer};
use crate::identity::Identity;
use crate::sip::{Body, Uri};

pub const MEDIA_TYPE: &str = "application/resource-lists+xml";
const ROOT: (&str, &str) = ("resource-lists", "urn:ietf:params:xml:ns:resource-lists");
/// In any list of users, a regroup's too.
const MAX_USERS: usize = 200_000;

/// Neither list has repeats.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ResourceList {
    pub users: Arc<[Identity]>,
    /// Those whose entry has `method=BYE` (17.4.5.1.1).
    pub removed: Arc<[Identity]>,
}

impl ResourceList {
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let root = Element::parse(document, ROOT.0)?;
        let (mut lists, mut seen, mut users, mut removed) = (vec![&root], HashSet::default(), Vec::new(), Vec::new());
        while let Some(list) = lists.pop() {
            lists.extend(list.named("list"));
            for entry in list.named("entry") {
                let uri = entry.attribute("uri").ok_or_else(|| BodyError::missing("the uri of an <entry>"))?;
                let is_removed = Uri::parse(uri)
                    .and_then(|uri| uri.parameter("method"))
                    .is_some_and(|method| method.eq_ignore_ascii_case("BYE"));
                let user = Identity::parse(uri)?;
                if seen.insert(user.clone()) {
                    if is_removed { &mut removed } else { &mut users }.push(user);
                }
            }
        }
        check_length(seen.len())?;
        Ok(Self { users: users.into(), removed: removed.into() })
    }

    pub fn to_body(&self) -> Body {
        Writer::document(MEDIA_TYPE, ROOT, &[], |writer| {
            writer.element("list", &[], |writer| {
                self.users.iter().for_each(|user| writer.empty("entry", &[("uri", user.as_str())]));
                self.removed.iter().for_each(|user| writer.empty("entry", &[("uri", &format!("{user};method=BYE"))]));
            });
        })
    }
}

pub(super) fn check_length(users: usize) -> Result<(), BodyError> {
    if users > MAX_USERS { Err(BodyError(format!("a list may have {MAX_USERS} users"))) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_bounded() {
        let [within, past] = [MAX_USERS, MAX_USERS + 1].map(|count| {
            let entries: String = (0..count).map(|number| format!("<entry uri='tel:{number}'/>")).collect();
            ResourceList::parse(format!("<resource-lists><list>{entries}</list></resource-lists>").as_bytes())
        });
        assert_eq!(within.unwrap().users.len(), MAX_USERS);
        assert_eq!(past.unwrap_err().0, "a list may have 200000 users");
    }
}
