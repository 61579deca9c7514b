//! The file of a mixed scenario.

use std::num::NonZeroU8;
use std::time::Duration;

use anyhow::Result;
use mcpttd::unstable::Source;
use mcpttd::unstable::sip::Transport;
use serde::Deserialize;
use toml::Spanned;

use super::crowd::{Crowd, Purpose};
use super::outcome::Kind;
use crate::population::{Population, group, users_csv};
use crate::scenario::{MAX_CALL, MAX_USERS, Require, Time, TransportName};
use crate::server::Setup;

/// Our clients do not refresh their sessions, and the call of an incident lasts to the end.
const MAX_DURATION: Duration = Duration::from_secs(25 * 60);
pub const MAX_RATE: f64 = 100_000.0;

#[derive(Clone, Debug)]
pub struct Mix {
    pub transport: Transport,
    pub shards: Option<NonZeroU8>,
    pub parts: Vec<(Purpose, Population)>,
    pub rates: Rates,
    /// The multiple of its capacity at which the server is offered calls.
    pub overload: Option<f64>,
    pub is_cold_start: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub duration: Duration,
    pub hold: Duration,
    /// How many begin in a second, for the first five of [`Kind`].
    pub per_second: [f64; 5],
    pub incident_at: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    transport: TransportName,
    shards: Option<NonZeroU8>,
    groups: Spanned<Vec<Spanned<GroupsTable>>>,
    mix: Spanned<MixTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GroupsTable {
    count: u32,
    size: u32,
    #[serde(default, rename = "for")]
    purpose: Purpose,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MixTable {
    duration: Spanned<Time>,
    hold: Spanned<Time>,
    calls: Option<Spanned<f64>>,
    emergency_calls: Option<Spanned<f64>>,
    regroups: Option<Spanned<f64>>,
    registrations: Option<Spanned<f64>>,
    affiliations: Option<Spanned<f64>>,
    incident_at: Option<Spanned<Time>>,
    overload: Option<Spanned<f64>>,
    #[serde(default)]
    cold_start: bool,
}

impl Rates {
    /// When the piece of work of this number begins, if that is within the run.
    pub fn due(&self, kind: Kind, number: u64) -> Option<Duration> {
        let due = match kind {
            Kind::IncidentRegroup => self.incident_at.filter(|_| number == 0),
            _ => Duration::try_from_secs_f64(number as f64 / self.per_second.get(kind as usize)?).ok(),
        };
        due.filter(|&due| due < self.duration)
    }

    pub fn total(&self) -> f64 {
        self.per_second.iter().sum()
    }

    /// The same proportions of work.
    pub fn scaled_to(self, total: f64) -> Self {
        Self { per_second: self.per_second.map(|rate| rate * total / self.total()), ..self }
    }

    pub fn with_calls(mut self, per_second: f64, duration: Duration) -> Self {
        (self.per_second[Kind::Call as usize], self.duration) = (per_second, duration);
        self
    }
}

impl Mix {
    pub fn parse(source: &Source) -> Result<Self> {
        let File { transport, shards, groups, mix: table } = source.toml()?;
        let (mix, tables) = (table.get_ref(), groups.get_ref());
        for table in tables {
            source.require(table.get_ref().size > 1, table, "a group needs two members or more")?;
        }
        let part = |it: &GroupsTable| (it.purpose, Population { groups: it.count, group_size: it.size });
        let parts: Vec<_> = tables.iter().map(|table| part(table.get_ref())).collect();
        let users: u128 = parts.iter().map(|(_, part)| u128::from(part.groups) * u128::from(part.group_size)).sum();
        source.require(
            (1..=MAX_USERS.into()).contains(&users),
            &groups,
            &format!("there may be 1 to {MAX_USERS} users"),
        )?;
        source.require(**mix.duration.get_ref() <= MAX_DURATION, &mix.duration, "a mix may last 25 minutes")?;
        source.require(**mix.hold.get_ref() <= MAX_CALL, &mix.hold, "a call may be held for ten minutes")?;
        let rates = [&mix.calls, &mix.emergency_calls, &mix.regroups, &mix.registrations, &mix.affiliations];
        for rate in rates.into_iter().chain([&mix.overload]).flatten() {
            source.require((0.0..=MAX_RATE).contains(rate.get_ref()), rate, "this must be from 0 to 100,000")?;
        }
        let rates = Rates {
            duration: **mix.duration.get_ref(),
            hold: **mix.hold.get_ref(),
            per_second: rates.map(|rate| rate.as_ref().map_or(0.0, |rate| *rate.get_ref())),
            incident_at: mix.incident_at.as_ref().map(|time| **time.get_ref()),
        };
        let overload = mix.overload.as_ref().map(|factor| *factor.get_ref());
        let is_sound = overload.is_none() || rates.per_second[0] >= 1.0 && rates.incident_at.is_none();
        source.require(is_sound, &table, "`overload` needs a rate of `calls` to start from, and no incident")?;
        Ok(Self { transport: transport.into(), shards, parts, rates, overload, is_cold_start: mix.cold_start })
    }

    pub fn setup(&self) -> Setup {
        let crowd = Crowd::new(&self.parts);
        let (groups, users_csv) = (0..crowd.groups(), users_csv((0..crowd.groups()).map(|group| crowd.members(group))));
        Setup {
            shards: self.shards,
            trusts_us: true,
            users_csv,
            groups: groups.map(group).collect(),
            media: "relay = false",
        }
    }
}
