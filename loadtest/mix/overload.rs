//! Finds the server's capacity in calls, offers it a multiple of that, and then sees whether it has recovered.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Kind, Outcome, Rates, Stage};
use crate::print;
use crate::report::milliseconds;

const STEP: Duration = Duration::from_secs(4);
const LONG_STEP: Duration = Duration::from_secs(15);
const GROWTH: f64 = 1.3;
const MAX_STEPS: u32 = 40;
/// Steps with no gain. A server is slower while its tables grow to their size.
const PATIENCE: u32 = 5;
/// The targets: of the peak rate, for each emergency call in milliseconds, and for the growth of memory.
const SHARE: f64 = 0.85;
const EMERGENCY_TIME: f64 = 300.0;
pub const MEMORY_GROWTH: f64 = 1.1;
/// Answered transactions pile up for 32 s. Memory must be level from a little after that.
pub const FILLED: usize = 40;

pub fn is_ordinary(kind: Kind) -> bool {
    kind != Kind::Emergency
}

/// The most calls a second that the server sustains.
pub fn find_peak(stage: &mut Stage, rates: Rates) -> Result<f64> {
    let best = find_best_step(stage, rates)?;
    sustain(stage, rates, best)
}

/// Raises the rate of calls until the server does no more. Returns the most that it completed a second.
fn find_best_step(stage: &mut Stage, rates: Rates) -> Result<f64> {
    print("calls a second: offered   completed   p99, ms")?;
    let (mut peak, mut rate, mut steps_beyond) = (0.0_f64, rates.per_second[0], 0);
    for _ in 0..MAX_STEPS {
        let completed = step(stage, rates.with_calls(rate, STEP))?.call_rate();
        steps_beyond = if completed > 1.02 * peak { 0 } else { steps_beyond + 1 };
        peak = peak.max(completed);
        rate = GROWTH * peak;
        if steps_beyond == PATIENCE {
            break;
        }
    }
    Ok(peak)
}

/// The best of many short steps is also the luckiest. This goes down from it in longer ones, until the server refuses next
/// to nothing. Returns the most that it completed a second.
fn sustain(stage: &mut Stage, rates: Rates, best: f64) -> Result<f64> {
    print(format_args!("for {} s each:", LONG_STEP.as_secs()))?;
    let mut peak = 0.0_f64;
    for percent in (5..=100).rev().step_by(5) {
        let outcome = step(stage, rates.with_calls(best * f64::from(percent) / 100.0, LONG_STEP))?;
        peak = peak.max(outcome.call_rate());
        if outcome.of(Kind::Call).refused <= outcome.of(Kind::Call).offered / 100 {
            break;
        }
    }
    Ok(peak)
}

fn step(stage: &mut Stage, rates: Rates) -> Result<Outcome> {
    let outcome = stage.offer(rates)?;
    outcome.verdict(is_ordinary)?;
    let (completed, latency) = (outcome.call_rate(), milliseconds(&outcome.of(Kind::Call).latency, 99.0));
    print(format_args!("{:>23.0}{completed:>12.0}{latency:>10.1}", rates.per_second[0]))?;
    Ok(outcome)
}

pub fn play(stage: &mut Stage, rates: Rates, factor: f64) -> Result<()> {
    let best = find_best_step(stage, rates)?;
    let peak = sustain(stage, rates, best)?;
    let flood = stage.offer(rates.with_calls(factor * best, rates.duration))?;
    print(format_args!("\nAt {factor} times {best:.0} calls a second:\n\n{flood}\n"))?;
    flood.verdict(is_ordinary)?;
    let calm = stage.offer(rates.with_calls(peak / 2.0, STEP))?;

    let (share, slowest) = (flood.call_rate() / peak, milliseconds(&flood.of(Kind::Emergency).latency, 100.0));
    let growth = flood.memory_growth(FILLED);
    let mut findings = vec![
        (
            share >= SHARE,
            format!(
                "It completed {:.0}% of its peak rate, and {:.0}% of its best step",
                100.0 * share,
                100.0 * share * peak / best
            ),
        ),
        (slowest <= EMERGENCY_TIME, format!("The slowest emergency call reached its last member in {slowest:.0} ms")),
        (
            calm.verdict(|_| false).is_ok(),
            format!("Straight after, at half the peak, it refused {} calls", calm.of(Kind::Call).refused),
        ),
    ];
    findings.extend(growth.map(|it| (it <= MEMORY_GROWTH, format!("Memory ended at {it:.2} of that at {FILLED} s"))));
    for (is_met, finding) in &findings {
        print(format_args!("{finding}: {}.", if *is_met { "met" } else { "MISSED" }))?;
    }
    ensure!(findings.iter().all(|(is_met, _)| *is_met), "a target was missed");
    Ok(())
}
