//! What mcpttd is measured beside: Kamailio or the bare loop, given the same scenario by the same generator.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mcpttd::unstable::Identity;
use mcpttd::unstable::body::regroup::RegroupBody;
use mcpttd::unstable::sip::Body;

use super::bare::{self, Bare};
use super::kamailio;
use crate::agent::Agent;
use crate::link;
use crate::population::user;
use crate::process::Process;
use crate::report::Report;
use crate::request::Request;
use crate::run::{Manner, measure};
use crate::scenario::{Activity, Scenario};
use crate::work::regroup::from_dispatcher;

enum Program {
    Kamailio(Box<Process>),
    Bare(Bare),
}

pub struct Peer {
    program: Program,
    address: SocketAddr,
    agent: Agent,
    /// Spaces after each body, which bring the notices or INVITEs to the size of mcpttd's.
    padding: usize,
}

impl Peer {
    pub fn kamailio(program: &Path, scenario: &Scenario, core: usize) -> Result<Self> {
        let (process, address, agent) = kamailio::start(program, scenario, core)?;
        Ok(Self { program: Program::Kamailio(process.into()), address, agent, padding: 0 })
    }

    pub fn bare(scenario: &Scenario, core: usize) -> Result<Self> {
        let bare = Bare::start(scenario.transport, core)?;
        let agent = Agent::new(link::open(scenario.transport, bare.address)?, bare.address);
        Ok(Self { address: bare.address, program: Program::Bare(bare), agent, padding: 0 })
    }

    /// Plays `scenario`, and corrects the padding so that the next run's notices have `notice_size` bytes.
    pub fn run(&mut self, scenario: &Scenario, linger: Duration, notice_size: u64) -> Result<Report> {
        let mut scenario = *scenario;
        if matches!(scenario.activity, Activity::Regroups(_)) {
            // It has no groups, and always tells the first N users.
            scenario.population.groups = scenario.groups();
        }
        let (address, is_bare) = (self.address, matches!(self.program, Program::Bare(_)));
        let uri =
            if is_bare { bare::uri(address, 0..scenario.size()) } else { format!("sip:{}@{address}", scenario.size()) };
        let padding = vec![b' '; self.padding];
        let padded = |request: Request| {
            let body = Body { content: [&request.body.content, &padding[..]].concat().into(), ..request.body.clone() };
            Request { body, ..request }
        };
        let envelope = |regroup: &RegroupBody| Request { uri: uri.clone(), ..padded(from_dispatcher(regroup)) };
        let dialling = |invite: Request, members: Range<u32>| {
            let invite = padded(invite);
            if is_bare {
                return vec![Request { uri: bare::uri(address, members), ..invite }];
            }
            let call =
                |to: Identity| Request { uri: to.as_str().into(), to, call: fastrand::u64(..), ..invite.clone() };
            members.map(user).map(call).collect()
        };
        let cpu = || match &self.program {
            Program::Kamailio(process) => process.cpu(),
            Program::Bare(bare) => Some(bare.cpu()),
        };
        let mut report =
            measure(&mut self.agent, &scenario, Manner { envelope: &envelope, dialling: &dialling }, linger, cpu)?;
        match &mut self.program {
            Program::Kamailio(process) => process.check_running()?,
            // It is a thread of this process.
            Program::Bare(_) => report.own_cpu = report.own_cpu.saturating_sub(report.server_cpu.unwrap_or_default()),
        }
        self.padding = (self.padding as u64 + notice_size).saturating_sub(report.results.mean_notice_size) as usize;
        Ok(report)
    }
}
