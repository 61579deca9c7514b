//! The relay of voice and RTCP.

use std::net::SocketAddr;

use mcpttd::unstable::media::{Field, Kind, Message as Floor};

use crate::harness::*;
use crate::registration::ask_with_password;

const NOTHING: [Vec<u8>; 0] = [];

fn dropped(net: &Net, reason: &str) -> f64 {
    net.total(&format!("mcptt_media_packets_dropped_total{{reason=\"{reason}\"}}"))
}

fn report(packet_type: u8, ssrc: u32) -> Vec<u8> {
    [&[0x80, packet_type, 0, 1][..], &ssrc.to_be_bytes()].concat()
}

#[test]
fn the_talker_reaches_each_listener_intact_and_in_order_and_nobody_else() {
    in_each_layout("", ["alice", "bob", "carol", "chief", "dave"], |net, [alice, bob, carol, chief, dave]| {
        net.connect(alice, call(&[]));
        let dialog = net.take_one(chief);
        net.connect(chief, bye(&dialog));
        // The first floor message may have overtaken the 200.
        let early = dropped(net, "stray");
        for (talker, listeners) in [(alice, [bob, carol]), (bob, [alice, carol])] {
            net.press(talker, 0);
            let spoken = net.talk(talker, 50);
            assert_eq!(listeners.map(|peer| net.heard(peer)), [spoken.clone(), spoken]);
            assert_eq!([talker, chief, dave].map(|peer| net.heard(peer)), [NOTHING; 3]);
            net.release(talker);
        }
        assert_eq!(net.metric(r#"mcptt_media_packets_relayed_total{stream="voice"}"#), 200.0);
        assert_eq!(net.total("mcptt_media_packets_dropped_total"), early);
    });
}

#[test]
fn each_leg_has_its_own_payload_type() {
    in_each_layout("", ["alice", "bob", "carol"], |net, [alice, bob, carol]| {
        net.connect(alice, call(&[]));
        let dialog = net.take_one(bob);
        net.connect(bob, reinvite(&dialog, 2, &[]).part(SDP, description("").replace("97", "111")));
        net.press(alice, 0);
        let marked = |payload_type: u8| voice(0x80 | payload_type, 1, 7);
        net.send_media(alice, VOICE, &marked(97));
        net.release(alice);
        assert_eq!([net.heard(bob), net.heard(carol)], [[marked(111)], [marked(97)]]);
        net.press(bob, 0);
        net.send_media(bob, VOICE, &marked(111));
        net.send_media(bob, VOICE, &marked(8));
        net.settle();
        assert_eq!((net.heard(alice), dropped(net, "payload_type")), (vec![marked(97)], 1.0));
    });
}

#[test]
fn voice_without_the_floor_strays_and_malformed_packets_are_dropped_and_counted() {
    in_each_layout("", ["alice", "bob", "carol", "dave"], |net, [alice, bob, carol, dave]| {
        net.connect(alice, call(&[]));
        net.press(alice, 0);
        net.hush();
        net.talk(bob, 3);
        assert_eq!((net.told(bob), dropped(net, "no_floor")), (vec!["Revoke 3".into()], 3.0));
        assert_eq!(net.release(bob), ["Taken alice"]);

        // From the talker's host and under its SSRC, but not from its ports.
        (net.radio(dave).server, net.radio(dave).ssrc) = (net.radio(alice).server, net.radio(alice).ssrc);
        let early = dropped(net, "stray");
        net.talk(dave, 2);
        assert_eq!((net.release(dave), dropped(net, "stray") - early), (vec![], 3.0));

        let cut = &request(0).to_bytes()[..14];
        for (stream, packet) in [(VOICE, &b"\x80\x61"[..]), (VOICE, &[0x80; 1501]), (RTCP, b"text"), (FLOOR, cut)] {
            net.send_media(alice, stream, packet);
        }
        [VOICE, RTCP, FLOOR].into_iter().for_each(|stream| net.send_media(alice, stream, b""));
        net.settle();
        assert_eq!((dropped(net, "malformed"), net.heard(carol), net.told(carol)), (4.0, vec![], vec![]));
        assert_eq!(net.talk(alice, 1), net.heard(carol));
        (0..2100).for_each(|_| drop(net.say(alice)));
        net.settle();
        assert_eq!((net.heard(carol).len(), dropped(net, "excess")), (2000, 100.0));
    });
}

#[test]
fn rtcp_goes_from_the_talker_to_its_listeners_and_from_them_to_it() {
    in_each_layout("", ["alice", "bob", "carol"], |net, peers @ [alice, bob, _]| {
        net.connect(alice, call(&[]));
        net.press(alice, 0);
        net.talk(alice, 1);
        net.send_media(alice, RTCP, &report(200, 1));
        net.send_media(bob, RTCP, &report(201, 2));
        net.settle();
        assert_eq!(peers.map(|peer| net.packets(peer, RTCP)), [[report(201, 2)], [report(200, 1)], [report(200, 1)]]);
    });
}

#[test]
fn the_first_words_are_kept_for_those_who_answer_late() {
    in_each_layout("", ["alice", "bob", "carol", "chief"], |net, [alice, bob, carol, chief]| {
        [bob, carol, chief].into_iter().for_each(|peer| net.station(peer).rings = true);
        let asking = description(";mc_implicit_request;mc_granted");
        let response = net.connect(alice, call(&[]).part(SDP, asking));
        assert_eq!(response.field("P-Answer-State"), ["Unconfirmed"]);
        let mut spoken = net.talk(alice, 25);
        net.pick_up(bob, 200);
        // They are played out, and not sent as a flood.
        assert!(net.radio(bob).heard[VOICE].len() < 10);
        spoken.extend(net.talk(alice, 150));
        assert_eq!(net.heard(bob), spoken);
        net.release(alice);

        net.pick_up(carol, 200);
        assert_eq!(net.told(carol), ["Taken alice"]);
        net.wait(3.0);
        assert_eq!((net.heard(carol), net.told(carol)), (spoken, vec!["Idle".into()]));
        net.pick_up(chief, 200);
        assert_eq!((net.heard(chief), net.told(chief)), (vec![], vec!["Idle".into()]));
    });
}

#[test]
fn a_private_call_without_floor_control_is_full_duplex() {
    let user = |name| format!("[[user]]\nid = 'sip:{name}'\nallow = ['private-call', 'private-call-participation']\n");
    let settings = "private_calls.controller = '@C'\nmedia.floor.hang_time = '5s'";
    in_layouts(settings, &["alice@O", "bob@T"].map(user).concat(), |net| {
        let [alice, bob] = net.clients(["alice@O", "bob@T"]);
        let private = || invite("private", &[]).part(LIST, list(&["bob@T"]));
        let speech_only = description("").split("m=application").next().unwrap().to_owned();
        let dialog = net.connect(alice, private().part(SDP, speech_only));
        net.wait(10.0);
        let spoken = [alice, bob].map(|peer| vec![net.say(peer)]);
        net.settle();
        assert_eq!(([net.heard(bob), net.heard(alice)], net.told(bob)), (spoken, vec![]));
        net.connect(alice, bye(&dialog));

        net.connect(alice, private());
        net.talk(alice, 1);
        assert_eq!((net.heard(bob), net.press(bob, 0).pop().unwrap()), (vec![], "Granted".into()));
        assert_eq!(net.talk(bob, 2), net.heard(alice));
        net.wait(10.0);
        assert_eq!(net.total("mcptt_calls_in_progress"), 0.0);
    });
}

#[test]
fn private_and_ad_hoc_calls_have_hang_times_of_their_own() {
    let rights = "'private-call', 'private-call-participation', 'adhoc-group-call', 'adhoc-group-call-participation'";
    let user = |name| format!("[[user]]\nid = '{}'\nallow = [{rights}]\n", uri(name));
    for (kind, seconds) in [("private", 5.0), ("adhoc", 8.0)] {
        let settings = "private_calls.hang_time = '5s'\nadhoc.hang_time = '8s'";
        let mut net = Net::with(1, settings, &["alice", "bob"].map(user).concat(), 0);
        let [alice, _] = net.clients(["alice", "bob"]);
        net.connect(alice, invite(kind, &[]).part(LIST, list(&["bob"])));
        net.wait(seconds - 1.0);
        assert_eq!(net.total("mcptt_calls_in_progress"), 1.0, "{kind}");
        net.wait(2.0);
        assert_eq!(net.total("mcptt_calls_in_progress"), 0.0, "{kind}");
        net.finish();
    }
}

#[test]
fn a_listener_can_pause_its_voice() {
    in_each_layout("", ["alice", "bob", "carol"], |net, [alice, bob, carol]| {
        net.connect(alice, call(&[]));
        let dialog = net.take_one(carol);
        net.press(alice, 0);
        let flow = |bits| Floor::new(Kind::FlowControl).with(Field::MediaFlow, &[bits, 0]);
        net.signal(bob, flow(0));
        net.connect(carol, reinvite(&dialog, 2, &[]).part(SDP, description("").replace("a=ptime:20", "a=inactive")));
        net.talk(alice, 1);
        assert_eq!([net.heard(bob), net.heard(carol)], [NOTHING; 2]);
        net.signal(bob, flow(0x80));
        net.connect(carol, reinvite(&dialog, 3, &[]));
        let spoken = net.talk(alice, 1);
        assert_eq!([net.heard(bob), net.heard(carol)], [spoken.clone(), spoken]);
    });
}

#[test]
fn the_direction_of_the_callers_offer_is_its_own() {
    in_each_layout("", ["alice", "bob"], |net, [alice, bob]| {
        net.connect(alice, call(&[]).part(SDP, description("").replace("a=ptime:20", "a=sendonly")));
        assert!(!net.take_one(bob).part(SDP).unwrap().contains("sendonly"));
    });
}

#[test]
fn a_handset_behind_a_nat_is_found_by_its_first_packets() {
    let directory = call_directory("").replace("id = \"sip:alice@HOME\"", "id = 'sip:alice@HOME'\npassword = 'secret'");
    for is_caller in [true, false] {
        let mut net = Net::with(1, "", &directory, 0);
        // The simulated network has no sockets, so these addresses are only names.
        let (alice, [bob, dave]) = (net.peer_at("alice", "192.0.2.7:7000"), net.clients(["bob", "dave"]));
        let private: SocketAddr = "10.0.0.5:4000".parse().unwrap();
        (net.radio(alice).signalled, net.radio(dave).address) = (private, private);
        ask_with_password(&mut net, alice, register(3600), "secret");
        let answer =
            if is_caller { ask_with_password(&mut net, alice, call(&[]), "secret") } else { net.ask(bob, call(&[])) };
        assert_eq!(answer.code(), 200);
        net.wait(6.0);
        net.press(bob, 0);
        net.talk(bob, 2);
        [VOICE, FLOOR].into_iter().for_each(|stream| net.send_media(alice, stream, b""));
        net.settle();
        assert_eq!(net.told(alice), ["Taken bob"]);
        let spoken = net.talk(bob, 2);
        assert!(net.heard(alice).ends_with(&spoken));
        // Whoever has that private address on our side of the NAT gets nothing.
        assert_eq!(net.radio(dave).heard, [vec![], vec![], vec![]]);

        // Once it is found, no other port of the NAT can take its place.
        net.release(bob);
        let found = std::mem::replace(&mut net.radio(alice).address, "192.0.2.7:50000".parse().unwrap());
        assert!(!net.press(alice, 0).contains(&"Granted".into()) && dropped(&net, "stray") == 1.0);
        net.radio(alice).address = found;
        assert_eq!(net.press(alice, 0), ["Granted"]);
        assert_eq!(net.talk(alice, 2), net.heard(bob));
        net.finish();
    }
}

#[test]
fn many_calls_share_one_set_of_ports() {
    let groups = (0..20).map(|group| {
        let user = |name| format!("[[user]]\nid = 'sip:{name}{group}@HOME'\ngroups = ['sip:g{group}@HOME']\nimplicit_affiliations = ['sip:g{group}@HOME']\n");
        format!("{}{}[[group]]\nid = 'sip:g{group}@HOME'\n", user("a"), user("b"))
    });
    let mut net = Net::with(1, "media.port_sets = 1", &groups.collect::<String>(), 0);
    let pairs: Vec<_> = (0..20).map(|group| net.clients([&format!("a{group}"), &format!("b{group}")])).collect();
    for (group, [caller, _]) in pairs.iter().enumerate() {
        net.connect(*caller, call_on(&format!("g{group}"), &[]));
    }
    pairs.iter().for_each(|[caller, _]| net.send_floor(*caller, request(0)));
    net.settle();
    let spoken: Vec<_> = pairs.iter().map(|[caller, _]| vec![net.say(*caller)]).collect();
    net.settle();
    assert_eq!(pairs.iter().map(|[_, member]| net.heard(*member)).collect::<Vec<_>>(), spoken);
    net.finish();
}

#[test]
fn with_the_relay_off_calls_are_only_signalled() {
    let mut net = Net::with(1, "media.relay = false", &call_directory("hang_time = '1s'"), 0);
    let [alice, bob] = net.clients(["alice", "bob"]);
    let answer = net.connect(alice, call(&[]).part(SDP, description(";mc_implicit_request;mc_granted")));
    assert!(!answer.part(SDP).unwrap().contains("mc_granted"));
    net.wait(10.0);
    assert_eq!((net.press(bob, 0), net.metric("mcptt_call_participants")), (vec![], 2.0));
    net.finish();
}
