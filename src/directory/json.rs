//! Users and groups in JSON, with the keys that they have in TOML.

use serde_json::{Value, json};

use super::{Group, UserProfile};

impl UserProfile {
    /// Without the password, and without `groups`, which only the groups know.
    pub fn to_json(&self) -> Value {
        json!({
            "public_identity": self.public_identity,
            "allow": self.rights.names().collect::<Vec<_>>(),
            "implicit_affiliations": self.implicit_affiliations,
            "answer_mode": self.answer_mode,
            "forward": self.forward,
            "private_calls": *self.private,
            "max_affiliations": self.max_affiliations,
            "max_devices": self.max_devices,
            "max_calls": self.max_calls,
            "barred": self.barred,
            "organisation": self.organisation.as_deref(),
            "participant_type": self.participant_type.as_deref(),
        })
    }
}

impl Group {
    /// Its sets of users are in order, so that two exports can be compared.
    pub fn to_json(&self) -> Value {
        let Value::Object(mut document) = json!(self) else { return Value::Null };
        document.remove("id");
        let sets = document.iter_mut().filter(|(key, _)| *key != "constituents");
        for users in sets.filter_map(|(_, value)| value.as_array_mut()) {
            users.sort_unstable_by(|a, b| a.as_str().cmp(&b.as_str()));
        }
        document.into()
    }
}
