//! A shard's metrics. The hot path counts in plain numbers, and they are published once a turn.

use std::time::Duration;

use metrics::with_local_recorder;
use metrics::{
    Counter, Gauge, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram,
};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusRecorder};

use crate::mcptt::call::{Fate, Kind};
use crate::mcptt::{ActorKey, Answer, Census, Note, Tallied};
use crate::sip::{Count, Direction, Discard, Status, Tables, Tally, method_name};

const SECONDS: [f64; 14] = [1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 32.0];
const SIZES: [f64; 10] = [1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4, 1e5];
const DISCARDS: [(Discard, &str); 5] = [
    (Discard::Malformed, "malformed"),
    (Discard::Stray, "stray"),
    (Discard::Overload, "overload"),
    (Discard::Unreachable, "unreachable"),
    (Discard::Timeout, "timeout"),
];

/// Each server has a recorder of its own, so that several can share a process.
pub fn recorder() -> PrometheusRecorder {
    let builder = PrometheusBuilder::new().set_buckets(&SIZES);
    let builder =
        builder.and_then(|builder| builder.set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS));
    let recorder = builder.expect("the lists of buckets are not empty").build_recorder();
    with_local_recorder(&recorder, || {
        describe_counter!("mcptt_sip_messages_total", "Requests and responses, less retransmissions.");
        describe_counter!("mcptt_sip_retransmissions_total", "Messages that were sent or received again.");
        describe_counter!("mcptt_sip_drops_total", "Messages dropped and requests given up.");
        describe_counter!("mcptt_refusals_total", "Refusals sent with a warning of TS 24.379 4.4.");
        describe_counter!("mcptt_actor_panics_total", "Panics of actors, each a fault of the server.");
        describe_counter!("mcptt_overload_refusals_total", "New requests that were refused for congestion.");
        describe_counter!("mcptt_reloads_total", "Reloads, by whether they were done or refused.");
        describe_gauge!("mcptt_draining", "1 while new calls are refused because the server drains.");
        describe_counter!("mcptt_calls_total", "Requests to start or join a call, by what came of them.");
        describe_histogram!("mcptt_call_setup_seconds", "From the INVITE that starts a call to its 200.");
        describe_gauge!("mcptt_sip_transactions", "Client and server transactions.");
        describe_gauge!("mcptt_sip_dialogs", "Dialogs.");
        describe_gauge!("mcptt_actors", "Actors.");
        describe_counter!("mcptt_shard_inputs_total", "Inputs that actors have taken.");
        describe_gauge!("mcptt_shard_queue_depth", "Inputs that wait for an actor.");
        describe_gauge!("mcptt_shard_window_depth", "Requests that wait for room in the window of their destination.");
        describe_gauge!("mcptt_process_cpu_seconds", "CPU time that the process has used.");
        Tallied::ALL.iter().for_each(|tallied| describe_gauge!(tallied.metric(), tallied.help()));
        describe_histogram!("mcptt_shard_queue_delay_seconds", "The longest wait for an actor in each busy turn.");
        describe_histogram!("mcptt_fan_out_size", "Users in one fan-out.");
        describe_histogram!("mcptt_fan_out_duration_seconds", "From the start of a fan-out to its last answer.");
    });
    recorder
}

pub struct Levels {
    pub depth: usize,
    pub tables: Tables,
    pub actors: [usize; ActorKey::KINDS.len()],
}

/// This shard's share of a gauge that all shards add to.
struct Share {
    gauge: Gauge,
    published: usize,
}

impl Share {
    fn new(gauge: Gauge) -> Self {
        Self { gauge, published: 0 }
    }

    fn set(&mut self, level: usize) {
        if level != self.published {
            self.gauge.increment(level as f64 - std::mem::replace(&mut self.published, level) as f64);
        }
    }
}

pub struct Meters {
    pub fan_out_size: Histogram,
    pub fan_out_duration: Histogram,
    pub panics: Counter,
    pub turned_away: Counter,
    pub inputs: Counter,
    counters: Vec<(Count, Counter)>,
    refusals: Vec<(u16, Counter)>,
    calls: Vec<((Kind, Fate), Counter)>,
    set_up: [Histogram; Kind::ALL.len()],
    queue_delay: Histogram,
    longest_delay: Option<Duration>,
    depths: [Share; 2],
    tables: [Share; 2],
    actors: [Share; ActorKey::KINDS.len()],
    census: [(Share, usize); Tallied::ALL.len()],
}

