//! The file of a talk scenario.

use std::num::NonZeroU8;
use std::time::Duration;

use anyhow::Result;
use mcpttd::unstable::Source;
use serde::Deserialize;
use toml::Spanned;

use super::frame::INTERVAL;
use crate::population::Population;
use crate::scenario::{MAX_CALL, PopulationTable, Require, Time};
use crate::server::Setup;

/// Each takes two sockets.
const MAX_USERS: u32 = 10_000;
/// Under T2, with time to spare.
const MAX_BURST: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, Debug)]
pub struct Talk {
    pub shards: Option<NonZeroU8>,
    pub population: Population,
    /// In each call.
    pub bursts: u32,
    /// In each burst.
    pub packets: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    shards: Option<NonZeroU8>,
    population: PopulationTable,
    talk: TalkTable,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TalkTable {
    bursts: Spanned<u32>,
    burst: Spanned<Time>,
}

impl Talk {
    pub fn parse(source: &Source) -> Result<Self> {
        let File { shards, population: table, talk: TalkTable { bursts, burst } } = source.toml()?;
        let (population, length) = (table.read(MAX_USERS, source)?, **burst.get_ref());
        source.require(population.group_size > 1, &table.group_size, "a call needs two members or more")?;
        source.require((INTERVAL..=MAX_BURST).contains(&length), &burst, "a burst may last from 20 ms to 25 s")?;
        let fits = *bursts.get_ref() > 0 && length * *bursts.get_ref() <= MAX_CALL;
        source.require(fits, &bursts, "there must be a burst, and all may last ten minutes")?;
        Ok(Self { shards, population, bursts: bursts.into_inner(), packets: length.div_duration_f64(INTERVAL) as u32 })
    }

    pub fn setup(&self) -> Setup {
        // The calls outlast their silence while a bare loop has its turn.
        Setup { media: "floor.hang_time = \"1h\"", ..Setup::of(self.population, self.shards) }
    }

    /// When a call sends its first packet, so that the calls are spread over the time of one.
    pub fn phase(&self, call: u32) -> Duration {
        INTERVAL * call / self.population.groups
    }
}
