//! A group document (TS 24.481 7.2.2, 7.2.8).

use std::num::NonZeroU32;

use super::reader::{Reader, is_not};
use super::ruleset::{self, Rule};
use crate::body::Element;
use crate::directory::group::Circle;
use crate::directory::{Group, GroupKind, OnTimeout};
use crate::identity::Identity;

/// What a document may ask for, and the server does not do.
const NOT_DONE: [&str; 6] = [
    "permitted-geographic-area",
    "mandatory-geographic-area",
    "forbidden-deaffiliation-FAs",
    "forbidden-deaffiliation-if-last-FAs",
    "multi-talker-control",
    "protect-floor-control-signalling",
];
const CONSTITUENTS: &str = "constituent-MCPTT-group-IDs/constituent-MCPTT-group-ID";

pub fn read_all<'a>(reader: &mut Reader<'a, '_>, root: &'a Element) {
    let services = reader.all(root, "list-service");
    if services.is_empty() {
        reader.error(root, "<group> has no <list-service>");
    }
    services.into_iter().for_each(|service| read(reader, service));
}

pub fn read<'a>(reader: &mut Reader<'a, '_>, service: &'a Element) {
    let Some(uri) = service.attribute("uri") else {
        return reader.error(service, "<list-service> has no `uri` attribute, which is the group's ID");
    };
    let Some(mut group) = reader.uri(service, uri).map(Group::new) else { return };
    if !is_mcptt(reader, service) {
        return reader.warn(service, format_args!("{} is not a group of MCPTT, and is passed over", group.id));
    }
    match reader.all(service, "on-network-temporary").first() {
        Some(temporary) => constituents(reader, service, temporary, &mut group),
        None => reader.all(service, "list/entry").into_iter().for_each(|entry| member(reader, entry, &mut group)),
    }
    call_settings(reader, service, &mut group);
    permissions(reader, service, &mut group);
    let parents: Vec<_> = reader.all(service, "on-network-regrouped");
    let parents: Vec<_> = parents.into_iter().filter_map(|mark| regrouped(reader, mark, &group.id)).collect();
    if let Some(unknown) = not_understood(reader, service) {
        let cause = format_args!("<{}> must be understood and is not, so {} is passed over", unknown.name, group.id);
        return reader.warn(unknown, cause);
    }
    for name in NOT_DONE {
        if let Some(element) = reader.one(service, name).filter(|element| element.flag().unwrap_or(true)) {
            reader.warn(element, format_args!("<{name}> has no effect on this server"));
        }
    }
    parents.into_iter().for_each(|parent| reader.entries.implied_group(service.offset(), parent));
    reader.entries.group(service.offset(), group);
}

/// Many documents name no service, or have a placeholder for the enabler.
fn is_mcptt<'a>(reader: &mut Reader<'a, '_>, service: &'a Element) -> bool {
    let is_another = |service: &&Element| {
        let enabler = service.attribute("enabler").unwrap_or_default().to_ascii_lowercase();
        (enabler.contains("mcvideo") || enabler.contains("mcdata")) && service.descendant("mcptt-speech").is_none()
    };
    let services = reader.all(service, "supported-services/service");
    services.is_empty() || !services.iter().all(is_another)
}

fn member<'a>(reader: &mut Reader<'a, '_>, entry: &'a Element, group: &mut Group) {
    let Some(user) = reader.identity(entry) else { return };
    if !group.members.insert(user.clone()) {
        return reader.warn(entry, format_args!("{user} is listed twice in {}; the first entry counts", group.id));
    }
    for (name, users) in [
        ("on-network-required", &mut group.required),
        ("on-network-affiliation-to-group-required", &mut group.affiliation_required),
        ("on-network-recvonly", &mut group.receive_only),
    ] {
        users.extend(reader.has(entry, name).then(|| user.clone()));
    }
    let priority = reader.value(entry, "user-priority", |reader, element| {
        reader.checked(element, element.value().parse().map_err(|_| is_not(element, "a priority from 0 to 255")))
    });
    // A member with none has the lowest, even if nobody has one.
    group.priorities.insert(user, priority.unwrap_or(0));
}

/// The entries of a temporary group are its constituents too.
fn constituents<'a>(reader: &mut Reader<'a, '_>, service: &'a Element, temporary: &'a Element, group: &mut Group) {
    group.constituents = reader.identities(temporary, CONSTITUENTS);
    if group.constituents.is_empty() {
        group.constituents = reader.identities(service, "list/entry");
    }
    if group.constituents.is_empty() {
        reader.error(temporary, format_args!("the temporary group {} has no constituents", group.id));
    }
}

/// The temporary group that `constituent` says it is in. Its own document may be with a partner.
fn regrouped<'a>(reader: &mut Reader<'a, '_>, mark: &'a Element, constituent: &Identity) -> Option<Group> {
    let id = mark.attribute("temporary-MCPTT-group-ID").ok_or("the attribute temporary-MCPTT-group-ID is missing");
    let id = reader.checked(mark, id.map_err(String::from))?;
    let mut constituents = reader.identities(mark, CONSTITUENTS);
    if !constituents.contains(constituent) {
        constituents.push(constituent.clone());
    }
    Some(Group { constituents, ..Group::new(reader.uri(mark, id)?) })
}

