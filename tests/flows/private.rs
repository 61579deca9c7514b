//! Private calls, their forwarding, and functional aliases, in every layout.

use mcpttd::unstable::body::alias::AliasDocument;

use crate::harness::*;

const SETTINGS: &str = "private_calls.controller = '@C'\nprivate_calls.max_forwardings = 3";
const BASIC: &str = "'private-call', 'private-call-participation', 'call-forwarding'";
const MORE: &str = "'automatic-commencement', 'manual-commencement', 'force-auto-answer', 'emergency-private-call', 'cancel-private-emergency-call', 'request-first-to-answer-call', 'call-forward-manual-input', 'takeover-functional-alias-other-user', 'query-functional-alias-other-user'";

/// `alice` and `bob` may do everything, `carol` and `erin` only call and be called, and `dave` nothing.
fn directory([alice, bob, carol]: [&str; 3]) -> String {
    let all = format!("{BASIC}, {MORE}");
    let users = [
        ("alice@O", &*all, alice),
        ("bob@T", &all, bob),
        ("carol@N", BASIC, carol),
        ("dave@T", "", ""),
        ("erin@M", BASIC, ""),
    ];
    let users = users.map(|(name, rights, more)| format!("[[user]]\nid = 'sip:{name}'\nallow = [{rights}]\n{more}\n"));
    let holders = "users = ['sip:alice@O', 'sip:bob@T', 'sip:carol@N', 'sip:erin@M']";
    format!(
        "{}[[alias]]\nid = 'sip:driver@M'\n{holders}\ntakeover = true\n[[alias]]\nid = 'sip:guard@C'\n{holders}\nmax_activations = 2\n",
        users.concat()
    )
}

fn flow(more: [&str; 3], story: impl Fn(&mut Net)) {
    in_layouts(SETTINGS, &directory(more), story);
}

fn private(to: &str, parameters: &[(&str, &str)]) -> Sip {
    invite("private", parameters).part(LIST, list(&[to]))
}

fn forwarded(to: &str) -> Sip {
    private(to, &[("call-forwarding-ind", "true")])
}

fn forwarding(to: &str, parameters: &[(&str, &str)]) -> Sip {
    Sip::new("MESSAGE").and("Accept-Contact", ICSI_TAG).info(parameters).part(LIST, list(&[to]))
}

fn watch_aliases(user: &str) -> Sip {
    subscribe(user).info(&[("mcptt-request-uri", user), ("request-type", "functional-alias-status-determination")])
}

/// Each NOTIFY since the last call, as `driver=Activated`.
fn statuses(net: &mut Net, peer: Peer) -> Vec<String> {
    let describe = |notify: Message| {
        let document = AliasDocument::parse(notify.part(PIDF).unwrap().as_bytes()).unwrap().unwrap();
        let each = document.tuples[0]
            .1
            .iter()
            .map(|each| format!("{}={:?}", each.alias.as_ref().unwrap().uri().user, each.status.unwrap()));
        each.collect::<Vec<_>>().join(" ")
    };
    net.take(peer).into_iter().map(describe).collect()
}

#[test]
fn a_private_call_is_answered_at_once_or_by_hand_with_or_without_floor_control() {
    flow([""; 3], |net| {
        let ([alice, carol], [bob]) = (net.clients(["alice@O", "carol@N"]), net.manual(["bob@T"]));
        let response = net.connect(alice, private("carol@N", &[]));
        let invite = net.take_one(carol);
        assert!(
            is(&invite.info().calling_user, "alice@O")
                && is(&invite.info().request_uri, "carol@N")
                && invite.info().calling_group.is_none()
        );
        assert_eq!(
            (invite.field("Answer-Mode"), response.field("P-Answer-State")),
            (vec!["Auto".into()], vec!["Unconfirmed".into()])
        );
        assert!(invite.part(SDP).unwrap().contains("m=application"));
        net.connect(carol, bye(&invite));
        assert_eq!(net.methods(alice), ["BYE"]);

        let speech = description("").split("m=application").next().unwrap().to_owned();
        let sent = net.send(alice, private("bob@T", &[]).part(SDP, speech));
        net.wait(1.0);
        assert_eq!(net.responses(&sent).last().unwrap().code(), 180);
        let invite = net.pick_up(bob, 200);
        assert!(
            [&invite, &net.outcome(&sent)].iter().all(|message| !message.part(SDP).unwrap().contains("m=application"))
        );
        for status in [486, 603] {
            let sent = net.send(alice, private("bob@T", &[]));
            net.pick_up(bob, status);
            assert_eq!(net.outcome(&sent).code(), status);
        }
        net.connect(alice, private("bob@T", &[]).with("Priv-Answer-Mode", "Auto"));
        assert_eq!(net.pick_up(bob, 200).field("Priv-Answer-Mode"), ["Auto"]);
    });
}

