//! INVITE dialogs in both roles, and the races that other SIP servers have lost.

use crate::harness::*;

/// A call from alice to bob. Returns the dialog of each.
fn established(net: &mut Net, request: Sip) -> ([Peer; 2], [Message; 2]) {
    let [alice, bob] = net.clients(["alice", "bob"]);
    let response = net.ask(alice, request);
    ([alice, bob], [response, net.take_one(bob)])
}

#[test]
fn a_cancel_stops_the_ringing_whenever_it_comes() {
    for delay in [0.0, 0.002, 1.0] {
        for servers in ["", "@b"] {
            let mut net = Net::with(2, "", &call_directory(""), 0);
            let ([alice], [bob]) = (net.clients([&format!("alice{servers}")]), net.manual(["bob"]));
            let sent = net.send(alice, call(&[]));
            net.wait(delay);
            let cancel = net.cancel(&sent);
            let (cancelled, refusal) = (net.outcome(&cancel), net.outcome(&sent));
            assert_eq!((cancelled.code(), refusal.code(), cancelled.tag(Name::To)), (200, 487, refusal.tag(Name::To)));
            assert!(net.station(bob).ringing.is_empty() && net.metric("mcptt_calls_in_progress") == 0.0);
            net.finish();
        }
    }
}

#[test]
fn our_cancel_waits_for_a_provisional_response_and_a_200_that_crosses_it_gets_ack_and_bye() {
    let mut net = Net::for_calls("");
    let ([alice], [bob]) = (net.clients(["alice"]), net.manual(["bob"]));
    net.station(bob).answer = None;
    let sent = net.send(alice, call(&[]));
    net.settle();
    net.cancel(&sent);
    net.settle();
    let invite = net.take_one(bob);
    net.reply(bob, &invite, Sip::status(100));
    net.settle();
    let cancel = net.take_one(bob);
    assert!(
        cancel.start_line().starts_with("CANCEL ")
            && cancel.branch() == invite.branch()
            && cancel.field("Route") == invite.field("Route")
    );
    net.reply(bob, &invite, Sip::status(200));
    net.settle();
    assert_eq!((net.station(bob).acks.len(), net.methods(bob)), (1, vec!["BYE".into()]));
    net.finish();
}

#[test]
fn a_cancel_after_the_200_or_for_nothing_changes_nothing() {
    let mut net = Net::for_calls("");
    let [alice, _] = net.clients(["alice", "bob"]);
    let sent = net.send(alice, call(&[]));
    net.outcome(&sent);
    let cancel = net.cancel(&sent);
    assert_eq!(
        (net.outcome(&cancel).code(), net.ask(alice, Sip::new("CANCEL")).code(), net.metric("mcptt_call_participants")),
        (200, 481, 2.0)
    );
    net.finish();
}

#[test]
fn each_final_response_is_acknowledged_again_and_a_second_fork_is_ended() {
    let mut net = Net::for_calls("");
    let ([alice], [bob, carol]) = (net.clients(["alice"]), net.manual(["bob", "carol"]));
    net.send(alice, call(&[]));
    for (peer, status) in [(bob, 200), (carol, 486)] {
        let invite = net.pick_up(peer, status);
        net.reply(peer, &invite, Sip::status(status));
        net.settle();
        let acks = std::mem::take(&mut net.station(peer).acks);
        assert_eq!(
            acks.iter().map(|ack| (ack.branch() == invite.branch(), ack.tag(Name::To))).collect::<Vec<_>>(),
            [(status != 200, Some("peer")); 2]
        );
        net.reply(peer, &invite, Sip::status(200).with("To", format!("{};tag=fork", invite.header(Name::To).unwrap())));
        net.settle();
        assert_eq!(
            (net.station(peer).acks[0].clone().tag(Name::To), net.take_one(peer).field("CSeq")),
            (Some("fork"), vec!["2 BYE".into()])
        );
    }
    assert_eq!(net.metric("mcptt_call_participants"), 2.0);
    net.finish();
}

