//! A user's profile.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Right, Rights};
use crate::body::info::CallKind;
use crate::body::settings::AnswerMode;
use crate::identity::Identity;
use crate::sip::digest::Secret;
use crate::source::check_encoding;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ForwardWhen {
    Immediate,
    NoAnswer,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Forward {
    pub when: ForwardWhen,
    pub to: Identity,
    /// `to` is a partner's functional alias. Our own are known as such.
    #[serde(default)]
    pub alias: bool,
    /// TNP1.
    #[serde(default = "twenty_seconds", with = "humantime_serde")]
    pub timeout: Duration,
}

/// B.2.2.
pub(super) fn twenty_seconds() -> Duration {
    Duration::from_secs(20)
}

/// Limits on a user's private calls. An empty list is no limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct PrivateRules {
    pub(super) to: Vec<Identity>,
    pub(super) from: Vec<Identity>,
    /// For each of the user's aliases, the aliases that it may call and be called by.
    pub(super) alias_to: BTreeMap<Identity, Vec<Identity>>,
    pub(super) alias_from: BTreeMap<Identity, Vec<Identity>>,
    #[serde(with = "humantime_serde")]
    pub max_duration: Option<Duration>,
}

impl PrivateRules {
    pub fn lets_call(&self, user: &Identity) -> bool {
        admits(&self.to, user)
    }

    pub fn lets_in(&self, user: &Identity) -> bool {
        admits(&self.from, user)
    }

    pub fn lets_alias_call(&self, own: Option<&Identity>, called: &Identity) -> bool {
        own.and_then(|own| self.alias_to.get(own)).is_none_or(|list| admits(list, called))
    }

    pub fn lets_alias_in(&self, own: Option<&Identity>, calling: Option<&Identity>) -> bool {
        own.and_then(|own| self.alias_from.get(own)).zip(calling).is_none_or(|(list, calling)| admits(list, calling))
    }
}

fn admits(list: &[Identity], id: &Identity) -> bool {
    list.is_empty() || list.contains(id)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UserProfile {
    pub id: Identity,
    pub public_identity: Identity,
    pub secret: Option<Secret>,
    pub rights: Rights,
    pub implicit_affiliations: Box<[Identity]>,
    pub answer_mode: AnswerMode,
    pub forward: Option<Box<Forward>>,
    pub private: Arc<PrivateRules>,
    /// N2. Without it, the system's limit holds.
    pub max_affiliations: Option<NonZeroU16>,
    pub max_devices: Option<NonZeroU16>,
    /// N6.
    pub max_calls: Option<NonZeroU16>,
    /// The kinds of call that local policy does not let the user make.
    pub barred: Box<[CallKind]>,
    pub organisation: Option<Arc<str>>,
    pub participant_type: Option<Arc<str>>,
}

impl UserProfile {
    /// Whether its password is its name, as in the sample. Everyone knows those, so they work from loopback alone.
    pub fn has_sample_password(&self) -> bool {
        matches!(&self.secret, Some(Secret::Password(password)) if password.eq_ignore_ascii_case(self.id.uri().user))
    }

    /// Whom the procedures take the operator for.
    pub fn of_operator(id: Identity) -> Self {
        UserEntry { allow: vec![Right::Regroup], ..UserEntry::new(id) }.into_profile()
    }
}

/// A user as a file gives it.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserEntry {
    pub id: Identity,
    pub public_identity: Option<Identity>,
    pub password: Option<Password>,
    #[serde(default)]
    pub allow: Vec<Right>,
    /// Groups that have this user as a member, beside those that name it themselves.
    #[serde(default)]
    pub groups: Vec<Identity>,
    #[serde(default)]
    pub implicit_affiliations: Vec<Identity>,
    #[serde(default)]
    pub answer_mode: AnswerMode,
    pub forward: Option<Box<Forward>>,
    pub private_calls: Option<Box<PrivateRules>>,
    pub max_affiliations: Option<NonZeroU16>,
    pub max_devices: Option<NonZeroU16>,
    pub max_calls: Option<NonZeroU16>,
    #[serde(default)]
    pub barred: Vec<CallKind>,
    pub organisation: Option<String>,
    pub participant_type: Option<String>,
}

impl UserEntry {
    pub fn new(id: Identity) -> Self {
        super::with_defaults(&id)
    }

    /// Takes from a profile document what this entry leaves out, and adds to its lists.
    pub fn fill_from(&mut self, mut profile: Self) {
        profile.implicit_affiliations.retain(|group| !self.implicit_affiliations.contains(group));
        self.implicit_affiliations.extend(profile.implicit_affiliations);
        self.allow.extend(profile.allow);
        self.groups.extend(profile.groups);
        self.forward = self.forward.take().or(profile.forward);
        self.private_calls = self.private_calls.take().or(profile.private_calls);
        self.max_affiliations = self.max_affiliations.or(profile.max_affiliations);
        self.max_devices = self.max_devices.or(profile.max_devices);
        self.max_calls = self.max_calls.or(profile.max_calls);
        self.organisation = self.organisation.take().or(profile.organisation);
        self.participant_type = self.participant_type.take().or(profile.participant_type);
    }

    pub fn into_profile(self) -> UserProfile {
        static UNLIMITED: LazyLock<Arc<PrivateRules>> = LazyLock::new(Arc::default);
        UserProfile {
            public_identity: self.public_identity.unwrap_or_else(|| self.id.clone()),
            id: self.id,
            secret: self.password.and_then(|password| password.0),
            rights: self.allow.into_iter().collect(),
            implicit_affiliations: self.implicit_affiliations.into(),
            answer_mode: self.answer_mode,
            forward: self.forward,
            private: self.private_calls.map_or_else(|| UNLIMITED.clone(), Arc::from),
            max_affiliations: self.max_affiliations,
            max_devices: self.max_devices,
            max_calls: self.max_calls,
            barred: self.barred.into(),
            organisation: self.organisation.map(Into::into),
            participant_type: self.participant_type.map(Into::into),
        }
    }
}

/// A password, or `md5:` or `sha256:` and the digest hash of one. An empty password is none. Errors never quote it.
#[derive(Debug)]
pub(super) struct Password(Option<Secret>);

impl std::str::FromStr for Password {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let hash = |kind: &str, hash: &str, digits: usize| {
            let is_hash = hash.len() == digits && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
            let hash = is_hash.then(|| hash.to_ascii_lowercase().into());
            hash.ok_or_else(|| {
                format!("a password that starts with {kind}: must go on with {digits} hexadecimal digits")
            })
        };
        match check_encoding(text).map_err(|cause| format!("the password {cause}"))?.split_once(':') {
            Some((kind @ "md5", rest)) => Ok(Self(Some(Secret::Md5(hash(kind, rest, 32)?)))),
            Some((kind @ "sha256", rest)) => Ok(Self(Some(Secret::Sha256(hash(kind, rest, 64)?)))),
            _ if text.contains('\n') => Err("the password has a line break in it; is a quote left open?".into()),
            _ => Ok(Self((!text.is_empty()).then(|| Secret::Password(text.into())))),
        }
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        let text =
            String::deserialize(deserializer).map_err(|_| D::Error::custom("a password must stand in quotes"))?;
        text.parse().map_err(D::Error::custom)
    }
}