fn call_settings<'a>(reader: &mut Reader<'a, '_>, service: &'a Element, group: &mut Group) {
    let invites = reader.value(service, "on-network-invite-members", Reader::flag);
    if invites.is_none() && reader.value(service, "invite-members", Reader::flag) == Some(true) {
        reader.warn(service, "<invite-members> does not count: with no <on-network-invite-members>, a group is a chat");
    }
    group.kind = if invites == Some(true) { GroupKind::Prearranged } else { GroupKind::Chat };
    group.disabled = reader.has(service, "on-network-disabled");
    group.preconfigured_only = reader.has(service, "preconfigured-group-use-only");
    group.audio_cut_in = reader.has(service, "mcptt-on-network-audio-cut-in");
    group.hang_time = reader.value(service, "on-network-hang-timer", Reader::timer);
    group.max_participants =
        reader.value(service, "on-network-max-participant-count", Reader::number).and_then(NonZeroU32::new);
    let encodings = reader.all(service, "preferred-voice-encodings/encoding");
    let mut names = encodings.iter().map(|encoding| encoding.attribute("name").unwrap_or(encoding.value()));
    group.codec = names.find(|name| !name.is_empty()).map(Into::into);
    for (name, count) in [
        ("on-network-minimum-number-to-start", &mut group.minimum_to_start),
        ("on-network-minimum-number-of-affiliated-members", &mut group.minimum_affiliated),
    ] {
        *count = reader.value(service, name, Reader::number).unwrap_or(*count);
    }
    for (name, time) in [
        ("on-network-maximum-duration", &mut group.max_duration),
        ("on-network-timeout-for-acknowledgement-of-required-members", &mut group.acknowledgement_timeout),
    ] {
        *time = reader.value(service, name, Reader::timer).unwrap_or(*time);
    }
    let action = "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";
    if let Some(action) = reader.one(service, action).filter(|action| !action.value().eq_ignore_ascii_case("proceed")) {
        // 7.2.2 gives any later action this meaning.
        group.on_acknowledgement_timeout = OnTimeout::Abandon;
        if !action.value().eq_ignore_ascii_case("abandon") {
            reader.warn(action, format_args!("{}, so the call is abandoned", is_not(action, "proceed or abandon")));
        }
    }
}

fn permissions<'a>(reader: &mut Reader<'a, '_>, service: &'a Element, group: &mut Group) {
    let rules = ruleset::read(reader, service);
    // Nobody calls a preconfigured group, and a temporary one leaves the choice of members to its constituents.
    let has_members = group.constituents.is_empty() && !group.preconfigured_only;
    let members = &group.members;
    let circle = |rules: &[&Rule<'_>]| -> Circle {
        let allowed = members.iter().filter(|user| rules.iter().any(|rule| rule.applies_to(user)));
        (has_members && !rules.iter().any(|rule| rule.is_for_all())).then(|| allowed.cloned().collect())
    };
    for (action, users, matters) in [
        ("allow-initiate-conference", &mut group.initiators, group.kind == GroupKind::Prearranged),
        ("join-handling", &mut group.joiners, true),
    ] {
        match allowing(reader, &rules, action) {
            Some(rules) => *users = circle(&rules),
            // By the letter nobody could use such a group, which no writer means.
            None if has_members && matters => {
                reader.warn(service, format_args!("no rule has <{action}>, so it is taken as true for every member"));
            }
            None => {}
        }
    }
    group.conference_subscribers =
        circle(&allowing(reader, &rules, "on-network-allow-conference-state").unwrap_or_default());
    // Any member may subscribe to the group's dynamic data, which lists who is affiliated.
    let action = "on-network-allow-getting-affiliation-list";
    if allowing(reader, &rules, action)
        .and_then(|rules| circle(&rules))
        .is_some_and(|users| users.len() < members.len())
    {
        reader.warn(service, format_args!("<{action}> has no effect on this server: every member may get the list"));
    }
    for (action, is_allowed) in [
        ("allow-MCPTT-emergency-call", &mut group.emergency_calls),
        ("allow-imminent-peril-call", &mut group.imminent_peril_calls),
        ("allow-MCPTT-emergency-alert", &mut group.emergency_alerts),
    ] {
        let Some(rules) = allowing(reader, &rules, action) else {
            reader.warn(service, format_args!("no rule has <{action}>, so it is false for every member"));
            *is_allowed = false;
            continue;
        };
        let users = circle(&rules);
        *is_allowed = users.as_ref().map_or(!rules.is_empty(), |users| !users.is_empty());
        if *is_allowed && users.is_some_and(|users| users.len() < members.len()) {
            let cause = format_args!("<{action}> of {} holds for all members; limit it by their own rights", group.id);
            reader.warn(service, cause);
        }
    }
}

/// The rules that allow `action`, or `None` if none speaks of it.
fn allowing<'a, 'r>(
    reader: &mut Reader<'a, '_>,
    rules: &'r [Rule<'a>],
    action: &'static str,
) -> Option<Vec<&'r Rule<'a>>> {
    let mut allowing = None;
    for (rule, actions) in rules.iter().flat_map(|rule| rule.actions.iter().map(move |actions| (rule, *actions))) {
        if let Some(is_allowed) = reader.value(actions, action, Reader::flag) {
            allowing.get_or_insert_with(Vec::new).extend(is_allowed.then_some(rule));
        }
    }
    allowing
}

fn not_understood<'a>(reader: &Reader<'a, '_>, parent: &'a Element) -> Option<&'a Element> {
    parent.children.iter().find_map(|child| match child.attribute("must-understand") {
        Some("true" | "1") if !reader.was_sought(child) => Some(child),
        _ => not_understood(reader, child),
    })
}
