//! Talk scenarios: every group is in a call, and its members take the floor in turn.

mod air;
mod bare;
mod calls;
pub mod frame;
mod report;
mod scenario;
mod turns;

use anyhow::Result;
use mcpttd::unstable::sip::Transport;

use self::air::Air;
use self::calls::Calls;
pub use self::report::Report;
pub use self::scenario::Talk;
use crate::agent::Agent;
use crate::findings::Step;
use crate::server::{Addresses, Server};
use crate::work::registration::register;
use crate::{cpu, link, print};

/// The calls of a scenario, set up and silent.
pub struct Session {
    talk: Talk,
    agent: Agent,
    calls: Calls,
    air: Air,
}

impl Session {
    pub fn open(talk: &Talk, server: &Server) -> Result<Self> {
        let sip = server.addresses.sip;
        let mut agent = Agent::new(link::open(Transport::Udp, sip)?, sip);
        register(&mut agent, talk.population.users(), 24 * 3600)?;
        server.await_affiliations(talk.population.users())?;
        let mut air = Air::open(talk.population, agent.local().ip())?;
        let calls = Calls::set_up(talk.population, &mut agent, &mut air.radios)?;
        Ok(Self { talk: *talk, agent, calls, air })
    }

    pub fn talk(&mut self, server: &Server) -> Result<Report> {
        let (server_before, own_before) = (server.cpu(), cpu::own());
        let tally = turns::play(&self.talk, &mut self.air)?;
        let relay_cpu = server.cpu().zip(server_before).and_then(|(after, before)| after.checked_sub(before));
        Ok(Report { talk: self.talk, tally, relay_cpu, own_cpu: cpu::own().saturating_sub(own_before) })
    }

    /// The same packets to the same listeners, from a loop on `core` that does nothing but send them.
    pub fn bare(&mut self, core: usize) -> Result<Report> {
        let own_before = cpu::own();
        let (tally, spent) = bare::play(&self.talk, &mut self.air, core)?;
        let own_cpu = cpu::own().saturating_sub(own_before + spent);
        Ok(Report { talk: self.talk, tally, relay_cpu: Some(spent), own_cpu })
    }

    pub fn close(mut self) -> Result<()> {
        self.calls.end(&mut self.agent)?;
        register(&mut self.agent, self.talk.population.users(), 0)
    }
}

pub fn run(talk: &Talk, running: &[Addresses], steps: &mut Vec<Step>) -> Result<()> {
    let mut server = Server::attach_or(running, || Server::start(&talk.setup(), None))?;
    let played = Session::open(talk, &server).and_then(|mut session| {
        let report = session.talk(&server)?;
        steps.push(report.step());
        print(&report)?;
        report.verdict().and(session.close())
    });
    server.explain(played)
}
