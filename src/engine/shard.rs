//! One shard's dispatcher: a queue of work in front of its actors.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use metrics_exporter_prometheus::PrometheusRecorder;

use super::actors::Actors;
use super::admission::Called;
use super::cluster::{Branch, Cluster, Letter};
use super::current::Current;
use super::drain::Drain;
use super::far_end::FarEnd;
use super::load::{Load, Pace};
use super::meters::{self, Levels, Meters};
use super::queue::Queue;
use super::ration::Ration;
use super::records::Records;
use super::recovery::Relapses;
use super::roster::Roster;
use super::saves::Saves;
use super::tap::Taps;
use super::work::{Delivery, FanOut, Job, Mail, Pending, Place, Progress};
use crate::config::{Config, Limits};
use crate::lanes::Lane;
use crate::mcptt::call::media::{MediaEvent, MediaPolicy};
use crate::mcptt::{self, ActorKey, Answer, Census, Context, Effect, Function, Input, Machine, Service};
use crate::sip::digest::Authenticator;
use crate::sip::{Endpoint, TransactionId, Tuning};
use crate::store::Journal;
use crate::time::{Time, earliest};
use crate::transport::StreamLimits;

/// The most effects that a step of one leg has.
const PLAIN_STEP: usize = 6;

/// What every shard reads.
pub struct Shared {
    pub service: Current,
    pub media: MediaPolicy,
    pub drain: Drain,
    pub authenticator: Authenticator,
    pub limits: Limits,
    pub streams: StreamLimits,
    pub tuning: Tuning,
    pub recorder: PrometheusRecorder,
    pub journal: Arc<Journal>,
    pub load: Load,
    pub roster: Roster,
    pub records: OnceLock<Records>,
    pub taps: Arc<Taps>,
    pub far_end: Option<FarEnd>,
    pub cluster: Option<Arc<Cluster>>,
}

impl Shared {
    pub fn new(config: Config, nonce_key: &[u8; 32], cluster: Option<Arc<Cluster>>) -> Arc<Self> {
        let Config { service, limits, streams, tuning, shards, far_end, .. } = config;
        let (authenticator, recorder) = (Authenticator::new(&service.domain, nonce_key), meters::recorder());
        let journal = metrics::with_local_recorder(&recorder, Journal::new);
        let (media, service) = (service.policy.media.clone(), Current::new(service));
        Arc::new(Self {
            service,
            media,
            drain: Drain::default(),
            authenticator,
            limits,
            streams,
            tuning,
            recorder,
            journal,
            load: Load::new(shards),
            roster: Roster::new(shards),
            records: OnceLock::new(),
            taps: Arc::default(),
            far_end,
            cluster,
        })
    }

    pub fn shards(&self) -> usize {
        self.load.shards()
    }

    /// Whether the node is in no cluster, although its settings say that it should be.
    pub fn is_adrift(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| !cluster.view().is_member() || cluster.is_marooned.load(Relaxed))
    }
}

/// A turn is: advance the endpoint, feed messages and mail in, [`Self::expire`], hand each [`Self::next_delivery`] to
/// [`Self::run`], [`Self::end_turn`], then carry away the outbox and the mail.
pub struct Shard {
    pub index: u8,
    pub shared: Arc<Shared>,
    /// That of `shared`, as of this edition.
    pub(super) service: Arc<Service>,
    pub(super) edition: u64,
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
    pub(super) pace: Pace,
    pub(super) called: Called,
    /// That of the jobs which are posted now.
    pub(super) lane: Lane,
    pub(super) branch: Option<Box<Branch>>,
    queue: Queue,
    ration: Ration,
}

impl Shard {
    pub fn new(shared: Arc<Shared>, index: u8, seed: [u8; 32], now: Time) -> Self {
        let endpoint = Endpoint::new(shared.tuning.clone(), index, seed, now);
        let mail = (0..shared.shards()).map(|_| Vec::new()).collect();
        let branch = shared.cluster.clone().map(|cluster| Box::new(Branch::new(cluster, shared.setting())));
        let actors = if branch.is_some() { Actors::partitioned() } else { Actors::default() };
        let meters = Meters::new(&shared.recorder, index);
        let mut shard = Self {
            index,
            saves: Saves::new(shared.journal.clone()),
            relapses: Relapses::default(),
            taken: 0,
            service: shared.service.get(),
            edition: 0,
            shared,
            endpoint,
            mail,
            media: Vec::new(),
            actors,
            meters,
            pace: Pace::default(),
            called: Called::default(),
            lane: Lane::default(),
            branch,
            queue: Queue::default(),
            ration: Ration::default(),
            effects: Vec::new(),
        };
        shard.start_probes();
        shard
    }