#[test]
fn each_right_of_either_side_has_its_warning() {
    let (listed, choosy) =
        ("private_calls.to = ['sip:carol@N', 'sip:dave@T']\nmax_calls = 1", "private_calls.from = ['sip:bob@T']");
    flow([listed, "", choosy], |net| {
        let [alice, bob, carol, dave] = net.clients(["alice@O", "bob@T", "carol@N", "dave@T"]);
        let first_to_answer = |users| invite("first-to-answer", &[]).part(LIST, list(users));
        for (peer, request, verdict) in [
            (alice, private("bob@T", &[]).without(LIST), "403 145"),
            (alice, private("bob@T", &[]).part(LIST, list(&["bob@T", "carol@N"])), "403 145"),
            (bob, private("bob@T", &[]), "403 145"),
            (dave, private("bob@T", &[]), "403 107"),
            (carol, private("bob@T", &[]).with("Answer-Mode", "Auto"), "403 125"),
            (carol, private("bob@T", &[]).with("Answer-Mode", "Manual"), "403 126"),
            (carol, private("bob@T", &[]).with("Priv-Answer-Mode", "Auto"), "403 143"),
            (carol, first_to_answer(&["bob@T"]), "403 156"),
            (carol, private("bob@T", &[]).with("Resource-Priority", "mcpttp.15"), "403 Resource"),
            (alice, first_to_answer(&["bob@T", "erin@M"]), "403 153"),
            (
                alice,
                invite("first-to-answer", &[("call-to-functional-alias-ind", "true")])
                    .part(LIST, list(&["bob@T", "erin@M"])),
                "403 145",
            ),
            (carol, private("bob@T", &[]).with("Priv-Answer-Mode", "Manual").with("Answer-Mode", "Manual"), "403 126"),
            (alice, private("bob@T", &[]), "403 144"),
            (alice, forwarded("bob@T"), "403 173"),
            (alice, private("dave@T", &[]), "403 127"),
            (alice, private("carol@N", &[]), "403 159"),
            (bob, private("erin@M", &[]), "404 the user is not"),
            (bob, private("carol@N", &[]).without(SDP), "488"),
        ] {
            let refusal = net.ask(peer, request).verdict();
            assert!(refusal.starts_with(verdict), "{refusal} is not {verdict}");
        }
        net.connect(bob, private("alice@O", &[]));
        assert!(net.ask(alice, private("carol@N", &[])).verdict().starts_with("486 124"));
    });
}

#[test]
fn a_private_call_ends_at_its_maximum_duration() {
    in_layouts(&format!("{SETTINGS}\nprivate_calls.max_duration = '90s'"), &directory([""; 3]), |net| {
        let [alice, bob] = net.clients(["alice@O", "bob@T"]);
        net.connect(alice, private("bob@T", &[]));
        net.wait(89.0);
        assert_eq!((net.methods(alice), net.methods(bob)), (vec![], vec!["INVITE".into()]));
        net.wait(2.0);
        assert!([alice, bob].iter().all(|&peer| net.methods(peer) == ["BYE"]));
    });
}

