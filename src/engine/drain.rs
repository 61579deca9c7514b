//! Draining: the server goes unready and takes no new call but an emergency. At a deadline it ends the other calls.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::cluster::Branch;
use super::roster::{Roll, Roster};
use super::{Health, Shard};
use crate::mcptt::intake::Admitted;
use crate::mcptt::operator::Operation;
use crate::mcptt::{ActorKey, Answer};
use crate::sip::{Incoming, Status};
use crate::time::Time;

/// A core sends us nothing for this long after a 503 (RFC 3261 21.5.4), not even an emergency, so it is short.
const RETRY_SECONDS: u32 = 1;
/// How soon after the deadline a call is ended whose emergency is over.
const SWEEP: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(100);
/// How long a server that stops waits for its last BYE to leave.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Drain {
    /// In microseconds, and 0 while there is no drain.
    deadline: AtomicU64,
    is_for_good: AtomicBool,
    news: Notify,
}

impl Drain {
    pub fn deadline(&self) -> Option<Time> {
        Some(self.deadline.load(Relaxed)).filter(|&micros| micros > 0).map(Time::from_micros)
    }

    /// With no deadline it is undone. Returns false, and does nothing, if the server is stopping.
    pub fn set(&self, deadline: Option<Time>) -> bool {
        let may = !self.is_for_good.load(Relaxed);
        if may {
            self.deadline.store(deadline.map_or(0, Time::as_micros), Relaxed);
            self.news.notify_one();
        }
        may
    }
}

impl Roster {
    /// The sessions that have a call, and our users who are in the call of a partner.
    pub fn in_calls(&self) -> Vec<ActorKey> {
        let all = |roll| self.page(roll, None, usize::MAX).into_iter();
        all(Roll::Calls).map(ActorKey::Session).chain(all(Roll::Abroad).map(ActorKey::User)).collect()
    }

    pub fn count_in_calls(&self) -> usize {
        self.count(Roll::Calls) + self.count(Roll::Abroad)
    }
}

impl Shard {
    pub(super) fn is_draining(&self) -> bool {
        self.shared.drain.deadline().is_some()
    }

    /// Whether the node takes no request at all: it is about to stop, or has yet to join its cluster again.
    pub(super) fn is_closed(&self) -> bool {
        self.branch.as_ref().is_some_and(|branch| branch.view.me == 0 || branch.cluster.is_closing.load(Relaxed))
    }

    fn is_busy(&self) -> bool {
        let is_owing =
            |branch: &Branch| branch.len() + self.endpoint.unanswered() + branch.cluster.carrier.backlog() > 0;
        self.has_work() || self.endpoint.tables().queued > 0 || self.branch.as_deref().is_some_and(is_owing)
    }

    /// To join a call that is going on, or to call a group that is in an emergency, is still allowed.
    pub(super) fn is_new_call(&self, admitted: &Admitted) -> bool {
        let Admitted::Invite(invite) = admitted else { return false };
        let (info, roster) = (&invite.payload.info, &self.shared.roster);
        let mut groups = [&info.request_uri, &info.associated_group].into_iter().flatten();
        invite.session.is_none() && !groups.any(|id| roster.has(Roll::Calls, id) || roster.has(Roll::InEmergency, id))
    }

    /// Here alone we answer 503, since it tells the sender to try another server.
    pub(super) fn send_elsewhere(&mut self, incoming: &Incoming) {
        let mut reply = self.reply(Answer::congested("the server is draining", RETRY_SECONDS));
        reply.status = Status::SERVICE_UNAVAILABLE;
        self.endpoint.respond(incoming.id, &reply);
    }
}

impl Health {
    pub fn drain(&self) -> &Drain {
        &self.shared.drain
    }

    /// Ends the calls that outlast a deadline, for as long as the server runs.
    pub(super) async fn enforce_drains(self) {
        loop {
            let pause = match self.drain().deadline() {
                None => Duration::MAX,
                Some(deadline) if self.now() < deadline => deadline - self.now(),
                Some(_) => {
                    self.operate(self.roster().in_calls(), Operation::EndRoutineCall).await;
                    SWEEP
                }
            };
            let _ = timeout(pause, self.drain().news.notified()).await;
        }
    }

    /// Drains for good, and returns once no call is left. At the deadline even those of an emergency are ended, since a
    /// device that is told can call again elsewhere, and one that is not hears only silence.
    pub async fn wind_down(&self) {
        let (drain, end) = (self.drain(), self.now() + self.provisioning.terms().drain_time);
        drain.set(Some(drain.deadline().map_or(end, |earlier| earlier.min(end))));
        drain.is_for_good.store(true, Relaxed);
        if self.roster().count_in_calls() == 0 && self.shared.cluster.is_none() {
            return;
        }
        tracing::info!(calls = self.roster().count_in_calls(), until = end.to_rfc3339(), "draining before the stop");
        while self.roster().count_in_calls() + self.legs_left().await + self.partitions_left() > 0 && self.now() < end {
            sleep(POLL).await;
        }
        let _ = timeout(FAREWELL, self.operate(self.roster().in_calls(), Operation::EndCall)).await;
        self.vacate().await;
        let farewell = async {
            // Work passes from shard to shard, so one quiet moment proves nothing.
            let mut quiet_rounds = 0;
            while quiet_rounds < 2 {
                sleep(POLL).await;
                let is_busy = self.visit(|shard| shard.is_busy()).await;
                quiet_rounds = if is_busy.contains(&true) { 0 } else { quiet_rounds + 1 };
            }
        };
        let _ = timeout(FAREWELL, farewell).await;
    }

    /// In a cluster, waits for as long as partitions are leaving. Then the dialogs end that are left.
    async fn vacate(&self) {
        let (mut left, mut since) = (self.partitions_left(), self.now());
        while left > 0 && self.now() < since + FAREWELL {
            sleep(POLL).await;
            if std::mem::replace(&mut left, self.partitions_left()) != left {
                since = self.now();
            }
        }
        if let Some(cluster) = &self.shared.cluster {
            cluster.is_closing.store(true, Relaxed);
            self.visit(Shard::end_dialogs).await;
        }
    }
}
