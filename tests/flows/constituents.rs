//! What goes on the wire between a controlling and a non-controlling function, with a scripted partner as the other.

use crate::harness::*;

const FLOOR_REQUEST: &str = "application/vnd.3gpp.mcptt-floor-request+xml";

/// We have fire and the partner has rescue and rail. `controller` has storm, which is made of all three.
fn network(controller: &str, rules: &str) -> (Net, Peer) {
    let storm = format!(
        "[[group]]\nid = 'sip:storm@{controller}.example'\nconstituents = ['sip:ops@a.example', 'sip:rescue@b.example', 'sip:rail@b.example']\n{rules}"
    );
    let mut net = Net::with(1, "", &format!("{}\n{storm}", call_directory("required = ['sip:carol@a.example']")), 0);
    let partner = net.partner(if controller == "a" { "non-controlling" } else { "controlling" });
    net.station(partner).answer = None;
    (net, partner)
}

fn from_focus(to: &str, parameters: &[(&str, &str)]) -> Sip {
    invite("prearranged", parameters).to(to).with("Contact", "<sip:focus@$ADDRESS;transport=udp>;isfocus")
}

fn warned(status: u16, code: u16) -> Sip {
    Sip::status(status).with("Warning", format!("399 b.example \"{code} text\""))
}

/// The requests that the partner has for rescue and rail, in that order.
fn for_constituents(net: &mut Net, partner: Peer) -> [Message; 2] {
    net.settle();
    let mut requests = net.take(partner);
    requests.sort_by_key(|request| !is(&request.info().request_uri, "rescue@b"));
    requests.try_into().unwrap()
}

#[test]
fn a_non_controlling_function_is_invited_and_its_floor_request_awaited() {
    let (mut net, partner) = network("a", "");
    let [alice, _] = net.clients(["alice", "bob"]);
    let sent = net.send(alice, call_on("storm", &[]));
    let [rescue, rail] = for_constituents(&mut net, partner);
    assert_eq!(rescue.request_uri(), "sip:non-controlling@b.example");
    assert_eq!(
        (rescue.field("Recv-Info"), rescue.field("P-Asserted-Identity")),
        (vec!["g.3gpp.mcptt-floor-request".into()], vec!["<sip:controlling@a.example>".into()])
    );
    assert!(
        is(&rescue.info().calling_group, "storm")
            && is(&rescue.info().calling_user, "alice")
            && rescue.info().associated_group.is_none()
    );
    assert!(rescue.field("Contact")[0].ends_with(";isfocus") && rescue.part(SDP).is_some());
    net.reply(partner, &rail, Sip::status(480));
    net.reply(partner, &rescue, Sip::status(183).info(&[("required", "true")]));
    net.wait(2.0);
    assert!(net.responses(&sent).iter().all(|response| response.code() < 200));
    net.reply(partner, &rescue, Sip::status(200).part(SDP, description("")).info(&[("floor-state", "floor-taken")]));
    assert_eq!(net.outcome(&sent).verdict(), "200 148 group is regrouped");
    let tallies = |net: &Net| net.events("AllAnswered");
    let talker = "<floor-type>general</floor-type><ssrc>1</ssrc><floor-priority>2</floor-priority><user-id>sip:carol@b.example</user-id>";
    for (sequence, group, talker, status, expected) in
        [(1, "rail@b", talker, 200, 0), (2, "rescue@b", "", 400, 0), (3, "rescue@b", talker, 200, 1)]
    {
        let info = inside(&rescue, "INFO", sequence)
            .with("Info-Package", "g.3gpp.mcptt-floor-request")
            .info(&[("mcptt-calling-group-id", group)]);
        let response =
            net.ask(partner, info.part(FLOOR_REQUEST, format!("<mcptt-floor-request>{talker}</mcptt-floor-request>")));
        assert_eq!((response.code(), tallies(&net)), (status, expected));
    }
    net.connect(alice, watch_call(net.responses(&sent).last().cloned().as_ref().unwrap()));
    let subscribe = net.take_one(partner);
    assert_eq!(
        (subscribe.request_uri(), subscribe.field("Event")),
        ("sip:non-controlling@b.example", vec!["conference".into()])
    );
    assert!(is(&subscribe.info().request_uri, "rescue@b") && is(&subscribe.info().calling_group, "storm"));
    net.reply(partner, &subscribe, Sip::status(403));
    net.finish();
}

