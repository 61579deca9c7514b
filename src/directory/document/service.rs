//! The MCPTT service configuration (TS 24.484 8.4.2): functional aliases, and values for keys of the settings.

use std::num::NonZeroU16;

use toml::Value;

use super::reader::Reader;
use crate::body::Element;
use crate::directory::Alias;
use crate::source::Problem;

#[derive(Debug)]
pub struct ServiceConfiguration {
    /// Where it starts. It has no cause.
    pub place: Problem,
    pub domain: Option<String>,
    /// Whether it has `<adhoc-group-call>`, without which a system has no such calls (8.4.2.6).
    pub has_adhoc_calls: bool,
    pub settings: Vec<Setting>,
}

/// A value as the settings file would give it.
#[derive(Debug)]
pub struct Setting {
    pub key: &'static str,
    pub value: Value,
    /// The cause is the name of the element.
    pub place: Problem,
}

#[derive(Clone, Copy)]
enum Kind {
    Duration,
    Number,
    Flag,
}

/// Of two elements with one key, the first that is there counts.
const KEYS: [(&str, &str, Kind); 19] = [
    ("emergency-call/group-time-limit", "emergency.max_duration", Kind::Duration),
    ("private-call/hang-time", "private_calls.hang_time", Kind::Duration),
    ("private-call/max-duration-with-floor-control", "private_calls.max_duration", Kind::Duration),
    ("private-call/max-duration-without-floor-control", "private_calls.max_duration", Kind::Duration),
    ("max-immediate-forwardings", "private_calls.max_forwardings", Kind::Number),
    ("max-simultaneous-authorizations", "users.max_devices", Kind::Number),
    ("transmit-time/time-limit", "media.floor.stop_talking", Kind::Duration),
    ("floor-control-queue/depth", "media.floor.queue_length", Kind::Number),
    ("fc-timers-counters/T1-end-of-rtp-media", "media.floor.end_of_media", Kind::Duration),
    ("fc-timers-counters/T3-stop-talking-grace", "media.floor.grace", Kind::Duration),
    ("fc-timers-counters/T7-floor-idle", "media.floor.idle_interval", Kind::Duration),
    ("fc-timers-counters/T8-floor-revoke", "media.floor.revoke_interval", Kind::Duration),
    ("fc-timers-counters/T20-floor-granted", "media.floor.granted_interval", Kind::Duration),
    ("fc-timers-counters/C7-floor-idle", "media.floor.idle_count", Kind::Number),
    ("fc-timers-counters/C20-floor-granted", "media.floor.granted_count", Kind::Number),
    ("adhoc-group-call/allow-adhoc-group-call-support", "adhoc.enabled", Kind::Flag),
    ("adhoc-group-call/max-no-participants", "adhoc.max_participants", Kind::Number),
    ("adhoc-group-call/hang-time", "adhoc.hang_time", Kind::Duration),
    ("adhoc-group-call/max-duration-of-call", "adhoc.max_duration", Kind::Duration),
];
const RESOURCE_PRIORITIES: [(&str, &str); 3] = [
    ("normal-resource-priority", "calls.resource_priority"),
    ("imminent-peril-resource-priority", "emergency.imminent_peril_resource_priority"),
    ("emergency-resource-priority", "emergency.resource_priority"),
];
const PROTECTIONS: [&str; 4] = [
    "signalling-protection/confidentiality-protection",
    "signalling-protection/integrity-protection",
    "protection-between-mcptt-servers/allow-signalling-protection",
    "protection-between-mcptt-servers/allow-floor-control-protection",
];

pub fn read<'a>(reader: &mut Reader<'a, '_>, root: &'a Element) {
    let Some(&parameters) = reader.all(root, "service-configuration-params").first() else {
        return reader.error(root, "<service-configuration-info> has no <service-configuration-params>");
    };
    let mut service = ServiceConfiguration {
        place: reader.source.problem_at(parameters.offset(), ""),
        domain: parameters.attribute("domain").map(str::to_ascii_lowercase),
        has_adhoc_calls: false,
        settings: Vec::new(),
    };
    // Some writers put on-network values into <common>.
    for part in ["on-network", "common"].map(|name| reader.all(parameters, name)).concat() {
        service.has_adhoc_calls |= !reader.all(part, "adhoc-group-call").is_empty();
        settings(reader, part, &mut service.settings);
        reader
            .all(part, "functional-alias-list/functional-alias-entry")
            .into_iter()
            .for_each(|entry| alias(reader, entry));
        for path in PROTECTIONS {
            if let Some(element) = reader.one(part, path).filter(|element| reader.flag(element) == Some(true)) {
                reader.warn(element, format_args!("<{}> has no effect on this server", element.name));
            }
        }
    }
    reader.entries.service(service);
}

fn settings<'a>(reader: &mut Reader<'a, '_>, part: &'a Element, settings: &mut Vec<Setting>) {
    let mut add = |reader: &mut Reader<'a, '_>, element: &Element, key, value| match settings
        .iter()
        .find(|earlier| earlier.key == key)
    {
        None => settings.push(Setting { key, value, place: reader.source.problem_at(element.offset(), &element.name) }),
        Some(Setting { value: earlier, place, .. }) if *earlier != value => {
            reader
                .warn(element, format_args!("<{}> is passed over, since <{}> sets `{key}`", element.name, place.cause));
        }
        Some(_) => {}
    };
    for (path, key, kind) in KEYS {
        let Some(element) = reader.one(part, path) else { continue };
        let value = match kind {
            Kind::Duration => reader.duration(element).map(|time| humantime::format_duration(time).to_string().into()),
            Kind::Number => reader.number(element).map(Value::from),
            Kind::Flag => reader.flag(element).map(Value::from),
        };
        value.into_iter().for_each(|value| add(reader, element, key, value));
    }
    for (name, key) in RESOURCE_PRIORITIES {
        for element in reader.all(part, name) {
            let halves =
                ["resource-priority-namespace", "resource-priority-priority"].map(|half| reader.one(element, half));
            match halves.map(|half| half.map(|half| half.value().trim_matches('"'))) {
                [Some(namespace), Some(priority)] => {
                    add(reader, element, key, format!("{namespace}.{priority}").into())
                }
                _ => reader.warn(element, format_args!("<{name}> lacks its namespace or priority, and is passed over")),
            }
        }
    }
}

fn alias<'a>(reader: &mut Reader<'a, '_>, entry: &'a Element) {
    let Some(name) = reader.one(entry, "functional-alias") else {
        return reader.error(entry, "<functional-alias-entry> has no <functional-alias>");
    };
    let Some(id) = reader.identity(name) else { return };
    let alias = Alias {
        id,
        users: reader.identities(entry, "mcptt-user-list/entry").into_iter().collect(),
        max_activations: reader.value(entry, "max-simultaneous-activations", Reader::limit).unwrap_or(NonZeroU16::MIN),
        takeover: reader.has(entry, "allow-takeover"),
    };
    reader.entries.alias(entry.offset(), alias);
}
