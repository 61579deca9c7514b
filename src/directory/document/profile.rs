//! An MCPTT user profile (TS 24.484 8.3.2).

use super::reader::{Reader, children, is_not};
use super::ruleset;
use crate::body::Element;
use crate::directory::user::{PrivateRules, UserEntry, twenty_seconds};
use crate::directory::{Forward, ForwardWhen, Right};
use crate::identity::Identity;

/// One of a user's profiles.
pub struct Profile {
    pub user: UserEntry,
    pub is_enabled: bool,
    is_preselected: bool,
    index: u32,
}

impl Profile {
    /// The least is the one in force.
    pub fn rank(&self) -> (bool, bool, u32) {
        (!self.is_enabled, !self.is_preselected, self.index)
    }
}

pub fn read<'a>(reader: &mut Reader<'a, '_>, root: &'a Element) {
    let id = match (reader.all(root, "Common/MCPTTUserID").first(), root.attribute("XUI-URI")) {
        (Some(id), _) if !id.value().is_empty() => reader.identity(id),
        (_, Some(xui)) => {
            reader.warn(root, "<MCPTTUserID> is missing, so XUI-URI is taken for the MCPTT ID");
            reader.uri(root, xui)
        }
        (_, None) => return reader.error(root, "the profile has neither <MCPTTUserID> nor XUI-URI"),
    };
    let Some(id) = id else { return };
    let user = UserEntry {
        allow: rights(reader, root, &id),
        groups: reader.identities(root, "OnNetwork/MCPTTGroupInfo/entry"),
        implicit_affiliations: reader.identities(root, "OnNetwork/ImplicitAffiliations/entry"),
        forward: forward(reader, root).map(Box::new),
        private_calls: Some(private_rules(reader, root))
            .filter(|rules| *rules != PrivateRules::default())
            .map(Box::new),
        max_affiliations: reader.value(root, "OnNetwork/MaxAffiliationsN2", Reader::limit),
        max_devices: reader.value(root, "OnNetwork/user-max-simultaneous-authorizations", Reader::limit),
        max_calls: reader.value(root, "Common/MCPTT-group-call/MaxSimultaneousCallsN6", Reader::limit),
        organisation: reader.value(root, "Common/MissionCriticalOrganization", Reader::text),
        participant_type: reader.value(root, "Common/ParticipantType", Reader::text),
        ..UserEntry::new(id)
    };
    let profile = Profile {
        user,
        is_enabled: reader.value(root, "Status", Reader::flag).unwrap_or(true),
        is_preselected: reader.has(root, "Pre-selected-indication"),
        index: root.attribute("user-profile-index").and_then(|index| index.parse().ok()).unwrap_or(u32::MAX),
    };
    reader.entries.profile(root.offset(), profile);
}

fn rights<'a>(reader: &mut Reader<'a, '_>, root: &'a Element, user: &Identity) -> Vec<Right> {
    let mut rules = ruleset::read(reader, root);
    rules.retain(|rule| rule.applies_to(user));
    if rules.is_empty() {
        reader.warn(root, "no rule of the profile applies to its user, so it gives no rights");
    }
    let actions = rules.into_iter().flat_map(|rule| rule.actions).flat_map(children);
    let allowed = actions.filter(|action| !action.value().is_empty()).filter_map(|action| match action.name.parse() {
        Ok(right) => reader.flag(action)?.then_some(right),
        Err(cause) => {
            if action.name.starts_with("allow-") {
                reader.warn(action, cause);
            }
            None
        }
    });
    allowed.collect()
}

fn forward<'a>(reader: &mut Reader<'a, '_>, root: &'a Element) -> Option<Forward> {
    let when = reader.value(root, "OnNetwork/call-forwarding-condition", |reader, element| {
        let when = match element.value().to_ascii_lowercase().as_str() {
            "immediate" => Ok(ForwardWhen::Immediate),
            "no-answer" => Ok(ForwardWhen::NoAnswer),
            _ => Err(is_not(element, "immediate or no-answer")),
        };
        reader.checked(element, when)
    });
    let to = reader.value(root, "OnNetwork/call-forwarding-target", Reader::identity);
    let switch = reader.one(root, "OnNetwork/call-forwarding-on").filter(|switch| reader.flag(switch) == Some(true))?;
    let Some((when, to)) = when.zip(to) else {
        reader.warn(switch, "forwarding is on, but has no condition or no target");
        return None;
    };
    let timeout = reader.value(root, "OnNetwork/call-forwarding-no-answer-timeout", Reader::timer);
    let alias = reader.has(root, "OnNetwork/forward-to-functional-alias");
    Some(Forward { when, to, alias, timeout: timeout.unwrap_or_else(twenty_seconds) })
}

fn private_rules<'a>(reader: &mut Reader<'a, '_>, root: &'a Element) -> PrivateRules {
    let mut rules = PrivateRules::default();
    for (path, users) in
        [("Common/PrivateCall/PrivateCallList", &mut rules.to), ("OnNetwork/IncomingPrivateCallList", &mut rules.from)]
    {
        for list in reader.all(root, path) {
            // The structure has <PrivateCallURI>, and the semantics speak of <entry>.
            users.extend(["PrivateCallURI", "entry"].into_iter().flat_map(|name| reader.identities(list, name)));
        }
    }
    for entry in reader.all(root, "OnNetwork/FunctionalAliasList/entry") {
        let Some(own) = reader.identity(entry) else { continue };
        for (path, lists) in [
            ("ListOfAllowedFAsToCall/entry", &mut rules.alias_to),
            ("ListOfAllowedFAsToBeCalledFrom/entry", &mut rules.alias_from),
        ] {
            let others = reader.identities(entry, path);
            lists.extend((!others.is_empty()).then(|| (own.clone(), others)));
        }
    }
    rules
}
