//! One shard's dispatcher: a queue of work in front of its actors.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use metrics_exporter_prometheus::PrometheusRecorder;

use super::actors::Actors;
use super::meters::{self, Levels, Meters};
use super::recovery::Relapses;
use super::saves::Saves;
use super::work::{Delivery, FanOut, Job, Mail, Pending, Progress};
use crate::config::{Config, Limits};
use crate::mcptt::call::media::MediaEvent;
use crate::mcptt::{self, ActorKey, Answer, Context, Effect, Function, Input, Machine, Service};
use crate::sip::digest::Authenticator;
use crate::sip::{Endpoint, Tuning};
use crate::store::Journal;
use crate::time::{Time, earliest};
use crate::transport::StreamLimits;

/// What every shard reads.
pub struct Shared {
    pub service: Service,
    pub authenticator: Authenticator,
    pub limits: Limits,
    pub streams: StreamLimits,
    pub tuning: Tuning,
    pub recorder: PrometheusRecorder,
    pub journal: Arc<Journal>,
    /// How much work waits on each shard, as of its last turn.
    backlogs: Box<[AtomicUsize]>,
}

impl Shared {
    pub fn new(config: Config, nonce_key: &[u8; 32]) -> Arc<Self> {
        let Config { service, limits, streams, tuning, shards, .. } = config;
        let (authenticator, recorder) = (Authenticator::new(&service.domain, nonce_key), meters::recorder());
        let backlogs = (0..shards).map(|_| AtomicUsize::new(0)).collect();
        let journal = metrics::with_local_recorder(&recorder, Journal::new);
        Arc::new(Self { service, authenticator, limits, streams, tuning, recorder, journal, backlogs })
    }

    pub fn shards(&self) -> usize {
        self.backlogs.len()
    }

    pub fn backlog(&self) -> usize {
        self.backlogs.iter().map(|backlog| backlog.load(Relaxed)).sum()
    }
}

/// A turn is: advance the endpoint, feed messages and mail in, [`Self::expire`], hand each [`Self::next_delivery`] to
/// [`Self::run`], [`Self::end_turn`], then carry away the outbox and the mail.
pub struct Shard {
    pub index: u8,
    pub shared: Arc<Shared>,
    pub endpoint: Endpoint<Pending, ActorKey>,
    /// For each other shard.
    pub mail: Vec<Vec<Mail>>,
    /// For the media plane, from the actor that is named.
    pub media: Vec<(ActorKey, MediaEvent)>,
    pub(super) actors: Actors,
    pub(super) meters: Meters,
    pub(super) saves: Saves,
    pub(super) relapses: Relapses,
    pub(super) effects: Vec<Effect>,
    /// The inputs that it has ever taken from its queue.
    pub(super) taken: u64,
    ready: VecDeque<(Job, Time)>,
    /// The inputs that `ready` stands for.
    depth: usize,
}

impl Shard {
    pub fn new(shared: Arc<Shared>, index: u8, seed: [u8; 32], now: Time) -> Self {
        let endpoint = Endpoint::new(shared.tuning.clone(), index, seed, now);
        let mail = (0..shared.shards()).map(|_| Vec::new()).collect();
        let (meters, actors) = (Meters::new(&shared.recorder, index), Actors::default());
        let mut shard = Self {
            index,
            saves: Saves::new(shared.journal.clone()),
            relapses: Relapses::default(),
            taken: 0,
            shared,
            endpoint,
            mail,
            media: Vec::new(),
            actors,
            meters,
            ready: VecDeque::new(),
            depth: 0,
            effects: Vec::new(),
        };
        shard.start_probes();
        shard
    }

    fn start_probes(&mut self) {
        for partner in self.shared.clone().service.partners.iter().filter(|partner| partner.probe_interval.is_some()) {
            let id = partner.identities.of(Function::Controlling);
            if id.shard(self.mail.len()) == usize::from(self.index) {
                self.dispatch(ActorKey::Partner(id.clone()), Input::Alarm);
            }
        }
    }

    /// Hands `mail` to a shard, which may be this one.
    pub fn post(&mut self, shard: usize, mail: Mail) {
        match self.mail.get_mut(shard).filter(|_| shard != usize::from(self.index)) {
            Some(batch) => batch.push(mail),
            None => self.open(mail),
        }
    }

    pub fn open(&mut self, mail: Mail) {
        match mail {
            Mail::Message(received) => self.take(received.0, received.1),
            Mail::Job(job, queued) => {
                self.depth += job.len();
                self.ready.push_back((job, queued));
            }
            Mail::Respond(id, reply) => self.endpoint.respond(id, &reply),
            Mail::Command(id, command) => self.endpoint.command(id, *command),
            Mail::Undeliverable(id) => self.endpoint.undeliverable(id),
        }
    }

    pub(super) fn dispatch(&mut self, to: ActorKey, input: Input) {
        self.post(to.id().shard(self.mail.len()), Mail::Job(Job::One(to, input), self.endpoint.now()));
    }

    pub fn next_deadline(&self) -> Option<Time> {
        earliest([self.endpoint.next_deadline(), self.saves.deadline()])
    }

