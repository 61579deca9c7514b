//! One scenario, from an empty server to the report.

use std::time::Duration;

use anyhow::Result;

use crate::agent::Agent;
use crate::findings::Step;
use crate::report::Report;
use crate::scenario::{Activity, Scenario};
use crate::server::{Addresses, Server, Setup};
use crate::work::call::{Calling, Dialling, to_the_group};
use crate::work::registration::register;
use crate::work::regroup::{Envelope, Regrouping, from_dispatcher};
use crate::{cpu, print};

/// Longer than T1, so that the retransmission of a last notice is still seen.
pub const LINGER: Duration = Duration::from_millis(750);

/// How the server under test is asked for a regroup or a call.
#[derive(Clone, Copy)]
pub struct Manner<'a> {
    pub envelope: Envelope<'a>,
    pub dialling: Dialling<'a>,
}

pub const MCPTT: Manner<'static> = Manner { envelope: &from_dispatcher, dialling: &to_the_group };

pub fn setup(scenario: &Scenario) -> Setup {
    Setup::of(scenario.population, scenario.shards)
}

pub fn run(scenario: &Scenario, running: &[Addresses], steps: &mut Vec<Step>) -> Result<()> {
    let mut server = Server::attach_or(running, || Server::start(&setup(scenario), None))?;
    let agent = populate(&server, scenario);
    let mut agent = server.explain(agent)?;
    let report = measure(&mut agent, scenario, MCPTT, LINGER, || server.cpu());
    let report = server.explain(report)?;
    steps.push(report.step());
    print(&report)?;
    // The next run has another port, and would find this run's bindings beside its own.
    let logged_off = if running.is_empty() { Ok(()) } else { register(&mut agent, scenario.population.users(), 0) };
    report.verdict().and(logged_off)
}

/// Registers and affiliates everybody, and returns the agent that speaks for them.
pub fn populate(server: &Server, scenario: &Scenario) -> Result<Agent> {
    let (mut agent, schedule) = (server.agent(scenario.transport)?, scenario.schedule);
    let run_seconds = schedule.due(schedule.count, true).as_secs();
    register(&mut agent, scenario.population.users(), run_seconds + 3600)?;
    server.await_affiliations(scenario.population.users())?;
    Ok(agent)
}

/// Plays the scenario's regroups or calls. The CPU figures cover them and `linger`, and none of the set-up.
pub fn measure(
    agent: &mut Agent,
    scenario: &Scenario,
    manner: Manner<'_>,
    linger: Duration,
    server_cpu: impl Fn() -> Option<Duration>,
) -> Result<Report> {
    let (server_before, own_before) = (server_cpu(), cpu::own());
    let (traffic, results) = match scenario.activity {
        Activity::Regroups(regroups) => {
            let mut work = Regrouping::new(scenario, regroups, manner.envelope, linger);
            (agent.drive(&mut work)?, work.finish())
        }
        Activity::Calls(kind) => {
            let mut work = Calling::new(scenario, kind, agent, manner.dialling, linger);
            (agent.drive(&mut work)?, work.finish())
        }
    };
    let own_cpu = cpu::own().saturating_sub(own_before);
    let server_cpu = server_cpu().zip(server_before).and_then(|(after, before)| after.checked_sub(before));
    Ok(Report { scenario: *scenario, results, traffic, server_cpu, own_cpu })
}