#[test]
fn a_private_emergency_is_raised_and_cancelled_with_the_other_partys_answer() {
    flow([""; 3], |net| {
        let [alice, carol] = net.clients(["alice@O", "carol@N"]);
        assert_eq!(net.ask(carol, private("alice@O", &EMERGENCY)).urgency(), "emergency=false alert=false");
        let dialog = net.connect(alice, private("carol@N", &EMERGENCY_WITH_ALERT));
        assert!(dialog.verdict().starts_with("200 149") && net.methods(alice) == ["INFO"]);
        let theirs = net.take_one(carol);
        assert_eq!(theirs.urgency(), "emergency=true alert=false mcpttp.15");
        let cancel = |dialog, sequence| reinvite(dialog, sequence, &[("emergency-ind", "false")]);
        assert_eq!(net.ask(carol, cancel(&theirs, 10)).urgency(), "emergency=true");
        assert_eq!(net.ask(alice, cancel(&dialog, 10).with("Resource-Priority", "mcpttp.15")).code(), 403);
        net.connect(alice, cancel(&dialog, 11));
        assert_eq!(net.news(carol), ["INVITE emergency=false mcpttp.0"]);
        net.station(carol).answer = None;
        for (sequence, status) in [(12, 488), (13, 200)] {
            let sent = net.send(alice, reinvite(&dialog, sequence, &EMERGENCY));
            net.wait(0.3);
            assert!(net.responses(&sent).iter().all(|response| response.code() < 200));
            assert_eq!(net.pick_up(carol, status).urgency(), "emergency=true alert=false mcpttp.15");
            assert_eq!(net.outcome(&sent).code(), status);
        }
        for (sequence, status) in [(14, 488), (15, 200)] {
            let sent = net.send(alice, cancel(&dialog, sequence));
            assert_eq!(
                (net.pick_up(carol, status).urgency(), net.outcome(&sent).code()),
                ("emergency=false mcpttp.0".into(), status)
            );
        }
    });
}

#[test]
fn two_parties_who_upgrade_at_once_both_get_an_answer() {
    flow([""; 3], |net| {
        let [alice, bob] = net.clients(["alice@O", "bob@T"]);
        let (ours, theirs) = (net.connect(alice, private("bob@T", &[])), net.take_one(bob));
        let sent =
            [(alice, ours), (bob, theirs)].map(|(peer, dialog)| net.send(peer, reinvite(&dialog, 10, &EMERGENCY)));
        net.wait(10.0);
        let codes = sent.map(|sent| net.responses(&sent).last().unwrap().code());
        assert!(codes.contains(&200) && codes.iter().all(|code| [200, 491].contains(code)), "{codes:?}");
    });
}

#[test]
fn the_first_to_answer_gets_the_call() {
    flow([""; 3], |net| {
        let ([alice], [bob, carol]) = (net.clients(["alice@O"]), net.manual(["bob@T", "carol@N"]));
        let sent = net.send(alice, invite("first-to-answer", &[]).part(LIST, list(&["bob@T", "carol@N", "erin@M"])));
        net.wait(1.0);
        assert_eq!(
            (net.responses(&sent).last().unwrap().code(), net.take_one(bob).field("Priv-Answer-Mode")),
            (183, vec!["Manual".into()])
        );
        net.pick_up(carol, 200);
        assert!(is(&net.outcome(&sent).info().called_party, "carol@N") && net.methods(bob) == ["CANCEL"]);
        let dialog = net.outcome(&sent);
        net.connect(alice, reinvite(&dialog, 10, &EMERGENCY));
        assert_eq!((net.methods(carol), net.methods(bob)), (vec!["INVITE".into()], vec![]));
    });
}

#[test]
fn a_call_is_forwarded_at_once_and_the_outcome_reported() {
    flow(["private_calls.to = ['sip:bob@T']", "forward = { when = 'immediate', to = 'sip:dave@T' }", ""], |net| {
        let [alice, bob, dave] = net.clients(["alice@O", "bob@T", "dave@T"]);
        assert_eq!(net.ask(alice, private("bob@T", &[])).verdict(), "480 175 call is forwarded");
        let info = net.take_one(alice).info();
        assert!(
            info.is_forwarding_request()
                && is(&info.forwarded_by, "bob@T")
                && info.forwarding_reason == Some("immediate".into())
        );
        assert!(
            [&info.called_party, &info.forwarding_original, &info.forwarding_target]
                .iter()
                .all(|target| is(target, "dave@T"))
        );
        assert!(net.ask(alice, forwarded("carol@N")).verdict().starts_with("403 173"));
        assert_eq!(net.ask(alice, forwarded("dave@T").without(SDP)).code(), 488);
        net.connect(alice, located(forwarded("dave@T")));
        assert_eq!((net.take_one(dave).part(LOCATION), net.methods(bob)), (None, vec![]));
        assert!(net.ask(alice, forwarded("dave@T")).verdict().starts_with("403 173"));
        let outcome = [("response-type", "forward-private-call-response"), ("forwarding-call-outcome", "success")];
        let report = forwarding("bob@T", &[&outcome[..], &EMERGENCY].concat());
        assert!(net.ask(dave, report.clone()).verdict().starts_with("403 173"));
        net.connect(alice, report);
        let report = net.take_one(bob);
        assert!(report.part(INFO).unwrap().contains(">success<") && report.urgency().is_empty());
    });
}

