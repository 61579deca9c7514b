//! What a run found.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use indicatif::HumanCount;

use crate::agent::Traffic;
use crate::findings::Step;
use crate::scenario::{Activity, CallKind, RegroupKind, Regroups, Scenario};
use crate::work::call::REQUESTS_PER_LEG;
use crate::work::results::Results;

const PERCENTILES: [(&str, f64); 5] = [("p50", 50.0), ("p95", 95.0), ("p99", 99.0), ("p99.9", 99.9), ("max", 100.0)];
/// The last words of a report.
pub const UNOPTIMISED: &str = match cfg!(debug_assertions) {
    true => "\n\nThis build is not optimised. Take figures from `cargo run --release` only.",
    false => "",
};

/// What the parts of one kind of work are called.
pub struct Terms {
    /// What CPU time is divided by, and how many of the ledger's requests make one.
    pub unit: &'static str,
    requests_per_unit: u64,
    /// The heading of the ledger's counts, and what it counts.
    heading: &'static str,
    counted: &'static str,
    /// Whose size is given.
    sized: &'static str,
    actions: [&'static str; 2],
}

impl Terms {
    pub fn of(scenario: &Scenario) -> Self {
        match scenario.activity {
            Activity::Regroups(_) => Self {
                unit: "notice",
                requests_per_unit: 1,
                heading: "Notices",
                counted: "notices",
                sized: "each",
                actions: ["create", "remove"],
            },
            Activity::Calls(_) => Self {
                unit: "leg",
                requests_per_unit: REQUESTS_PER_LEG,
                heading: "Members",
                counted: "requests to members",
                sized: "an INVITE",
                actions: ["set-up", "ending"],
            },
        }
    }
}

pub struct Report {
    pub scenario: Scenario,
    pub results: Results,
    pub traffic: Traffic,
    pub server_cpu: Option<Duration>,
    pub own_cpu: Duration,
}

impl Report {
    /// The notices or legs that were delivered.
    pub fn units(&self) -> u64 {
        self.results.notices.delivered / Terms::of(&self.scenario).requests_per_unit
    }

    /// Microseconds of `cpu` for each of them.
    pub fn per_unit(&self, cpu: Duration) -> f64 {
        cpu.as_secs_f64() * 1e6 / self.units() as f64
    }

    /// Fails unless every request was accepted and every device told exactly once.
    pub fn verdict(&self) -> Result<()> {
        let (notices, counted) = (self.results.notices, Terms::of(&self.scenario).counted);
        judge_faults([
            ("failed requests".into(), self.results.failures.values().sum()),
            (format!("missing {counted}"), notices.missing()),
            (format!("doubled {counted}"), notices.doubled),
            (format!("unexpected {counted}"), notices.unexpected),
            ("malformed messages".into(), self.traffic.malformed),
        ])
    }

    pub fn step(&self) -> Step {
        let Results { requests, failures, notices, .. } = &self.results;
        let mut step = Step::new(self.scenario.schedule.rate, self.verdict(), self.server_cpu, self.own_cpu);
        step.count([
            ("requests", *requests),
            ("failed", failures.values().sum()),
            ("expected", notices.expected),
            ("delivered", notices.delivered),
            ("missing", notices.missing()),
            ("doubled", notices.doubled),
            ("unexpected", notices.unexpected),
            ("retransmitted", notices.retransmitted + self.traffic.retransmitted),
        ]);
        self.latencies().for_each(|(name, times)| step.time(&name, times));
        step
    }

    fn latencies(&self) -> impl Iterator<Item = (String, &Histogram<u64>)> {
        let Terms { unit, actions, .. } = Terms::of(&self.scenario);
        actions.into_iter().zip(&self.results.latencies).flat_map(move |(action, latencies)| {
            [
                (format!("{action} to 200"), &latencies.answer),
                (format!("{action} to each {unit}"), &latencies.each_notice),
                (format!("{action} to last {unit}"), &latencies.last_notice),
            ]
        })
    }

