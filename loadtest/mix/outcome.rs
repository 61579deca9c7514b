//! What came of a stretch of mixed traffic.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use indicatif::HumanCount;

use crate::findings::Step;
use crate::report::{judge_faults, write_latency, write_latency_heading};
use crate::work::results::histogram;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Call,
    Emergency,
    Regroup,
    Registration,
    Affiliation,
    IncidentRegroup,
    IncidentCall,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Call,
        Self::Emergency,
        Self::Regroup,
        Self::Registration,
        Self::Affiliation,
        Self::IncidentRegroup,
        Self::IncidentCall,
    ];

    pub fn name(self) -> &'static str {
        ["calls", "emergency calls", "regroups", "registrations", "affiliations", "incident regroup", "incident call"]
            [self as usize]
    }
}

pub struct Tally {
    pub offered: u64,
    /// With 500 and Retry-After.
    pub refused: u64,
    /// Accepted, with every member reached.
    pub completed: u64,
    /// Microseconds from when it was due until then.
    pub latency: Histogram<u64>,
}

pub struct Outcome {
    /// By [`Kind`].
    pub tallies: [Tally; Kind::ALL.len()],
    /// Of the ordinary calls that began while the incident was being set up.
    pub during_incident: Histogram<u64>,
    pub faults: BTreeMap<String, u64>,
    pub retransmitted: u64,
    /// For each second: the calls that were completed by its end, and the server's resident memory in bytes.
    pub timeline: Vec<(u64, Option<u64>)>,
}

impl Default for Outcome {
    fn default() -> Self {
        let tallies = Kind::ALL.map(|_| Tally { offered: 0, refused: 0, completed: 0, latency: histogram() });
        Self { tallies, during_incident: histogram(), faults: BTreeMap::new(), retransmitted: 0, timeline: Vec::new() }
    }
}

impl Outcome {
    pub fn of(&self, kind: Kind) -> &Tally {
        &self.tallies[kind as usize]
    }

    pub fn fault(&mut self, what: impl Into<String>, times: u64) {
        *self.faults.entry(what.into()).or_default() += times;
    }

    /// Completed calls a second, once the first second has filled the queues.
    pub fn call_rate(&self) -> f64 {
        match &self.timeline[..] {
            [(first, _), .., (last, _)] => (last - first) as f64 / (self.timeline.len() - 1) as f64,
            short => short.first().map_or(0.0, |(count, _)| *count as f64),
        }
    }

    /// The server's memory in MiB at the end of this second.
    fn memory(&self, second: usize) -> Option<f64> {
        Some(self.timeline.get(second.checked_sub(1)?)?.1? as f64 / f64::from(1 << 20))
    }

    /// The memory at the end, as a multiple of that at `second`.
    pub fn memory_growth(&self, second: usize) -> Option<f64> {
        Some(self.memory(self.timeline.len())? / self.memory(second)?)
    }

    pub fn step(&self, rate: f64, server_cpu: Option<Duration>, own_cpu: Duration) -> Step {
        let mut step = Step::new(rate, self.verdict(|_| false), server_cpu, own_cpu);
        for kind in Kind::ALL.into_iter().filter(|&kind| self.of(kind).offered > 0) {
            let Tally { offered, refused, completed, ref latency } = *self.of(kind);
            let counts = [("offered", offered), ("refused", refused), ("completed", completed)];
            step.count(counts.map(|(fate, count)| (format!("{fate} {}", kind.name()), count)));
            step.time(kind.name(), latency);
        }
        step.count([("retransmitted", self.retransmitted)]);
        step.time("calls in the incident", &self.during_incident);
        step
    }

    /// Fails if anything was lost, doubled or failed. A refusal fails it too, unless its kind `may_be_refused`.
    pub fn verdict(&self, may_be_refused: impl Fn(Kind) -> bool) -> Result<()> {
        let refusals = Kind::ALL.into_iter().filter(|&kind| !may_be_refused(kind));
        judge_faults(
            refusals.map(|kind| (format!("refused {}", kind.name()), self.of(kind).refused)).chain(self.faults.clone()),
        )
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = Kind::ALL.into_iter().filter(|&kind| self.of(kind).offered > 0);
        write!(f, "{:<26}{:>10}{:>10}{:>10}", "Work", "offered", "refused", "completed")?;
        for kind in kinds.clone() {
            let Tally { offered, refused, completed, .. } = *self.of(kind);
            write!(f, "\n  {:<24}", kind.name())?;
            [offered, refused, completed]
                .into_iter()
                .try_for_each(|count| write!(f, "{:>10}", HumanCount(count).to_string()))?;
        }
        self.faults.iter().try_for_each(|(fault, count)| write!(f, "\n  {fault}: {count}"))?;
        writeln!(f, "\n  {} requests were retransmitted\n", HumanCount(self.retransmitted))?;
        write_latency_heading(f)?;
        kinds.into_iter().try_for_each(|kind| write_latency(f, kind.name(), &self.of(kind).latency))?;
        if !self.during_incident.is_empty() {
            write_latency(f, "calls in the incident", &self.during_incident)?;
        }
        let seconds = (1..=4).map(|quarter| quarter * self.timeline.len() / 4);
        let levels: Vec<_> =
            seconds.filter_map(|second| Some(format!("{:.0} at {second} s", self.memory(second)?))).collect();
        if levels.is_empty() { Ok(()) } else { write!(f, "\n\nMemory, MiB: {}", levels.join(", ")) }
    }
}