#[test]
fn a_call_is_forwarded_on_no_answer_and_when_not_registered_but_only_once() {
    let forward = |to| format!("forward = {{ when = 'no-answer', to = 'sip:{to}', timeout = '8s' }}");
    flow(["", &forward("carol@N"), &forward("erin@M")], |net| {
        let [alice, bob] = net.clients(["alice@O", "bob@T"]);
        net.station(bob).rings = true;
        let sent = net.send(alice, private("bob@T", &[]));
        net.wait(7.5);
        assert_eq!((net.responses(&sent).last().unwrap().code(), net.methods(bob)), (180, vec!["INVITE".into()]));
        net.wait(1.0);
        assert_eq!(
            (net.outcome(&sent).verdict(), net.methods(bob)),
            ("480 175 call is forwarded".into(), vec!["CANCEL".into()])
        );
        assert_eq!(net.take_one(alice).info().forwarding_reason, Some("no-answer".into()));
        let history = "<entry><uri-entry>sip:bob@a.example</uri-entry></entry>";
        let again = private("carol@N", &[("call-forwarding-ind", "true"), ("forwarding-other-list", history)]);
        assert!(net.ask(alice, again).verdict().starts_with("403 174"));
        assert!(net.ask(alice, private("carol@N", &[])).verdict().starts_with("480 175"));
        assert!(is(&net.take_one(alice).info().forwarding_target, "erin@M"));
        let sent = net.send(alice, private("bob@T", &[]));
        net.pick_up(bob, 200);
        net.wait(20.0);
        assert_eq!((net.outcome(&sent).code(), net.take(alice).len()), (200, 0));
        let sent = net.send(alice, private("bob@T", &[]));
        net.settle();
        net.connect(bob, register(0));
        assert!(net.outcome(&sent).verdict().starts_with("480 175"));
    });
}

#[test]
fn a_loop_of_forwardings_ends_whether_or_not_the_client_keeps_its_list() {
    let forward = |to| format!("forward = {{ when = 'immediate', to = 'sip:{to}' }}");
    flow(["", &forward("carol@N"), &forward("bob@T")], |net| {
        let [alice] = net.clients(["alice@O"]);
        for (entry, last) in [("<entry><uri-entry>sip:x@a.example</uri-entry></entry>", "403 174"), ("", "480 175")] {
            let (mut verdict, mut hops) = (net.ask(alice, private("bob@T", &[])).verdict(), 0);
            while let Some(request) = net.take(alice).pop().filter(|_| hops < 10) {
                hops += 1;
                let parameters = [("call-forwarding-ind", "true"), ("forwarding-immediate-list", &entry.repeat(hops))];
                verdict =
                    net.ask(alice, private(request.info().forwarding_target.unwrap().as_str(), &parameters)).verdict();
            }
            assert!(hops == 3 && verdict.starts_with(last), "{hops} {verdict}");
        }
    });
}