    fn write_counts(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Results { requests, failures, notices, mean_notice_size, elapsed, .. } = &self.results;
        let [requests, failed, resent] =
            [*requests, failures.values().sum(), self.traffic.retransmitted].map(HumanCount);
        writeln!(f, "Requests  {requests} sent, {failed} failed, {resent} retransmitted")?;
        for (cause, count) in failures {
            writeln!(f, "          {} got {cause}", HumanCount(*count))?;
        }
        let rate = HumanCount((notices.delivered as f64 / elapsed.as_secs_f64()) as u64);
        let [delivered, expected] = [notices.delivered, notices.expected].map(HumanCount);
        let Terms { heading, sized, .. } = Terms::of(&self.scenario);
        write!(f, "{heading:<10}{delivered} of {expected} delivered in {:.2} s", elapsed.as_secs_f64())?;
        writeln!(f, " ({rate} a second, {} bytes {sized})", HumanCount(*mean_notice_size))?;
        let [missing, doubled, unexpected, resent] =
            [notices.missing(), notices.doubled, notices.unexpected, notices.retransmitted].map(HumanCount);
        writeln!(f, "          {missing} missing, {doubled} doubled, {unexpected} unexpected, {resent} retransmitted")
    }

    fn write_latencies(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_latency_heading(f)?;
        self.latencies().try_for_each(|(name, times)| write_latency(f, &name, times))?;
        writeln!(f)
    }

    fn write_cpu(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let per_unit = format!("per {}, µs", Terms::of(&self.scenario).unit);
        write!(f, "{:<26}{:>10}{per_unit:>20}{:>20}", "CPU", "total, s", "per message, µs")?;
        for (name, cpu) in [("server", self.server_cpu), ("generator", Some(self.own_cpu))] {
            write!(f, "\n  {name:<24}")?;
            match cpu.filter(|_| self.units() > 0) {
                Some(cpu) => {
                    let per_message = cpu.as_secs_f64() * 1e6 / self.traffic.messages as f64;
                    write!(f, "{:>10.3}{:>20.2}{per_message:>20.2}", cpu.as_secs_f64(), self.per_unit(cpu))?;
                }
                None => write!(f, "{:>10}", "-")?,
            }
        }
        f.write_str(UNOPTIMISED)
    }
}

/// Fails if any of these faults was counted.
pub fn judge_faults(faults: impl IntoIterator<Item = (String, u64)>) -> Result<()> {
    let found = faults.into_iter().filter(|(_, count)| *count > 0).map(|(fault, count)| format!("{fault}: {count}"));
    let found = found.collect::<Vec<_>>().join(", ");
    ensure!(found.is_empty(), "the run failed with {found}");
    Ok(())
}

pub fn write_latency_heading(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    write!(f, "{:<26}", "Latency, ms")?;
    PERCENTILES.iter().try_for_each(|(name, _)| write!(f, "{name:>10}"))
}

pub fn write_latency(f: &mut fmt::Formatter<'_>, name: &str, microseconds: &Histogram<u64>) -> fmt::Result {
    write!(f, "\n  {name:<24}")?;
    PERCENTILES.into_iter().try_for_each(|(_, percentile)| match microseconds.is_empty() {
        true => write!(f, "{:>10}", "-"),
        false => write!(f, "{:>10.2}", milliseconds(microseconds, percentile)),
    })
}

pub fn milliseconds(microseconds: &Histogram<u64>, percentile: f64) -> f64 {
    microseconds.value_at_percentile(percentile) as f64 / 1e3
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scenario { transport, population, activity, schedule, .. } = self.scenario;
        let kind = match activity {
            Activity::Regroups(Regroups { kind: RegroupKind::Group, .. }) => "group regroups",
            Activity::Regroups(Regroups { kind: RegroupKind::User, .. }) => "user regroups",
            Activity::Calls(CallKind::Prearranged) => "prearranged calls",
            Activity::Calls(CallKind::Emergency) => "emergency calls",
        };
        let [count, size, users] =
            [schedule.count, self.scenario.size(), population.users()].map(|count| HumanCount(count.into()));
        let (rate, transport) = (schedule.rate, transport.name());
        writeln!(f, "{count} {kind} of {size} users out of {users}, {rate} a second, over {transport}\n")?;
        self.write_counts(f)?;
        writeln!(f)?;
        self.write_latencies(f)?;
        writeln!(f)?;
        self.write_cpu(f)
    }
}
