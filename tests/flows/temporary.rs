//! Calls on regroups and temporary groups, in every layout.

use mcpttd::unstable::body::conference::{self, ConferenceInfo};

use crate::harness::*;

const CREW: [&str; 5] = ["chief@O", "alice@T", "bob@T", "carol@T", "dave@O"];
const PARTICIPANTS: &str = "mcptt_call_participants";

fn join_storm(parameters: &[(&str, &str)]) -> Sip {
    invite("chat", &[parameters, &[("mcptt-request-uri", "storm@C")]].concat())
}

fn alert_on(group: &str, parameters: &[(&str, &str)]) -> Sip {
    alert(&[&[("mcptt-request-uri", group)], parameters].concat())
}

/// Who the NOTIFYs so far say is in the call.
fn follow(roster: &mut Vec<String>, net: &mut Net, peer: Peer) -> String {
    net.wait(2.0);
    for notify in net.take(peer).iter().filter_map(|request| request.part(conference::MEDIA_TYPE)) {
        for (user, is_connected) in &ConferenceInfo::parse(notify.as_bytes()).unwrap().roster.users {
            roster.retain(|known| known != user.uri().user);
            roster.extend(is_connected.then(|| user.uri().user.to_owned()));
        }
    }
    roster.sort();
    roster.join(" ")
}

#[test]
fn a_group_regroup_is_told_once_called_and_removed() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, members @ ..] = net.clients(CREW);
        assert_eq!(net.ask(chief, storm("create", &["fire@N", "rescue@M"], &[])).verdict(), "200");
        assert!(members.iter().chain([&chief]).all(|&peer| net.take_one(peer).regroup().id.as_str() == uri("storm@C")));
        let response = net.ask(chief, call_on("storm@C", &[("associated-group-id", "fire@N")]));
        assert_eq!(response.verdict(), "200 148 group is regrouped");
        let dialogs = members.map(|peer| net.take_one(peer));
        for (invite, constituent) in [(&dialogs[0], "fire@N"), (&dialogs[2], "rescue@M")] {
            let info = invite.info();
            assert!(
                is(&info.calling_group, "storm@C")
                    && is(&info.associated_group, constituent)
                    && is(&info.calling_user, "chief@O")
            );
            assert_eq!(invite.field("Referred-By"), [format!("<{}>", uri("chief@O"))]);
            assert!(invite.field("Warning")[0].ends_with("\"148 group is regrouped\""));
        }
        assert_eq!(net.total(PARTICIPANTS), 5.0);
        members.iter().zip(&dialogs).for_each(|(&peer, dialog)| drop(net.connect(peer, bye(dialog))));
        assert_eq!((net.methods(chief), net.total("mcptt_calls_in_progress")), (vec!["BYE".into()], 0.0));
        assert_eq!(net.ask(chief, storm("remove", &[], &[])).verdict(), "200");
        assert!(members.iter().all(|&peer| net.notices(peer).len() == 1));
        for named in [&[][..], &[("associated-group-id", "fire@N")]] {
            assert!(net.ask(chief, call_on("storm@C", named)).verdict().starts_with("404 163"));
        }
    });
}

#[test]
fn a_user_regroup_is_called_under_the_rules_of_its_preconfigured_group() {
    in_layouts("", &brigades("max_duration = '60s'\nimminent_peril_calls = false", ""), |net| {
        let [chief, alice, bob, _, outsider] = net.clients(["chief@O", "alice@T", "bob@T", "carol@T", "outsider@O"]);
        net.connect(chief, storm("create", &[], &["chief@O", "alice@T", "carol@T"]));
        net.forget_requests();
        assert!(net.ask(outsider, call_on("storm@C", &[])).verdict().starts_with("403 116"));
        assert!(net.ask(chief, join_storm(&[])).verdict().starts_with("404 117"));
        assert_eq!(net.ask(chief, call_on("storm@C", &PERIL)).code(), 403);
        net.connect(chief, call_on("storm@C", &[]));
        assert!(is(&net.take_one(alice).info().calling_group, "storm@C") && net.take(bob).is_empty());
        net.wait(61.0);
        assert_eq!((net.methods(alice), net.total(PARTICIPANTS)), (vec!["BYE".into()], 0.0));
        net.connect(chief, call_on("storm@C", &[]));
        net.connect(chief, storm("remove", &[], &[]));
        assert_eq!(net.total(PARTICIPANTS), 0.0);
    });
}

