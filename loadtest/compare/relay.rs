//! The relay of voice beside a bare `sendmmsg` loop.

use std::num::NonZeroU8;

use anyhow::{Context, Result};

use super::{built_in, median};
use crate::print;
use crate::report::milliseconds;
use crate::server::Server;
use crate::talk::{Report, Session, Talk};

pub fn cpu_ratio(runs: usize, core: usize) -> Result<f64> {
    let talk = Talk::parse(&built_in(include_str!("../scenarios/talk-100x20.toml")))?;
    let talk = Talk { shards: Some(NonZeroU8::MIN), ..talk };
    let server = Server::start(&talk.setup(), Some(core))?;
    let (mut session, mut costs) = (Session::open(&talk, &server)?, [Vec::new(), Vec::new()]);
    print("                      CPU   delay, ms   delay, ms   grant, ms   grant, ms")?;
    print("run      sender   µs/copy         p50         p99         p50         p99   delivered    lost")?;
    for run in 0..=runs {
        let name = if run == 0 { "warm-up".into() } else { run.to_string() };
        let reports = [("mcpttd", session.talk(&server)?), ("bare", session.bare(core)?)];
        for ((sender, report), costs) in reports.iter().zip(&mut costs) {
            report.verdict().with_context(|| format!("{sender}\n{report}\n"))?;
            costs.push(print_row(&name, sender, report)?);
        }
    }
    session.close()?;
    let [ours, bare] = costs.map(|costs| median(costs[1..].iter().copied()));
    print(format_args!("\nmedian   mcpttd {ours:>9.2}\nmedian   bare   {bare:>9.2}"))?;
    Ok(ours / bare)
}

fn print_row(run: &str, sender: &str, report: &Report) -> Result<f64> {
    let (cost, tally) = (report.per_copy(report.relay_cpu.context("cannot read the CPU time")?), &report.tally);
    let times = [&tally.delay, &tally.grant_time].map(|times| {
        let cell =
            |percentile| if times.is_empty() { "-".into() } else { format!("{:.2}", milliseconds(times, percentile)) };
        format!("{:>12}{:>12}", cell(50.0), cell(99.0))
    });
    print(format_args!("{run:<9}{sender:<7}{cost:>9.2}{}{:>12}{:>8}", times.concat(), tally.delivered, report.lost()))?;
    Ok(cost)
}
