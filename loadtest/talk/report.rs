//! What a talk scenario found.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use indicatif::HumanCount;

use super::Talk;
use super::air::Tally;
use super::frame;
use crate::findings::Step;
use crate::report::{UNOPTIMISED, judge_faults, write_latency, write_latency_heading};

pub struct Report {
    pub talk: Talk,
    pub tally: Tally,
    /// That of the server, or of the bare loop.
    pub relay_cpu: Option<Duration>,
    pub own_cpu: Duration,
}

impl Report {
    pub fn lost(&self) -> u64 {
        self.tally.expected.saturating_sub(self.tally.delivered)
    }

    /// Microseconds of `cpu` for each copy that was delivered.
    pub fn per_copy(&self, cpu: Duration) -> f64 {
        cpu.as_secs_f64() * 1e6 / self.tally.delivered as f64
    }

    pub fn step(&self) -> Step {
        let rate = f64::from(self.talk.population.groups) / frame::INTERVAL.as_secs_f64();
        let mut step = Step::new(rate, self.verdict(), self.relay_cpu, self.own_cpu);
        step.count([
            ("expected", self.tally.expected),
            ("delivered", self.tally.delivered),
            ("missing", self.lost()),
            ("out of order", self.tally.disordered),
            ("unexpected", self.tally.unexpected),
            ("floor faults", self.tally.floor_faults),
        ]);
        self.latencies().into_iter().for_each(|(name, times)| step.time(name, times));
        step
    }

    fn latencies(&self) -> [(&str, &Histogram<u64>); 3] {
        [
            ("request to Granted", &self.tally.grant_time),
            ("request to each Taken", &self.tally.taken_time),
            ("talker to listener", &self.tally.delay),
        ]
    }

    pub fn verdict(&self) -> Result<()> {
        judge_faults([
            ("lost packets".into(), self.lost()),
            ("packets out of order".into(), self.tally.disordered),
            ("unexpected packets".into(), self.tally.unexpected),
            ("denied, revoked or repeated floor requests".into(), self.tally.floor_faults),
        ])
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Talk { population, bursts, packets, .. }, tally) = (self.talk, &self.tally);
        let [calls, members] = [population.groups, population.group_size].map(|count| HumanCount(count.into()));
        writeln!(f, "{calls} calls of {members} members, each with {bursts} bursts of {packets} packets\n")?;
        writeln!(f, "Floor     {} granted, {} faults", HumanCount(tally.grant_time.len()), tally.floor_faults)?;
        let [delivered, expected, lost, disordered, unexpected] =
            [tally.delivered, tally.expected, self.lost(), tally.disordered, tally.unexpected].map(HumanCount);
        writeln!(f, "Voice     {delivered} of {expected} copies delivered ({} bytes each)", frame::SIZE)?;
        writeln!(f, "          {lost} lost, {disordered} out of order, {unexpected} unexpected\n")?;
        write_latency_heading(f)?;
        self.latencies().into_iter().try_for_each(|(name, times)| write_latency(f, name, times))?;
        write!(f, "\n\n{:<26}{:>10}{:>20}", "CPU", "total, s", "per copy, µs")?;
        for (name, cpu) in [("server", self.relay_cpu), ("generator", Some(self.own_cpu))] {
            match cpu.filter(|_| tally.delivered > 0) {
                Some(cpu) => write!(f, "\n  {name:<24}{:>10.3}{:>20.2}", cpu.as_secs_f64(), self.per_copy(cpu))?,
                None => write!(f, "\n  {name:<24}{:>10}", "-")?,
            }
        }
        f.write_str(UNOPTIMISED)
    }
}