#[test]
fn the_preconfigured_group_limits_every_part_of_a_call() {
    in_layouts("", &brigades("max_duration = '60s'\nemergency_calls = false", ""), |net| {
        let [chief, ..] = net.clients(CREW);
        net.regroup_brigades(chief);
        assert_eq!(net.ask(chief, call_on("storm@C", &EMERGENCY)).urgency(), "emergency=false alert=false");
        net.connect(chief, call_on("storm@C", &[]));
        net.wait(61.0);
        assert_eq!(net.total("mcptt_calls_in_progress"), 0.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn two_live_calls_are_merged_raised_and_split_again() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, carol, dave] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.connect(alice, call_on("fire@N", &[]));
        let rescue = net.connect(carol, call_on("rescue@M", &[]));
        net.regroup_brigades(chief);
        let merged = net.connect(chief, call_on("storm@C", &[]));
        assert_eq!(merged.verdict(), "200 148 group is regrouped 123 MCPTT session already exists");
        assert_eq!((net.total(PARTICIPANTS), net.events("Merged")), (4.0, 2));
        assert!([alice, carol, dave].iter().all(|&peer| net.take(peer).is_empty()));
        net.forget_requests();

        net.connect(carol, reinvite(&rescue, 10, &EMERGENCY));
        for peer in [chief, alice, dave] {
            let upgrade = net.take_one(peer);
            assert!(
                upgrade.urgency() == "emergency=true alert=false mcpttp.15"
                    && is(&upgrade.info().calling_user, "carol@T")
            );
        }
        assert!(net.ask(chief, storm("remove", &[], &[])).verdict().starts_with("403 169"));
        net.connect(chief, reinvite(&merged, 10, &[("emergency-ind", "false")]));
        assert!([alice, carol, dave].iter().all(|&peer| net.news(peer) == ["INVITE emergency=false mcpttp.0"]));

        net.connect(chief, storm("remove", &[], &[]));
        assert_eq!((net.total(PARTICIPANTS), net.total("mcptt_calls_in_progress")), (4.0, 2.0));
        net.forget_requests();
        net.connect(carol, reinvite(&rescue, 20, &PERIL));
        assert!(is(&net.take_one(dave).info().calling_group, "rescue@M") && net.take(alice).is_empty());
    });
}

