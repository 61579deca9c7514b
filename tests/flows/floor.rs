//! Floor control in one group (TS 24.380 6.3 and 6.4).

use mcpttd::unstable::media::{Field, Indicator, Kind, Message as Floor};

use crate::harness::*;

const NONE: [&str; 0] = [];

fn priorities(of: &[(&str, u8)]) -> String {
    let entries = of.iter().flat_map(|(name, priority)| {
        ["", "@b", "@c"].map(|place| format!("'{}' = {priority}", uri(&format!("{name}{place}"))))
    });
    format!("priorities = {{ {} }}", entries.collect::<Vec<_>>().join(", "))
}

/// A call of the first peer's that all are in, with an idle floor.
fn talking<const N: usize>(rules: &str, names: [&str; N], flow: impl Fn(&mut Net, [Peer; N], Message)) {
    in_each_layout(rules, names, |net, peers| {
        peers.iter().for_each(|&peer| net.station(peer).floor_parameters = ";mc_priority=200");
        let dialog = net.connect(peers[0], call(&[]).part(SDP, description(";mc_priority=200")));
        net.hush();
        flow(net, peers, dialog);
    });
}

fn indicator(net: &mut Net, peer: Peer) -> u16 {
    net.floor_messages(peer).last().unwrap().number(Field::Indicator).unwrap()
}