#[test]
fn a_call_is_forwarded_by_hand_to_a_user_or_an_alias() {
    flow([""; 3], |net| {
        let [alice, bob, carol, erin] = net.clients(["alice@O", "bob@T", "carol@N", "erin@M"]);
        let request = |element, target, is_alias| {
            let parameters = [("request-type", "forward-private-call-request"), ("forwarding-reason", "manual-input")];
            forwarding(
                "alice@O",
                &[&parameters[..], &[(element, target), ("call-to-functional-alias-ind", is_alias)]].concat(),
            )
        };
        let (newer, older) = ("forwarding-target-orig-id", "mcptt-called-party-id");
        let (to_erin, driver) = (uri("erin@M"), uri("driver@M"));
        assert!(net.ask(alice, request(newer, &to_erin, "false")).verdict().starts_with("403 173"));
        assert!(net.ask(carol, request(newer, &to_erin, "false")).verdict().starts_with("403 173"));
        assert!(net.ask(bob, request(newer, &to_erin, "false").without(LIST)).verdict().starts_with("403 145"));
        assert!(net.ask(bob, request(newer, &driver, "true")).verdict().starts_with("403 145"));
        net.connect(erin, activate(&["driver@M"], false));
        for (element, target, is_alias) in
            [(newer, &to_erin, "false"), (older, &to_erin, "false"), (newer, &driver, "true")]
        {
            net.connect(bob, request(element, target, is_alias));
            let info = net.take_one(alice).info();
            assert!(
                is(&info.forwarding_target, "erin@M")
                    && is(&info.forwarded_by, "bob@T")
                    && is(&info.forwarding_original, target)
            );
            assert_eq!((info.is_to_alias, info.is_target_alias), (Some(false), Some(is_alias == "true")));
            net.connect(alice, forwarded("erin@M"));
        }
    });
}

#[test]
fn an_alias_is_activated_refused_taken_over_and_given_up() {
    flow([""; 3], |net| {
        let [alice, bob, carol, dave] = net.clients(["alice@O", "bob@T", "carol@N", "dave@T"]);
        [(bob, "bob@T"), (carol, "carol@N"), (dave, "dave@T")]
            .iter()
            .for_each(|(peer, name)| drop(net.connect(*peer, watch_aliases(name))));
        net.forget_requests();
        net.connect(carol, activate(&["driver@M"], false));
        assert_eq!(statuses(net, carol).last().unwrap(), "driver=Activated");
        for (peer, request) in [
            (bob, activate(&["driver@M"], false)),
            (bob, activate(&["nothing@M"], false)),
            (dave, activate(&["guard@C"], false)),
        ] {
            net.connect(peer, request);
            assert_eq!(statuses(net, peer).last().unwrap(), "");
        }
        net.connect(bob, activate(&["driver@M", "guard@C"], true));
        assert_eq!(
            (statuses(net, bob).pop().unwrap(), statuses(net, carol)),
            ("driver=Activated guard=Activated".into(), vec!["".into()])
        );
        net.connect(carol, activate(&["driver@M"], true));
        assert_eq!((statuses(net, carol).pop().unwrap(), statuses(net, bob)), ("".into(), vec![]));
        assert_eq!(net.ask(carol, watch_aliases("bob@T")).code(), 403);
        net.connect(alice, watch_aliases("bob@T"));
        assert_eq!(statuses(net, alice), ["driver=Activated guard=Activated"]);
        let published = net.connect(bob, activate(&["guard@C"], false));
        assert_eq!(statuses(net, alice).last().unwrap(), "guard=Activated");
        let removal =
            affiliate(&[]).without(PIDF).with("Expires", 0).with("SIP-If-Match", &published.field("SIP-ETag")[0]);
        net.connect(bob, removal);
        assert_eq!(statuses(net, alice).last().unwrap(), "");
        assert_eq!(net.ask(bob, activate(&["guard@C"], false).with("Expires", 60)).code(), 423);
        net.connect(carol, activate(&["driver@M"], false));
        net.connect(carol, register(0));
        net.connect(bob, activate(&["driver@M"], false));
        assert_eq!(statuses(net, bob).last().unwrap(), "driver=Activated");
    });
}

