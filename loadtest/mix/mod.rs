//! Mixed scenarios: a busy hour, a major incident, an overload and a cold start.

mod cold_start;
mod crowd;
mod jobs;
mod outcome;
mod overload;
mod scenario;
mod traffic;

use anyhow::Result;
use indicatif::HumanCount;

use self::crowd::Crowd;
use self::jobs::LIFETIME;
pub use self::outcome::{Kind, Outcome};
pub use self::scenario::{Mix, Rates};
use self::traffic::Traffic;
use crate::agent::Agent;
use crate::report::UNOPTIMISED;
use crate::server::{Addresses, Server};
use crate::work::registration::register;
use crate::{cpu, link, print};

/// A server on which the whole population is registered and affiliated.
pub struct Stage {
    pub server: Server,
    agent: Agent,
    traffic: Traffic,
}

impl Stage {
    pub fn new(mix: &Mix, mut server: Server) -> Result<Self> {
        let (crowd, sip) = (Crowd::new(&mix.parts), server.addresses.sip);
        let mut agent = Agent::new(link::open(mix.transport, sip)?, sip);
        let populated = match mix.is_cold_start {
            true => cold_start::play(&mut server, &mut agent, crowd.users()),
            false => {
                register(&mut agent, crowd.users(), LIFETIME).and_then(|()| server.await_affiliations(crowd.users()))
            }
        };
        server.explain(populated)?;
        Ok(Self { server, agent, traffic: Traffic::new(crowd) })
    }

    pub fn offer(&mut self, rates: Rates) -> Result<Outcome> {
        let outcome = self.traffic.offer(rates, &mut self.agent, &self.server);
        self.server.explain(outcome)
    }
}

pub fn run(mix: &Mix, running: Option<Addresses>) -> Result<()> {
    let crowd = Crowd::new(&mix.parts);
    let [users, groups] = [crowd.users(), crowd.groups()].map(|count| HumanCount(count.into()));
    print(format_args!("{users} users in {groups} groups, over {}\n", mix.transport.name()))?;
    // A generator that has to share the server's cores cannot overload it.
    let cores = cpu::cores().ok().filter(|_| mix.overload.is_some() && running.is_none());
    let core =
        if let Some([.., own, server]) = cores.as_deref() { Some(cpu::pin(*own).map(|()| *server)?) } else { None };
    let mut stage = Stage::new(mix, running.map_or_else(|| Server::start(&mix.setup(), core), Server::attach)?)?;
    if let Some(factor) = mix.overload {
        return overload::play(&mut stage, mix.rates, factor);
    } else if mix.rates.duration.is_zero() {
        return Ok(());
    }
    let before = stage.server.cpu();
    let outcome = stage.offer(mix.rates)?;
    print(&outcome)?;
    if let Some((after, before)) = stage.server.cpu().zip(before) {
        let cores = after.saturating_sub(before).div_duration_f64(mix.rates.duration);
        print(format_args!("Server CPU: {cores:.2} cores{UNOPTIMISED}"))?;
    }
    outcome.verdict(|_| false)
}
