//! Seeded mixes of handsets that press, talk and release over a link that loses, doubles and reorders.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use mcpttd::unstable::Time;
use mcpttd::unstable::media::{Kind, Message as Floor};

use crate::harness::*;

const TICK: f64 = 0.05;
/// T101 of a client.
const REPEAT: Duration = Duration::from_millis(500);
/// Longer than the time that a constituent goes on asking, and the longest grace.
const ANSWER_TIME: Duration = Duration::from_secs(12);
const NAMES: [&str; 5] = ["chief@O", "alice@T", "carol@T", "dave@O", "erin@T"];

/// The states of TS 24.380 6.2.4 that matter here.
#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Listening,
    Requesting { since: Time, repeat: Time },
    Queued,
    Talking,
}

struct Handset {
    peer: Peer,
    state: State,
    priority: u8,
}

impl Handset {
    /// Some handsets forget to release, and some ignore a revocation.
    fn act(&mut self, net: &mut Net, is_active: bool) {
        for message in net.floor_messages(self.peer) {
            self.state = match (self.state, message.kind) {
                (State::Requesting { .. } | State::Queued, Kind::Granted) => State::Talking,
                (State::Requesting { .. } | State::Queued, Kind::Deny) => State::Listening,
                (State::Requesting { .. }, Kind::QueuePosition) => State::Queued,
                (State::Talking, Kind::Revoke) if net.random.bool() => self.release(net),
                (state, _) => state,
            };
        }
        let (now, chance) = (net.now, if is_active { net.random.u8(..100) } else { 0 });
        self.state = match (self.state, chance) {
            (State::Listening, 96..) => State::Requesting { since: now, repeat: now },
            (State::Requesting { since, repeat }, _) if repeat <= now => {
                assert!(now - since < ANSWER_TIME, "{} is never answered", net.station(self.peer).identity);
                net.send_floor(self.peer, request(self.priority));
                State::Requesting { since, repeat: now + REPEAT }
            }
            (State::Talking | State::Queued, 0) => State::Listening,
            (State::Talking, 1..6) | (State::Queued, 1) => self.release(net),
            (State::Talking, _) | (State::Listening, 95) => (net.say(self.peer), self.state).1,
            (state, _) => state,
        };
    }

    fn release(&self, net: &mut Net) -> State {
        net.send_floor(self.peer, Floor::new(Kind::Release));
        State::Listening
    }
}

/// Takes what was sent in the order in which it left its server, which no loss or reordering has touched yet.
///
/// The floor control server must relay the holder of its last grant alone, and nobody while the floor is idle. Other
/// functions must give a handset only voice that has come by way of it. Returns how often the floor changed hands.
fn check_one_talker(sent: &[Sending], handsets: &[SocketAddr], is_focus: impl Fn(&Sending) -> bool) -> usize {
    let (mut holder, mut changes, mut permitted) = (None, 0, HashSet::new());
    for sending @ (_, to, packet) in sent {
        match Floor::parse(packet) {
            Ok(message) if is_focus(sending) && matches!(message.kind, Kind::Granted | Kind::Idle) => {
                changes += usize::from(std::mem::replace(&mut holder, message.audio_ssrc()) != holder);
            }
            Ok(_) => {}
            Err(_) if is_focus(sending) => {
                assert_eq!(holder, Some(u32::from_be_bytes(packet[8..12].try_into().unwrap())), "two talkers");
                permitted.insert(packet);
            }
            Err(_) => assert!(!handsets.contains(to) || permitted.contains(packet), "{to} hears a second talker"),
        }
    }
    changes
}

fn mix(seed: u64) -> usize {
    // In each, the floor control server is the only function of its system that sends media.
    let (layout, is_merged) = [("aaaaa", false), ("aaaba", false), ("babbb", true), ("bacde", true)][seed as usize % 4];
    let ranks = "priorities = { 'sip:carol@T' = 9, 'sip:dave@O' = 4 }";
    let settings = "media.floor.stop_talking = '2s'\nmedia.floor.queue_length = 3\nmedia.buffer = '0s'";
    let mut net = in_layout(layout, settings, &brigades("", ranks), seed);
    let peers @ [chief, _, carol, _, erin] = net.clients(NAMES);
    peers.iter().for_each(|&peer| net.station(peer).floor_parameters = ";mc_priority=9");
    net.connect(erin, affiliate(&["rescue@M"]));
    if is_merged {
        net.regroup_brigades(chief);
    }
    let focus = address_of(if is_merged { "C" } else { "M" });
    let dialog = net.connect(carol, call_on(if is_merged { "storm@C" } else { "rescue@M" }, &[]));
    net.hush();
    let members = peers.into_iter().skip(if is_merged { 0 } else { 2 });
    let mut handsets: Vec<_> =
        members.map(|peer| Handset { peer, state: State::Listening, priority: net.random.u8(..10) }).collect();

    net.media_sent.clear();
    net.link = Link { loss: 0.1, doubling: 0.05, reordering: 0.1 };
    for tick in 0..1000 {
        handsets.iter_mut().for_each(|handset| handset.act(&mut net, tick < 600));
        if tick == 300 && seed.is_multiple_of(3) {
            let source = format!("a=ssrc:{} cname:carol", net.radio(carol).ssrc);
            let offer = description(";mc_implicit_request").replace("a=ptime:20", &source);
            net.send(carol, reinvite(&dialog, 10, &PERIL).part(SDP, offer));
        }
        net.wait(TICK);
    }
    assert!(handsets.iter().all(|handset| handset.state == State::Listening));
    net.link = Link::default();
    // Each place in the queue may be granted to one who has gone silent.
    net.wait(20.0);
    let addresses: Vec<_> = handsets.iter().map(|handset| net.radio(handset.peer).address).collect();
    let grants = check_one_talker(&net.media_sent, &addresses, |(from, ..)| from.ip() == focus);

    net.hush();
    for Handset { peer, .. } in &handsets {
        assert_eq!(net.press(*peer, 0).pop().unwrap(), "Granted", "the floor stays held");
        let spoken = net.talk(*peer, 2);
        for other in &handsets {
            assert_eq!(net.heard(other.peer), if other.peer == *peer { vec![] } else { spoken.clone() });
        }
        net.release(*peer);
    }
    if is_merged {
        net.connect(chief, storm("remove", &[], &[]));
    }
    net.finish();
    grants
}

#[test]
fn there_is_one_talker_each_request_is_answered_and_the_floor_comes_free() {
    for seed in seeds("0..24") {
        eprintln!("seed {seed}");
        assert!(mix(seed) >= 5);
    }
}
