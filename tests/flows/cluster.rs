//! One system on three nodes, of which one dies, joins or drains. `MCPTTD_NODES=3` runs the other flows on a cluster.

use crate::harness::*;

const CREW: [&str; 4] = ["chief", "alice", "bob", "carol"];
/// The lease, and a moment.
const TAKEOVER: f64 = 3.2;
const ALIAS: &str = "[[alias]]\nid = 'sip:driver@HOME'\nusers = ['sip:alice@HOME', 'sip:bob@HOME']";

fn cluster(directory: &str, seed: u64) -> Net {
    NODES.set(3);
    let mut net = Net::with(1, "", directory, seed).slow_to_commit();
    net.wait(1.0);
    net.slow_links(seed);
    net
}

fn crew(seed: u64) -> (Net, [Peer; 4]) {
    let mut net = cluster(&call_directory(ALIAS), seed);
    let peers = net.clients(CREW);
    net.settle();
    (net, peers)
}

#[test]
fn all_that_lasts_outlives_each_node_in_turn() {
    let (mut net, [chief, alice, bob, carol]) = crew(0);
    net.connect(alice, activate(&["driver"], false));
    net.connect(chief, regroup_groups("storm", &["other"]));
    let dialog = net.connect(alice, call(&EMERGENCY_WITH_ALERT));
    net.connect(alice, bye(&dialog));
    net.wait(2.0);
    let before = net.lasting();
    assert_eq!(before, "devices=4 affiliations=4 regroups=1 groups_in_emergency=1 emergency_alerts=1");
    for name in ["ops", "storm", "other", "alice", "driver"] {
        net.kill_node("a", net.node_of(name));
        net.wait(TAKEOVER);
        assert_eq!(net.lasting(), before, "{name}");
        assert_eq!(net.ask(chief, regroup_groups("rival", &["other"])).verdict(), "480 148 group is regrouped");
        net.add_node("a");
        net.wait(1.0);
    }
    net.connect(bob, activate(&["driver"], false));
    net.settle();
    assert_eq!(net.servers[0].store.records.keys().filter(|key| key.as_str().starts_with("alias")).count(), 1);
    net.wait(1801.0);
    net.connect(chief, remove("storm"));
    net.forget_requests();
    assert_eq!(net.methods(carol), [""; 0]);
    net.finish();
}

#[test]
fn when_the_node_of_a_call_dies_the_survivors_get_a_bye_and_call_again() {
    let (mut net, peers) = crew(1);
    let doomed = net.node_of("ops");
    net.servers[0].door = Some((doomed + 1) % 3);
    net.connect(peers[0], call(&[]));
    net.settle();
    net.forget_requests();
    let survivors: Vec<_> = (0..4).filter(|&index| net.node_of(CREW[index]) != doomed || index == 0).collect();
    assert!(survivors.len() > 1);
    net.servers[0].door = None;
    net.kill_node("a", doomed);
    net.wait(TAKEOVER);
    survivors.iter().for_each(|&index| assert_eq!(net.methods(peers[index]), ["BYE"], "{}", CREW[index]));
    net.connect(peers[0], call(&[]));
    net.settle();
    assert_eq!(net.metric("mcptt_call_participants"), 4.0);
    net.finish();
}

#[test]
fn a_member_whose_node_dies_is_invited_again_to_the_call_that_goes_on() {
    let (mut net, peers) = crew(2);
    let (focus, nodes) = (net.node_of("ops"), CREW.map(|name| net.node_of(name)));
    let lost = (0..4).find(|&index| nodes[index] != focus).unwrap();
    let caller = (0..4).find(|&index| nodes[index] != nodes[lost]).unwrap();
    net.servers[0].door = Some(focus);
    net.connect(peers[caller], call(&EMERGENCY));
    net.settle();
    net.forget_requests();
    net.servers[0].door = None;
    net.kill_node("a", nodes[lost]);
    net.wait(TAKEOVER);
    assert_eq!(net.take_one(peers[lost]).urgency(), "emergency=true alert=false mcpttp.15");
    assert_eq!((net.methods(peers[caller]), net.metric("mcptt_call_participants")), (vec![], 4.0));
    net.finish();
}

#[test]
fn a_request_for_a_node_that_has_died_is_told_to_try_again() {
    let (mut net, [_, alice, ..]) = crew(3);
    net.kill_node("a", net.node_of("alice"));
    for sent in [net.send(alice, register(600)), net.send(alice, call(&[]))] {
        let response = net.outcome(&sent);
        assert_eq!((response.code(), response.field("Retry-After")), (500, vec!["1".into()]));
    }
    net.connect(alice, register(600));
    net.finish();
}

#[test]
fn a_call_and_a_subscription_go_on_through_a_drain_and_a_join() {
    let (mut net, [chief, alice, bob, carol]) = crew(4);
    let focus = net.node_of("ops");
    net.servers[0].door = Some((focus + 1) % 3);
    net.connect(alice, subscribe("alice"));
    let dialog = net.connect(chief, call(&[]));
    net.settle();
    net.forget_requests();
    assert_eq!(net.drain_node("a", focus, 2.0), 1, "only the partition of the call is left");
    net.add_node("a");
    net.wait(2.0);
    assert!([chief, alice, bob, carol].into_iter().all(|peer| net.methods(peer).is_empty()));

    // The session is with one node, and its record is written by another.
    net.connect(chief, reinvite(&dialog, 2, &EMERGENCY));
    assert!(net.servers[0].store.records.keys().any(|key| key.as_str().starts_with("urgency")));
    net.settle();
    net.forget_requests();
    net.connect(alice, affiliate(&[]));
    net.settle();
    let methods = net.methods(alice);
    assert!(methods.contains(&"NOTIFY".into()) && methods.contains(&"BYE".into()), "{methods:?}");
    net.connect(bob, affiliate(&[]));
    net.connect(carol, affiliate(&[]));
    assert_eq!(net.drain_node("a", focus, 2.0), 0);
    assert_eq!(net.lasting(), "devices=4 affiliations=1 groups_in_emergency=1");
    net.finish();
}