#[test]
fn a_request_is_granted_and_the_others_are_told_who_talks_until_the_release() {
    talking("", ["alice", "bob", "carol"], |net, [alice, bob, carol], _| {
        net.send_floor(bob, request(0));
        net.settle();
        let [granted] = &net.floor_messages(bob)[..] else { panic!() };
        assert_eq!((granted.kind, granted.number(Field::Duration)), (Kind::Granted, Some(30)));
        assert_eq!(granted.number(Field::Indicator), Some(Indicator::NORMAL | Indicator::QUEUEING));
        let [taken] = &net.floor_messages(alice)[..] else { panic!() };
        assert_eq!(taken.text(Field::GrantedParty), Some(&*net.station(bob).identity));
        assert_eq!((taken.number(Field::MayRequest), taken.audio_ssrc()), (Some(1), Some(net.radio(bob).ssrc)));
        assert_eq!(net.press(bob, 0), ["Granted"]);

        let mut release = Floor::new(Kind::Release);
        release.wants_ack = true;
        net.send_floor(bob, release);
        net.settle();
        let [ack, idle] = &net.floor_messages(bob)[..] else { panic!() };
        assert_eq!(
            (ack.kind, ack.pair(Field::MessageType), ack.number(Field::Source)),
            (Kind::Ack, Some([4, 0]), Some(2))
        );
        assert_eq!(
            (idle.kind, idle.number(Field::Sequence)),
            (Kind::Idle, taken.number(Field::Sequence).map(|n| n + 1))
        );
        assert_eq!(net.told(carol), ["Taken bob", "Idle"]);
        // T7 and C7.
        net.wait(60.0);
        assert_eq!(net.floor_messages(carol).len(), 9);
        assert_eq!(net.metric(r#"mcptt_floor_grant_seconds_count{wait="none"}"#), 1.0);
    });
}

#[test]
fn the_queue_is_in_order_of_priority_and_tells_positions() {
    let mut net = Net::with(1, "media.floor.preemptive_priority = 9", &call_directory(&priorities(&[("chief", 5)])), 0);
    let [alice, bob, carol, chief] = net.clients(["alice", "bob", "carol", "chief"]);
    net.station(chief).floor_parameters = ";mc_priority=5";
    net.connect(alice, call(&[]));
    net.press(alice, 0);
    net.hush();
    assert_eq!(
        (net.press(bob, 200), net.press(carol, 0)),
        (vec!["QueuePosition 1".into()], vec!["QueuePosition 2".into()])
    );
    assert_eq!(net.signal(carol, Floor::new(Kind::QueuePositionRequest)), ["QueuePosition 2"]);
    assert_eq!(net.press(chief, 5), ["QueuePosition 1"]);
    assert_eq!((net.told(carol), net.press(bob, 0)), (vec!["QueuePosition 3".into()], vec!["QueuePosition 2".into()]));
    assert_eq!(net.release(bob), ["Taken alice"]);
    assert_eq!(net.signal(bob, Floor::new(Kind::QueuePositionRequest)), ["QueuePosition 254"]);
    assert_eq!(net.release(alice), ["Taken chief"]);
    // T20 and C20, and then T1.
    net.wait(3.5);
    assert_eq!(net.floor_messages(chief).iter().map(describe).collect::<Vec<_>>(), ["Granted"; 3]);
    net.wait(0.6);
    assert_eq!(net.told(carol), ["QueuePosition 2", "Taken chief", "QueuePosition 1", "Granted"]);
    assert_eq!(net.metric(r#"mcptt_floor_grant_seconds_count{wait="queue"}"#), 2.0);
    net.finish();
}

#[test]
fn each_denial_has_its_cause() {
    let rules = "receive_only = ['sip:carol@HOME']";
    let mut net = Net::with(1, "media.floor.queue_length = 1", &call_directory(rules), 0);
    let [alice, bob, carol, chief, dave] = net.clients(["alice", "bob", "carol", "chief", "dave"]);
    net.connect(dave, affiliate(&["ops"]));
    net.connect(alice, call(&[]).part(SDP, description("").replace("mc_queueing", "mc_priority=1")));
    net.hush();
    assert_eq!(net.press(carol, 0), ["Deny 5"]);
    assert_eq!(net.press(bob, 0), ["Granted"]);
    assert_eq!(net.floor_messages(carol)[0].number(Field::MayRequest), Some(0));
    assert_eq!(net.press(alice, 0), ["Taken bob", "Deny 1"]);
    assert_eq!(net.press(chief, 0), ["Taken bob", "QueuePosition 1"]);
    assert_eq!(net.press(dave, 0), ["Taken bob", "Deny 7"]);
    for cause in ["receive_only", "taken", "queue_full"] {
        assert_eq!(net.metric(&format!("mcptt_floor_denials_total{{cause=\"{cause}\"}}")), 1.0);
    }
    net.finish();

    let mut net = Net::for_calls("kind = 'chat'");
    let alice = net.client("alice");
    net.connect(alice, join_chat(&[]));
    assert_eq!(net.press(alice, 0), ["Idle", "Deny 3", "Idle"]);
    net.finish();
}

#[test]
fn a_higher_priority_preempts_after_the_release_or_the_grace() {
    talking(&priorities(&[("chief", 7), ("bob", 3)]), ["alice", "bob", "chief"], |net, [alice, bob, chief], _| {
        assert_eq!(net.press(alice, 200), ["Granted"]);
        assert_eq!(net.press(bob, 3), ["Taken alice", "QueuePosition 1"]);
        // The talker is heard to the end of its sentence.
        assert_eq!((net.told(alice), net.talk(alice, 2)), (vec!["Revoke 4".into()], net.heard(chief)));
        assert_eq!((net.release(alice), net.told(bob)), (vec!["Taken bob".into()], vec!["Granted".into()]));

        net.talk(bob, 1);
        net.press(chief, 7);
        net.talk(bob, 140);
        // T8.
        assert_eq!(net.floor_messages(bob).iter().map(describe).collect::<Vec<_>>(), ["Revoke 4"; 3]);
        net.wait(0.2);
        assert_eq!((net.told(bob), net.told(chief)), (vec!["Taken chief".into()], vec!["Granted".into()]));
        assert_eq!(net.press(bob, 3), ["QueuePosition 1"]);
        assert_eq!(net.metric("mcptt_floor_preemptions_total"), 2.0);
        assert_eq!(net.metric(r#"mcptt_floor_grant_seconds_count{wait="preemption"}"#), 2.0);
    });
}

#[test]
fn a_peril_comes_before_any_priority_and_an_emergency_before_a_peril() {
    talking(&priorities(&[("carol", 200)]), ["alice", "bob", "carol"], |net, [alice, bob, carol], dialog| {
        let of_bob = net.take_one(bob);
        net.press(carol, 200);
        net.connect(alice, reinvite(&dialog, 10, &PERIL));
        assert_eq!(net.press(alice, 0).last().unwrap(), "QueuePosition 1");
        assert_eq!(net.release(carol), ["Revoke 4", "Taken alice"]);
        assert_ne!(indicator(net, alice) & Indicator::IMMINENT_PERIL, 0);

        // A client's own word buys nothing.
        net.signal(carol, request(200).with_number(Field::Indicator, Indicator::EMERGENCY));
        assert!(!net.told(alice).contains(&"Revoke 4".into()));
        net.connect(bob, reinvite(&of_bob, 10, &EMERGENCY).part(SDP, description(";mc_implicit_request")));
        assert_eq!(net.release(alice).last().unwrap(), "Taken bob");
        assert_ne!(indicator(net, carol) & Indicator::EMERGENCY, 0);

        // 10.1.1.4.7 step 7a.
        let chief = net.client("chief");
        let of_chief = net.take_one(chief);
        assert_eq!(net.ask(chief, reinvite(&of_chief, 10, &[("emergency-ind", "false")])).code(), 403);
        net.release(bob);
        net.connect(chief, reinvite(&of_chief, 11, &[("emergency-ind", "false")]));
    });
}

#[test]
fn a_burst_ends_with_silence_with_its_time_and_with_its_talker() {
    talking("", ["alice", "bob", "carol"], |net, [alice, bob, carol], _| {
        net.press(alice, 0);
        net.talk(alice, 1);
        net.wait(3.9);
        assert_eq!(net.told(bob), ["Taken alice"]);
        net.wait(0.2);
        assert_eq!(net.told(bob), ["Idle"]);

        net.press(alice, 0);
        for _ in 0..30 {
            assert_eq!(net.told(alice), NONE);
            net.say(alice);
            net.wait(1.01);
        }
        assert_eq!((net.told(alice), net.release(alice)), (vec!["Revoke 2".into()], vec!["Idle".into()]));

        net.press(bob, 0);
        net.press(carol, 0);
        let dialog = net.take_one(bob);
        net.connect(bob, bye(&dialog));
        assert_eq!(net.told(carol), ["Granted"]);
    });
}

#[test]
fn an_implicit_request_is_granted_in_the_answer_or_by_a_message() {
    for parameters in [";mc_implicit_request", ";mc_implicit_request;mc_granted"] {
        in_each_layout("", ["alice", "bob"], |net, [alice, bob]| {
            let answer = net.connect(alice, call(&[]).part(SDP, description(parameters))).part(SDP).unwrap();
            assert!(answer.contains("mc_implicit_request;mc_ssrc="));
            assert_eq!(answer.contains("mc_granted"), parameters.contains("mc_granted"));
            net.wait(0.2);
            assert_eq!((net.told(alice), net.told(bob)), (vec!["Granted".into()], vec!["Taken alice".into()]));
            // One who joins takes the floor from nobody.
            let carol = net.client("carol");
            let dialog = net.take_one(carol);
            assert_eq!(net.told(carol), ["Taken alice"]);
            net.connect(carol, bye(&dialog));
            let answer = net.connect(carol, call(&[]).part(SDP, description(parameters))).part(SDP).unwrap();
            assert!(!answer.contains("mc_granted") && !answer.contains("mc_implicit_request"));
            assert_eq!(net.told(carol), ["Taken alice"]);
        });
    }
}

#[test]
fn only_the_initiator_talks_in_a_broadcast() {
    in_each_layout("", ["alice", "bob"], |net, [alice, bob]| {
        net.connect(alice, call(&[("broadcast-ind", "true")]).part(SDP, description(";mc_implicit_request")));
        net.wait(0.2);
        let taken = net.floor_messages(bob).pop().unwrap();
        assert_eq!(taken.number(Field::MayRequest), Some(0));
        assert_eq!(taken.number(Field::Indicator), Some(Indicator::BROADCAST | Indicator::QUEUEING));
        net.release(alice);
        assert_eq!(net.press(bob, 0), ["Idle", "Deny 5"]);
    });
}

#[test]
fn with_audio_cut_in_each_request_takes_the_floor_at_once() {
    talking("audio_cut_in = true", ["alice", "bob"], |net, [alice, bob], _| {
        net.press(alice, 0);
        assert_eq!(net.press(bob, 0), ["Taken alice", "Granted"]);
        assert_eq!(net.told(alice), ["Revoke 4", "Taken bob"]);
    });
}

#[test]
fn inactivity_ends_a_call_but_not_a_chat() {
    talking("hang_time = '10s'", ["alice", "bob"], |net, [alice, bob], _| {
        net.wait(9.0);
        net.press(bob, 0);
        net.wait(3.0);
        net.release(bob);
        net.forget_requests();
        net.wait(9.8);
        assert_eq!(net.methods(alice), NONE);
        net.wait(0.3);
        assert_eq!([net.methods(alice), net.methods(bob)], [["BYE"]; 2]);
    });
    let mut net = Net::for_calls("kind = 'chat'\nhang_time = '10s'");
    net.clients(["alice", "bob"]).into_iter().for_each(|peer| drop(net.connect(peer, join_chat(&[]))));
    net.wait(100.0);
    assert_eq!(net.metric("mcptt_call_participants"), 2.0);
    net.finish();
}

#[test]
fn a_dispatcher_cancels_the_requests_of_others() {
    let directory = call_directory("").replacen("implicit_aff", "participant_type = 'Dispatcher'\nimplicit_aff", 1);
    let mut net = Net::with(1, "", &directory, 0);
    let [alice, bob, carol, chief] = net.clients(["alice", "bob", "carol", "chief"]);
    net.connect(alice, call(&[]));
    [alice, bob, carol].into_iter().for_each(|peer| drop(net.press(peer, 0)));
    net.hush();
    let all = Floor::new(Kind::QueuedRequests).with_number(Field::Purpose, 0);
    let only_bob =
        all.clone().with(Field::QueuedUsers, &[&[1, uri("bob").len() as u8], uri("bob").as_bytes()].concat());
    assert_eq!(net.signal(carol, all.clone()), ["QueuedRequests 1"]);
    assert_eq!(net.signal(chief, only_bob.clone()), ["QueuedRequests 0"]);
    assert_eq!((net.told(bob), net.told(carol)), (vec!["QueuedRequests".into()], vec![]));
    assert_eq!(net.signal(chief, only_bob), ["QueuedRequests 3"]);
    assert_eq!(net.signal(chief, all.clone()), ["QueuedRequests 0"]);
    assert_eq!(net.signal(chief, all), ["QueuedRequests 2"]);
    assert_eq!(net.release(alice), ["Idle"]);
    net.finish();
}

#[test]
fn a_request_is_answered_while_the_caller_waits() {
    let mut net = Net::for_calls("required = ['sip:carol@HOME']");
    let ([alice, bob], [carol]) = (net.clients(["alice", "bob"]), net.manual(["carol"]));
    let sent = net.send(alice, call(&[]));
    net.settle();
    assert_eq!(net.press(bob, 0), ["QueuePosition 1"]);
    net.pick_up(carol, 200);
    assert_eq!((net.outcome(&sent).code(), net.told(bob)), (200, vec!["Granted".into()]));
    net.finish();
}

#[test]
fn an_emergency_that_is_raised_during_a_revocation_is_next() {
    talking(&priorities(&[("bob", 3)]), ["alice", "bob"], |net, [alice, bob], dialog| {
        net.press(alice, 0);
        net.press(bob, 3);
        net.connect(alice, reinvite(&dialog, 10, &EMERGENCY).part(SDP, description(";mc_implicit_request")));
        assert_eq!(net.release(alice).last().unwrap(), "Granted");
    });
}

#[test]
fn a_flood_of_floor_messages_is_cut_short_and_leaves_the_floor_free() {
    talking("", ["alice", "bob"], |net, [alice, bob], _| {
        for _ in 0..500 {
            [request(0), Floor::new(Kind::Release)].into_iter().for_each(|message| net.send_floor(alice, message));
        }
        net.settle();
        assert_eq!(net.floor_messages(bob).len(), 50);
        assert_eq!(net.press(bob, 0), ["Granted"]);
    });
}
