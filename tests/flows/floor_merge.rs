//! One floor for the constituents of a temporary group (TS 24.380 6.5), in every layout.

use mcpttd::unstable::media::{Field, Indicator, Kind, Message as Floor, Track};

use crate::harness::*;

/// With live calls on fire, of `alice` and `chief`, and on rescue, of `carol` and `dave`. `chief` has yet to merge them.
fn two_calls(flow: impl Fn(&mut Net, [Peer; 4], Message)) {
    in_layouts("", &brigades("", ""), |net| {
        let peers @ [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.connect(alice, call_on("fire@N", &[]));
        let rescue = net.connect(carol, call_on("rescue@M", &[]));
        net.regroup_brigades(chief);
        net.hush();
        flow(net, peers, rescue);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

/// Who of `peers` hears each packet of `talker`, once and in order.
fn audience(net: &mut Net, talker: Peer, peers: [Peer; 4]) -> [bool; 4] {
    peers.iter().for_each(|&peer| drop(net.heard(peer)));
    let spoken = net.talk(talker, 3);
    peers.map(|peer| match net.heard(peer) {
        heard if heard.is_empty() => false,
        heard => (assert_eq!(heard, spoken), true).1,
    })
}

#[test]
fn the_constituents_share_one_floor_and_one_queue() {
    two_calls(|net, peers @ [chief, alice, carol, dave], rescue| {
        let merged = net.connect(chief, call_on("storm@C", &[]));
        net.hush();
        assert_eq!(net.press(carol, 0), ["Granted"]);
        let taken = net.floor_messages(alice).pop().unwrap();
        assert!(describe(&taken) == "Taken carol" && taken.track().is_none());
        assert_ne!(taken.number(Field::Indicator).unwrap() & Indicator::TEMPORARY, 0);
        assert_eq!(audience(net, carol, peers), [true, true, false, true]);
        assert_eq!(net.press(dave, 0), ["Taken carol", "QueuePosition 1"]);
        assert_eq!(net.press(alice, 0), ["QueuePosition 2"]);
        assert_eq!(net.signal(alice, Floor::new(Kind::QueuePositionRequest)), ["QueuePosition 2"]);
        assert_eq!(audience(net, dave, peers), [false; 4]);
        assert_eq!(net.release(carol), ["Taken dave"]);
        assert_eq!(audience(net, dave, peers), [true, true, true, false]);
        assert_eq!(net.release(dave).last().unwrap(), "Taken alice");

        net.connect(carol, reinvite(&rescue, 10, &EMERGENCY).part(SDP, description(";mc_implicit_request")));
        assert_eq!(net.told(alice).last().unwrap(), "Revoke 4");
        assert_eq!(net.release(alice), ["Taken carol"]);
        assert_eq!(net.release(carol).last().unwrap(), "Idle");
        net.connect(chief, reinvite(&merged, 10, &[("emergency-ind", "false")]));
    });
}

#[test]
fn a_merge_keeps_a_lone_talker_and_a_split_leaves_it_the_floor() {
    two_calls(|net, peers @ [chief, alice, carol, _], _| {
        net.press(carol, 0);
        assert_eq!(audience(net, carol, peers), [false, false, false, true]);
        net.connect(chief, call_on("storm@C", &[]));
        net.wait(0.4);
        assert_eq!((net.told(carol), net.told(alice).pop().unwrap()), (vec!["Granted".into()], "Taken carol".into()));
        assert_eq!(audience(net, carol, peers), [true, true, false, true]);
        assert_eq!(net.events("FloorRequested"), 1);

        net.connect(chief, storm("remove", &[], &[]));
        assert_eq!(audience(net, carol, peers), [false, false, false, true]);
        assert_eq!(net.press(alice, 0), ["Idle", "Granted"]);
        net.regroup_brigades(chief);
    });
}

#[test]
fn a_merge_of_two_talkers_revokes_one() {
    two_calls(|net, peers @ [chief, alice, carol, _], _| {
        net.press(alice, 0);
        net.press(carol, 0);
        net.connect(chief, call_on("storm@C", &[]));
        net.wait(0.4);
        let told = [alice, carol].map(|peer| net.told(peer));
        let [winner, loser] = if told[0] == ["Granted"] { [0, 1] } else { [1, 0] };
        assert_eq!(told[winner], ["Granted"]);
        assert_eq!(told[loser][told[loser].len() - 2..], ["Revoke 4", ["Taken alice", "Taken carol"][winner]]);
        assert_eq!(audience(net, [alice, carol][loser], peers), [false; 4]);
        assert_eq!(audience(net, [alice, carol][winner], peers), [true, winner == 1, winner == 0, true]);
    });
}

#[test]
fn the_caller_of_an_emergency_takes_the_floor_at_a_merge() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.connect(alice, call_on("fire@N", &[]));
        net.connect(carol, call_on("rescue@M", &[]));
        net.regroup_brigades(chief);
        net.press(alice, 0);
        let merged = net.connect(chief, call_on("storm@C", &EMERGENCY).part(SDP, description(";mc_implicit_request")));
        net.wait(0.4);
        net.release(alice);
        assert_eq!([net.told(chief).pop().unwrap(), net.told(carol).pop().unwrap()], ["Granted", "Taken chief"]);
        net.connect(chief, reinvite(&merged, 10, &[("emergency-ind", "false")]));
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_higher_talker_wins_a_merge_that_comes_late() {
    let mut net = in_layout("bacde", "", &brigades("", ""), 0);
    let peers @ [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
    net.station(carol).floor_parameters = ";mc_priority=9";
    net.connect(peers[3], call_on("rescue@M", &[]));
    net.regroup_brigades(chief);
    net.press(carol, 9);
    net.cut_off.push(address_of("M"));
    net.connect(chief, call_on("storm@C", &[]));
    net.wait(0.4);
    net.press(alice, 0);
    net.hush();
    net.cut_off.clear();
    net.talk(alice, 50);
    assert_eq!((net.told(alice), net.told(carol), net.heard(carol)), (vec!["Revoke 4".into()], vec![], vec![]));
    assert_eq!((net.release(alice), net.told(carol)), (vec!["Taken carol".into()], vec!["Granted".into()]));
    assert_eq!(audience(&mut net, carol, peers), [true, true, false, true]);
    net.connect(chief, storm("remove", &[], &[]));
    net.finish();
}

#[test]
fn a_member_has_one_place_in_the_queue_whatever_track_it_sends() {
    two_calls(|net, [chief, alice, carol, _], _| {
        net.connect(chief, call_on("storm@C", &[]));
        net.press(alice, 0);
        net.hush();
        for length in [1, 2, 15, 16] {
            let track = Track { references: vec![7; length], ..Track::default() };
            assert_eq!(net.signal(carol, request(0).along(Some(&track))), ["QueuePosition 1"]);
        }
        net.release(alice);
        assert_eq!(net.told(carol), ["Granted"]);
    });
}

#[test]
fn a_request_that_the_controlling_function_never_answers_is_denied() {
    let mut net = in_layout("bacde", "", &brigades("", ""), 0);
    let [chief, _, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
    net.regroup_brigades(chief);
    net.connect(chief, call_on("storm@C", &[]));
    net.hush();
    net.cut_off.push(address_of("C"));
    net.press(carol, 0);
    net.wait(5.0);
    assert_eq!(net.told(carol), ["Deny 2"]);
    net.cut_off.clear();
    net.connect(chief, storm("remove", &[], &[]));
    net.finish();
}
