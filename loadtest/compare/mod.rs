//! mcpttd beside Kamailio: the CPU that each spends to deliver one notice, and on one call.

mod kamailio;
mod relay;

use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanCount;
use mcpttd::unstable::Source;

use self::kamailio::Kamailio;
use crate::report::{Report, Terms, milliseconds};
use crate::run::{LINGER, MCPTT, measure, populate, setup};
use crate::scenario::{Activity, Scenario};
use crate::server::Server;
use crate::{cpu, print};

/// The most that mcpttd may spend, on a notice, as a share of what Kamailio does.
const NOTICE_TARGET: f64 = 0.5;
/// The most that it may spend on a leg, as a share of what Kamailio does on a whole call.
const LEG_TARGET: f64 = 0.25;
/// The most that it may spend on a copy of voice, as a multiple of what a bare loop does.
const RELAY_TARGET: f64 = 1.5;
/// Kamailio frees a transaction five seconds after its answer, and that is part of its cost.
const AFTERMATH: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Regroups,
    Calls,
    Voice,
}

/// One line of the table.
#[derive(Clone, Copy)]
struct Figures {
    server_cpu: f64,
    own_cpu: f64,
    last_notice: f64,
    size: f64,
    delivered: f64,
    retransmitted: f64,
}

impl Figures {
    fn heading(scenario: &Scenario) -> String {
        let unit = Terms::of(scenario).unit;
        let sized = if matches!(scenario.activity, Activity::Calls(_)) { "INVITE" } else { unit };
        let (last, cpu) = (format!("last {unit}"), format!("µs/{unit}"));
        format!(
            "                      server CPU   generator CPU{last:>14}{sized:>10}\n\
             run      server   {cpu:>14}{cpu:>16}       p50, ms     bytes   delivered   retransmitted"
        )
    }

    fn of(report: &Report) -> Result<Self> {
        let results = &report.results;
        ensure!(report.units() > 0, "no {} was delivered", Terms::of(&report.scenario).unit);
        Ok(Self {
            server_cpu: report.per_unit(report.server_cpu.context("cannot read the server's CPU time")?),
            own_cpu: report.per_unit(report.own_cpu),
            last_notice: milliseconds(&results.latencies[0].last_notice, 50.0),
            size: results.mean_notice_size as f64,
            delivered: report.units() as f64,
            retransmitted: (results.notices.retransmitted + report.traffic.retransmitted) as f64,
        })
    }

    fn median(runs: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| median(runs.iter().map(figure));
        Self {
            server_cpu: median(|run| run.server_cpu),
            own_cpu: median(|run| run.own_cpu),
            last_notice: median(|run| run.last_notice),
            size: median(|run| run.size),
            delivered: median(|run| run.delivered),
            retransmitted: median(|run| run.retransmitted),
        }
    }

    fn print(self, run: &str, server: &str) -> Result<Self> {
        let Self { server_cpu, own_cpu, last_notice, size, delivered, retransmitted } = self;
        print(format_args!(
            "{run:<9}{server:<9}{server_cpu:>14.2}{own_cpu:>16.2}{last_notice:>14.2}{size:>10.0}{delivered:>12.0}\
             {retransmitted:>16.0}"
        ))?;
        Ok(self)
    }
}

pub fn compare(runs: usize, program: Option<PathBuf>, only: Option<Part>) -> Result<()> {
    ensure!(!cfg!(debug_assertions), "this build is not optimised; use `cargo run --release --bin mcptt-load compare`");
    let [.., own_core, server_core] = cpu::cores()?[..] else { bail!("the comparison needs two cores") };
    cpu::pin(own_core)?;
    let mut is_met = true;
    if only.is_none_or(|part| part == Part::Voice) {
        print(format_args!("100 calls of 20 members talking: mcpttd and a bare loop in turn on core {server_core},"))?;
        print(format_args!("the generator on core {own_core}. The first run of each is discarded.\n"))?;
        let ratio = relay::cpu_ratio(runs, server_core)?;
        is_met &= judge(ratio, "times the bare loop's CPU per copy", RELAY_TARGET)?;
        if only.is_some() {
            ensure!(is_met, "a target was missed");
            return Ok(());
        }
        print("")?;
    }
    let program = program.map_or_else(kamailio::find, Ok)?;
    let version = kamailio::version(&program)?;
    if only != Some(Part::Calls) {
        print(format_args!(
            "A 1,000-user regroup over UDP: mcpttd and Kamailio {version} in turn on core {server_core},"
        ))?;
        print(format_args!("the generator on core {own_core}. The first run of each is discarded.\n"))?;
        let ratio = cpu_ratio(include_str!("../scenarios/group-1000.toml"), runs, &program, server_core)?;
        is_met &= judge(ratio, "of Kamailio's CPU per notice", NOTICE_TARGET)?;
        is_met &= large_regroup(server_core)?;
    }
    if only.is_none() {
        print("")?;
    }
    if only != Some(Part::Regroups) {
        print(format_args!(
            "A 1,000-member call over UDP: mcpttd and Kamailio {version} in turn on core {server_core},"
        ))?;
        print(format_args!("the generator on core {own_core}. The first run of each is discarded."))?;
        print("For each leg of mcpttd's, Kamailio proxies one whole call to the same member.\n")?;
        let ratio = cpu_ratio(include_str!("../scenarios/call-1000.toml"), runs, &program, server_core)?;
        is_met &= judge(ratio, "of the CPU of Kamailio's call per leg", LEG_TARGET)?;
    }
    ensure!(is_met, "a target was missed");
    Ok(())
}

