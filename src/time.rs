//! Time as a value, so that protocol code needs no clock.

use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime};

/// A moment, in microseconds since the Unix epoch. Deadlines are absolute so that they can be stored and moved.
///
/// It is kept as one more than that, so that an optional deadline takes no more room than a certain one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(NonZeroU64);

impl Default for Time {
    fn default() -> Self {
        Self::from_micros(0)
    }
}

impl Time {
    pub const fn from_micros(micros: u64) -> Self {
        Self(NonZeroU64::MIN.saturating_add(micros))
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self::from_micros(millis.saturating_mul(1000))
    }

    pub const fn as_micros(self) -> u64 {
        self.0.get() - 1
    }

    pub const fn as_secs(self) -> u64 {
        self.as_micros() / 1_000_000
    }

    /// The moment `seconds` later, for the lifetimes that SIP states in whole seconds.
    pub fn plus_seconds(self, seconds: u32) -> Self {
        self + Duration::from_secs(seconds.into())
    }

    /// Whole seconds from now until `deadline`, rounded up.
    pub fn seconds_until(self, deadline: Self) -> u32 {
        deadline.as_micros().saturating_sub(self.as_micros()).div_ceil(1_000_000).try_into().unwrap_or(u32::MAX)
    }

    /// The form of `xs:dateTime`, in UTC.
    pub fn to_rfc3339(self) -> String {
        humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_micros(self.as_micros())).to_string()
    }
}

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.serialize_str(&self.to_rfc3339()),
            false => serializer.serialize_u64(self.as_micros()),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u64::deserialize(deserializer).map(Self::from_micros)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.as_micros().saturating_sub(earlier.as_micros()))
    }
}

/// The first of several optional deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    // For an array of three, `flatten().min()` compiles to several kilobytes of code, and this runs after every input.
    let mut first = None;
    for deadline in deadlines {
        if deadline.is_some() && (first.is_none() || deadline < first) {
            first = deadline;
        }
    }
    first
}
