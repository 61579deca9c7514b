//! New settings and a new directory under calls that go on, and drains.

use crate::harness::*;

fn without(name: &str) -> String {
    format!("{:?}, ", uri(name))
}

#[test]
fn a_removed_member_is_deaffiliated_and_leaves_a_call_that_goes_on() {
    in_each_layout("", ["carol", "alice", "bob"], |net, [carol, alice, bob]| {
        let name = short(&net.station(carol).identity.clone());
        net.connect(carol, subscribe(&name));
        net.connect(alice, call(&[]));
        net.settle();
        net.forget_requests();
        net.reload("a", &[(&without(&name), "")]).unwrap();
        let (notices, others) =
            net.take(carol).into_iter().partition::<Vec<_>, _>(|it| it.start_line().starts_with("NOTIFY"));
        assert!(notices.last().unwrap().affiliations().is_empty());
        assert!(others.len() == 1 && others[0].start_line().starts_with("BYE"));
        assert_eq!((net.take(alice).len(), net.take(bob).len(), net.metric("mcptt_call_participants")), (0, 0, 2.0));
        assert_eq!((net.ask(carol, call(&[])).code(), net.metric("mcptt_affiliations")), (403, 2.0));
    });
}

#[test]
fn a_new_member_enters_the_call_by_its_new_implicit_affiliation() {
    let mut net = Net::for_calls("");
    let [alice, _, outsider] = net.clients(["alice", "bob", "outsider"]);
    net.connect(alice, call(&[]));
    let entry = "id = \"sip:outsider@a.example\"";
    let joined = format!("{entry}\ngroups = ['sip:ops@a.example']\nimplicit_affiliations = ['sip:ops@a.example']");
    net.reload("a", &[(entry, &joined)]).unwrap();
    assert_eq!((net.methods(outsider), net.metric("mcptt_call_participants")), (vec!["INVITE".into()], 3.0));
    net.finish();
}

#[test]
fn a_user_gets_new_rights_and_goes_with_its_entry_or_its_public_identity() {
    let mut net = Net::for_calls("");
    let [alice, bob, carol, _] = net.clients(["alice", "bob", "carol", "chief"]);
    assert_eq!(net.ask(carol, call(&EMERGENCY)).code(), 403);
    net.reload("a", &[("allow = [\"adhoc-group-call-participation\"]", "allow = ['emergency-group-call']")]).unwrap();
    net.connect(carol, call(&EMERGENCY));
    net.settle();
    net.forget_requests();
    let renamed = ("id = \"sip:alice@a.example\"", "id = 'sip:alice@a.example'\npublic_identity = 'tel:+15550100'");
    net.reload("a", &[renamed, ("sip:bob@a.example", "sip:robert@a.example")]).unwrap();
    assert_eq!([net.methods(alice), net.methods(bob)], [["BYE"]; 2]);
    assert_eq!(net.lasting(), "devices=2 affiliations=2 groups_in_emergency=1");
    assert_eq!((net.ask(bob, register(60)).code(), net.metric("mcptt_call_participants")), (403, 2.0));
    net.finish();
}

#[test]
fn a_deleted_group_takes_its_call_and_its_emergency_with_it() {
    let mut net = Net::with(2, "", &call_directory(""), 0);
    let [alice, bob] = net.clients(["alice", "bob@b"]);
    net.connect(alice, call(&EMERGENCY_WITH_ALERT));
    net.settle();
    net.forget_requests();
    net.reload("a", &[("sip:ops@a.example", "sip:operations@a.example")]).unwrap();
    assert_eq!([net.methods(alice), net.methods(bob)], [["BYE"]; 2]);
    assert_eq!(net.lasting(), "devices=1 affiliations=1");
    net.finish();
}