fn judge(ratio: f64, of_what: &str, target: f64) -> Result<bool> {
    let outcome = if ratio <= target { "met" } else { "MISSED" };
    print(format_args!("\nmcpttd spends {ratio:.2} {of_what}. Target: at most {target:.2}, {outcome}."))?;
    Ok(ratio <= target)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn built_in(text: &str) -> Source {
    Source { path: "built-in scenario".into(), text: text.into() }
}

fn on_one_shard(text: &str) -> Result<Scenario> {
    let scenario = Scenario::parse(&built_in(text))?;
    Ok(Scenario { shards: Some(NonZeroU8::MIN), ..scenario })
}

/// The servers take turns, so that a change in the machine's speed falls on both.
fn cpu_ratio(scenario: &str, runs: usize, program: &Path, core: usize) -> Result<f64> {
    let scenario = on_one_shard(scenario)?;
    let mut kamailio = Kamailio::start(program, scenario.activity, core)?;
    let mut server = Server::start(&setup(&scenario), Some(core))?;
    let mut agent = populate(&server, &scenario)?;
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    print(Figures::heading(&scenario))?;
    for run in 0..=runs {
        let name = if run == 0 { "warm-up".into() } else { run.to_string() };
        let report = measure(&mut agent, &scenario, MCPTT, AFTERMATH, || server.cpu());
        let mut report = server.explain(report)?;
        report.verdict().with_context(|| format!("mcpttd\n{report}\n"))?;
        let paused = server.cpu();
        let yardstick = kamailio.run(&scenario, AFTERMATH, report.results.mean_notice_size)?;
        if matches!(scenario.activity, Activity::Calls(_)) {
            // A call that it refused or left unfinished would be a different job.
            yardstick.verdict().with_context(|| format!("Kamailio\n{yardstick}\n"))?;
        }
        // mcpttd keeps some state for 32 s, and is charged for clearing it even during Kamailio's turn.
        let meanwhile = server.cpu().zip(paused).map(|(now, paused)| now.saturating_sub(paused));
        report.server_cpu = report.server_cpu.zip(meanwhile).map(|(during, after)| during + after);
        ours.push(Figures::of(&report)?.print(&name, "mcpttd")?);
        theirs.push(Figures::of(&yardstick).context("Kamailio")?.print(&name, "Kamailio")?);
    }
    print("")?;
    let ours = Figures::median(&ours[1..]).print("median", "mcpttd")?;
    let theirs = Figures::median(&theirs[1..]).print("median", "Kamailio")?;
    if theirs.retransmitted > 0.0 {
        print(
            "\nKamailio had to retransmit, which counts against it. Raise net.core.rmem_max to 4194304 and run again.",
        )?;
    }
    Ok(ours.server_cpu / theirs.server_cpu)
}

/// Whether regroups of 10,000 users arrive whole, with no retransmission.
fn large_regroup(core: usize) -> Result<bool> {
    let scenario = on_one_shard(include_str!("../scenarios/group-10000.toml"))?;
    let mut server = Server::start(&setup(&scenario), Some(core))?;
    let mut agent = populate(&server, &scenario)?;
    let report = measure(&mut agent, &scenario, MCPTT, LINGER, || server.cpu());
    let report = server.explain(report)?;
    print(format_args!("\n{report}\n"))?;
    let retransmitted = report.results.notices.retransmitted + report.traffic.retransmitted;
    let verdict = report.verdict();
    match (&verdict, retransmitted) {
        (Ok(()), 0) => print("Every 10,000-user regroup arrived whole, with no retransmission: met."),
        (Ok(()), _) => {
            print(format_args!("All arrived, but with {} retransmissions: MISSED.", HumanCount(retransmitted)))
        }
        (Err(fault), _) => print(format_args!("MISSED: {fault}.")),
    }?;
    Ok(verdict.is_ok() && retransmitted == 0)
}