#[test]
fn a_call_to_an_alias_finds_its_holders_and_a_callers_alias_must_be_active() {
    let (from, to) = (
        "private_calls.alias_from = { 'sip:guard@C' = ['sip:guard@C'] }",
        "private_calls.alias_to = { 'sip:driver@M' = ['sip:guard@C'] }",
    );
    flow([to, "forward = { when = 'immediate', to = 'sip:guard@C', alias = true }", from], |net| {
        let ([alice], [carol, erin]) = (net.clients(["alice@O"]), net.manual(["carol@N", "erin@M"]));
        let as_driver = [("call-to-functional-alias-ind", "true"), ("functional-alias-URI", "driver@M")];
        for alias in ["guard@C", "nothing@M"] {
            assert!(net.ask(alice, private(alias, &as_driver)).verdict().starts_with("403 145"));
        }
        [carol, erin].iter().for_each(|&peer| drop(net.connect(peer, activate(&["guard@C"], false))));
        let choice = net.ask(alice, private("guard@C", &as_driver));
        assert!(
            choice.code() == 300 && is(&choice.info().request_uri, "carol@N") && choice.field("Contact").len() == 1
        );
        assert!(
            net.ask(alice, private("bob@T", &[])).code() == 480
                && is(&net.take_one(alice).info().forwarding_target, "carol@N")
        );
        for (alias, is_kept) in [("guard@C", true), ("driver@M", false)] {
            net.send(alice, private("carol@N", &[("called-functional-alias-URI", alias)]));
            assert_eq!(net.pick_up(carol, 486).info().called_alias.is_some(), is_kept);
        }
        let everyone = invite("first-to-answer", &as_driver).part(LIST, list(&["guard@C"]));
        net.send(alice, everyone.clone());
        let info = net.pick_up(erin, 200).info();
        assert!(
            is(&info.called_alias, "guard@C")
                && info.functional_alias.is_none()
                && net.methods(carol) == ["INVITE", "CANCEL"]
        );
        net.connect(alice, activate(&["driver@M"], false));
        assert!(net.ask(alice, private("other@M", &as_driver)).verdict().starts_with("403 171"));
        let sent = net.send(alice, everyone);
        assert!(is(&net.pick_up(erin, 486).info().functional_alias, "driver@M"));
        assert!(net.outcome(&sent).verdict().starts_with("480 172") && net.take(carol).is_empty());
    });
}

#[test]
fn a_partner_brings_only_the_private_calls_that_it_may_and_never_names_our_groups() {
    let settings = "partner = [{ domain = 'AWAY', address = 'sip:OTHER;transport=udp', allow = ['private-call'] }]";
    let mut net = in_layout("aaaaa", settings, &(directory([""; 3]) + "[[group]]\nid = 'sip:ops@C'\n"), 0);
    let (partner, _) = (net.partner("controlling"), net.client("bob"));
    let to_bob = [("mcptt-request-uri", "bob"), ("mcptt-calling-user-id", "x@b")];
    let call = |kind, more: &[_]| {
        invite(kind, &[more, &to_bob].concat()).to("terminating").with("Contact", "<sip:$ADDRESS>;isfocus")
    };
    let ours = [("mcptt-calling-group-id", "ops"), ("associated-group-id", "rail@b")];
    for (request, verdict) in [
        (call("private", &EMERGENCY), "403 the caller may not"),
        (call("private", &[]).with("Priv-Answer-Mode", "Auto"), "403 143"),
        (call("private", &[("mcptt-calling-user-id", "x@c")]), "403 a partner speaks"),
        (call("private", &ours), "403 a partner speaks"),
        (call("prearranged", &ours), "403 a partner speaks"),
        (call("private", &[]), "200"),
    ] {
        let outcome = net.ask(partner, request).verdict();
        assert!(outcome.starts_with(verdict), "{outcome}");
    }
    net.finish();
}

#[test]
fn a_deactivation_is_repeated_to_an_owner_that_was_out_of_reach() {
    let mut net = in_layout("bacde", "", &directory([""; 3]), 0);
    let [bob, carol] = net.clients(["bob@T", "carol@N"]);
    net.connect(carol, activate(&["driver@M"], false));
    net.cut_off = vec![address_of("M")];
    net.connect(carol, activate(&[], false));
    net.wait(50.0);
    net.cut_off.clear();
    net.wait(10.0);
    net.connect(bob, watch_aliases("bob@T"));
    net.connect(bob, activate(&["driver@M"], false));
    assert_eq!(statuses(&mut net, bob).last().unwrap(), "driver=Activated");
    net.finish();
}