    fn start_probes(&mut self) {
        for partner in self.service.clone().partners.iter().filter(|partner| partner.probe_interval.is_some()) {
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
            Mail::Job(job, place) if self.branch.is_some() => self.take_job(job, place, false),
            Mail::Job(job, place) => self.enqueue_job(job, place),
            Mail::Unread(bytes, flow) => self.read(bytes, flow),
            Mail::Simulated(answers, ends, flow) => {
                let starts = [0].into_iter().chain(ends.iter().copied());
                starts.zip(&ends).for_each(|(start, &end)| self.receive(answers.slice(start..end), flow));
            }
            Mail::Respond(id, reply) => {
                self.branch.iter_mut().for_each(|branch| _ = branch.asked.remove(&id));
                self.endpoint.respond(id, &reply)
            }
            Mail::Command(id, command) => self.endpoint.command(id, *command),
            Mail::Undeliverable(id) => self.endpoint.undeliverable(id),
            Mail::Cluster(from, news) => self.open_news(from, news),
        }
    }

    /// The transport could not send a request.
    pub fn undeliverable(&mut self, id: TransactionId) {
        match self.elsewhere(id.node()) {
            Some(node) => self.send_letter(node, &Letter::Undeliverable(id)),
            None => self.post(id.shard().into(), Mail::Undeliverable(id)),
        }
    }

    pub(super) fn enqueue_job(&mut self, job: Job, place: Place) {
        match job {
            Job::One(actor, input) => self.enqueue(actor, input, None, place),
            Job::Part(actor, input, progress) => self.enqueue(actor, input, Some(progress), place),
            Job::Many(users, notice, whole) => {
                // Each copy counts references to these, and cores that shared the counts would fight over them.
                let notice =
                    if self.mail.len() > 1 && users.len() > Lane::SMALL { Arc::new(notice.unshared()) } else { notice };
                let progress = Arc::new(FanOut { began: whole.began, sender: None, whole: Some(whole), loan: None });
                let mut slots: Vec<_> =
                    users.into_iter().map(|user| self.actors.find_or_insert(ActorKey::User(user))).collect();
                // Actors lie in memory much as they do in the table, and a list has no order worth keeping.
                slots.sort_unstable();
                for slot in slots {
                    let copy = Input::Notice(notice.clone());
                    self.queue.push(&mut self.actors, slot, copy, Some(progress.clone()), place);
                }
                self.release(Some(progress));
            }
        }
    }

    pub(super) fn enqueue(&mut self, actor: ActorKey, input: Input, progress: Option<Progress>, place: Place) {
        let slot = self.actors.find_or_insert(actor);
        self.queue.push(&mut self.actors, slot, input, progress, place);
    }

    pub(super) fn dispatch(&mut self, to: ActorKey, input: Input) {
        self.dispatch_in(self.lane, to, input);
    }

    pub(super) fn dispatch_in(&mut self, lane: Lane, to: ActorKey, input: Input) {
        self.dispatch_at(to, input, Place::new(lane, self.endpoint.now()));
    }

