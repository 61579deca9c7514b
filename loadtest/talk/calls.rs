//! The signalling of a talk scenario: one call on each group, all set up before anyone talks.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use foldhash::HashSet;
use mcpttd::unstable::sip::{Method, Reply, Status};

use crate::agent::Agent;
use crate::population::{Population, group, user, user_number};
use crate::radio::Radio;
use crate::request::{Request, acceptance};
use crate::work::{Listener, Received, failure};

const PATIENCE: Duration = Duration::from_secs(40);

pub struct Calls {
    population: Population,
    byes: Vec<Request>,
}

/// Waits for one request of a caller's to have its effect.
struct Exchange<'a> {
    radios: &'a mut [Radio],
    /// What follows the user in a Contact.
    address: String,
    /// The members who have had the request that `ends` it.
    reached: HashSet<u32>,
    ends: Method,
    outcome: Option<Option<Received>>,
    fault: Option<anyhow::Error>,
}

impl Listener for Exchange<'_> {
    fn on_request(&mut self, Received { message: request, .. }: &Received, _: Instant) -> Reply {
        let member = user_number(request.request_uri());
        self.reached.extend(member.filter(|_| request.method() == Some(self.ends)));
        let invited = member.filter(|_| request.method() == Some(Method::Invite));
        let Some((member, radio)) = invited.and_then(|member| Some((member, self.radios.get_mut(member as usize)?)))
        else {
            return Reply::new(Status::OK);
        };
        match radio.tune(request).and_then(|()| Ok(radio.description()?)) {
            Ok(description) => acceptance(&format!("sip:u{member}@{}", self.address), description),
            Err(fault) => {
                self.fault = Some(fault);
                Reply::new(Status::NOT_ACCEPTABLE_HERE)
            }
        }
    }

    fn on_outcome(&mut self, _: u32, response: Option<Received>, _: Instant) {
        self.outcome = Some(response);
    }
}

impl Calls {
    pub fn set_up(population: Population, agent: &mut Agent, radios: &mut [Radio]) -> Result<Self> {
        let mut calls = Self { population, byes: Vec::new() };
        for number in 0..population.groups {
            let caller = number * population.group_size;
            let (contact, offer) = (agent.contact(&format!("u{caller}")), radios[caller as usize].description()?);
            let invite = Request::new(Method::Invite, &user(caller)).calling(&group(number), None, &contact, offer);
            let answer = calls.exchange(agent, &invite.asserted(), Method::Ack, radios)?;
            radios[caller as usize].tune(&answer.message)?;
            calls.byes.extend(Request::within(&answer.message, Method::Bye, 2));
        }
        Ok(calls)
    }

    pub fn end(self, agent: &mut Agent) -> Result<()> {
        self.byes.iter().try_for_each(|bye| self.exchange(agent, bye, Method::Bye, &mut []).map(drop))
    }

    fn exchange(&self, agent: &mut Agent, request: &Request, ends: Method, radios: &mut [Radio]) -> Result<Received> {
        let address = agent.contact("").replace("sip:@", "");
        let mut exchange = Exchange { radios, address, reached: HashSet::default(), ends, outcome: None, fault: None };
        let (deadline, members) = (Instant::now() + PATIENCE, self.population.group_size as usize - 1);
        agent.send(request, 0, Instant::now());
        loop {
            agent.turn(&mut exchange, deadline)?;
            exchange.fault.take().map_or(Ok(()), Err)?;
            if let Some(cause) = exchange.outcome.as_ref().and_then(|outcome| failure(outcome.as_ref())) {
                return Err(anyhow!("a request of {} got {cause}", request.from.as_str()));
            }
            let reached = exchange.reached.len();
            if let Some(Some(answer)) = exchange.outcome.take_if(|_| reached == members) {
                return Ok(answer);
            }
            ensure!(Instant::now() < deadline, "the {ends} reached only {reached} of {members} members");
        }
    }
}