#[test]
fn the_users_of_a_128_are_invited_up_to_the_limit() {
    let (mut net, partner) = network("a", "max_participants = 2");
    let [alice] = net.clients(["alice"]);
    net.send(alice, call_on("storm", &[]));
    let [rescue, rail] = for_constituents(&mut net, partner);
    let refusal = warned(403, 128).part(LIST, list(&["x@b", "y@b", "z@b"]));
    net.reply(partner, &rail, refusal.clone());
    net.reply(partner, &rescue, refusal.with("P-Refused-URI-List", "<sip:rescue@b.example>"));
    net.settle();
    let invites = net.take(partner);
    assert!(invites.len() == 2 && invites.iter().all(|invite| invite.request_uri() == "sip:terminating@b.example"));
    net.reply(partner, &invites[0], Sip::status(486));
    net.reply(partner, &invites[1], Sip::status(200));
    assert!(is(&net.pick_up(partner, 200).info().request_uri, "z@b"));
    assert_eq!(net.metric("mcptt_call_participants"), 3.0);
    net.finish();
}

#[test]
fn the_answers_to_options_are_cached_and_chosen_as_written() {
    let authorised = warned(200, 147).with("P-Asserted-Identity", "<sip:ncf@b.example>");
    let authorised = authorised.info(&[("session-type", "chat"), ("mcptt-request-uri", "rail@b")]);
    for (answers, verdict) in [
        ([warned(404, 113), authorised.clone()], "302"),
        ([authorised, warned(404, 113)], "302"),
        ([warned(404, 113), warned(403, 109)], "404 113 text"),
        ([warned(403, 106), warned(404, 113)], "404 113 text"),
        ([warned(404, 113), Sip::status(500)], "404 113 text"),
        ([Sip::status(500), warned(403, 106)], "403 106 text"),
        ([warned(403, 109), Sip::status(200)], "403"),
    ] {
        let (mut net, partner) = network("a", "");
        let call = call_on("storm", &[("mcptt-calling-user-id", "outsider@b")]).to("controlling");
        let sent = net.send(partner, call.with("P-Asserted-Identity", "<sip:participating@b.example>"));
        for (options, answer) in for_constituents(&mut net, partner).iter().zip(answers) {
            assert!(
                options.start_line().starts_with("OPTIONS sip:non-controlling@b.example ")
                    && is(&options.info().calling_user, "outsider@b")
            );
            assert!(
                options.field("Contact")[0].contains(";+g.3gpp.mcptt;")
                    && options.field("P-Asserted-Identity") == ["<sip:controlling@a.example>"]
            );
            net.reply(partner, options, answer);
            net.settle();
        }
        let response = net.outcome(&sent);
        assert_eq!(response.verdict(), verdict);
        if verdict == "302" {
            assert_eq!(
                (response.field("Contact"), response.info().session_type),
                (vec!["<sip:ncf@b.example>".into()], Some("chat".into()))
            );
            assert!(is(&response.info().request_uri, "rail@b"));
        }
        net.finish();
    }
}

#[test]
fn only_the_associated_group_is_asked_and_a_cancel_ends_the_inquiry() {
    let (mut net, partner) = network("a", "");
    let call =
        |group| call_on("storm", &[("mcptt-calling-user-id", "x@b"), ("associated-group-id", group)]).to("controlling");
    assert!(net.ask(partner, call("other@b")).verdict().starts_with("403 120"));
    let sent = net.send(partner, call("rail@b"));
    net.settle();
    assert!(is(&net.take_one(partner).info().request_uri, "rail@b"));
    net.cancel(&sent);
    assert_eq!(net.outcome(&sent).code(), 487);
    net.finish();
}

#[test]
fn options_is_answered_for_a_constituent() {
    let (mut net, partner) = network("b", "");
    net.clients(["alice"]);
    let options = |group, user| {
        Sip::new("OPTIONS").to("non-controlling").info(&[("mcptt-request-uri", group), ("mcptt-calling-user-id", user)])
    };
    let response = net.ask(partner, options("ops", "alice"));
    assert!(response.verdict().starts_with("200 147") && is(&response.info().request_uri, "ops"));
    assert_eq!(
        (response.field("P-Asserted-Identity"), response.info().session_type),
        (vec!["<sip:non-controlling@a.example>".into()], Some("prearranged".into()))
    );
    for (group, user, verdict) in [
        ("nothing", "alice", "404 113"),
        ("ops", "outsider", "403 109"),
        ("ops", "dave", "403 109"),
        ("other", "alice", "403 106"),
    ] {
        assert!(net.ask(partner, options(group, user)).verdict().starts_with(verdict), "{group} {user}");
    }
    let stranger = net.peer_at("stranger", "127.0.9.9:5060");
    assert_eq!(net.ask(stranger, options("ops", "alice")).code(), 403);
    net.finish();
}