#[test]
fn our_200_is_repeated_until_its_ack_and_bye_follows_if_none_comes() {
    let mut net = Net::for_calls("");
    let [alice, bob] = net.clients(["alice", "bob"]);
    net.station(alice).acknowledges = false;
    net.ask(alice, call(&[]));
    net.wait(31.0);
    assert_eq!((net.metric(r#"mcptt_sip_retransmissions_total{direction="out"}"#), net.take(alice).len()), (9.0, 0));
    net.wait(1.0);
    assert_eq!((net.methods(alice), net.methods(bob)), (vec!["BYE".into()], vec!["INVITE".into(), "BYE".into()]));
    net.finish();
}

#[test]
fn crossing_reinvites_get_491_and_are_tried_again_in_both_roles() {
    for (crosser, longest, shortest) in [(0, 2.1, 0.0), (1, 4.1, 2.0)] {
        let mut net = Net::for_calls("");
        let (peers, dialogs) = established(&mut net, call(&[]));
        let (peer, other) = (peers[crosser], peers[1 - crosser]);
        net.station(peer).answer = None;
        net.ask(other, reinvite(&dialogs[1 - crosser], 2, &EMERGENCY));
        let ours = net.take_one(peer);
        assert_eq!(net.ask(peer, reinvite(&dialogs[crosser], 2, &[])).code(), 491);
        net.reply(peer, &ours, Sip::status(491));
        net.station(peer).answer = Some(200);
        net.wait(shortest);
        assert!(net.take(peer).is_empty());
        net.wait(longest - shortest);
        let again = net.take_one(peer);
        assert_eq!((again.sequence(), again.urgency()), (ours.sequence() + 1, ours.urgency()));
        assert_eq!(net.ask(peer, reinvite(&dialogs[crosser], 3, &[])).code(), 200);
        net.finish();
    }
}

#[test]
fn two_upgrades_that_cross_between_systems_both_end() {
    in_each_layout("", ["alice", "bob"], |net, [alice, bob]| {
        let dialogs = [net.ask(alice, call(&[])), net.take_one(bob)];
        let upgrades = [(alice, &dialogs[0]), (bob, &dialogs[1])]
            .map(|(peer, dialog)| net.send(peer, reinvite(dialog, 2, &EMERGENCY)));
        let codes = upgrades.map(|sent| net.outcome(&sent).code());
        net.wait(10.0);
        assert!(codes.contains(&200) && codes.iter().all(|code| [200, 491].contains(code)), "{codes:?}");
        assert_eq!(net.ask(bob, reinvite(&dialogs[1], 3, &[("emergency-ind", "false")])).code(), 200);
        assert_eq!(net.news(alice).pop().unwrap(), "INVITE emergency=false mcpttp.0");
    });
}

#[test]
fn a_session_lives_as_long_as_it_is_refreshed() {
    let mut net = Net::for_calls("");
    let ([alice, _], [dialog, _]) = established(&mut net, call(&[]).with("Session-Expires", 90));
    for sequence in 2..20 {
        net.wait(45.0);
        let refresh =
            inside(&dialog, if sequence % 3 == 0 { "INVITE" } else { "UPDATE" }, sequence).with("Supported", "timer");
        let response = net.ask(alice, refresh.with("Session-Expires", "90;refresher=uac"));
        assert_eq!(
            (response.field("Session-Expires"), response.part(SDP).is_some()),
            (vec!["90;refresher=uac".into()], sequence % 3 == 0)
        );
    }
    net.wait(59.0);
    assert!(net.take(alice).is_empty());
    net.wait(1.0);
    assert_eq!(net.methods(alice), ["BYE"]);
    net.finish();
}

#[test]
fn we_refresh_by_update_or_reinvite_and_end_a_session_that_the_peer_has_forgotten() {
    let mut net = Net::with(1, r#"calls.session_interval = "100s""#, &call_directory(""), 0);
    let ([alice, bob], [response, invite]) =
        established(&mut net, call(&[]).without("Supported").with("Allow", "INVITE, UPDATE"));
    assert_eq!(
        (response.field("Session-Expires"), response.field("Require").len()),
        (vec!["100;refresher=uas".into()], 0)
    );
    net.wait(260.0);
    assert_eq!(net.methods(alice), ["UPDATE"; 5]);
    let refreshes = net.take(bob);
    assert!(refreshes.len() == 5 && refreshes.iter().all(|refresh| refresh.part(SDP) == invite.part(SDP)));
    net.station(bob).answer = Some(481);
    net.wait(50.0);
    assert_eq!(net.methods(alice).last().unwrap(), "BYE");
    net.finish();
}

#[test]
fn a_422_gets_a_longer_interval_and_a_reliable_183_its_prack() {
    let mut net = Net::for_calls("");
    let ([alice], [bob]) = (net.clients(["alice"]), net.manual(["bob"]));
    net.station(bob).answer = None;
    let sent = net.send(alice, call(&[]));
    net.settle();
    let first = net.take_one(bob);
    net.reply(bob, &first, Sip::status(422).with("Min-SE", 3000));
    net.settle();
    let second = net.take_one(bob);
    assert_eq!(
        [second.field("Session-Expires"), second.field("Min-SE"), second.field("CSeq")],
        [["3000"], ["3000"], ["2 INVITE"]]
    );
    net.station(bob).answer = Some(200);
    for _ in 0..2 {
        net.reply(bob, &second, Sip::status(183).with("Require", "100rel").with("RSeq", 7).part(SDP, description("")));
    }
    net.settle();
    assert_eq!(net.take_one(bob).field("RAck"), ["7 2 INVITE"]);
    net.reply(bob, &second, Sip::status(200).part(INFO, "<mcpttinfo/>"));
    assert_eq!(net.outcome(&sent).code(), 200);
    // The answer was in the 183.
    assert_eq!(net.press(alice, 0).last().unwrap(), "Granted");
    assert_eq!(net.talk(alice, 2), net.heard(bob));
    net.finish();
}

#[test]
fn a_bye_during_a_reinvite_and_silence_after_100_leave_nothing_behind() {
    let mut net = Net::for_calls("");
    let ([alice, bob], [response, invite]) = established(&mut net, call(&[]));
    net.station(bob).answer = None;
    net.ask(alice, reinvite(&response, 2, &EMERGENCY));
    let ours = net.take_one(bob);
    net.reply(bob, &ours, Sip::status(100));
    assert_eq!(net.ask(bob, bye(&invite)).code(), 200);
    net.take(bob);

    net.send(alice, call(&[]));
    let silent = net.pick_up(bob, 100);
    net.wait(230.0);
    assert_eq!(net.methods(bob), ["CANCEL"]);
    assert_eq!([net.metric("mcptt_sip_dialogs"), net.metric("mcptt_calls_in_progress")], [0.0; 2]);
    net.reply(bob, &silent, Sip::status(487));
    net.finish();
}

#[test]
fn requests_follow_the_route_set_in_both_roles() {
    let mut net = Net::for_calls("");
    let ([alice], [bob]) = (net.clients(["alice"]), net.manual(["bob"]));
    let [near, far] = ["127.0.1.7:5060", "127.0.1.8:5060"].map(|address| net.peer_at("proxy", address));
    let routes = ["<sip:127.0.1.7;lr>", "<sip:127.0.1.8;lr>"];
    let sent = net.send(alice, call(&[]).with("Record-Route", routes.join(",")));
    net.settle();
    let invite = net.take_one(bob);
    net.reply(
        bob,
        &invite,
        Sip::status(200).with("Record-Route", routes.join(",")).with("Contact", "<sip:moved@127.0.9.9>"),
    );
    assert_eq!(net.outcome(&sent).field("Record-Route"), routes);
    let ack = net.station(far).acks[0].clone();
    assert_eq!(
        (ack.request_uri(), ack.field("Route")),
        ("sip:moved@127.0.9.9", vec![routes[1].into(), routes[0].into()])
    );
    net.ask(bob, bye(&invite));
    assert_eq!(net.take_one(near).field("Route"), routes);
    net.finish();
}

#[test]
fn other_requests_inside_a_dialog_get_their_due() {
    let mut net = Net::for_calls("");
    let ([alice, _], [dialog, _]) = established(&mut net, call(&[]));
    for (request, code) in [
        (inside(&dialog, "INFO", 2), 200),
        (inside(&dialog, "INFO", 3).with("Info-Package", "dtmf").part("text/plain", "1"), 469),
        (inside(&dialog, "OPTIONS", 4), 200),
        (inside(&dialog, "PRACK", 5).with("RAck", "1 1 INVITE"), 481),
        (inside(&dialog, "REFER", 6), 405),
        (offer(inside(&dialog, "UPDATE", 7)), 200),
        (inside(&dialog, "BYE", 6), 500),
        (bye(&dialog).with("From", "<sip:alice@a.example>;tag=other"), 481),
    ] {
        assert_eq!(net.ask(alice, request).code(), code);
    }
    assert_eq!(net.metric("mcptt_call_participants"), 2.0);
    net.finish();
}

#[test]
fn a_180_never_follows_its_200_however_the_shards_take_turns() {
    for seed in 0..20 {
        let mut net = Net::with(1, "", &call_directory(""), seed);
        let ([bob], partner) = (net.manual(["bob"]), net.partner("controlling"));
        net.station(bob).answer = None;
        let request = invite("prearranged", &[("mcptt-request-uri", "bob"), ("mcptt-calling-group-id", "g@b")]);
        let sent = net.send(partner, request.to("terminating").with("Contact", "<sip:f@127.0.0.2>;isfocus"));
        net.settle();
        let invite = net.take_one(bob);
        [180, 200].into_iter().for_each(|status| net.reply(bob, &invite, Sip::status(status)));
        net.outcome(&sent);
        assert_eq!(net.responses(&sent).iter().map(Inspect::code).collect::<Vec<_>>(), [100, 180, 200]);
        net.finish();
    }
}

#[test]
fn a_bye_that_overtakes_its_200_ends_the_leg() {
    let mut net = Net::for_calls("");
    let ([alice, _], [bob]) = (net.clients(["alice", "carol"]), net.manual(["bob"]));
    net.ask(alice, call(&[]));
    let invite = net.take_one(bob);
    assert_eq!(net.ask(bob, bye(&invite)).code(), 200);
    net.reply(bob, &invite, Sip::status(200));
    net.settle();
    assert_eq!((net.station(bob).acks.len(), net.metric("mcptt_call_participants")), (1, 2.0));
    net.finish();
}