impl Meters {
    pub fn new(recorder: &PrometheusRecorder, shard: u8) -> Self {
        let shard = [("shard", shard.to_string())];
        let always_shown = DISCARDS.map(|(reason, _)| Count::Dropped(reason)).into_iter();
        let always_shown = always_shown.chain([Direction::In, Direction::Out].map(Count::Retransmission));
        with_local_recorder(recorder, || Self {
            fan_out_size: histogram!("mcptt_fan_out_size"),
            fan_out_duration: histogram!("mcptt_fan_out_duration_seconds"),
            panics: counter!("mcptt_actor_panics_total"),
            turned_away: counter!("mcptt_overload_refusals_total"),
            inputs: counter!("mcptt_shard_inputs_total", &shard),
            counters: always_shown.map(|count| (count, counter_of(count))).collect(),
            refusals: Vec::new(),
            calls: Vec::new(),
            set_up: Kind::ALL.map(|kind| histogram!("mcptt_call_setup_seconds", "kind" => kind.name())),
            queue_delay: histogram!("mcptt_shard_queue_delay_seconds", &shard),
            longest_delay: None,
            depths: ["mcptt_shard_queue_depth", "mcptt_shard_window_depth"]
                .map(|name| Share::new(gauge!(name, &shard))),
            tables: ["mcptt_sip_transactions", "mcptt_sip_dialogs"].map(|name| Share::new(gauge!(name))),
            actors: ActorKey::KINDS.map(|kind| Share::new(gauge!("mcptt_actors", "kind" => kind))),
            census: Tallied::ALL.map(|tallied| (Share::new(gauge!(tallied.metric())), 0)),
        })
    }

    pub fn note_delay(&mut self, delay: Duration) {
        self.longest_delay = self.longest_delay.max(Some(delay));
    }

    pub fn note_census(&mut self, known: &mut Census, census: Census) {
        if *known != census {
            for ((_, total), (old, new)) in self.census.iter_mut().zip(known.0.iter().zip(census.0)) {
                *total = *total + new as usize - *old as usize;
            }
            *known = census;
        }
    }

    pub fn note_answer(&mut self, recorder: &PrometheusRecorder, answer: &Answer) {
        for code in answer.warning_codes().filter(|_| answer.status.0 >= 300) {
            let register =
                || with_local_recorder(recorder, || counter!("mcptt_refusals_total", "warning" => code.to_string()));
            cached(&mut self.refusals, code, register).increment(1);
        }
    }

    pub fn note(&mut self, recorder: &PrometheusRecorder, note: Note) {
        match note {
            Note::Call(kind, fate) => {
                let register = || {
                    with_local_recorder(
                        recorder,
                        || counter!("mcptt_calls_total", "kind" => kind.name(), "result" => fate.name()),
                    )
                };
                cached(&mut self.calls, (kind, fate), register).increment(1);
            }
            Note::SetUp(kind, time) => self.set_up[kind as usize].record(time),
            Note::FanOut(size) => self.fan_out_size.record(size as f64),
            Note::Abroad(_) | Note::Bound => {}
        }
    }

    pub fn publish(&mut self, recorder: &PrometheusRecorder, tally: &mut Tally, levels: &Levels) {
        for (count, times) in tally.drain() {
            cached(&mut self.counters, count, || with_local_recorder(recorder, || counter_of(count))).increment(times);
        }
        self.longest_delay.take().into_iter().for_each(|delay| self.queue_delay.record(delay));
        let Levels { depth, tables, actors } = *levels;
        let shares = self.depths.iter_mut().chain(&mut self.tables).chain(&mut self.actors);
        let levels = [depth, tables.queued, tables.transactions, tables.dialogs].into_iter().chain(actors);
        shares.zip(levels).for_each(|(share, level)| share.set(level));
        self.census.iter_mut().for_each(|(share, total)| share.set(*total));
    }
}

fn cached<K: PartialEq>(cache: &mut Vec<(K, Counter)>, key: K, register: impl FnOnce() -> Counter) -> &Counter {
    let position = cache.iter().position(|(known, _)| *known == key).unwrap_or_else(|| {
        cache.push((key, register()));
        cache.len() - 1
    });
    &cache[position].1
}

fn counter_of(count: Count) -> Counter {
    let direction = |direction| if direction == Direction::In { "in" } else { "out" };
    // A peer can send any code, and must not be able to make a series of each.
    let code = |status: Status| {
        status.known_reason().map_or_else(|| format!("{}xx", status.0 / 100), |_| status.0.to_string())
    };
    match count {
        Count::Message(way, method, status) => {
            let (method, status) = (method.map_or("other", method_name), status.map_or("request".into(), code));
            counter!("mcptt_sip_messages_total", "direction" => direction(way), "method" => method, "status" => status)
        }
        Count::Retransmission(way) => counter!("mcptt_sip_retransmissions_total", "direction" => direction(way)),
        Count::Dropped(discard) => {
            let reason = DISCARDS.iter().find(|(known, _)| *known == discard).map_or("other", |(_, name)| name);
            counter!("mcptt_sip_drops_total", "reason" => reason)
        }
    }
}