#[test]
fn a_constituent_calls_its_controlling_function_and_goes_on_alone_if_refused() {
    let (mut net, partner) = network("b", "");
    let [alice, carol] = net.clients(["alice", "carol"]);
    let sent = net.send(alice, call_on("storm@b", &[]));
    let invite = net.pick_up(partner, 403);
    let info = invite.info();
    assert_eq!(
        (invite.request_uri(), invite.field("P-Asserted-Identity")),
        ("sip:controlling@b.example", vec!["<sip:non-controlling@a.example>".into()])
    );
    assert!(is(&info.request_uri, "storm@b") && is(&info.calling_group, "ops") && is(&info.calling_user, "alice"));
    assert!(
        info.required == Some(true)
            && info.session_type == Some("prearranged".into())
            && invite.field("Contact")[0].ends_with(";isfocus")
    );
    assert_eq!((net.outcome(&sent).code(), net.methods(carol)), (200, vec!["INVITE".into()]));
    net.finish();
}

#[test]
fn an_invited_constituent_announces_its_required_members_and_says_why_it_refuses() {
    let (mut net, partner) = network("b", "");
    let ([alice], [carol]) = (net.clients(["alice"]), net.manual(["carol"]));
    let invite = |group, temporary| {
        from_focus(
            "non-controlling",
            &[("mcptt-request-uri", group), ("mcptt-calling-group-id", temporary), ("mcptt-calling-user-id", "x@b")],
        )
    };
    for (request, verdict) in [
        (invite("ops", "storm@b").without("Accept-Contact"), "403 Accept"),
        (invite("ops", "storm@b").without(SDP), "488"),
        (invite("nothing", "storm@b"), "404 113"),
        (invite("ops", "flood@b"), "403 148"),
        (invite("other", "flood@c"), "403 128"),
    ] {
        let refusal = net.ask(partner, request).verdict();
        assert!(refusal.starts_with(verdict), "{refusal}");
    }
    let sent = net.send(partner, invite("ops", "storm@b"));
    net.wait(1.0);
    let progress = net.responses(&sent).last().unwrap();
    assert_eq!((progress.code(), progress.info().required), (183, Some(true)));
    net.pick_up(carol, 200);
    let response = net.outcome(&sent);
    assert!(is(&response.info().called_party, "ops") && response.info().floor_state == Some("floor-idle".into()));
    assert!(
        !response.field("Contact")[0].contains("isfocus")
            && response.field("Session-Expires")[0].ends_with("refresher=uac")
    );
    assert_eq!(response.field("P-Asserted-Identity"), ["<sip:non-controlling@a.example>"]);
    net.connect(partner, bye(&response));
    let dialog = net.take_one(alice);
    net.connect(alice, reinvite(&dialog, 10, &EMERGENCY));
    assert!(net.ask(partner, invite("ops", "storm@b")).verdict().starts_with("403 166"));
    net.finish();
}

#[test]
fn a_constituent_may_name_itself_in_either_way_but_only_itself() {
    let (mut net, partner) = network("a", "");
    let [alice] = net.clients(["alice"]);
    let invite =
        |group, names: &[(&str, &str)]| from_focus("controlling", &[names, &[("mcptt-request-uri", group)]].concat());
    let newer = |group| [("mcptt-calling-user-id", "x@b"), ("mcptt-calling-group-id", group)];
    for (request, verdict) in [
        (invite("storm", &newer("ops")), "403 120"),
        (invite("storm", &newer("other@b")), "403 120"),
        (invite("flood", &newer("rail@b")), "404 163"),
    ] {
        assert!(net.ask(partner, request).verdict().starts_with(verdict));
    }
    net.connect(partner, invite("storm", &[("mcptt-calling-user-id", "rescue@b")]).without("Accept-Contact"));
    assert!(is(&net.pick_up(partner, 480).info().request_uri, "rail@b") && net.methods(alice) == ["INVITE"]);
    net.finish();
}
