//! Offers each kind of work at its own rate, whatever the server does, and accounts for all that it accepts.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcpttd::unstable::sip::{Method, Name, Reply, Status};
use memchr::memmem;
use slab::Slab;

use super::crowd::{Crowd, Purpose};
use super::jobs::Job;
use super::outcome::{Kind, Outcome};
use super::scenario::Rates;
use crate::agent::Agent;
use crate::population::user_number;
use crate::request::{SILENT, acceptance};
use crate::server::Server;
use crate::work::{Listener, Received, Work, failure};

/// A generator that is behind its schedule must still answer members between requests.
const MAX_STARTS_PER_TURN: usize = 32;
/// Longer than a transaction. What has not come by then is missing.
const PATIENCE: Duration = Duration::from_secs(40);

/// The last request that a device has had in a call, or of a regroup.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// The job's serial, and then the step in two bits.
    place: u32,
    branch: u32,
}

pub struct Traffic {
    crowd: Crowd,
    run: String,
    serial: u32,
    jobs: Slab<Job>,
    /// For each group, and each device: of calls, and of regroups.
    engaged: Vec<[Option<u32>; 2]>,
    marks: Vec<[Mark; 2]>,
}

struct Stretch<'a> {
    traffic: &'a mut Traffic,
    server: &'a Server,
    rates: Rates,
    start: Instant,
    contact: String,
    timers: BTreeSet<(Instant, u32)>,
    /// From the incident's regroup until its call has reached everybody.
    incident: Option<(Instant, Option<Instant>)>,
    /// Its groups, between the answer to the one and the start of the other.
    regrouped: Option<Vec<u32>>,
    outcome: Outcome,
}

impl Traffic {
    pub fn new(crowd: Crowd) -> Self {
        let (engaged, marks) =
            (vec![[None; 2]; crowd.groups() as usize], vec![Default::default(); crowd.users() as usize]);
        Self { crowd, run: format!("regroup-{:08x}", fastrand::u32(..)), serial: 0, jobs: Slab::new(), engaged, marks }
    }

    /// Returns when all that was begun in `rates.duration` has ended.
    pub fn offer(&mut self, rates: Rates, agent: &mut Agent, server: &Server) -> Result<Outcome> {
        let (timers, incident, regrouped, outcome) = Default::default();
        let (start, contact) = (Instant::now(), agent.contact("").replace("sip:@", ""));
        let mut stretch =
            Stretch { traffic: self, server, rates, start, contact, timers, incident, regrouped, outcome };
        let traffic = agent.drive(&mut stretch)?;
        stretch.outcome.retransmitted += traffic.retransmitted;
        (traffic.malformed > 0).then(|| stretch.outcome.fault("malformed messages", traffic.malformed));
        Ok(stretch.outcome)
    }
}

