//! Mixed scenarios: a busy hour, a major incident, an overload and a cold start.

mod cold_start;
mod crowd;
mod jobs;
mod outcome;
mod overload;
mod scenario;
mod search;
mod traffic;

use anyhow::{Result, ensure};
use indicatif::HumanCount;

use self::crowd::Crowd;
use self::jobs::LIFETIME;
pub use self::outcome::{Kind, Outcome};
use self::overload::{FILLED, MEMORY_GROWTH};
pub use self::overload::{find_peak, is_ordinary};
pub use self::scenario::{Mix, Rates};
pub use self::search::Search;
use self::traffic::Traffic;
use crate::agent::Agent;
use crate::findings::Step;
use crate::report::{UNOPTIMISED, milliseconds};
use crate::server::{Addresses, Server};
use crate::work::registration::register;
use crate::{cpu, print};

/// Percentiles of set-up, and the milliseconds that TS 22.179 6.15.3.2 gives them: KPI 1 and KPI 2.
const IN_AN_INCIDENT: [(f64, f64); 2] = [(95.0, 300.0), (100.0, 1000.0)];

/// A server on which the whole population is registered and affiliated.
pub struct Stage {
    pub server: Server,
    agent: Agent,
    traffic: Traffic,
    /// One for each offer so far.
    steps: Vec<Step>,
}

impl Stage {
    pub fn new(mix: &Mix, mut server: Server) -> Result<Self> {
        let crowd = Crowd::new(&mix.parts);
        let mut agent = server.agent(mix.transport)?;
        let populated = match mix.is_cold_start {
            true => cold_start::play(&mut server, &mut agent, crowd.users()),
            false => {
                register(&mut agent, crowd.users(), LIFETIME).and_then(|()| server.await_affiliations(crowd.users()))
            }
        };
        server.explain(populated)?;
        Ok(Self { server, agent, traffic: Traffic::new(crowd), steps: Vec::new() })
    }

    pub fn offer(&mut self, rates: Rates) -> Result<Outcome> {
        let (server_before, own_before) = (self.server.cpu(), cpu::own());
        let outcome = self.traffic.offer(rates, &mut self.agent, &self.server);
        let outcome = self.server.explain(outcome)?;
        let server_cpu = self.server.cpu().zip(server_before).and_then(|(after, before)| after.checked_sub(before));
        self.steps.push(outcome.step(rates.total(), server_cpu, cpu::own().saturating_sub(own_before)));
        Ok(outcome)
    }
}

pub fn run(mix: &Mix, running: &[Addresses], steps: &mut Vec<Step>) -> Result<()> {
    let crowd = Crowd::new(&mix.parts);
    let [users, groups] = [crowd.users(), crowd.groups()].map(|count| HumanCount(count.into()));
    print(format_args!("{users} users in {groups} groups, over {}\n", mix.transport.name()))?;
    // A generator that has to share the server's cores cannot overload it.
    let cores = cpu::cores().ok().filter(|_| mix.overload.is_some() && running.is_empty());
    let core =
        if let Some([.., own, server]) = cores.as_deref() { Some(cpu::pin(*own).map(|()| *server)?) } else { None };
    let mut stage = Stage::new(mix, Server::attach_or(running, || Server::start(&mix.setup(), core))?)?;
    let played = play(mix, &mut stage);
    *steps = stage.steps;
    played
}

fn play(mix: &Mix, stage: &mut Stage) -> Result<()> {
    if let Some(factor) = mix.overload {
        return overload::play(stage, mix.rates, factor);
    } else if mix.rates.duration.is_zero() {
        return Ok(());
    }
    let outcome = stage.offer(mix.rates)?;
    print(&outcome)?;
    if let Some(seconds) = stage.steps.last().and_then(|step| step.server_cpu_seconds) {
        let cores = seconds / mix.rates.duration.as_secs_f64();
        print(format_args!("Server CPU: {cores:.2} cores{UNOPTIMISED}"))?;
    }
    outcome.verdict(|_| false)?;
    // The times of a debug build say nothing.
    if cfg!(debug_assertions) { Ok(()) } else { judge_levels(&outcome) }
}

fn judge_levels(outcome: &Outcome) -> Result<()> {
    for (percentile, limit) in IN_AN_INCIDENT {
        let time = milliseconds(&outcome.during_incident, percentile);
        ensure!(time <= limit, "other calls took {time:.0} ms in the incident, at the {percentile}th percentile");
    }
    let settled = (outcome.timeline.len() / 4).max(FILLED);
    let growth = outcome.memory_growth(settled).unwrap_or(1.0);
    ensure!(growth <= MEMORY_GROWTH, "memory ended at {growth:.2} of that at {settled} s");
    Ok(())
}
