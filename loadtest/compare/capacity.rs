//! What is measured on mcpttd alone: its memory at a million users, and the set-up of calls under load.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Bench, built_in, median};
use crate::mix::{Kind, Mix, Stage, find_peak, is_ordinary};
use crate::report::milliseconds;
use crate::server::Server;
use crate::{interrupt, print};

/// Longer than the transactions of the registrations last.
const SETTLING: Duration = Duration::from_secs(45);
const LOAD: f64 = 0.7;

/// Resident KiB for each user: all of the process, with its directory and its store's cache.
pub fn memory_per_user(bench: &Bench) -> Result<f64> {
    let mix = Mix { is_cold_start: false, ..Mix::parse(&built_in(include_str!("../scenarios/cold-start.toml")))? };
    let stage = Stage::new(&mix, Server::start(&mix.setup(), Some(bench.core))?)?;
    let (settled, memory) =
        (Instant::now() + SETTLING, || stage.server.memory().context("cannot read the resident size"));
    print(format_args!("{} MiB as the last registration is answered", memory()? >> 20))?;
    while Instant::now() < settled {
        interrupt::check()?;
        std::thread::sleep(Duration::from_millis(100));
    }
    print(format_args!("{} MiB after {} s", memory()? >> 20, SETTLING.as_secs()))?;
    Ok(memory()? as f64 / 1024.0 / f64::from(mix.parts.iter().map(|(_, part)| part.users()).sum::<u32>()))
}

/// The 99th percentile in milliseconds, from the INVITE to the last member's ACK.
pub fn set_up_time(bench: &Bench) -> Result<f64> {
    let mix = Mix::parse(&built_in(include_str!("../scenarios/calls-100.toml")))?;
    let mut stage = Stage::new(&mix, Server::start(&mix.setup(), Some(bench.core))?)?;
    let rate = LOAD * find_peak(&mut stage, mix.rates)?;
    let mut tails = Vec::new();
    for _ in 0..bench.runs {
        let outcome = stage.offer(mix.rates.with_calls(rate, mix.rates.duration))?;
        outcome.verdict(is_ordinary)?;
        let (calls, refused) = (outcome.of(Kind::Call), outcome.of(Kind::Call).refused);
        let [middle, tail] = [50.0, 99.0].map(|percentile| milliseconds(&calls.latency, percentile));
        print(format_args!("At {rate:.0} calls a second: p50 {middle:.1} ms, p99 {tail:.1} ms, {refused} refused"))?;
        // A call that is refused is never set up.
        tails.push(if refused == 0 { tail } else { f64::INFINITY });
    }
    Ok(median(tails.into_iter()))
}