impl Stretch<'_> {
    fn next_start(&self) -> Option<(Instant, Kind)> {
        let due = |kind| Some((self.start + self.rates.due(kind, self.outcome.of(kind).offered)?, kind));
        Kind::ALL.into_iter().filter_map(due).min_by_key(|(due, _)| *due)
    }

    fn begin(&mut self, kind: Kind, due: Instant, agent: &mut Agent) {
        let Traffic { crowd, serial, jobs, engaged, .. } = &mut *self.traffic;
        self.outcome.tallies[kind as usize].offered += 1;
        let groups = match kind {
            Kind::Call | Kind::Affiliation => crowd.take(Purpose::Ordinary, Some(1)),
            Kind::Emergency => crowd.take(Purpose::Emergency, Some(1)),
            Kind::Regroup => crowd.take(Purpose::Ordinary, Some(2)),
            Kind::Registration => Some(Vec::new()),
            Kind::IncidentRegroup => crowd.take(Purpose::Incident, None).inspect(|_| self.incident = Some((due, None))),
            Kind::IncidentCall => self.regrouped.take(),
        };
        let Some(groups) = groups else { return self.outcome.fault(format!("{} with no free group", kind.name()), 1) };
        *serial += 1;
        let user = match groups.first().map(|&group| crowd.members(group)) {
            Some(members) if kind == Kind::Affiliation => fastrand::u32(members),
            Some(members) => members.start,
            None => fastrand::u32(..crowd.users()),
        };
        let label = jobs.vacant_key() as u32;
        groups.iter().for_each(|&group| engaged[group as usize][usize::from(kind.is_regroup())] = Some(label));
        let (is_ending, is_accepted, owed, dialog, timer) = Default::default();
        jobs.insert(Job { kind, serial: *serial, groups, user, is_ending, due, is_accepted, owed, dialog, timer });
        self.ask(label, agent);
    }

    fn ask(&mut self, label: u32, agent: &mut Agent) {
        let (job, now) = (&mut self.traffic.jobs[label as usize], Instant::now());
        (job.is_accepted, job.owed) = (false, job.audience(&self.traffic.crowd));
        match job.request(&self.traffic.run, agent) {
            Some(request) => agent.send(&request, label, now),
            None => return self.abandon(label, "a 200 that makes no dialog".into()),
        }
        self.set_timer(label, None);
    }

    fn set_timer(&mut self, label: u32, time: Option<Instant>) {
        if let Some(before) = std::mem::replace(&mut self.traffic.jobs[label as usize].timer, time) {
            self.timers.remove(&(before, label));
        }
        self.timers.extend(time.map(|time| (time, label)));
    }

    fn remove(&mut self, label: u32) -> Job {
        self.set_timer(label, None);
        let job = self.traffic.jobs.remove(label as usize);
        let side = usize::from(job.kind.is_regroup());
        job.groups.iter().for_each(|&group| self.traffic.engaged[group as usize][side] = None);
        job
    }

    /// Its groups are in an unknown state, and are not used again.
    fn abandon(&mut self, label: u32, cause: String) {
        let kind = self.remove(label).kind;
        self.outcome.fault(format!("{} with {cause}", kind.name()), 1);
    }

    fn review(&mut self, label: u32, now: Instant) {
        let job = &self.traffic.jobs[label as usize];
        if !job.is_accepted || job.owed > 0 {
            return;
        }
        let (kind, due, is_ending) = (job.kind, job.due, job.is_ending);
        if !is_ending {
            let (tally, latency) = (&mut self.outcome.tallies[kind as usize], (now - due).as_micros() as u64);
            tally.completed += 1;
            tally.latency.saturating_record(latency);
            let is_during = |(start, end): (Instant, Option<Instant>)| start <= due && end.is_none_or(|end| due <= end);
            if kind == Kind::Call && self.incident.is_some_and(is_during) {
                self.outcome.during_incident.saturating_record(latency);
            }
            self.incident.iter_mut().filter(|_| kind == Kind::IncidentCall).for_each(|(_, end)| *end = Some(now));
        }
        if kind.has_end() && !is_ending {
            return self.set_timer(label, Some(now + self.rates.hold));
        }
        let job = self.remove(label);
        is_ending.then(|| self.traffic.crowd.give_back(&job.groups));
    }

    /// Returns the job that a request is of, if it is one more member reached.
    fn account(&mut self, Received { message: request, .. }: &Received, device: u32) -> Option<u32> {
        let is_removal = || memmem::find(request.body(), b">remove</regroup-action>").is_some();
        let (side, step) = match request.method()? {
            Method::Message => (1, if is_removal() { 3 } else { 2 }),
            Method::Invite if request.tag(Name::To).is_none() => (0, 1),
            Method::Ack => (0, 2),
            Method::Bye => (0, 3),
            _ => return (self.outcome.fault("unexpected requests", 1), None).1,
        };
        let label = self.traffic.engaged[self.traffic.crowd.group_of(device)? as usize][side];
        let job = label.map(|label| &self.traffic.jobs[label as usize]).filter(|job| job.is_ending || step < 3);
        // Each copy of a 2xx gets an ACK of its own, which need not repeat the branch.
        let transaction = if request.method() == Some(Method::Ack) { request.call_id() } else { request.branch() };
        let branch = foldhash::fast::FixedState::default().hash_one(transaction) as u32;
        let mark = &mut self.traffic.marks[device as usize][side];
        match job.map(|job| job.serial << 2 | step) {
            _ if branch == mark.branch => self.outcome.retransmitted += 1,
            Some(place) if place > mark.place => {
                *mark = Mark { place, branch };
                return label.filter(|_| step > 1);
            }
            Some(place) if place < mark.place => self.outcome.retransmitted += 1,
            Some(_) => self.outcome.fault("doubled requests", 1),
            None => self.outcome.fault("unexpected requests", 1),
        }
        None
    }
}