    /// Tells actors what has become of their writes, and runs up to `budget` timers that are due. Returns how many
    /// timers there were.
    pub fn expire(&mut self, budget: usize) -> usize {
        while let Some((waiters, is_stored)) = self.saves.poll(self.endpoint.now()) {
            waiters.into_iter().for_each(|(actor, id)| self.dispatch(actor, Input::Saved(id, is_stored)));
        }
        let fired = (0..budget).take_while(|_| self.endpoint.expire_one()).count();
        self.drain_events();
        fired
    }

    /// The next input, with a machine if its actor has yet to be started.
    pub fn next_delivery(&mut self) -> Option<(Delivery, Option<Box<dyn Machine>>)> {
        loop {
            let (key, input, progress) = self.next_input()?;
            let (slot, machine) = match self.actors.find(&key) {
                Some(slot) => (slot, None),
                None => match self.start(&key, &input) {
                    Ok(machine) => (self.actors.insert(key), Some(machine)),
                    Err(refusal) => {
                        self.act(|cx| input.refuse(refusal, cx));
                        self.route_effects(&key, progress);
                        continue;
                    }
                },
            };
            self.actors.slot(slot).pending += 1;
            return Some((Delivery { slot, input, progress }, machine));
        }
    }

    fn next_input(&mut self) -> Option<(ActorKey, Input, Option<Progress>)> {
        let (job, queued) = self.ready.front_mut()?;
        self.meters.note_delay(self.endpoint.now() - *queued);
        self.depth -= 1;
        self.taken += 1;
        if let Job::Many(users, notice, progress) = job
            && users.len() > 1
        {
            return Some((ActorKey::User(users.next()?), Input::Notice(notice.clone()), Some(progress.clone())));
        }
        Some(match self.ready.pop_front()?.0 {
            Job::One(key, input) => (key, input, None),
            Job::Part(key, input, progress) => (key, input, Some(progress)),
            Job::Many(mut last, notice, progress) => {
                (ActorKey::User(last.next()?), Input::Notice(notice), Some(progress))
            }
        })
    }

    fn start(&mut self, key: &ActorKey, input: &Input) -> Result<Box<dyn Machine>, Answer> {
        let limit = self.shared.limits.regroups.div_ceil(self.mail.len());
        // A regroup that was acknowledged comes back, although the limit or the shards may have changed.
        let is_new = matches!(key, ActorKey::Regroup(_)) && !matches!(input, Input::Restore(_));
        if is_new && self.actors.by_kind()[key.kind()] >= limit {
            return Err(Answer::congested("too many regroups", 60));
        }
        mcptt::machine(key, &self.shared.service)
    }

    /// Lets a machine take one input. Returns whether its actor lives on.
    pub fn run(&mut self, machine: &mut Box<dyn Machine>, Delivery { slot, input, progress }: Delivery) -> bool {
        let key = self.actors.slot(slot).key.clone();
        self.handle(&key, machine, input);
        let entry = self.actors.slot(slot);
        entry.pending -= 1;
        let is_over = entry.pending == 0 && machine.is_idle();
        let deadline = machine.deadline().filter(|_| !is_over);
        if std::mem::replace(&mut entry.deadline, deadline) != deadline {
            self.endpoint.set_alarm(&mut entry.timer, deadline, slot);
        }
        self.meters.note_census(&mut entry.census, machine.census());
        if is_over {
            self.actors.remove(slot);
        }
        self.route_effects(&key, progress);
        !is_over
    }

    pub(super) fn act<T>(&mut self, step: impl FnOnce(&mut Context<'_>) -> T) -> T {
        let now = self.endpoint.now();
        step(&mut Context {
            now,
            service: &self.shared.service,
            listeners: &self.shared.tuning.listeners,
            is_store_down: self.shared.journal.is_down(),
            effects: &mut self.effects,
            tokens: &mut || self.endpoint.token(),
        })
    }

    fn route_effects(&mut self, from: &ActorKey, progress: Option<Progress>) {
        let mut effects = std::mem::take(&mut self.effects);
        effects.drain(..).for_each(|effect| self.route(from, effect, progress.as_ref()));
        self.effects = effects;
        self.release(progress);
    }

    pub(super) fn release(&mut self, progress: Option<Progress>) {
        if let Some(FanOut { began, sender: Some((sender, id)) }) = progress.and_then(Arc::into_inner) {
            self.meters.fan_out_duration.record(self.endpoint.now() - began);
            self.dispatch(sender, Input::Told(id));
        }
    }

    pub fn end_turn(&mut self) {
        self.drain_events();
        self.saves.submit(self.index, self.endpoint.now());
        let tables = self.endpoint.tables();
        self.shared.backlogs[usize::from(self.index)].store(self.depth + tables.queued, Relaxed);
        let levels = Levels { depth: self.depth, tables, actors: self.actors.by_kind() };
        self.meters.publish(&self.shared.recorder, self.endpoint.tally(), &levels);
    }

    pub fn has_work(&self) -> bool {
        self.depth > 0
    }
}
