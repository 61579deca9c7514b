//! The metrics of a media thread.

use metrics::{Counter, Histogram, counter, describe_counter, describe_histogram, histogram, with_local_recorder};
use metrics_exporter_prometheus::PrometheusRecorder;

use crate::mcptt::call::ports::Stream;
use crate::media::{Count, Denial, Discard, Output, Revocation, Wait};
use crate::time::Time;

const RELAYED: (&str, &str) = ("mcptt_media_packets_relayed_total", "stream");
const DROPPED: (&str, &str) = ("mcptt_media_packets_dropped_total", "reason");
const DENIED: (&str, &str) = ("mcptt_floor_denials_total", "cause");
const REVOKED: (&str, &str) = ("mcptt_floor_revocations_total", "cause");
const LABELLED: [(Count, (&str, &str), &str); 18] = [
    (Count::Relayed(Stream::Voice), RELAYED, "voice"),
    (Count::Relayed(Stream::Control), RELAYED, "rtcp"),
    (Count::Relayed(Stream::Floor), RELAYED, "floor"),
    (Count::Dropped(Discard::Stray), DROPPED, "stray"),
    (Count::Dropped(Discard::Malformed), DROPPED, "malformed"),
    (Count::Dropped(Discard::NoFloor), DROPPED, "no_floor"),
    (Count::Dropped(Discard::PayloadType), DROPPED, "payload_type"),
    (Count::Dropped(Discard::Excess), DROPPED, "excess"),
    (Count::Dropped(Discard::Unsent), DROPPED, "unsent"),
    (Count::Denied(Denial::Taken), DENIED, "taken"),
    (Count::Denied(Denial::InternalError), DENIED, "unanswered"),
    (Count::Denied(Denial::OnlyParticipant), DENIED, "only_participant"),
    (Count::Denied(Denial::ReceiveOnly), DENIED, "receive_only"),
    (Count::Denied(Denial::NoResources), DENIED, "no_resources"),
    (Count::Denied(Denial::QueueFull), DENIED, "queue_full"),
    (Count::Revoked(Revocation::TooLong), REVOKED, "too_long"),
    (Count::Revoked(Revocation::NoPermission), REVOKED, "no_permission"),
    (Count::Revoked(Revocation::Preempted), REVOKED, "preempted"),
];
const PLAIN: [(Count, &str, &str); 3] = [
    (Count::Preemption, "mcptt_floor_preemptions_total", "Requests that took the floor from a talker."),
    (Count::NoPorts, "mcptt_media_port_shortages_total", "Legs to other servers that have no media for want of ports."),
    (Count::Panic, "mcptt_media_panics_total", "Calls that were ended by a fault of the media plane."),
];
const WAITS: [(Wait, &str); 3] = [(Wait::None, "none"), (Wait::Preemption, "preemption"), (Wait::Queue, "queue")];

pub struct MediaMeters {
    counters: Vec<(Count, Counter)>,
    grant_times: [Histogram; WAITS.len()],
}

impl MediaMeters {
    pub fn new(recorder: &PrometheusRecorder) -> Self {
        with_local_recorder(recorder, || {
            describe_counter!(RELAYED.0, "Copies of packets that were passed on.");
            describe_counter!(DROPPED.0, "Packets of media that were not passed on.");
            describe_counter!(DENIED.0, "Floor requests that were denied.");
            describe_counter!(REVOKED.0, "Talkers who were told to stop.");
            describe_histogram!("mcptt_floor_grant_seconds", "From reading a floor request to sending its grant.");
            PLAIN.into_iter().for_each(|(_, name, help)| describe_counter!(name, help));
            let labelled = LABELLED.map(|(count, (name, label), value)| (count, counter!(name, label => value)));
            Self {
                counters: labelled.into_iter().chain(PLAIN.map(|(count, name, _)| (count, counter!(name)))).collect(),
                grant_times: WAITS.map(|(_, wait)| histogram!("mcptt_floor_grant_seconds", "wait" => wait)),
            }
        })
    }

    /// The grants of `out` were sent by `now`.
    pub fn note_grants(&self, out: &mut Output, now: Time) {
        out.grants.drain(..).for_each(|(wait, asked)| self.grant_times[wait as usize].record(now - asked));
    }

    pub fn publish(&self, out: &mut Output) {
        for (count, times) in out.counts.drain(..) {
            self.counters.iter().find(|(known, _)| *known == count).into_iter().for_each(|(_, it)| it.increment(times));
        }
    }
}
