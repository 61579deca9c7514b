//! Regroups and calls: mcpttd, Kamailio and the bare loop take turns, so that a change in the machine's speed falls on all.

use std::num::NonZeroU8;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::peer::Peer;
use super::{Bench, built_in, median};
use crate::print;
use crate::report::{Report, Terms, milliseconds};
use crate::run::{LINGER, MCPTT, measure, populate, setup};
use crate::scenario::{Activity, Scenario};
use crate::server::Server;

/// Kamailio frees a transaction five seconds after its answer, and that is part of its cost.
const AFTERMATH: Duration = Duration::from_secs(6);

/// One line of the table.
#[derive(Clone, Copy)]
pub struct Figures {
    /// Microseconds for each notice or leg.
    pub server_cpu: f64,
    own_cpu: f64,
    /// Milliseconds.
    pub last_notice: f64,
    size: f64,
    delivered: f64,
    retransmitted: f64,
}

/// The medians of each.
pub struct Turns {
    pub ours: Figures,
    pub kamailio: Option<Figures>,
    pub bare: Figures,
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

pub fn take_turns(bench: &Bench, scenario: &str, kamailio: Option<&Path>) -> Result<Turns> {
    let scenario = Scenario { shards: Some(NonZeroU8::MIN), ..Scenario::parse(&built_in(scenario))? };
    let mut peers = vec![("bare", Peer::bare(&scenario, bench.core)?, LINGER, Vec::new())];
    if let Some(program) = kamailio {
        peers.insert(0, ("Kamailio", Peer::kamailio(program, &scenario, bench.core)?, AFTERMATH, Vec::new()));
    }
    let mut server = Server::start(&setup(&scenario), Some(bench.core))?;
    let (mut agent, mut ours) = (populate(&server, &scenario)?, Vec::new());
    print(Figures::heading(&scenario))?;
    for run in 0..=bench.runs {
        let name = if run == 0 { "warm-up".into() } else { run.to_string() };
        let report = measure(&mut agent, &scenario, MCPTT, LINGER, || server.cpu());
        let mut report = server.explain(report)?;
        report.verdict().with_context(|| format!("mcpttd\n{report}\n"))?;
        let paused = server.cpu();
        for (peer_name, peer, linger, runs) in &mut peers {
            let yardstick = peer.run(&scenario, *linger, report.results.mean_notice_size)?;
            // What it has refused or left unfinished would make it a different job.
            yardstick.verdict().with_context(|| format!("{peer_name}\n{yardstick}\n"))?;
            runs.push(Figures::of(&yardstick).context(*peer_name)?.print(&name, peer_name)?);
        }
        // mcpttd keeps some state for 32 s, and is charged for clearing it even during the turns of the others.
        let meanwhile = server.cpu().zip(paused).map(|(now, paused)| now.saturating_sub(paused));
        report.server_cpu = report.server_cpu.zip(meanwhile).map(|(during, after)| during + after);
        ours.push(Figures::of(&report)?.print(&name, "mcpttd")?);
    }
    let medians = peers.iter().map(|(name, _, _, runs)| Figures::median(&runs[1..]).print("median", name));
    let mut medians = medians.collect::<Result<Vec<_>>>()?;
    let bare = medians.pop().expect("the bare loop is the last of the peers");
    Ok(Turns { kamailio: medians.pop(), bare, ours: Figures::median(&ours[1..]).print("median", "mcpttd")? })
}
