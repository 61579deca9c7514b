//! An actor that panics is rebuilt from its lasting state, and its dialogs are ended.

use mcpttd::unstable::Fault;

use crate::harness::*;

const INTERRUPTED: &str = "500 a fault of the server";

#[test]
fn a_user_loses_its_call_and_subscription_and_nobody_else_does() {
    let mut net = Net::with_stores();
    let [chief, alice, bob] = net.clients(["chief", "alice", "bob"]);
    net.connect(chief, regroup_users("team", &["alice"]));
    net.connect(alice, subscribe("alice"));
    net.connect(chief, call(&[]));
    net.forget_requests();
    net.break_actor("alice", Fault::Before);
    assert_eq!(net.ask(alice, affiliate(&[])).verdict(), INTERRUPTED);
    assert_eq!([alice, bob, chief].map(|peer| net.methods(peer)), [vec!["BYE", "NOTIFY"], vec![], vec![]]);
    assert_eq!((net.metric("mcptt_actor_panics_total"), net.metric("mcptt_call_participants")), (1.0, 2.0));
    assert_eq!((&*net.lasting(), net.events("Lost")), ("devices=3 affiliations=3 regroups=1", 1));
    net.connect(alice, call(&[]));
    net.connect(chief, remove("team"));
    assert_eq!(net.notices(alice), ["Remove team"]);
    net.finish();
}

#[test]
fn a_change_that_a_panic_interrupts_has_not_happened() {
    let mut net = Net::with_stores();
    let alice = net.client("alice");
    net.break_actor("alice", Fault::After);
    assert_eq!(net.ask(alice, register(0)).verdict(), INTERRUPTED);
    assert_eq!(net.lasting(), "devices=1 affiliations=1");
    net.restart("a");
    assert_eq!(net.lasting(), "devices=1 affiliations=1");
    net.finish();
}

#[test]
fn a_group_loses_its_call_and_keeps_its_members_its_regroup_and_its_emergency() {
    for fault in [Fault::Before, Fault::After] {
        let mut net = Net::with_stores();
        let [chief, alice, dave, _] = net.clients(["chief", "alice", "dave", "bob@b"]);
        net.connect(alice, call(&EMERGENCY_WITH_ALERT));
        net.connect(chief, regroup_groups("storm", &["ops"]));
        net.forget_requests();
        net.break_actor("ops", fault);
        net.ask(dave, subscribe("ops").with("Expires", 0));
        net.connect(dave, affiliate(&["ops"]));
        net.connect(dave, affiliate(&[]));
        net.wait(10.0);
        assert_eq!([chief, alice].map(|peer| net.methods(peer)), [["BYE"]; 2]);
        assert_eq!(net.lasting(), "devices=3 affiliations=3 regroups=1 groups_in_emergency=1 emergency_alerts=1");
        assert!(net.ask(chief, regroup_groups("flood", &["ops"])).verdict().starts_with("480 148"));
        net.connect(chief, remove("storm"));
        net.connect(alice, call(&EMERGENCY));
        net.finish();
    }
}

#[test]
fn a_call_that_was_being_set_up_is_refused_and_leaves_nobody_ringing() {
    for actor in ["ops", "chief", "alice"] {
        let mut net = Net::with_stores();
        let ([chief, _], [_]) = (net.clients(["chief", "bob"]), net.manual(["alice"]));
        net.break_actor(actor, Fault::After);
        assert_eq!(net.ask(chief, call(&[])).code(), if actor == "alice" { 200 } else { 500 });
        assert_eq!(net.metric("mcptt_actor_panics_total"), 1.0);
        net.finish();
    }
}

#[test]
fn a_regroup_and_an_alias_stay() {
    let mut net = Net::with_stores();
    let [chief, alice, bob] = net.clients(["chief", "alice", "bob"]);
    net.connect(chief, regroup_groups("storm", &["ops"]));
    net.break_actor("storm", Fault::After);
    assert_eq!(net.ask(chief, regroup_groups("storm", &["other"])).verdict(), INTERRUPTED);
    net.connect(chief, remove("storm"));
    assert_eq!(net.notices(alice), ["Create storm", "Remove storm"]);

    net.connect(alice, activate(&["driver"], false));
    let before = net.server("a").store.records.clone();
    net.break_actor("driver", Fault::Before);
    for _ in 0..2 {
        net.connect(bob, activate(&["driver"], false));
    }
    let holders = before.first_key_value().filter(|(key, _)| key.as_str().starts_with("alias ")).unwrap();
    assert_eq!(net.server("a").store.records.first_key_value(), Some(holders));
    assert_eq!(net.metric("mcptt_actor_panics_total"), 2.0);
    net.finish();
}

#[test]
fn an_actor_that_cannot_stop_panicking_starts_empty() {
    let mut net = Net::with_stores();
    let [alice, _] = net.clients(["alice", "bob"]);
    (0..1000).for_each(|_| net.break_actor("alice", Fault::Before));
    assert_eq!(net.ask(alice, register(3600)).verdict(), INTERRUPTED);
    assert!(net.metric("mcptt_actor_panics_total") < 20.0 && net.metric("mcptt_devices") == 1.0);
    net.server("a").faults.clear();
    net.connect(alice, register(3600));
    net.finish();
}
