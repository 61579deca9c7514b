//! Scenario files: who is on the system, and what they do how often.

use std::num::{NonZeroU8, NonZeroU32};
use std::time::Duration;

use anyhow::Result;
use mcpttd::unstable::Source;
use mcpttd::unstable::body::regroup::MAX_GROUPS;
use mcpttd::unstable::sip::Transport;
use serde::Deserialize;
use toml::Spanned;

use crate::population::Population;
use crate::work::call::REQUESTS_PER_LEG;

pub const MAX_USERS: u32 = 1_000_000;
/// The ledger takes about 100 bytes for each regroup or call, and four for each notice.
const MAX_COUNT: u32 = 5_000_000;
const MAX_NOTICES: u64 = 250_000_000;
const MAX_TIME: Duration = Duration::from_secs(24 * 3600);
/// Our clients do not refresh their sessions (RFC 4028), so a call must end well before the first refresh is due.
pub const MAX_CALL: Duration = Duration::from_secs(600);
/// At up to 40 bytes a user, a longer list might not fit a datagram.
const MAX_USERS_IN_DATAGRAM: u32 = 1500;

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub transport: Transport,
    pub shards: Option<NonZeroU8>,
    /// How long the server may be silent before the notices that it still owes count as missing.
    pub patience: Duration,
    pub population: Population,
    pub activity: Activity,
    pub schedule: Schedule,
}