    pub(super) fn dispatch_at(&mut self, to: ActorKey, input: Input, place: Place) {
        match self.branch {
            Some(_) => self.dispatch_in_cluster(to, input, place),
            None => self.post(to.id().shard(self.mail.len()), Mail::Job(Job::One(to, input), place)),
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        earliest([self.endpoint.next_deadline(), self.saves.deadline()])
    }

    /// Tells actors what has become of their writes, and runs up to `budget` timers that are due. Returns how many
    /// timers there were.
    pub fn expire(&mut self, budget: usize) -> usize {
        while let Some((waiters, is_stored)) = self.saves.poll(self.endpoint.now()) {
            waiters
                .into_iter()
                .for_each(|(actor, id)| self.dispatch_in(Lane::Begun, actor, Input::Saved(id, is_stored)));
        }
        let fired = (0..budget).take_while(|_| self.endpoint.expire_one()).count();
        self.drain_events();
        fired
    }

    /// The next input, with a machine if its actor has yet to be started.
    pub fn next_delivery(&mut self) -> Option<(Delivery, Option<Box<dyn Machine>>)> {
        loop {
            let (delivery, Place { since, charge, .. }) = self.queue.pop(&mut self.actors, self.ration.shares())?;
            self.ration.note(delivery.lane);
            self.meters.note_delay(self.endpoint.now() - since);
            self.shared.load.discharge(charge);
            self.taken += 1;
            if self.actors.slot(delivery.slot).is_started {
                return Some((delivery, None));
            }
            let key = self.actors.slot(delivery.slot).key.clone();
            match self.start(&key, &delivery.input) {
                Ok(machine) => {
                    self.actors.note_start(delivery.slot);
                    return Some((delivery, Some(machine)));
                }
                Err(refusal) => self.refuse(&key, delivery, refusal),
            }
        }
    }

    fn refuse(&mut self, key: &ActorKey, Delivery { slot, input, progress, lane }: Delivery, refusal: Answer) {
        self.note_taken(slot, &input);
        self.actors.slot(slot).pending -= 1;
        if self.actors.slot(slot).pending == 0 {
            self.actors.remove(slot);
        }
        self.act(|cx| input.refuse(refusal, cx));
        self.route_effects(key, progress, lane, 1);
    }

    fn start(&mut self, key: &ActorKey, input: &Input) -> Result<Box<dyn Machine>, Answer> {
        let limit = self.shared.limits.regroups.div_ceil(self.mail.len());
        // A regroup that was acknowledged comes back, although the limit or the shards may have changed.
        let is_new = matches!(key, ActorKey::Regroup(_)) && !matches!(input, Input::Restore(_) | Input::Move(_));
        if is_new && self.actors.by_kind()[key.kind()] >= limit {
            return Err(Answer::congested("too many regroups", 60));
        }
        mcptt::machine(key, &self.service)
    }

    /// Lets a machine take one input. Returns whether its actor lives on.
    pub fn run(&mut self, machine: &mut Box<dyn Machine>, Delivery { slot, input, progress, lane }: Delivery) -> bool {
        let key = self.actors.slot(slot).key.clone();
        match self.branch {
            Some(_) => self.handle_in_cluster(&key, slot, machine, input),
            None => self.handle(&key, machine, input),
        }
        let entry = self.actors.slot(slot);
        entry.pending -= 1;
        let is_over = entry.pending == 0 && machine.is_idle();
        self.take_stock(&key, slot, machine.deadline().filter(|_| !is_over), machine.census(), is_over);
        let abreast = if self.effects.len() > PLAIN_STEP { machine.abreast() } else { 1 };
        self.route_effects(&key, progress, if machine.is_urgent() { Lane::Emergency } else { lane }, abreast);
        !is_over && (self.branch.is_none() || !self.see_off(&key, slot, &**machine))
    }

    #[inline]
    pub(super) fn take_stock(
        &mut self,
        key: &ActorKey,
        slot: u32,
        deadline: Option<Time>,
        census: Census,
        is_over: bool,
    ) {
        let entry = self.actors.slot(slot);
        if std::mem::replace(&mut entry.deadline, deadline) != deadline {
            self.endpoint.set_alarm(&mut entry.timer, deadline, slot);
        }
        self.shared.roster.note(key, &entry.census, &census, is_over);
        self.meters.note_census(&mut entry.census, census);
        if is_over {
            self.actors.remove(slot);
        }
    }

    pub(super) fn act<T>(&mut self, step: impl FnOnce(&mut Context<'_>) -> T) -> T {
        let now = self.endpoint.now();
        step(&mut Context {
            now,
            service: &self.service,
            listeners: &self.shared.tuning.listeners,
            is_store_down: self.shared.journal.is_down(),
            effects: &mut self.effects,
            tokens: &mut || self.endpoint.token(),
        })
    }

    /// The constituents of a regroup may each be small, and still make a fan-out `abreast`.
    fn route_effects(&mut self, from: &ActorKey, progress: Option<Progress>, cause: Lane, abreast: usize) {
        let mut effects = std::mem::take(&mut self.effects);
        self.lane = cause.next(effects.len() * abreast);
        // One copy of a fan-out is still a part of it when it waits for a window.
        self.endpoint.set_lane(if cause.is_fan_out() { cause } else { self.lane });
        effects.drain(..).for_each(|effect| self.route(from, effect, progress.as_ref()));
        (self.effects, self.lane) = (effects, Lane::default());
        self.endpoint.set_lane(self.lane);
        self.note_done();
        self.release(progress);
    }

    pub(super) fn release(&mut self, progress: Option<Progress>) {
        let Some(FanOut { began, sender, whole, .. }) = progress.and_then(Arc::into_inner) else { return };
        self.release(whole);
        if let Some((sender, id)) = sender {
            self.meters.fan_out_duration.record(self.endpoint.now() - began);
            self.dispatch(sender, Input::Told(id));
        }
    }

    pub fn end_turn(&mut self) {
        self.drain_events();
        self.branch.is_some().then(|| self.end_turn_in_cluster());
        self.saves.submit(self.index, self.endpoint.now());
        let tables = self.endpoint.tables();
        let (now, depth) = (self.endpoint.now(), self.queue.depth());
        self.pace.measure(now, self.taken, depth > 0);
        let unsent = |lane| self.endpoint.unsent(lane);
        self.shared.load.publish(self.index, &self.queue, unsent, &self.pace, now);
        self.ration = Ration::new(unsent, &self.pace);
        self.meters.inputs.absolute(self.taken);
        let levels = Levels { depth, tables, actors: self.actors.by_kind() };
        self.meters.publish(&self.shared.recorder, self.endpoint.tally(), &levels);
    }

    /// This must come after the mail of the same turn has left for our own shards, which an actor that has left for
    /// another node could otherwise overtake.
    pub fn send_frames(&mut self) {
        self.branch.iter_mut().for_each(|branch| branch.send_frames());
    }

    pub fn has_mail(&self) -> bool {
        self.mail.iter().any(|batch| !batch.is_empty())
            || self.branch.as_ref().is_some_and(|it| it.has_frames() || it.is_unsettled)
    }

    pub fn has_work(&self) -> bool {
        self.queue.depth() > 0
    }
}
