//! Fills in the keys that the settings file leaves out from the service configuration of TS 24.484.

use super::file::Settings;
use super::values::{ResourcePriority, positive};
use crate::directory::{ServiceConfiguration, Setting};
use crate::source::{Problem, Source};

/// `file` is where `settings` came from. Returns the warnings.
pub fn apply(service: ServiceConfiguration, settings: &mut Settings, file: &Source) -> Vec<Problem> {
    let given = toml::Value::Table(file.toml().unwrap_or_default());
    let is_given = |key: &str| key.split('.').try_fold(&given, |table, name| table.get(name)).is_some();
    let mut warnings = Vec::new();
    let mut warn = |place: &Problem, cause: String| warnings.push(Problem { cause, ..place.clone() });
    if let Some(domain) = service.domain.filter(|domain| *domain != settings.domain.0) {
        warn(&service.place, format!("the document is for {domain:?}, and is used for {}", settings.domain.0));
    }
    if !service.has_adhoc_calls && !is_given("adhoc.enabled") {
        settings.adhoc.enabled = false;
        warn(
            &service.place,
            "with no <adhoc-group-call> there are no ad hoc calls, unless `adhoc.enabled` is set".into(),
        );
    }
    let priorities = settings.resource_priorities();
    for Setting { key, value, place } in service.settings {
        let name = &place.cause;
        if is_given(key) {
            warn(&place, format!("<{name}> is passed over, since {} sets `{key}`", file.path.display()));
        } else if let Err(error) = set(settings, key, value) {
            warn(
                &place,
                format!("<{name}> is passed over, since it does not suit `{key}`: {}", error.message().trim()),
            );
        }
    }
    // The standard lets two be equal, but the server tells the priority of a call by them.
    if let Err((_, cause)) = settings.check() {
        let Settings { calls, emergency, .. } = settings;
        [calls.resource_priority, emergency.imminent_peril_resource_priority, emergency.resource_priority] =
            priorities.map(ResourcePriority);
        warn(&service.place, format!("{cause}, so those of this document are passed over"));
    }
    warnings
}

/// Each value passes the same check as in the settings file.
fn set(settings: &mut Settings, key: &str, value: toml::Value) -> Result<(), toml::de::Error> {
    let Settings { users, calls, emergency, adhoc, private_calls, media, .. } = settings;
    match key {
        "users.max_devices" => users.max_devices = value.try_into()?,
        "calls.resource_priority" => calls.resource_priority = value.try_into()?,
        "emergency.max_duration" => emergency.max_duration = value.try_into()?,
        "emergency.resource_priority" => emergency.resource_priority = value.try_into()?,
        "emergency.imminent_peril_resource_priority" => {
            emergency.imminent_peril_resource_priority = value.try_into()?
        }
        "adhoc.enabled" => adhoc.enabled = value.try_into()?,
        "adhoc.max_participants" => adhoc.max_participants = positive(value)?,
        "adhoc.max_duration" => adhoc.max_duration = value.try_into()?,
        "adhoc.hang_time" => adhoc.hang_time = value.try_into()?,
        "private_calls.max_duration" => private_calls.max_duration = value.try_into()?,
        "private_calls.max_forwardings" => private_calls.max_forwardings = value.try_into()?,
        "private_calls.hang_time" => private_calls.hang_time = value.try_into()?,
        "media.floor.end_of_media" => media.floor.end_of_media = value.try_into()?,
        "media.floor.stop_talking" => media.floor.stop_talking = value.try_into()?,
        "media.floor.grace" => media.floor.grace = value.try_into()?,
        "media.floor.idle_interval" => media.floor.idle_interval = value.try_into()?,
        "media.floor.idle_count" => media.floor.idle_count = value.try_into()?,
        "media.floor.revoke_interval" => media.floor.revoke_interval = value.try_into()?,
        "media.floor.granted_interval" => media.floor.granted_interval = value.try_into()?,
        "media.floor.granted_count" => media.floor.granted_count = value.try_into()?,
        "media.floor.queue_length" => media.floor.queue_length = value.try_into()?,
        _ => return Err(serde::de::Error::custom("there is no such key")),
    }
    Ok(())
}