#[derive(Clone, Copy, Debug)]
pub enum Activity {
    Regroups(Regroups),
    Calls(CallKind),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CallKind {
    #[default]
    Prearranged,
    /// A prearranged call that begins as an emergency.
    Emergency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RegroupKind {
    #[default]
    Group,
    /// Lists the members of the groups one by one.
    User,
}

#[derive(Clone, Copy, Debug)]
pub struct Regroups {
    pub kind: RegroupKind,
    /// How many groups each takes.
    pub groups: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    pub count: u32,
    /// Regroups or calls a second.
    pub rate: f64,
    /// From the beginning of each to its end.
    pub hold: Duration,
}

impl Schedule {
    /// When a regroup or call begins or ends, from the start of the run.
    pub fn due(self, number: u32, is_end: bool) -> Duration {
        Duration::from_secs_f64(f64::from(number) / self.rate) + self.hold * u32::from(is_end)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    transport: TransportName,
    shards: Option<NonZeroU8>,
    patience: Option<Spanned<Time>>,
    population: PopulationTable,
    regroup: Option<RegroupTable>,
    call: Option<Spanned<CallTable>>,
}

pub type Time = humantime_serde::Serde<Duration>;

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransportName {
    #[default]
    Udp,
    Tcp,
}

impl From<TransportName> for Transport {
    fn from(name: TransportName) -> Self {
        match name {
            TransportName::Udp => Self::Udp,
            TransportName::Tcp => Self::Tcp,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PopulationTable {
    groups: NonZeroU32,
    pub group_size: Spanned<NonZeroU32>,
}

impl PopulationTable {
    pub fn read(&self, most: u32, source: &Source) -> Result<Population> {
        let population = Population { groups: self.groups.get(), group_size: self.group_size.get_ref().get() };
        let users = u64::from(population.groups) * u64::from(population.group_size);
        source.require(users <= most.into(), &self.group_size, &format!("{users} users are more than {most}"))?;
        Ok(population)
    }
}

pub trait Require {
    /// Fails with the file and line of `value`, unless it `holds`.
    fn require<T>(&self, holds: bool, value: &Spanned<T>, cause: &str) -> Result<()>;
}

impl Require for Source {
    fn require<T>(&self, holds: bool, value: &Spanned<T>, cause: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.problem_at(value.span().start, cause).into()) }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RegroupTable {
    #[serde(default)]
    kind: RegroupKind,
    groups: Spanned<NonZeroU32>,
    count: Spanned<NonZeroU32>,
    rate: Spanned<f64>,
    hold: Spanned<Time>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallTable {
    #[serde(default)]
    kind: CallKind,
    count: Spanned<NonZeroU32>,
    rate: Spanned<f64>,
    hold: Spanned<Time>,
}

impl Scenario {
    pub fn parse(source: &Source) -> Result<Self> {
        let File { transport, shards, patience, population: people, regroup, call } = source.toml()?;
        let transport = Transport::from(transport);
        let population = people.read(MAX_USERS, source)?;

        let (activity, count, rate, hold) = match (regroup, call) {
            (Some(RegroupTable { kind, groups, count, rate, hold }), None) => {
                let (at, groups) = (&groups, groups.get_ref().get());
                let cause = format!("a regroup cannot take {groups} groups out of {}", population.groups);
                source.require(groups <= population.groups, at, &cause)?;
                let (fits, cause) = match kind {
                    RegroupKind::Group => {
                        (groups as usize <= MAX_GROUPS, format!("a regroup may have {MAX_GROUPS} groups"))
                    }
                    RegroupKind::User => (
                        transport.is_reliable() || groups * population.group_size <= MAX_USERS_IN_DATAGRAM,
                        format!("a list of more than {MAX_USERS_IN_DATAGRAM} users needs transport = \"tcp\""),
                    ),
                };
                source.require(fits, at, &cause)?;
                (Activity::Regroups(Regroups { kind, groups }), count, rate, hold)
            }
            (None, Some(call)) => {
                let CallTable { kind, count, rate, hold } = call.into_inner();
                source.require(population.group_size > 1, &people.group_size, "a call needs two members or more")?;
                source.require(**hold.get_ref() <= MAX_CALL, &hold, "a call may be held for ten minutes")?;
                (Activity::Calls(kind), count, rate, hold)
            }
            (_, call) => {
                let at = call.map_or(0, |call| call.span().start);
                return Err(source.problem_at(at, "a scenario needs either [regroup], [call], [talk] or [mix]").into());
            }
        };
        for time in patience.iter().chain([&hold]) {
            source.require(**time.get_ref() <= MAX_TIME, time, "this is more than a day")?;
        }
        let patience = patience.map_or(Duration::from_secs(10), |time| **time.get_ref());
        let schedule = Schedule { count: count.get_ref().get(), rate: *rate.get_ref(), hold: **hold.get_ref() };
        let scenario = Self { transport, shards, patience, population, activity, schedule };

        let (name, end, per_user) = match activity {
            Activity::Regroups(_) => ("regroup", "is removed", 2),
            Activity::Calls(_) => ("call", "has ended", REQUESTS_PER_LEG),
        };
        let notices = per_user * u64::from(schedule.count) * u64::from(scenario.size());
        let cause = format!("a run may have {MAX_COUNT} {name}s and {MAX_NOTICES} notices");
        source.require(schedule.count <= MAX_COUNT && notices <= MAX_NOTICES, &count, &cause)?;
        source.require(
            schedule.rate > 0.0 && schedule.rate.is_finite(),
            &rate,
            "the rate must be a number above zero",
        )?;
        let ends = f64::from(schedule.count) / schedule.rate <= MAX_TIME.as_secs_f64();
        source.require(ends, &rate, "at this rate the run would take more than a day")?;
        let reuse = f64::from(scenario.sets()) / schedule.rate;
        let cause = format!(
            "each group is taken again after {reuse} s, before its {name} {end}; shorten `hold`, lower `rate` or add \
             groups to the population"
        );
        source.require(schedule.count <= scenario.sets() || schedule.hold.as_secs_f64() < reuse, &hold, &cause)?;
        Ok(scenario)
    }

    /// The groups in each regroup or call.
    pub fn groups(&self) -> u32 {
        match self.activity {
            Activity::Regroups(regroups) => regroups.groups,
            Activity::Calls(_) => 1,
        }
    }

    /// The users in each regroup or call.
    pub fn size(&self) -> u32 {
        self.groups() * self.population.group_size
    }

    /// The population falls into this many sets of groups, which the regroups or calls take in turn.
    pub fn sets(&self) -> u32 {
        self.population.groups / self.groups()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str =
        "[population]\ngroups = 4\ngroup_size = 900\n[regroup]\ngroups = 2\ncount = 9\nrate = 10\nhold = \"50ms\"\n";

    #[test]
    fn mistakes_give_file_line_and_cause() {
        for (right, wrong, expected) in [
            ("rate", "rte", "s.toml:7: unknown key `rte`; the nearest known key is `rate`"),
            ("rate = 10", "rate = 0", "s.toml:7: the rate must be"),
            ("rate = 10", "rate = nan", "s.toml:7: the rate must be"),
            ("rate = 10", "rate = 1e-300", "s.toml:7: at this rate"),
            ("groups = 4", "groups = 0", "s.toml:2: "),
            ("900", "4000000000", "s.toml:3: 16000000000 users"),
            ("groups = 2", "groups = 5", "s.toml:5: a regroup cannot take 5 groups out of 4"),
            ("count = 9", "count = 4000000000", "s.toml:6: a run may have"),
            ("50ms", "200ms", "s.toml:8: each group is taken again after 0.2 s"),
            ("50ms", "soon", "s.toml:8: "),
            ("50ms", "9000years", "s.toml:8: this is more than a day"),
            ("[regroup]", "[regroup]\nkind = \"user\"", "s.toml:6: a list of more than 1500 users"),
            ("[regroup]", "[call]", "s.toml:5: unknown key `groups`"),
            ("[regroup]", "[call]\ncount = 1\nrate = 1\nhold = '1s'\n[regroup]", "s.toml:4: a scenario needs either"),
            ("900\n[regroup]\ngroups = 2", "1\n[call]", "s.toml:3: a call needs two members"),
            ("[regroup]\ngroups = 2", "[call]\nkind = 'private'", "s.toml:5: "),
            ("[regroup]\ngroups = 2\ncount = 9\nrate = 10", "[call]\ncount = 9\nrate = 100", "s.toml:7: each group is"),
        ] {
            let source = Source { path: "s.toml".into(), text: VALID.replace(right, wrong) };
            let error = Scenario::parse(&source).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{wrong}: {error}");
        }
    }
}
