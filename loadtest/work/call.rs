//! Makes group calls on a fixed schedule, and ends each one when all its members are in and `hold` is over.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use mcpttd::unstable::sip::{Method, Reply, TRANSACTION_TIMEOUT};

use super::members::{Members, Step};
use super::results::Results;
use super::{Listener, Received, Work, failure, progress_bar};
use crate::agent::Agent;
use crate::ledger::Arrival;
use crate::population::{group, user};
use crate::request::{Request, SILENT};
use crate::scenario::{CallKind, Scenario};

/// A generator that is behind its schedule must still answer members between requests.
const MAX_LINES_PER_TURN: usize = 32;
/// Requests of one call in flight. It matters only with a proxy, whose socket buffer must hold them.
const WINDOW: u32 = 128;

/// Requests that the members get for each leg.
pub const REQUESTS_PER_LEG: u64 = Step::COUNT as u64;

/// Turns a caller's INVITE into those that make the server under test call `members`.
pub type Dialling<'a> = &'a dyn Fn(Request, Range<u32>) -> Vec<Request>;

pub fn to_the_group(invite: Request, _: Range<u32>) -> Vec<Request> {
    vec![invite]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    SettingUp,
    Releasing,
}

/// The calls of one group. They go one at a time, since a second INVITE would join the first call.
struct Line {
    /// The present call, or while idle the next.
    call: u32,
    phase: Phase,
    unsent: Vec<Request>,
    unanswered: u32,
    /// A BYE for each dialog of the caller's.
    byes: Vec<Request>,
    last_progress: Instant,
    review: Option<Instant>,
}

pub struct Calling<'a> {
    scenario: Scenario,
    kind: CallKind,
    dialling: Dialling<'a>,
    /// How long to listen after the last BYE, for doubles and retransmissions.
    linger: Duration,
    start: Instant,
    last_progress: Instant,
    lines: Vec<Line>,
    /// When each line must be looked at, unless it waits for a response.
    reviews: BTreeSet<(Instant, u32)>,
    unanswered: u32,
    members: Members,
    results: Results,
    progress: ProgressBar,
}

impl Phase {
    /// What the server owes each member once it has accepted the caller's request. The last step ends the phase.
    fn steps(self) -> &'static [Step] {
        match self {
            Self::Idle => &[],
            Self::SettingUp => &[Step::Invite, Step::Ack],
            Self::Releasing => &[Step::Bye],
        }
    }
}

impl<'a> Calling<'a> {
    pub fn new(scenario: &Scenario, kind: CallKind, agent: &Agent, dialling: Dialling<'a>, linger: Duration) -> Self {
        let count = scenario.schedule.count;
        let members = Members::new(count, &agent.contact("member"), kind == CallKind::Emergency);
        let progress = progress_bar("legs", u64::from(count) * u64::from(scenario.size() - 1));
        let (start, groups) = (Instant::now(), 0..scenario.population.groups.min(count));
        let due = |call| start + scenario.schedule.due(call, false);
        let line = |call| Line {
            call,
            phase: Phase::Idle,
            unsent: Vec::new(),
            unanswered: 0,
            byes: Vec::new(),
            last_progress: start,
            review: Some(due(call)),
        };
        Self {
            scenario: *scenario,
            kind,
            dialling,
            linger,
            start,
            last_progress: start,
            lines: groups.clone().map(line).collect(),
            reviews: groups.map(|call| (due(call), call)).collect(),
            unanswered: 0,
            members,
            results: Results::default(),
            progress,
        }
    }

    pub fn finish(self) -> Results {
        let (notices, mean_notice_size) = (self.members.ledger.counts(), self.members.mean_invitation_size());
        Results { notices, mean_notice_size, elapsed: self.last_progress - self.start, ..self.results }
    }

    fn latency(&self, call: u32, is_release: bool, now: Instant) -> u64 {
        now.saturating_duration_since(self.start + self.scenario.schedule.due(call, is_release)).as_micros() as u64
    }

    fn review_at(&mut self, number: u32, time: Option<Instant>) {
        if let Some(before) = std::mem::replace(&mut self.lines[number as usize].review, time) {
            self.reviews.remove(&(before, number));
        }
        self.reviews.extend(time.map(|time| (time, number)));
    }

