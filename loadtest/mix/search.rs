//! Finds the highest rate of a mix that meets a latency goal.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::scenario::MAX_RATE;
use super::{Kind, Mix, Outcome, Rates, Stage};
use crate::findings::{Findings, Goal};
use crate::print;
use crate::report::{UNOPTIMISED, milliseconds};
use crate::server::{Addresses, Server};

/// The search ends when a rate that is this much above the best one has missed.
const PRECISION: f64 = 1.05;

#[derive(clap::Args)]
#[group(skip)]
pub struct Search {
    /// The latency that each kind of work must keep within
    #[arg(long, value_name = "TIME", default_value = "300ms", value_parser = humantime::parse_duration)]
    goal: Duration,
    /// The share of the work that must do so, in per cent
    #[arg(long, default_value_t = 99.0, value_parser = percentile)]
    percentile: f64,
    /// The most rates to try. Each lasts for the scenario's `duration`
    #[arg(long, value_name = "COUNT", default_value_t = 16, value_parser = clap::value_parser!(u8).range(1..))]
    steps: u8,
}

fn percentile(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&it| it > 0.0 && it <= 100.0).ok_or("expected a number above 0 and up to 100")
}

/// The highest rate that has met the goal, and the lowest that has missed it.
#[derive(Default)]
struct Bracket {
    met: Option<f64>,
    missed: Option<f64>,
}

impl Bracket {
    /// Returns the rate to try next, which is no lower than `least`.
    fn narrow(&mut self, rate: f64, is_met: bool, least: f64) -> Option<f64> {
        *(if is_met { &mut self.met } else { &mut self.missed }) = Some(rate);
        match (self.met, self.missed) {
            (Some(met), Some(missed)) => (missed > PRECISION * met).then(|| met.midpoint(missed)),
            (Some(met), None) => (met < MAX_RATE).then(|| (2.0 * met).min(MAX_RATE)),
            (None, _) => Some(rate / 2.0).filter(|&half| half >= least),
        }
    }
}

/// The kind of work that is slowest at `percentile`, and its time.
fn slowest(outcome: &Outcome, percentile: f64) -> Option<(Kind, f64)> {
    let measured = Kind::ALL.into_iter().filter(|&kind| outcome.of(kind).completed > 0);
    measured.map(|kind| (kind, milliseconds(&outcome.of(kind).latency, percentile))).max_by(|a, b| a.1.total_cmp(&b.1))
}

impl Search {
    pub fn run(&self, mix: &Mix, running: &[Addresses], findings: &mut Findings) -> Result<()> {
        let rates = mix.rates;
        ensure!(
            rates.total() > 0.0 && !rates.duration.is_zero(),
            "a search needs a `duration` and a rate to start from"
        );
        let is_steady = rates.incident_at.is_none() && mix.overload.is_none() && !mix.is_cold_start;
        ensure!(is_steady, "a search needs a mix without `incident_at`, `overload` or `cold_start`");
        let mut stage = Stage::new(mix, Server::attach_or(running, || Server::start(&mix.setup(), None))?)?;
        let goal = Goal { percentile: self.percentile, milliseconds: self.goal.as_micros() as f64 / 1e3 };
        let mut bracket = Bracket::default();
        let searched = self.try_rates(&mut stage, rates, goal, &mut bracket);
        (findings.goal, findings.best_rate, findings.steps) = (Some(goal), bracket.met, stage.steps);
        searched?;

        let goal = format!("p{} within {} ms", goal.percentile, goal.milliseconds);
        let best = bracket.met.with_context(|| format!("no rate had {goal} and no fault"))?;
        let limit = bracket.missed.map_or("No higher one was tried".into(), |rate| format!("{rate:.1} missed"));
        print(format_args!("\nThe highest rate with {goal} was {best:.1} a second. {limit}.{UNOPTIMISED}"))
    }

    fn try_rates(&self, stage: &mut Stage, rates: Rates, goal: Goal, bracket: &mut Bracket) -> Result<()> {
        print(format_args!("{:>10}{:>12}{:>17}", "a second", format!("p{}, ms", goal.percentile), "generator busy"))?;
        let mut rate = rates.total();
        for _ in 0..self.steps {
            let outcome = stage.offer(rates.scaled_to(rate))?;
            let step = stage.steps.last_mut().expect("each offer adds a step");
            let slowest = slowest(&outcome, goal.percentile);
            if let Some((kind, _)) = slowest.filter(|(_, time)| *time > goal.milliseconds) {
                let late = format!("{} missed the goal", kind.name());
                step.fault = Some(step.fault.take().map_or(late.clone(), |fault| format!("{late}; {fault}")));
            }
            let time = slowest.map_or("-".into(), |(_, time)| format!("{time:.1}"));
            let busy = 100.0 * step.generator_cpu_seconds / rates.duration.as_secs_f64();
            print(format_args!("{rate:>10.1}{time:>12}{busy:>16.0}%   {}", step.fault.as_deref().unwrap_or("met")))?;
            // Below one piece of work in a step, every rate is the same.
            let Some(next) = bracket.narrow(rate, step.fault.is_none(), rates.duration.as_secs_f64().recip()) else {
                break;
            };
            rate = next;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn best(start: f64, capacity: f64) -> Option<f64> {
        let mut bracket = Bracket::default();
        let tried = std::iter::successors(Some(start), |&rate| bracket.narrow(rate, rate <= capacity, 1.0));
        assert!(tried.take(17).count() <= 16);
        bracket.met
    }

    #[test]
    fn the_search_closes_in_from_either_side_and_ends_at_its_bounds() {
        for (start, capacity) in [(100.0, 3210.0), (5000.0, 77.0), (100.0, 100.0)] {
            assert!((capacity / PRECISION..=capacity).contains(&best(start, capacity).unwrap()), "{capacity}");
        }
        assert_eq!(best(100.0, f64::INFINITY), Some(MAX_RATE));
        assert_eq!(best(100.0, 0.0), None);
    }
}
