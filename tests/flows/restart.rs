//! What comes back after a server is killed: the table of docs/durability.md.

use crate::harness::*;

const NONE: [&str; 0] = [];

#[test]
fn a_binding_lasts_until_its_own_expiry() {
    let mut net = Net::with_stores();
    let [chief, alice, bob] = net.clients(["chief", "alice", "bob"]);
    net.ask(alice, register(100));
    net.ask(bob, register(0));
    net.restart_after("a", 60.0, &[("shards = 3", "shards = 2")]);
    assert_eq!(net.lasting(), "devices=2 affiliations=2");
    assert_eq!(net.ask(chief, alert(&[("alert-ind", "true")])).code(), 200);
    assert_eq!([alice, bob].map(|peer| net.news(peer).len()), [1, 0]);
    net.restart_after("a", 60.0, &[]);
    assert_eq!(net.lasting(), "devices=1 affiliations=1 emergency_alerts=1");
    net.finish();
}

#[test]
fn service_settings_last_with_their_entity_tag() {
    let mut net = Net::with_stores();
    let alice = net.client("alice");
    let tag = net.ask(alice, publish_settings("handset", "manual")).field("SIP-ETag").remove(0);
    net.restart("a");
    net.connect(alice, subscribe("alice").with("Event", "poc-settings"));
    assert!(net.take_one(alice).part(SETTINGS).unwrap().contains(">manual<"));
    let refresh = publish_settings("handset", "").without(SETTINGS).with("SIP-If-Match", tag);
    assert_eq!([(); 2].map(|()| net.ask(alice, refresh.clone()).code()), [200, 412]);
    net.finish();
}

#[test]
fn affiliations_last_on_both_sides_of_a_border() {
    for place in ["a", "b"] {
        let mut net = Net::with_stores();
        let [alice, dave, guest] = net.clients(["alice", "dave", "dave@b"]);
        for (peer, groups) in [(alice, &["other"]), (dave, &["ops@b"]), (guest, &["ops"])] {
            net.connect(peer, affiliate(groups));
        }
        net.restart(place);
        net.settle();
        assert_eq!((net.metric("mcptt_affiliations"), net.total("mcptt_affiliations")), (2.0, 3.0));
        for (peer, name, status) in [(alice, "alice", "other"), (dave, "dave", "ops@b"), (guest, "dave@b", "ops")] {
            net.connect(peer, subscribe(name));
            assert_eq!(net.take_one(peer).affiliations(), [format!("{status}=Affiliated")]);
        }
        net.finish();
    }
}

