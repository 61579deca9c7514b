//! The priority of a call, and the Resource-Priority values that stand for it (6.3.3.1.19, RFC 8101).

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Priority {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

/// In the order of [`Priority`].
#[derive(Clone, Debug)]
pub struct ResourcePriorities(pub [Box<str>; 3]);

impl ResourcePriorities {
    pub fn of(&self, priority: Priority) -> &str {
        &self.0[priority as usize]
    }

    /// Whether `field`, which may list the values of several namespaces, names `priority`.
    pub fn names(&self, field: Option<&str>, priority: Priority) -> bool {
        field.unwrap_or("").split(',').any(|value| value.trim_ascii().eq_ignore_ascii_case(self.of(priority)))
    }
}