    /// Takes a line as far as it can go. Returns when it can go further, unless that is up to a response.
    fn review(&mut self, agent: &mut Agent, number: u32, now: Instant) -> Option<Instant> {
        let Scenario { schedule, population, patience, .. } = self.scenario;
        let (line, caller) = (&mut self.lines[number as usize], number * population.group_size);
        let called = caller + 1..caller + population.group_size;
        while line.unsent.is_empty() && line.unanswered == 0 && line.call < schedule.count {
            let is_owed = line.phase.steps().iter().any(|step| self.members.ledger.is_owed(step.of(line.call)));
            let due = self.start + schedule.due(line.call, line.phase != Phase::Idle);
            let due = if is_owed { due.max(line.last_progress + patience) } else { due };
            match line.phase {
                _ if due > now => return Some(due),
                Phase::Idle => {
                    let emergency = (self.kind == CallKind::Emergency).then_some(true);
                    let contact = agent.contact(&format!("u{caller}"));
                    let invite = Request::new(Method::Invite, &user(caller)).calling(
                        &group(number),
                        emergency,
                        &contact,
                        SILENT.clone(),
                    );
                    (line.phase, line.unsent) = (Phase::SettingUp, (self.dialling)(invite.asserted(), called.clone()));
                }
                Phase::SettingUp => (line.phase, line.unsent) = (Phase::Releasing, std::mem::take(&mut line.byes)),
                Phase::Releasing => (line.phase, line.call) = (Phase::Idle, line.call + population.groups),
            }
            self.members.expect(line.call, line.phase.steps(), called.clone());
        }
        while line.unanswered < WINDOW {
            agent.send(&line.unsent.pop()?, number, now);
            line.unanswered += 1;
            self.unanswered += 1;
            self.results.requests += 1;
        }
        None
    }
}

impl Listener for Calling<'_> {
    fn on_request(&mut self, request: &Received, now: Instant) -> Reply {
        let population = self.scenario.population;
        let call_of = |device: u32| Some(self.lines.get((device / population.group_size) as usize)?.call);
        let (reply, owed) = self.members.take(request, call_of);
        let Some((call, step, arrival)) = owed else { return reply };
        let number = call % population.groups;
        (self.last_progress, self.lines[number as usize].last_progress) = (now, now);
        // A member is in the call when it has the ACK.
        if step != Step::Invite {
            let latency = self.latency(call, step == Step::Bye, now);
            self.results.latencies[usize::from(step == Step::Bye)].record(arrival, latency);
        }
        if arrival == Arrival::Last {
            self.review_at(number, Some(now));
        }
        reply
    }

    fn on_outcome(&mut self, number: u32, response: Option<Received>, now: Instant) {
        self.review_at(number, Some(now));
        let line = &mut self.lines[number as usize];
        line.unanswered -= 1;
        self.unanswered -= 1;
        (self.last_progress, line.last_progress) = (now, now);
        if let Some(cause) = failure(response.as_ref()) {
            *self.results.failures.entry(cause).or_default() += 1;
            return;
        }
        let (call, is_release) = (line.call, line.phase == Phase::Releasing);
        let dialog = response.filter(|_| !is_release);
        line.byes.extend(dialog.and_then(|dialog| Request::within(&dialog.message, Method::Bye, 2)));
        for step in line.phase.steps() {
            if !self.members.ledger.is_accepted(step.of(call)) {
                self.members.ledger.accept(step.of(call));
            }
        }
        let latency = self.latency(call, is_release, now);
        self.results.latencies[usize::from(is_release)].answer.saturating_record(latency);
    }
}

impl Work for Calling<'_> {
    fn advance(&mut self, agent: &mut Agent, now: Instant) -> Option<Instant> {
        self.progress.set_position(self.members.ledger.counts().delivered / REQUESTS_PER_LEG);
        for _ in 0..MAX_LINES_PER_TURN {
            let Some(&(_, number)) = self.reviews.first().filter(|(due, _)| *due <= now) else { break };
            let next = self.review(agent, number, now);
            self.review_at(number, next);
        }
        match self.reviews.first() {
            Some(&(due, _)) => Some(due),
            None if self.unanswered > 0 => Some(now + TRANSACTION_TIMEOUT),
            None => Some(self.last_progress + self.linger).filter(|&end| end > now),
        }
    }
}