#[test]
fn an_alias_stays_with_its_holder() {
    for (holder, place) in [("bob", "a"), ("bob@b", "a"), ("bob@b", "b")] {
        let mut net = Net::with_stores();
        let [alice, bob] = net.clients(["alice", holder]);
        net.connect(bob, activate(&["driver"], false));
        net.restart(place);
        let mut holds = |peer, name, wishes: &[&str]| {
            net.connect(peer, activate(wishes, false));
            let fetch = [("mcptt-request-uri", name), ("request-type", "functional-alias-status-determination")];
            net.connect(peer, subscribe(name).info(&fetch).with("Expires", 0));
            net.take_one(peer).part(PIDF).unwrap().contains(r#"status="activated""#)
        };
        assert!(!holds(alice, "alice", &["driver"]) && !holds(bob, holder, &[]) && holds(alice, "alice", &["driver"]));
        net.finish();
    }
}

#[test]
fn a_regroup_lasts_in_every_role_and_nobody_is_told_twice() {
    for (groups, users) in [(&["fire@N", "rescue@M"][..], &[][..]), (&[], &["chief@O", "alice@T", "carol@T"])] {
        in_layouts("", &brigades("", ""), |net| {
            let [chief, alice, carol] = net.clients(["chief@O", "alice@T", "carol@T"]);
            net.connect(chief, storm("create", groups, users));
            net.forget_requests();
            for role in ["O", "C", "N", "M", "T"] {
                net.restart(role);
                net.settle();
            }
            assert_eq!((net.total("mcptt_regroups"), net.notices(alice)), (1.0, vec![]));
            assert!(net.ask(chief, storm("create", groups, users)).verdict().starts_with("403 165"));
            let dialog = net.connect(chief, call_on("storm@C", &[]));
            assert_eq!([alice, carol].map(|peer| net.methods(peer)), [["INVITE"]; 2]);
            net.ask(chief, bye(&dialog));
            net.connect(chief, storm("remove", &[], &[]));
            for peer in [alice, carol] {
                assert_eq!(net.notices(peer), [format!("Remove {}", short(&uri("storm@C")))]);
            }
        });
    }
}

#[test]
fn a_half_made_regroup_of_our_own_groups_is_finished() {
    let mut net = Net::with_stores();
    let [chief, alice] = net.clients(["chief", "alice"]);
    let sent = net.send(chief, regroup_groups("storm", &["ops"]));
    // Its first commit is in the store, and what followed from that never left the machine.
    net.cut_off.push([127, 0, 1, 1].into());
    net.wait(0.008);
    net.cut_off.clear();
    net.restart("a");
    net.settle();
    assert_eq!((net.responses(&sent).len(), net.notices(alice)), (0, vec!["Create storm".into()]));
    assert!(net.outcome(&sent).verdict().starts_with("403 165"));
    net.connect(chief, remove("storm"));
    net.finish();
}

#[test]
fn a_half_made_regroup_with_a_partner_is_rolled_back() {
    let mut net = Net::with_stores();
    let [chief, alice] = net.clients(["chief", "alice"]);
    net.cut_off.push(address_of("b"));
    net.send(chief, regroup_groups("storm", &["ops", "ops@b"]));
    net.wait(0.3);
    assert_eq!(net.notices(alice), ["Create storm"]);
    net.restart("a");
    net.settle();
    assert_eq!((net.notices(alice), net.lasting()), (vec!["Remove storm".into()], "devices=2 affiliations=2".into()));
    net.connect(chief, regroup_groups("flood", &["ops"]));
    net.connect(chief, remove("flood"));
    net.wait(60.0);
    net.cut_off.clear();
    net.finish();
}

#[test]
fn notices_that_are_owed_are_sent() {
    // The fan-out is still under way, or has ended and left the notice with the device.
    for delay in [1.0, 600.0] {
        let mut net = Net::with_stores();
        let [chief, alice] = net.clients(["chief", "alice"]);
        for (request, notice) in
            [(regroup_groups("storm", &["ops"]), "Create storm"), (remove("storm"), "Remove storm")]
        {
            net.station(alice).answer = None;
            net.connect(chief, request);
            net.wait(delay);
            net.forget_requests();
            net.station(alice).answer = Some(200);
            for expected in [&[notice][..], &[]] {
                net.restart("a");
                net.wait(2.0);
                assert_eq!(net.notices(alice), expected);
            }
        }
        net.finish();
    }
}

#[test]
fn a_removal_that_a_partner_has_missed_is_sent() {
    let mut net = Net::with_stores();
    let [chief, guest] = net.clients(["chief", "alice@b"]);
    net.connect(chief, regroup_groups("storm", &["ops"]));
    net.cut_off.push(address_of("b"));
    net.connect(chief, remove("storm"));
    net.wait(100.0);
    net.cut_off.clear();
    net.restart("a");
    net.settle();
    assert_eq!(net.notices(guest), ["Create storm", "Remove storm"]);
    net.finish();
}

#[test]
fn an_emergency_and_its_alert_last_until_they_are_cancelled_or_expire() {
    for is_cancelled in [true, false] {
        let mut net = Net::with_stores();
        let [chief, alice, _] = net.clients(["chief", "alice", "bob"]);
        net.connect(alice, call(&EMERGENCY_WITH_ALERT));
        net.restart_after("a", 1000.0, &[]);
        assert_eq!(net.lasting(), "devices=3 affiliations=3 groups_in_emergency=1 emergency_alerts=1");
        if is_cancelled {
            net.connect(
                chief,
                alert(&[("emergency-ind", "false"), ("alert-ind", "false"), ("originated-by", "alice")]),
            );
        }
        net.forget_requests();
        net.restart_after("a", 900.0, &[]);
        net.settle();
        let expected = match is_cancelled {
            true => ("devices=3 affiliations=3", vec![]),
            false => ("devices=3 affiliations=3 emergency_alerts=1", vec!["MESSAGE emergency=false".into()]),
        };
        assert_eq!((&*net.lasting(), net.news(chief)), expected);
        net.finish();
    }
}

#[test]
fn a_regroup_in_an_emergency_is_still_not_removed() {
    let mut net = Net::with_stores();
    let [chief, _] = net.clients(["chief", "alice"]);
    net.connect(chief, regroup_groups("storm", &["ops"]));
    net.connect(chief, call_on("storm", &EMERGENCY));
    net.restart("a");
    assert!(net.ask(chief, remove("storm")).verdict().starts_with("403 169"));
    net.wait(1800.0);
    net.connect(chief, remove("storm"));
    net.finish();
}

#[test]
fn a_call_and_its_peril_drop_and_the_next_is_set_up_at_once() {
    let mut net = Net::with_stores();
    let [chief, alice] = net.clients(["chief", "alice"]);
    let dialog = net.connect(chief, call(&PERIL));
    net.forget_requests();
    net.restart("a");
    net.connect(chief, call(&[]));
    assert_eq!(net.news(alice), ["INVITE"]);
    assert_eq!(net.ask(chief, bye(&dialog)).code(), 481);
    net.finish();
}

#[test]
fn a_subscription_drops() {
    let mut net = Net::with_stores();
    let alice = net.client("alice");
    let dialog = net.connect(alice, subscribe("alice"));
    net.forget_requests();
    net.restart("a");
    net.connect(alice, affiliate(&[]));
    assert_eq!(net.methods(alice), NONE);
    assert_eq!(net.ask(alice, inside(&dialog, "SUBSCRIBE", 2).with("Event", "presence")).code(), 481);
    net.finish();
}

#[test]
fn what_the_files_no_longer_allow_is_dropped() {
    let whole = "devices=3 affiliations=3 regroups=1";
    for (edit, left, notices) in [
        (("shards = 3", "shards = 1\nlimits.regroups = 1"), whole, &[][..]),
        (("sip:carol@a.example", "sip:caroline@a.example"), "devices=2 affiliations=2 regroups=1", &[]),
        (("organisation = \"Police\"", "public_identity = 'tel:+1555'"), "devices=2 affiliations=2 regroups=1", &[]),
        (("sip:incident@", "sip:accident@"), "devices=3 affiliations=3", &["Remove storm"]),
        (("127.0.1.0/24", "127.0.1.2/32"), "regroups=1", &[]),
    ] {
        let mut net = Net::with_stores();
        let [chief, alice, _] = net.clients(["chief", "alice", "carol"]);
        net.connect(chief, regroup_groups("storm", &["ops"]));
        net.forget_requests();
        net.restart_after("a", 0.0, &[edit]);
        net.settle();
        assert_eq!(
            (net.lasting(), net.notices(alice)),
            (left.into(), notices.iter().map(ToString::to_string).collect())
        );
        let console = net.peer_at("chief", "127.0.1.2:5060");
        net.ask(console, remove("storm"));
        net.finish();
    }
}

#[test]
fn a_regroup_costs_the_same_few_writes_for_any_number_of_users() {
    let user = |index| {
        format!(
            "[[user]]\nid = 'sip:u{index}@HOME'\ngroups = ['sip:rail@HOME']\nimplicit_affiliations = ['sip:rail@HOME']\n"
        )
    };
    let mut net = Net::with(1, "", &((0..200).map(user).collect::<String>() + DIRECTORY), 0).slow_to_commit();
    let dispatcher = net.client("dispatcher");
    let users: Vec<_> = (0..200).map(|index| net.client(&format!("u{index}"))).collect();
    assert_eq!(net.metric("mcptt_store_records_total"), 201.0);
    net.connect(dispatcher, regroup_groups("storm", &["rail"]));
    net.connect(dispatcher, remove("storm"));
    net.wait(10.0);
    assert!(users.into_iter().all(|user| net.notices(user).len() == 2));
    assert_eq!(net.metric("mcptt_store_records_total"), 205.0);
    net.finish();
}
