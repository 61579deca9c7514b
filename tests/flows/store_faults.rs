//! A store that is slow, full or hung.

use std::time::Duration;

use crate::harness::*;

const UNSTORED: &str = "500 the change cannot be stored";
const USUAL: &str = "devices=4 affiliations=3 regroups=1";

/// A system with the regroup `team`, and one change of each kind that it has yet to be asked for.
fn changes() -> (Net, [Peer; 3], Vec<(Peer, Sip)>) {
    let mut net = Net::with_stores();
    let [chief, alice, bob, dave] = net.clients(["chief", "alice", "bob", "dave"]);
    net.connect(chief, regroup_users("team", &["bob"]));
    net.wait(2.0);
    net.forget_requests();
    let (carol, partner) = (net.peer("carol"), net.peer_at("participating@b", "127.0.1.2:5060"));
    net.station(partner).server.set_ip(address_of("a"));
    let member = pidf(&uri("ops"), &uri("bob@b"), [r#"client="handset""#.into()].into_iter(), "p1");
    let by_partner = [("mcptt-request-uri", "ops"), ("mcptt-calling-user-id", "bob@b")];
    let changes = vec![
        (carol, register(3600)),
        (bob, register(0)),
        (alice, publish_settings("handset", "manual")),
        (dave, affiliate(&["ops"])),
        (alice, affiliate(&[])),
        (alice, activate(&["driver"], false)),
        (partner, affiliate(&[]).to("controlling").info(&by_partner).part(PIDF, member)),
        (chief, regroup_groups("storm", &["ops"])),
        (chief, regroup_users("storm", &["alice"])),
        (chief, remove("team")),
    ];
    assert_eq!(net.lasting(), USUAL);
    (net, [chief, alice, bob], changes)
}

fn finish(mut net: Net, chief: Peer) {
    for id in ["team", "storm"] {
        net.ask(chief, remove(id));
    }
    net.finish();
}

#[test]
fn no_change_is_answered_or_shown_before_it_is_stored() {
    for index in 0..changes().2.len() {
        let (mut net, [chief, alice, bob], mut changes) = changes();
        let (peer, request) = changes.remove(index);
        net.server("a").store.delay = Duration::from_secs(1);
        let sent = net.send(peer, request.clone());
        net.wait(0.9);
        assert_eq!((net.responses(&sent).len(), net.take(alice).len(), net.take(bob).len()), (0, 0, 0), "{request:?}");
        assert_eq!(net.outcome(&sent).verdict(), "200");
        if request.render(net.station(peer), 0).contains("controlling") {
            net.connect(peer, request.with("Expires", 0));
        }
        finish(net, chief);
    }
}

#[test]
fn a_full_or_hung_store_refuses_each_change_and_leaves_no_trace_of_it() {
    for (is_full, delay) in [(true, Duration::ZERO), (false, Duration::from_secs(20))] {
        for index in 0..changes().2.len() {
            let (mut net, [chief, alice, bob], mut changes) = changes();
            let (peer, request) = changes.remove(index);
            let store = &mut net.server("a").store;
            let before = store.records.clone();
            (store.is_full, store.delay) = (is_full, delay);
            // The first finds the fault out, and the second is refused for it at once.
            for _ in 0..2 {
                let refusal = net.ask(peer, request.clone());
                assert_eq!(
                    (&*refusal.verdict(), refusal.number(Name::RetryAfter)),
                    (UNSTORED, Some(10)),
                    "{request:?}"
                );
            }
            assert_eq!((&*net.lasting(), net.metric("mcptt_store_down")), (USUAL, 1.0));
            assert_eq!((net.take(alice).len(), net.take(bob).len()), (0, 0));
            net.server("a").store.is_full = false;
            net.wait(30.0);
            assert!(net.metric("mcptt_store_down") == 0.0 && net.server("a").store.records == before, "{request:?}");
            net.server("a").store.delay = Duration::ZERO;
            finish(net, chief);
        }
    }
}

#[test]
fn calls_and_alerts_go_on_while_the_store_is_down_and_are_stored_when_it_is_back() {
    for (is_full, delay) in [(true, Duration::ZERO), (false, Duration::from_secs(20))] {
        let mut net = Net::with_stores();
        let [chief, alice, dave] = net.clients(["chief", "alice", "dave"]);
        let store = &mut net.server("a").store;
        (store.is_full, store.delay) = (is_full, delay);
        // Its sender is not affiliated, and has a change waiting.
        net.send(dave, register(3600));
        let sent = net.send(dave, call(&EMERGENCY));
        net.wait(0.11);
        assert_eq!(net.responses(&sent).last().map(Inspect::code), Some(200));
        let sent = net.send(alice, alert(&[("alert-ind", "true")]));
        net.settle();
        assert_eq!(net.news(chief), ["INVITE emergency=true alert=false mcpttp.15", "MESSAGE alert=true"]);
        net.wait(1.0);
        assert_eq!(net.responses(&sent).last().map(Inspect::code), Some(200));
        net.server("a").store.is_full = false;
        net.wait(60.0);
        net.restart("a");
        assert_eq!(net.lasting(), "devices=3 affiliations=3 groups_in_emergency=1 emergency_alerts=1");
        net.finish();
    }
}

#[test]
fn an_emergency_goes_out_at_once_and_its_200_waits_for_the_store() {
    let mut net = Net::with_stores();
    let [chief, alice] = net.clients(["chief", "alice"]);
    net.server("a").store.delay = Duration::from_millis(50);
    let mut ask = |request, news: &str| {
        let sent = net.send(chief, request);
        net.wait(0.04);
        assert!(net.responses(&sent).iter().all(|response| response.code() < 200));
        assert!(net.news(alice)[0].starts_with(news));
        net.wait(0.02);
        net.responses(&sent).iter().find(|response| response.code() == 200).unwrap().clone()
    };
    let dialog = ask(call(&EMERGENCY), "INVITE emergency=true");
    ask(reinvite(&dialog, 5, &[("emergency-ind", "false")]), "INVITE emergency=false");
    net.finish();
}

#[test]
fn changes_that_come_together_share_a_commit() {
    let mut net = Net::with_stores();
    let sent = ["chief", "alice", "bob", "carol", "dave"].map(|name| {
        let peer = net.peer(name);
        net.send(peer, register(3600))
    });
    assert_eq!(sent.map(|sent| net.outcome(&sent).code()), [200; 5]);
    assert_eq!((net.metric("mcptt_store_commits_total"), net.metric("mcptt_store_records_total")), (1.0, 5.0));
    net.finish();
}