#[test]
fn a_user_loses_an_alias_that_it_may_no_longer_hold() {
    let mut net = Net::with_stores();
    let [alice, bob] = net.clients(["alice", "bob"]);
    net.connect(bob, activate(&["driver"], false));
    net.reload("a", &[("'sip:bob@a.example', ", "")]).unwrap();
    net.connect(alice, activate(&["driver"], false));
    for (peer, name, holds) in [(alice, "alice", true), (bob, "bob", false)] {
        let fetch = [("mcptt-request-uri", name), ("request-type", "functional-alias-status-determination")];
        net.connect(peer, subscribe(name).info(&fetch).with("Expires", 0));
        assert_eq!(net.take_one(peer).part(PIDF).unwrap().contains(r#"status="activated""#), holds);
    }
    net.finish();
}

#[test]
fn partners_come_and_go_and_those_that_stay_keep_their_calls_and_regroups() {
    let mut net = Net::with(3, "", &call_directory(""), 0);
    let [chief, alice, bob, carol] = net.clients(["chief", "alice", "bob@b", "carol@c"]);
    net.connect(chief, regroup_users("team", &["carol@c"]));
    net.connect(alice, call(&[]));
    net.settle();
    net.forget_requests();
    let first = "{ domain = 'b.example', address = 'sip:127.0.0.2:5060;transport=udp', may_affiliate_users = true }, ";
    net.reload("a", &[(first, "")]).unwrap();
    assert_eq!((net.methods(bob), net.take(carol).len()), (vec!["BYE".into()], 0));
    assert_eq!((net.metric("mcptt_call_participants"), net.ask(bob, call(&[])).code()), (3.0, 403));
    net.connect(chief, remove("team"));
    net.settle();
    assert_eq!(net.methods(carol), ["MESSAGE"]);

    net.reload("a", &[("= true }]", &format!("= true }}, {first}]"))]).unwrap();
    net.connect(bob, affiliate(&["ops"]));
    net.settle();
    assert_eq!((net.methods(bob), net.metric("mcptt_call_participants")), (vec!["INVITE".into()], 4.0));
    net.finish();
}

#[test]
fn probes_follow_the_addresses_of_a_partner() {
    let settings = "partner = [{ domain = 'AWAY', address = 'sip:127.0.0.2;transport=udp' }]";
    let mut net = Net::with(1, settings, &call_directory(""), 0);
    let (_, down) = (net.partner("controlling"), "mcptt_partner_addresses_down");
    let (one, two) =
        ("'sip:127.0.0.2;transport=udp'", "['sip:127.0.0.3;transport=udp', 'sip:127.0.0.2;transport=udp']");
    net.reload("a", &[(one, two)]).unwrap();
    net.wait(5.0);
    assert_eq!(net.metric(down), 1.0);
    net.reload("a", &[]).unwrap();
    assert_eq!(net.metric(down), 1.0);
    net.reload("a", &[(two, one)]).unwrap();
    assert_eq!((net.metric(down), net.metric(r#"mcptt_actors{kind="partner"}"#)), (0.0, 0.0));
    net.finish();
}

#[test]
fn a_core_that_is_no_longer_trusted_loses_its_devices() {
    let mut net = Net::for_calls("");
    net.clients(["alice"]);
    let refusal = net.reload("a", &[("127.0.1.0/24", "127.0.9.0/24"), ("shards = 3", "shards = 2")]).unwrap_err();
    assert_eq!(
        (&*refusal, &*net.lasting()),
        ("mcpttd.toml: `shards` changes only with a restart", "devices=1 affiliations=1")
    );
    net.reload("a", &[("127.0.1.0/24", "127.0.9.0/24")]).unwrap();
    assert_eq!(net.lasting(), "");
    net.finish();
}

#[test]
fn a_drain_lets_a_call_be_joined_and_ends_it_at_the_deadline() {
    for place in ["", "@b"] {
        let mut net = Net::with(2, "", &call_directory(""), 0);
        let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.client(&format!("{name}{place}")));
        let (own, now) = (if place.is_empty() { "a" } else { "b" }, net.now);
        let dialog = net.connect(alice, call(&[]));
        net.server(own).drain(Some(now));
        let refusal = net.ask(alice, invite("chat", &[("mcptt-request-uri", "other")]));
        assert_eq!((&*refusal.verdict(), refusal.field("Retry-After").len()), ("503 the server is draining", 1));
        assert_eq!(net.ask(alice, Sip::new("OPTIONS")).code(), 503);
        net.connect(alice, bye(&dialog));
        net.connect(alice, call(&[]).to(&session_of(&dialog)));
        net.forget_requests();
        net.end_routine_calls(own);
        assert_eq!([alice, bob, carol].map(|peer| net.methods(peer)), [["BYE"]; 3]);
        assert_eq!(net.ask(alice, call(&[])).code(), 503);
        net.server(own).drain(None);
        net.connect(alice, call(&[]));
        net.finish();
    }
}

#[test]
fn a_drain_neither_refuses_nor_ends_an_emergency() {
    in_each_layout("", ["alice", "bob", "carol"], |net, [alice, bob, carol]| {
        let now = net.now;
        net.servers.iter().for_each(|server| server.drain(Some(now)));
        assert_eq!(net.ask(carol, call(&EMERGENCY)).code(), 503);
        net.connect(alice, call(&EMERGENCY));
        ["a", "b", "c"].into_iter().for_each(|place| net.end_routine_calls(place));
        assert_eq!((net.methods(bob), net.metric("mcptt_call_participants")), (vec!["INVITE".into()], 3.0));
    });
}

#[test]
fn a_drain_refuses_a_call_on_a_group_with_an_alert_but_not_on_one_in_an_emergency() {
    let mut net = Net::for_calls("");
    let [alice, bob] = net.clients(["alice", "bob"]);
    let now = net.now;
    net.server("a").drain(Some(now));
    assert_eq!(net.ask(alice, alert(&[("alert-ind", "true")])).code(), 200);
    assert_eq!(net.ask(bob, call(&[])).code(), 503);
    let dialog = net.connect(alice, call(&EMERGENCY));
    net.connect(alice, bye(&dialog));
    net.settle();
    assert_eq!((net.metric("mcptt_calls_in_progress"), net.metric("mcptt_groups_in_emergency")), (0.0, 1.0));
    net.connect(bob, call(&[]));
    net.finish();
}
