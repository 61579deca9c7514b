//! How the operator reaches the shards and their actors. It waits in their queues like any other work.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::{mpsc, oneshot};

use super::clock::Clock;
use super::pump::Parcel;
use super::roster::Roster;
use super::work::{Job, Mail, Place};
use super::{Health, Shard};
use crate::lanes::Lane;
use crate::mcptt::operator::{Operation, Operator, Report};
use crate::mcptt::{ActorKey, Answer, Input, Request, Responder, Service};
use crate::time::Time;

/// Inputs of the operator that are in the queues at once.
const BATCH: usize = 1024;
/// In a cluster, where the link to an actor may be cut. A regroup waits up to 30 s for a partner.
const REMOTE_PATIENCE: Duration = Duration::from_secs(40);

#[derive(Serialize)]
pub struct ShardLoad {
    shard: u8,
    actors: usize,
    transactions: usize,
    dialogs: usize,
    backlog: usize,
    queue_delay_seconds: f64,
    inputs: u64,
    cpu_seconds: f64,
}

impl Health {
    pub fn service(&self) -> Arc<Service> {
        self.shared.service.get()
    }

    pub fn roster(&self) -> &Roster {
        &self.shared.roster
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn uptime(&self) -> Duration {
        self.clock.uptime()
    }

    pub fn is_store_down(&self) -> bool {
        self.shared.journal.is_down()
    }

    /// Returns once each of `actors` has carried out `operation`, with their reports in no order.
    pub async fn operate(&self, actors: impl IntoIterator<Item = ActorKey>, operation: Operation) -> Vec<Report> {
        let (mut actors, mut reports) = (actors.into_iter().peekable(), Vec::new());
        while actors.peek().is_some() {
            let batch: Vec<_> = actors.by_ref().take(BATCH).collect();
            let input = move |operator: &Operator| Input::Operate(operation, operator.clone());
            reports.extend(self.deliver(batch, input).await);
        }
        reports.iter_mut().for_each(Report::tidy);
        reports
    }

    /// None if the server stops first.
    pub async fn request(&self, request: Request) -> Option<Answer> {
        let (actor, mut request) = (request.actor(), Some(Box::new(request)));
        let input = |operator: &Operator| {
            Input::Request(request.take().expect("there is one actor"), Responder::Operator(operator.clone()).into())
        };
        let Report::Answer(answer) = self.deliver(vec![actor], input).await.pop()? else { return None };
        Some(answer)
    }

    async fn deliver(&self, actors: Vec<ActorKey>, mut input: impl FnMut(&Operator) -> Input) -> Vec<Report> {
        let place = Place::new(Lane::New.next(actors.len()), self.now());
        let post = |operator: Operator| {
            let mut batches: Vec<_> = self.inboxes.iter().map(|_| Vec::new()).collect();
            for actor in actors {
                batches[actor.id().shard(self.inboxes.len())].push(Mail::Job(Job::One(actor, input(&operator)), place));
            }
            let posted = self.inboxes.iter().zip(batches).filter(|(_, batch)| !batch.is_empty());
            posted.for_each(|(inbox, batch)| _ = inbox.post(batch));
        };
        Self::collect(self.shared.cluster.as_ref().map(|_| REMOTE_PATIENCE), post).await.0
    }

    /// All that is reported to an operator until its last copy is dropped, and whether that was within `patience`.
    pub(super) async fn collect(patience: Option<Duration>, begin: impl FnOnce(Operator)) -> (Vec<Report>, bool) {
        let ((sender, mut receiver), mut reports) = (mpsc::unbounded_channel(), Vec::new());
        begin(Operator(Arc::new(move |report| drop(sender.send(report)))));
        let gather = async { while receiver.recv_many(&mut reports, BATCH).await > 0 {} };
        let is_whole = tokio::time::timeout(patience.unwrap_or(Duration::MAX), gather).await.is_ok();
        (reports, is_whole)
    }

    /// Runs `look` on the thread of each shard, between two of its turns.
    pub(super) async fn visit<T: Send + 'static>(
        &self,
        look: impl Fn(&mut Shard) -> T + Copy + Send + 'static,
    ) -> Vec<T> {
        let ask = |inbox: &super::pump::Inbox| {
            let (sender, receiver) = oneshot::channel();
            let _ = inbox.parcels.send(Parcel::Visit(Box::new(move |shard| drop(sender.send(look(shard))))));
            receiver
        };
        let mut seen = Vec::new();
        for receiver in self.inboxes.iter().map(ask).collect::<Vec<_>>() {
            seen.extend(receiver.await);
        }
        seen
    }

    pub async fn loads(&self) -> Vec<ShardLoad> {
        self.visit(|shard| {
            let (tables, (backlog, delay)) = (shard.endpoint.tables(), shard.shared.load.of(shard.index));
            ShardLoad {
                shard: shard.index,
                actors: shard.actors.by_kind().iter().sum(),
                transactions: tables.transactions,
                dialogs: tables.dialogs,
                backlog,
                queue_delay_seconds: delay.as_secs_f64(),
                inputs: shard.taken,
                cpu_seconds: Clock::thread_cpu_time().as_secs_f64(),
            }
        })
        .await
    }
}