#[test]
fn a_fan_out_crosses_to_each_node_once() {
    let users = (0..600).map(|user| format!("[[user]]\nid = 'sip:u{user}@HOME'\n"));
    let mut net = cluster(&(users.collect::<String>() + DIRECTORY), 5);
    let (dispatcher, names) = (net.client("dispatcher"), (0..600).map(|user| format!("u{user}")).collect::<Vec<_>>());
    let listener = net.client("u599");
    net.servers[0].door = Some(net.node_of("storm"));
    let sent = |net: &Net| net.servers[0].cluster.as_ref().unwrap().bytes_sent();
    let before = sent(&net);
    net.connect(dispatcher, regroup_users("storm", &names.iter().map(String::as_str).collect::<Vec<_>>()));
    net.settle();
    assert_eq!(net.notices(listener), ["Create storm"]);
    // 400 identities of 19 bytes, and two notices.
    assert!((7000..16_000).contains(&(sent(&net) - before)), "{}", sent(&net) - before);
    net.connect(dispatcher, remove("storm"));
    net.finish();
}

#[test]
fn two_regroups_never_share_a_group_whichever_node_dies_as_they_ask() {
    for seed in seeds("0..40") {
        let mut net = cluster(DIRECTORY, seed);
        let [dispatcher, _] = net.clients(["dispatcher", "bob"]);
        let names = [0, 1, 2].map(|number| format!("r{seed}-{number}"));
        let ask = |name: &String| regroup_groups(name, &["fire", "rescue"]);
        let first = net.send(dispatcher, ask(&names[0]));
        let delay = net.random.f64() * 0.05;
        net.wait(delay);
        let (second, doomed) = (net.send(dispatcher, ask(&names[1])), net.random.usize(..3));
        net.wait(delay / 4.0);
        net.kill_node("a", doomed);
        net.wait(2.999);
        let third = net.send(dispatcher, ask(&names[2]));
        let made: Vec<_> = [first, second, third].iter().map(|sent| net.outcome(sent).code() == 200).collect();
        net.wait(60.0);
        let held: Vec<_> = names.iter().map(|name| net.ask(dispatcher, remove(name)).code() == 200).collect();
        assert!(held.iter().filter(|is_held| **is_held).count() <= 1, "seed {seed}: {held:?}");
        assert!(made.iter().zip(&held).all(|(made, held)| !made || *held), "seed {seed}: {made:?} {held:?}");
        net.settle();
        net.connect(dispatcher, ask(&names[0]));
        net.connect(dispatcher, remove(&names[0]));
        net.finish();
    }
}

#[test]
fn a_partner_hears_of_a_removal_although_the_node_that_was_telling_it_has_gone() {
    NODES.set(3);
    let mut net = Net::pair();
    let [dispatcher, bob] = net.clients(["dispatcher", "bob@b"]);
    net.connect(dispatcher, regroup_groups("storm", &["fire@b"]));
    net.settle();
    let giver = net.node_of("storm");
    net.servers[0].door = Some((giver + 1) % 3);
    net.cut_off.push(address_of("b"));
    net.connect(dispatcher, remove("storm"));
    assert_eq!(net.drain_node("a", giver, 0.2), 0);
    net.servers[0].door = None;
    net.kill_node("a", giver);
    net.cut_off.clear();
    net.wait(10.0);
    assert_eq!(net.notices(bob), ["Create storm", "Remove storm"]);
    net.finish();
}

#[test]
fn a_node_that_lacks_a_user_loses_that_user_alone() {
    let mut net = cluster(DIRECTORY, 6);
    let [dispatcher, _, bob] = net.clients(["dispatcher", "dave", "bob"]);
    net.connect(dispatcher, regroup_groups("storm", &["fire"]));
    net.add_node_with("a", &[("sip:dave@a.example", "sip:other@a.example")]);
    (0..3).for_each(|node| _ = net.drain_node("a", node, 1.0));
    net.servers[0].door = Some(3);
    assert_eq!(net.lasting(), "devices=2 affiliations=2 regroups=1");
    net.connect(dispatcher, remove("storm"));
    net.settle();
    assert_eq!(net.notices(bob), ["Create storm", "Remove storm"]);
    net.finish();
}

#[test]
fn a_request_that_a_node_cannot_read_is_refused_and_ends_nothing_else() {
    let mut net = cluster(DIRECTORY, 7);
    net.add_node_with("a", &[("sip:dispatcher@a.example", "sip:other@a.example")]);
    net.wait(1.0);
    net.servers[0].door = Some(0);
    let dispatcher = net.client("dispatcher");
    let mut verdicts = std::collections::BTreeSet::new();
    for id in (0..16).map(|number| format!("storm{number}")) {
        verdicts.insert(net.ask(dispatcher, regroup_groups(&id, &["rail"])).verdict());
        net.ask(dispatcher, remove(&id));
    }
    assert_eq!(Vec::from_iter(verdicts), ["200", "500 the files of two nodes differ"]);
    net.finish();
}