impl Listener for Stretch<'_> {
    fn on_request(&mut self, request: &Received, now: Instant) -> Reply {
        let Some(device) = user_number(request.message.request_uri()) else { return Reply::new(Status::NOT_FOUND) };
        if let Some(label) = self.account(request, device) {
            let job = &mut self.traffic.jobs[label as usize];
            job.owed = job.owed.saturating_sub(1);
            self.review(label, now);
        }
        match request.message.method() {
            Some(Method::Invite) => acceptance(&format!("sip:u{device}@{}", self.contact), SILENT.clone()),
            _ => Reply::new(Status::OK),
        }
    }

    fn on_outcome(&mut self, label: u32, response: Option<Received>, now: Instant) {
        let job = &mut self.traffic.jobs[label as usize];
        let is_congested = response.as_ref().is_some_and(|Received { message, .. }| {
            message.status() == Some(Status::SERVER_ERROR) && message.header(Name::RetryAfter).is_some()
        });
        match failure(response.as_ref()) {
            // What was begun must be ended, so that is asked for again.
            Some(_) if is_congested && job.is_ending => {
                (job.is_accepted, job.owed) = (true, 0);
                self.set_timer(label, Some(now + Duration::from_secs(1)));
            }
            Some(_) if is_congested => {
                let job = self.remove(label);
                self.outcome.tallies[job.kind as usize].refused += 1;
                self.traffic.crowd.give_back(&job.groups);
            }
            Some(cause) => self.abandon(label, cause),
            None => {
                job.is_accepted = true;
                job.dialog = response.map(|response| response.message).filter(|_| job.kind.is_call() && !job.is_ending);
                if job.kind == Kind::IncidentRegroup {
                    self.regrouped = Some(job.groups.clone());
                }
                self.set_timer(label, Some(now + PATIENCE));
                self.review(label, now);
            }
        }
    }
}

impl Work for Stretch<'_> {
    fn advance(&mut self, agent: &mut Agent, now: Instant) -> Option<Instant> {
        let second = self.start + Duration::from_secs(self.outcome.timeline.len() as u64 + 1);
        let sample = Some(second).filter(|&second| second <= self.start + self.rates.duration);
        if sample.is_some_and(|second| second <= now) {
            self.outcome.timeline.push((self.outcome.of(Kind::Call).completed, self.server.memory()));
        }
        if self.regrouped.is_some() {
            self.begin(Kind::IncidentCall, now, agent);
        }
        for _ in 0..MAX_STARTS_PER_TURN {
            let Some((due, kind)) = self.next_start().filter(|(due, _)| *due <= now) else { break };
            self.begin(kind, due, agent);
        }
        for _ in 0..MAX_STARTS_PER_TURN {
            let Some(&(due, label)) = self.timers.first().filter(|(due, _)| *due <= now) else { break };
            match &mut self.traffic.jobs[label as usize] {
                Job { owed: 0, is_ending, due: asked, .. } => {
                    (*is_ending, *asked) = (true, due);
                    self.ask(label, agent);
                }
                _ => self.abandon(label, "members who were not reached".into()),
            }
        }
        let waiting = (!self.traffic.jobs.is_empty()).then(|| now + PATIENCE);
        [sample, self.next_start().map(|(due, _)| due), self.timers.first().map(|(due, _)| *due), waiting]
            .into_iter()
            .flatten()
            .min()
    }
}
