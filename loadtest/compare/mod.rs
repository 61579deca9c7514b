//! Every benchmark that has a target: pinned, warmed up, repeated, and beside Kamailio and a bare loop where they apply.

mod bare;
mod capacity;
mod findings;
mod kamailio;
mod parsing;
mod peer;
mod relay;
mod scaling;
mod signalling;

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use mcpttd::unstable::Source;

use self::findings::Target::{AtLeast, AtMost};
use self::findings::{Finding, Findings};
use self::signalling::{Figures, take_turns};
use crate::{cpu, print};

/// In the order in which they run. The first needs both cores, and so comes before this process is pinned to one.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// Two shards against one
    Shards,
    /// An INVITE of 2 KB, beside rsip
    Parsing,
    /// Regroups of 1,000, 10,000 and 100 users over UDP
    Regroups,
    /// Regroups of 1,000 users over TCP
    Tcp,
    /// Calls of 1,000 members
    Calls,
    /// Calls of 100 members at 70% load
    SetUp,
    /// 100 calls of 20 members talking
    Voice,
    /// A million users
    Memory,
}

#[derive(clap::Args)]
pub struct Options {
    /// Counted runs of each server, after one that is discarded
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The Kamailio program; by default it is looked for on PATH and in /usr/sbin
    #[arg(long, value_name = "PROGRAM")]
    kamailio: Option<PathBuf>,
    /// Run only these parts of the benchmark
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// Draw the figures against their targets in this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

struct Bench {
    runs: usize,
    /// That of every server.
    core: usize,
    kamailio: Option<PathBuf>,
}

pub fn compare(Options { runs, kamailio, only, plot }: Options) -> Result<()> {
    ensure!(!cfg!(debug_assertions), "this build is not optimised; use `cargo run --release --bin mcptt-load compare`");
    let [.., own_core, core] = cpu::cores()?[..] else { bail!("the comparison needs two cores") };
    let parts: Vec<_> = Part::value_variants().iter().filter(|part| only.is_empty() || only.contains(part)).collect();
    let needs_kamailio = parts.iter().any(|part| matches!(part, Part::Regroups | Part::Tcp | Part::Calls));
    let kamailio = needs_kamailio.then(|| kamailio.map_or_else(kamailio::find, Ok)).transpose()?;
    print(format_args!("Servers run on core {core}, and the generator on core {own_core}. First runs are discarded."))?;
    kamailio.iter().try_for_each(|program| print(format_args!("Kamailio is {}.", kamailio::version(program)?)))?;
    let (bench, mut findings) = (Bench { runs: runs.into(), core, kamailio }, Findings::default());
    for &part in parts {
        if part != Part::Shards {
            cpu::pin(own_core)?;
        }
        let title = part.to_possible_value().and_then(|value| Some(value.get_help()?.to_string()));
        print(format_args!("\n{}\n", title.unwrap_or_default()))?;
        findings.0.extend(bench.measure(part)?);
    }
    print(format_args!("\n{findings}"))?;
    if let Some(path) = plot {
        std::fs::write(&path, findings.to_svg()).with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(findings.0.iter().all(Finding::is_met), "a target was missed");
    Ok(())
}

impl Bench {
    fn measure(&self, part: Part) -> Result<Vec<Finding>> {
        let alone = |work, figure, target| Finding { work, figure, target, to_bare: None };
        let beside = |work, scenario, figure: fn(Figures) -> f64, most| -> Result<_> {
            let turns = take_turns(self, scenario, self.kamailio.as_deref())?;
            let [to_kamailio, to_bare] =
                [turns.kamailio.context("no Kamailio")?, turns.bare].map(|peer| figure(turns.ours) / figure(peer));
            Ok((Finding { work, figure: to_kamailio, target: AtMost(most), to_bare: Some(to_bare) }, turns))
        };
        let [cpu, time]: [fn(Figures) -> f64; 2] = [|run| run.server_cpu, |run| run.last_notice];
        Ok(match part {
            Part::Shards => vec![alone("Rate of two shards ÷ one", scaling::rate_ratio(self.runs)?, AtLeast(1.7))],
            Part::Parsing => vec![alone("Speed of parsing ÷ rsip", parsing::speed_ratio(self.runs)?, AtLeast(8.0))],
            Part::Regroups => {
                let scenario = include_str!("../scenarios/group-1000.toml");
                let (usual, _) = beside("CPU per notice, 1,000 users, UDP ÷ Kamailio", scenario, cpu, 1.0 / 3.0)?;
                let scenario = include_str!("../scenarios/group-10000.toml");
                let (last, large) = beside("Time to the last of 10,000 notices ÷ Kamailio", scenario, time, 1.0 / 3.0)?;
                let small = take_turns(self, include_str!("../scenarios/group-100.toml"), None)?.ours;
                let growth = alone("CPU per notice, 10,000 users ÷ 100", cpu(large.ours) / cpu(small), AtMost(1.2));
                vec![usual, last, Finding { to_bare: Some(cpu(large.ours) / cpu(large.bare)), ..growth }]
            }
            Part::Tcp => {
                let scenario = include_str!("../scenarios/tcp-1000.toml");
                vec![beside("CPU per notice, 1,000 users, TCP ÷ Kamailio", scenario, cpu, 1.0 / 8.0)?.0]
            }
            Part::Calls => {
                let scenario = include_str!("../scenarios/call-1000.toml");
                vec![beside("CPU per leg, 1,000 members ÷ a call through Kamailio", scenario, cpu, 1.0 / 6.0)?.0]
            }
            Part::SetUp => {
                vec![alone("Set-up of 100 members at 70% load, p99, ms", capacity::set_up_time(self)?, AtMost(30.0))]
            }
            Part::Voice => {
                vec![alone(
                    "CPU per copy of voice ÷ the bare loop",
                    relay::cpu_ratio(self.runs, self.core)?,
                    AtMost(1.5),
                )]
            }
            Part::Memory => {
                vec![alone("Memory per user at 1,000,000, KiB", capacity::memory_per_user(self)?, AtMost(2.5))]
            }
        })
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn built_in(text: &str) -> Source {
    Source { path: "built-in scenario".into(), text: text.into() }
}