#[test]
fn a_call_in_an_emergency_is_not_merged_into_one_without() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        let rescue = net.connect(carol, call_on("rescue@M", &EMERGENCY));
        net.regroup_brigades(chief);
        net.connect(chief, call_on("storm@C", &[]));
        assert_eq!(net.news(alice), ["INVITE"]);
        net.connect(carol, bye(&rescue));
        assert_eq!(net.total(PARTICIPANTS), 2.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_member_rejoins_and_enters_late_and_a_constituent_takes_no_call_of_its_own() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, _, carol, _, erin, outsider] =
            net.clients(["chief@O", "alice@T", "bob@T", "carol@T", "dave@O", "erin@T", "outsider@O"]);
        net.regroup_brigades(chief);
        assert_eq!(net.ask(alice, call_on("fire@N", &[])).verdict(), "403 148 group is regrouped");
        assert_eq!(net.take_one(alice).regroup().id.as_str(), uri("storm@C"));
        let through = |group| call_on("storm@C", &[("associated-group-id", group)]);
        assert!(net.ask(erin, through("rescue@M")).verdict().starts_with("403 120"));
        assert!(net.ask(outsider, through("rescue@M")).verdict().starts_with("403 116"));
        assert!(net.ask(outsider, call_on("storm@C", &[])).verdict().starts_with("403 109"));
        net.connect(alice, call_on("storm@C", &[]));
        let dialog = net.take_one(carol);
        net.connect(carol, bye(&dialog));
        assert_eq!(net.ask(carol, invite("prearranged", &[]).to(&session_of(&dialog))).verdict(), "200");
        net.connect(erin, affiliate(&["rescue@M"]));
        let mut methods = net.methods(erin);
        methods.sort();
        assert_eq!((methods, net.total(PARTICIPANTS)), (vec!["INVITE".into(), "MESSAGE".into()], 6.0));
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_caller_that_knows_of_no_constituent_is_led_to_one() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, erin] = net.clients(["chief@O", "alice@T", "erin@T"]);
        net.regroup_brigades(chief);
        assert_eq!(net.ask(erin, call_on("storm@C", &EMERGENCY)).verdict(), "200 148 group is regrouped");
        assert_eq!(net.news(alice), ["INVITE emergency=true alert=false mcpttp.15"]);
        net.wait(1801.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_temporary_group_of_the_directory_is_called_like_a_regroup() {
    let temporary = "[[group]]\nid = 'sip:storm@C'\nconstituents = ['sip:fire@N', 'sip:rescue@M']\n";
    in_layouts("", &(brigades("", "") + temporary), |net| {
        let [chief, members @ ..] = net.clients(CREW);
        assert!(net.ask(chief, call_on("fire@N", &[])).verdict().starts_with("403 148"));
        net.connect(chief, call_on("storm@C", &[]));
        assert!(members.iter().all(|&peer| is(&net.take_one(peer).info().calling_group, "storm@C")));
        let other = regroup_message(regroup_body("create", "flood@C", "incident@C", &["fire@N"], &[]));
        assert!(net.ask(chief, other).verdict().starts_with("480 148"));
    });
}

#[test]
fn the_caller_waits_for_the_required_members_of_another_constituent() {
    for (answers, on_timeout, verdict) in
        [(true, "proceed", "200 148"), (false, "proceed", "111"), (false, "abandon", "480 112")]
    {
        let preconfigured = format!("on_acknowledgement_timeout = '{on_timeout}'");
        in_layouts("", &brigades(&preconfigured, "required = ['sip:carol@T']"), |net| {
            let ([chief, ..], [carol]) = (net.clients(["chief@O", "alice@T", "dave@O"]), net.manual(["carol@T"]));
            net.regroup_brigades(chief);
            let sent = net.send(chief, call_on("storm@C", &[]));
            net.wait(3.0);
            assert!(net.responses(&sent).iter().all(|response| response.code() < 200));
            answers.then(|| net.pick_up(carol, 200));
            let outcome = net.outcome(&sent).verdict();
            assert!(outcome.contains(verdict) && answers != outcome.contains(" 11"), "{outcome}");
            net.connect(chief, storm("remove", &[], &[]));
        });
    }
}

#[test]
fn two_constituents_that_call_at_once_end_in_one_call() {
    for delay in [0.0, 0.001, 0.002, 0.003, 0.004] {
        in_layouts("", &brigades("", ""), |net| {
            let [chief, alice, _, carol, dave] = net.clients(CREW);
            net.regroup_brigades(chief);
            let first = net.send(chief, call_on("storm@C", &[]));
            net.wait(delay);
            let second = net.send(carol, call_on("storm@C", &[]));
            let (first, second) = (net.outcome(&first), net.outcome(&second));
            assert_eq!((first.code(), second.code(), net.total(PARTICIPANTS)), (200, 200, 5.0));
            net.forget_requests();
            net.connect(carol, reinvite(&second, 10, &PERIL));
            assert!([chief, alice, dave].iter().all(|&peer| net.news(peer) == ["INVITE peril=true mcpttp.14"]));
            net.connect(chief, storm("remove", &[], &[]));
        });
    }
}

#[test]
fn a_chat_on_a_regroup_is_joined_from_each_constituent_and_an_emergency_invites_the_rest() {
    in_layouts("", &brigades("kind = 'chat'", ""), |net| {
        let [chief, alice, _, carol, dave] = net.clients(CREW);
        net.regroup_brigades(chief);
        assert!(net.ask(chief, call_on("storm@C", &[])).verdict().starts_with("404 118"));
        let dialog = net.connect(chief, join_storm(&[]));
        assert_eq!((dialog.verdict(), net.take(alice).len()), ("200 148 group is regrouped".into(), 0));
        net.connect(carol, join_storm(&[]));
        net.connect(chief, reinvite(&dialog, 10, &EMERGENCY).with("Resource-Priority", "mcpttp.15"));
        assert!(
            [alice, carol, dave].iter().all(|&peer| net.news(peer) == ["INVITE emergency=true alert=false mcpttp.15"])
        );
        assert_eq!(net.total(PARTICIPANTS), 5.0);
        net.wait(1801.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn an_alert_and_the_end_of_an_emergency_reach_every_constituent_without_a_call() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, carol, dave] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.regroup_brigades(chief);
        net.connect(carol, located(alert_on("storm@C", &[("alert-ind", "true")])));
        for notice in [chief, alice, dave].map(|peer| net.take_one(peer)) {
            assert!(notice.urgency() == "alert=true" && notice.part(LOCATION).is_some());
            assert!(is(&notice.info().calling_user, "carol@T") && is(&notice.info().calling_group, "storm@C"));
        }
        net.connect(chief, alert_on("storm@C", &[("alert-ind", "false"), ("originated-by", "carol@T")]));
        assert_eq!((net.news(dave), net.total("mcptt_emergency_alerts")), (vec!["MESSAGE alert=false".into()], 0.0));

        net.forget_requests();
        let mut dialogs = vec![(carol, net.connect(carol, call_on("storm@C", &EMERGENCY)))];
        dialogs.extend([alice, dave].map(|peer| (peer, net.take_one(peer))));
        dialogs.iter().for_each(|(peer, dialog)| drop(net.ask(*peer, bye(dialog))));
        assert!(
            net.total(PARTICIPANTS) == 0.0
                && net.ask(chief, storm("remove", &[], &[])).verdict().starts_with("403 169")
        );
        net.forget_requests();
        net.connect(chief, alert_on("storm@C", &[("emergency-ind", "false")]));
        assert!([alice, carol, dave].iter().all(|&peer| net.news(peer) == ["MESSAGE emergency=false"]));
        assert_eq!(net.total("mcptt_groups_in_emergency"), 0.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn conference_state_spans_the_constituents_until_the_split() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, _, carol, dave, erin] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O", "erin@T"]);
        net.regroup_brigades(chief);
        let (dialog, mut roster) = (net.connect(chief, call_on("storm@C", &[])), Vec::new());
        net.connect(chief, watch_call(&dialog));
        assert_eq!(follow(&mut roster, net, chief), "alice carol chief dave");
        let (leaving, watching) = (net.take_one(carol), net.take_one(dave));
        net.connect(dave, watch_call(&watching));
        net.connect(erin, affiliate(&["rescue@M"]));
        net.connect(carol, bye(&leaving));
        assert_eq!(follow(&mut roster, net, chief), "alice chief dave erin");
        assert_eq!(follow(&mut Vec::new(), net, dave), "alice chief dave erin");
        net.connect(chief, storm("remove", &[], &[]));
        assert_eq!(follow(&mut roster, net, chief), "alice chief");
    });
}

#[test]
fn a_system_that_is_down_costs_its_own_legs_only() {
    for (down, participants) in [("C", 3.0), ("M", 3.0), ("T", 2.0)] {
        let mut net = in_layout("bacde", "", &brigades("", ""), 0);
        let [chief, ..] = net.clients(CREW);
        net.regroup_brigades(chief);
        net.cut_off = vec![address_of(down)];
        let sent = net.send(chief, call_on("storm@C", &[]));
        net.wait(0.4);
        assert_eq!(
            (net.responses(&sent).last().unwrap().code(), net.total(PARTICIPANTS)),
            (200, participants),
            "{down}"
        );
        net.wait(40.0);
        net.cut_off.clear();
        net.connect(chief, storm("remove", &[], &[]));
        net.finish();
    }
}

fn with_aid(keys: &str) -> Net {
    let settings = format!("partner = [{{ domain = 'AWAY', address = 'sip:OTHER;transport=udp', {keys} }}]");
    in_layout("aaabb", &settings, &brigades("", ""), 0)
}

#[test]
fn a_partner_with_trusted_mutual_aid_lists_its_members() {
    let mut net = with_aid("mutual_aid = 'trusted'");
    let [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
    net.regroup_brigades(chief);
    net.connect(chief, call_on("storm@C", &[]));
    assert!(
        net.total(PARTICIPANTS) == 4.0
            && net.servers[1].media.events.iter().all(|(group, ..)| group.uri().user != "rescue")
    );
    let dialog = net.take_one(carol);
    net.connect(carol, bye(&dialog));
    assert_eq!(net.ask(carol, invite("prearranged", &[]).to(&session_of(&dialog))).verdict(), "200");
    net.connect(carol, alert_on("storm@C", &[("alert-ind", "true")]));
    assert_eq!(net.news(alice), ["INVITE", "MESSAGE alert=true"]);
    net.connect(chief, storm("remove", &[], &[]));
    net.finish();
}

#[test]
fn a_partner_gets_no_more_of_our_groups_than_the_settings_give() {
    let mut net = with_aid("mutual_aid = 'none'");
    let [chief] = net.clients(["chief@O"]);
    assert!(net.ask(chief, storm("create", &["fire@N", "rescue@M"], &[])).verdict().starts_with("480 128"));
    net.finish();

    let mut net = with_aid("allow = []");
    let [chief, carol] = net.clients(["chief@O", "carol@T"]);
    net.regroup_brigades(chief);
    net.connect(carol, alert_on("storm@C", &[("alert-ind", "true")]));
    assert!(net.take(chief).is_empty());
    net.connect(chief, storm("remove", &[], &[]));
    net.finish();
}

#[test]
fn a_peril_becomes_an_emergency_in_every_constituent() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.regroup_brigades(chief);
        net.connect(chief, call_on("storm@C", &PERIL));
        let dialog = net.take_one(carol);
        net.connect(carol, reinvite(&dialog, 10, &EMERGENCY));
        assert_eq!(net.news(alice)[1], "INVITE emergency=true alert=false peril=false mcpttp.15");
        net.wait(1801.0);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_member_who_is_not_in_the_call_hears_of_a_peril_and_of_its_end() {
    in_layouts("", &brigades("", ""), |net| {
        let ([chief, _, _], [carol]) = (net.clients(["chief@O", "alice@T", "dave@O"]), net.manual(["carol@T"]));
        net.regroup_brigades(chief);
        let dialog = net.connect(chief, call_on("storm@C", &[]));
        net.pick_up(carol, 486);
        net.connect(chief, reinvite(&dialog, 10, &PERIL));
        assert_eq!(net.news(carol), ["MESSAGE peril=true"]);
        net.connect(chief, reinvite(&dialog, 20, &[("imminentperil-ind", "false")]));
        assert_eq!(net.news(carol), ["MESSAGE peril=false"]);
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn an_older_emergency_of_a_constituent_neither_hides_nor_ends_that_of_the_regroup() {
    for by_chief in [false, true] {
        in_layouts("", &brigades("", ""), |net| {
            let [chief, alice, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
            let older = net.connect(carol, call_on("rescue@M", &EMERGENCY));
            net.connect(carol, bye(&older));
            net.wait(1790.0);
            net.regroup_brigades(chief);
            let (chiefs, carols) = (net.connect(chief, call_on("storm@C", &[])), net.take_one(carol));
            let (peer, dialog) = if by_chief { (chief, chiefs) } else { (carol, carols) };
            net.connect(peer, reinvite(&dialog, 10, &EMERGENCY));
            net.wait(if by_chief { 20.0 } else { 1.0 });
            assert_eq!(net.news(alice), ["INVITE", "INVITE emergency=true alert=false mcpttp.15"]);
            net.wait(1800.0);
            net.connect(chief, storm("remove", &[], &[]));
        });
    }
}

#[test]
fn nobody_rings_on_for_a_caller_who_has_gone() {
    in_layouts("", &brigades("", ""), |net| {
        let ([chief], members) = (net.clients(["chief@O"]), net.manual(["alice@T", "carol@T"]));
        net.regroup_brigades(chief);
        let dialog = net.connect(chief, call_on("storm@C", &[]));
        net.connect(chief, bye(&dialog));
        assert!(members.iter().all(|&peer| net.methods(peer) == ["INVITE", "CANCEL"]));
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_constituent_with_no_participant_stays_for_those_who_come_later() {
    in_layouts("", &brigades("", ""), |net| {
        let [chief, alice, erin] = net.clients(["chief@O", "alice@T", "erin@T"]);
        net.regroup_brigades(chief);
        let ours = net.connect(chief, call_on("storm@C", &[]));
        net.connect(erin, affiliate(&["rescue@M"]));
        let dialog = net.take(erin).into_iter().find(|request| request.part(SDP).is_some()).unwrap();
        net.connect(erin, bye(&dialog));
        net.connect(erin, invite("prearranged", &[]).to(&session_of(&dialog)));
        net.connect(chief, bye(&ours));
        assert_eq!(net.total(PARTICIPANTS), 2.0);
        let last_but_one = net.take_one(alice);
        net.connect(alice, bye(&last_but_one));
        assert_eq!((net.methods(erin), net.total("mcptt_calls_in_progress")), (vec!["BYE".into()], 0.0));
        net.connect(chief, storm("remove", &[], &[]));
    });
}

#[test]
fn a_call_on_a_regroup_ends_for_everyone_with_its_initiator_and_a_chat_with_its_last_user() {
    for (rules, kind) in [("ends_with_initiator = true", "prearranged"), ("kind = 'chat'", "chat")] {
        in_layouts("", &brigades(rules, ""), |net| {
            let [chief, ..] = net.clients(CREW);
            net.regroup_brigades(chief);
            let dialog = net.connect(chief, invite(kind, &[("mcptt-request-uri", "storm@C")]));
            net.connect(chief, bye(&dialog));
            assert_eq!(net.total("mcptt_calls_in_progress"), 0.0);
            net.connect(chief, storm("remove", &[], &[]));
        });
    }
}

#[test]
fn a_call_that_was_merged_outlives_the_end_of_the_call_on_the_regroup() {
    in_layouts("", &brigades("ends_with_initiator = true", ""), |net| {
        let [chief, _, carol, _] = net.clients(["chief@O", "alice@T", "carol@T", "dave@O"]);
        net.connect(carol, call_on("rescue@M", &[]));
        net.regroup_brigades(chief);
        let dialog = net.connect(chief, call_on("storm@C", &[]));
        net.connect(chief, bye(&dialog));
        assert_eq!((net.total(PARTICIPANTS), net.take(carol).len()), (2.0, 0));
        net.connect(chief, storm("remove", &[], &[]));
    });
}
