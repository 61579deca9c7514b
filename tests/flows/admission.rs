//! Every refusal of an INVITE for a group (6.3.5, 10.1.1.3.1.1, 10.1.1.4.2, 10.1.2.3.1.1, 10.1.2.4.1.1).

use crate::harness::*;

fn to_group(kind: &str, group: &str) -> Sip {
    invite(kind, &[("mcptt-request-uri", group)])
}

#[test]
fn each_check_has_its_status_and_warning() {
    let chat = r#"kind = "chat""#;
    let priority = |value| call(&[]).with("Resource-Priority", value);
    for (rules, user, request, verdict) in [
        ("", "alice", call(&[]).part(SDP, description("").replace("AMR-WB", "EVS")), "488"),
        ("", "alice", call(&[]).without(SDP), "488"),
        (chat, "alice", join_chat(&[]).part(SDP, description("").replace("audio $VOICE", "audio 0")), "488"),
        ("", "alice", call(&[]).with("Accept-Contact", MCPTT_TAG), "403 Accept-Contact"),
        (chat, "alice", join_chat(&[]).with("Accept-Contact", ICSI_TAG), "403 Accept-Contact"),
        (
            "",
            "alice",
            call(&[]).with("Accept-Contact", format!("{MCPTT_TAG},{}", ICSI_TAG.replace("mcptt\"", "mcdata\""))),
            "403 Accept-Contact",
        ),
        ("", "erin", call(&[]), "403 109 user not authorised to make prearranged group calls"),
        (chat, "erin", join_chat(&[]), "403 108 user not authorised to make chat group calls"),
        ("", "alice", to_group("prearranged", "lost"), "404 113 group document does not exist"),
        ("", "alice", to_group("prearranged", "ops@c"), "404 142 unable to determine the controlling function"),
        ("disabled = true", "alice", call(&[]), "403 115 group is disabled"),
        ("", "outsider", call(&[]), "403 116 user is not part of the MCPTT group"),
        (chat, "outsider", join_chat(&[]), "403 116"),
        ("", "alice", join_chat(&[]), "404 117 the group identity indicated in the request is a prearranged group"),
        (chat, "alice", call(&[]), "404 118 the group identity indicated in the request is a chat group"),
        ("", "alice", to_group("prearranged", "incident"), "403 167 call is not allowed on the preconfigured group"),
        ("", "dave", call(&[]), "403 120 user is not affiliated to this group"),
        (
            r#"initiators = ["sip:bob@HOME"]"#,
            "alice",
            call(&[]),
            "403 119 user is not authorised to initiate the group call",
        ),
        ("kind = \"chat\"\njoiners = []", "alice", join_chat(&[]), "403 106 user not authorised to join chat group"),
        ("minimum_affiliated = 3", "alice", call(&[]), "480 112"),
        (r#"affiliation_required = ["sip:carol@HOME"]"#, "alice", call(&[]), "480 112"),
        ("", "alice", priority("mcpttp.15"), "403 Resource-Priority"),
        ("", "alice", priority("wps.1, MCPTTP.14"), "403 Resource-Priority"),
        (chat, "alice", join_chat(&[]).with("Resource-Priority", "mcpttp.15"), "403 Resource-Priority"),
        (chat, "alice", join_chat(&EMERGENCY).with("Resource-Priority", "mcpttp.14"), "403 Resource-Priority"),
        ("", "alice", call(&[("emergency-ind", "true")]), "403 150 invalid combinations of data received in MIME body"),
        ("", "alice", call(&[EMERGENCY[0], EMERGENCY[1], PERIL[0]]), "403 150"),
        (chat, "alice", join_chat(&[PERIL[0], ("alert-ind", "true")]), "403 150"),
        ("", "alice", invite("ambient-listening", &[]), "501"),
        ("", "alice", invite("prearranged", &[]), "400 <mcptt-request-uri> is missing"),
        ("", "alice", call(&[]).part(SDP, "v=0\r\nm=audio x"), "400 malformed media line"),
        ("", "alice", call(&[]).with("Session-Expires", 10), "422"),
    ] {
        let mut net = Net::for_calls(rules);
        let [sender, bob] = net.clients([user, "bob"]);
        let affiliations = net.metric("mcptt_affiliations");
        let found = net.ask(sender, request).verdict();
        assert!(found.starts_with(verdict), "{found} is not {verdict}");
        assert_eq!((net.take(bob).len(), net.metric("mcptt_affiliations")), (0, affiliations), "{verdict}");
        net.finish();
    }
}

#[test]
fn a_user_needs_a_binding_and_has_limits_on_calls_and_affiliations() {
    let mut net = Net::for_calls("");
    let (dave, _) = (net.peer("dave"), net.client("bob"));
    assert_eq!(net.ask(dave, call(&[])).verdict(), "404 141 user unknown to the participating function");
    net.ask(dave, register(3600));
    let chat = net.ask(dave, to_group("chat", "other"));
    assert_eq!(net.ask(dave, call(&[])).verdict(), "486 103 maximum simultaneous MCPTT group calls reached");
    net.ask(dave, bye(&chat));
    for request in [call(&EMERGENCY), alert(&[("alert-ind", "true")])] {
        assert_eq!(net.ask(dave, request).verdict(), "486 102 too many simultaneous affiliations");
    }
    assert_eq!(net.metric(r#"mcptt_calls_total{kind="prearranged",result="refused"}"#), 3.0);
    net.finish();
}

#[test]
fn affiliation_is_that_of_the_client_and_a_regrouped_group_takes_no_call() {
    let mut net = Net::for_calls("");
    let [radio, tablet, chief] = net.clients(["dave", "dave", "chief"]);
    net.ask(radio, affiliate_as("dave", "radio", &["ops"]));
    assert!(net.ask(tablet, call(&[("mcptt-client-id", "tablet")])).verdict().starts_with("403 120"));
    net.ask(chief, regroup_groups("storm", &["ops"]));
    assert_eq!(net.ask(radio, call(&[("mcptt-client-id", "radio")])).verdict(), "403 148 group is regrouped");
    net.ask(chief, remove("storm"));
    net.finish();
}

#[test]
fn a_partner_is_checked_at_the_controlling_function() {
    let mut net = Net::with(
        1,
        r#"partner = [{ domain = "b.example", address = "sip:127.0.0.2", allow = ["imminent-peril-call"] }]"#,
        &call_directory(r#"kind = "chat""#),
        0,
    );
    let partner = net.partner("participating");
    let from = |user, group, more: &[(&str, &str)]| {
        invite("chat", &[more, &[("mcptt-calling-user-id", user), ("mcptt-request-uri", group)]].concat())
            .to("controlling")
    };
    for (request, verdict) in [
        (from("bob@b", "ops", &[]).with("Contact", "<sip:x@127.0.0.2>;isfocus"), "403 128"),
        (from("bob@b", "ops@b", &[]), "404 114 unable to retrieve group document"),
        (from("bob", "ops", &[]), "403 a partner speaks for its own"),
        (from("bob@b", "ops", &EMERGENCY).with("Mcpttd-Rights", "emergency-group-call"), "403"),
        (from("bob@b", "ops", &PERIL).with("Mcpttd-Rights", "none"), "403"),
        (from("bob@b", "ops", &[]).to("sip:call-0123456789abcdef@127.0.0.1"), "404 137"),
    ] {
        let found = net.ask(partner, request).verdict();
        assert!(found.starts_with(verdict), "{found} is not {verdict}");
    }
    let response = net.ask(partner, from("bob@b", "ops", &PERIL).with("Resource-Priority", "mcpttp.14"));
    assert_eq!(response.field("P-Asserted-Identity"), ["<sip:controlling@a.example>"]);
    assert_eq!(response.field("Supported"), ["timer, tdialog, norefersub, explicitsub, nosub"]);
    let leaving =
        affiliate(&[]).to("controlling").info(&[("mcptt-request-uri", "ops"), ("mcptt-calling-user-id", "bob@b")]);
    net.ask(partner, leaving.with("Expires", 0).without(PIDF));
    assert_eq!(net.methods(partner), ["BYE"]);
    net.finish();
}

#[test]
fn feature_tags_and_false_indicators_are_read_as_clients_send_them() {
    let twice = "<mcpttinfo><mcptt-Params><mcptt-request-uri>sip:ops@a.example</mcptt-request-uri><alert-ind>false</alert-ind><imminentperil-ind>true</imminentperil-ind><alert-ind>false</alert-ind></mcptt-Params></mcpttinfo>";
    for request in [
        call(&[]).with("Accept-Contact", format!("{MCPTT_TAG}, {ICSI_TAG}")),
        call(&[]).with("Accept-Contact", r#"*;+g.3gpp.mcptt;require;explicit+g.3gpp.icsi-ref="urn:x,urn:urn-7:3gpp-service.ims.icsi.mcptt";require;explicit"#),
        call(&[("alert-ind", "false")]),
        call(&[]).part(INFO, twice),
    ] {
        let mut net = Net::for_calls("");
        let [alice, bob] = net.clients(["alice", "bob"]);
        assert_eq!(net.ask(alice, request).verdict(), "200");
        assert_eq!(net.take_one(bob).info().alert, None);
        net.finish();
    }
}
