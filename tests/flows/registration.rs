//! Registration, service authorisation and service settings (7.3).

use rsip::headers::auth::{Algorithm, AuthQop};
use rsip::services::DigestGenerator;

use crate::harness::*;

/// Asks, and answers the challenge with rsip's arithmetic.
pub fn ask_with_password(net: &mut Net, peer: Peer, request: Sip, password: &str) -> Message {
    let challenge = net.ask(peer, request.clone());
    assert_eq!(challenge.code(), 401);
    let nonce = challenge.field("WWW-Authenticate")[0].split('"').nth(3).unwrap().to_owned();
    let (target, qop) = (rsip::Uri::try_from("sip:a.example").unwrap(), AuthQop::Auth { cnonce: "c".into(), nc: 1 });
    let (method, algorithm) = (challenge.method().unwrap(), Algorithm::Md5);
    let digest = DigestGenerator {
        username: "alice",
        password,
        nonce: &nonce,
        uri: &target,
        realm: "a.example",
        method: &method,
        qop: Some(&qop),
        algorithm,
    };
    let credentials = format!(
        r#"Digest username="alice", realm="a.example", nonce="{nonce}", uri="sip:a.example", response="{}", qop=auth, nc=00000001, cnonce="c""#,
        digest.compute()
    );
    net.ask(peer, request.with("Authorization", credentials).with("CSeq", format!("2 {method}")))
}

/// Whether a regroup reaches each of `devices`.
fn reached<const N: usize>(net: &mut Net, user: &str, devices: [Peer; N]) -> [bool; N] {
    let dispatcher = net.peer("dispatcher");
    net.ask(dispatcher, regroup_users("probe", &[user]));
    net.ask(dispatcher, remove("probe"));
    devices.map(|device| !net.notices(device).is_empty())
}

#[test]
fn a_direct_client_proves_itself_by_digest_and_is_reached_at_its_contact() {
    let mut net = Net::new();
    let (alice, dispatcher) = (net.peer_at("alice", "127.0.2.1:7000"), net.client("dispatcher"));
    let request = register(60).with("Contact", "<sip:handset@$ADDRESS>;expires=120");
    assert_eq!(
        ask_with_password(&mut net, alice, request.clone(), "wrong").verdict(),
        "403 101 service authorisation failed"
    );
    assert_eq!(
        ask_with_password(&mut net, alice, request, "secret").field("Contact"),
        ["<sip:handset@127.0.2.1:7000>;expires=120"]
    );
    net.ask(dispatcher, regroup_groups("storm", &["fire"]));
    assert_eq!(net.take_one(alice).request_uri(), "sip:handset@127.0.2.1:7000");
    let borrowed_name = remove("storm").with("P-Asserted-Identity", "<sip:dispatcher@a.example>");
    assert!(ask_with_password(&mut net, alice, borrowed_name, "secret").verdict().starts_with("403 161"));
    net.ask(dispatcher, remove("storm"));
    net.finish();
}

#[test]
fn a_user_with_no_password_and_an_unknown_user_are_refused_alike() {
    let mut net = Net::new();
    for (name, address) in [("bob", "127.0.2.1:7000"), ("nobody", "127.0.2.1:7001")] {
        let peer = net.peer_at(name, address);
        assert_eq!(
            ask_with_password(&mut net, peer, register(60), "").verdict(),
            "403 101 service authorisation failed"
        );
    }
    let unknown = net.peer("nobody");
    assert_eq!(net.ask(unknown, register(60)).code(), 403);
    assert_eq!(net.ask(unknown, affiliate(&[])).verdict(), "404 141 user unknown to the participating function");
    net.finish();
}

#[test]
fn a_client_behind_a_nat_or_a_proxy_is_reached_the_way_it_came() {
    let mut net = Net::new();
    let alice = net.peer_at("alice", "127.0.2.1:7000");
    let translated =
        register(60).with("Via", "SIP/2.0/UDP 127.0.9.9;rport;branch=z9hG4bKnat").with("Contact", "<sip:a@127.0.9.9>");
    let response = ask_with_password(&mut net, alice, translated, "secret");
    assert_eq!(response.field("Via"), ["SIP/2.0/UDP 127.0.9.9;rport=7000;branch=z9hG4bKnat;received=127.0.2.1"]);
    let proxy = net.peer_at("alice", "127.0.2.2:7000");
    let with_path =
        register(60).with("Contact", "<sip:a@127.0.9.8>").with("Path", "<sip:$ADDRESS;lr>").with("Supported", "path");
    assert_eq!(ask_with_password(&mut net, proxy, with_path, "secret").field("Path"), ["<sip:127.0.2.2:7000;lr>"]);
    assert_eq!(reached(&mut net, "alice", [alice, proxy]), [true; 2]);
    net.finish();
}

#[test]
fn a_core_is_the_next_hop_and_the_public_identity_the_target() {
    let mut net = Net::new();
    let (erin, dispatcher) = (net.client("tel:+1-555-0100"), net.peer("dispatcher"));
    net.ask(dispatcher, regroup_users("team", &["erin"]));
    let notice = net.take_one(erin);
    assert_eq!(
        (notice.request_uri(), notice.field("Route")),
        ("tel:+15550100", vec!["<sip:127.0.1.1:6000;transport=udp;lr>".into()])
    );
    net.ask(dispatcher, remove("team"));
    net.finish();
}

#[test]
fn a_binding_ends_by_expiry_or_log_off_and_takes_its_affiliations_along() {
    let mut net = Net::new();
    let [first, second, third] = [100, 200, 300].map(|seconds| {
        let peer = net.peer("alice");
        let response = net.ask(peer, register(seconds));
        assert_eq!(response.part(INFO).is_some_and(|info| info.contains("multiple-devices-ind")), seconds > 100);
        peer
    });
    assert_eq!(reached(&mut net, "alice", [first, second, third]), [true; 3]);
    net.wait(100.0);
    net.ask(third, register(0));
    assert_eq!(reached(&mut net, "alice", [first, second, third]), [false, true, false]);
    assert_eq!((net.metric("mcptt_devices"), net.metric("mcptt_affiliations")), (1.0, 1.0));
    net.ask(first, register(0).with("Contact", "*"));
    assert_eq!((net.metric("mcptt_devices"), net.metric("mcptt_affiliations")), (0.0, 0.0));
    net.finish();
}

#[test]
fn an_overtaken_register_is_refused() {
    let mut net = Net::new();
    let alice = net.peer("alice");
    let numbered =
        |seconds, sequence: u32| register(seconds).with("Call-ID", "one").with("CSeq", format!("{sequence} REGISTER"));
    assert_eq!([numbered(60, 2), numbered(0, 1)].map(|request| net.ask(alice, request).code()), [200, 500]);
    assert_eq!(reached(&mut net, "alice", [alice]), [true]);
    net.finish();
}

#[test]
fn devices_are_limited() {
    let mut net = Net::new();
    let [first, _] = net.clients(["dave", "dave"]);
    let (third, limit) = (net.peer("dave"), "486 164 maximum number of service authorizations reached");
    assert_eq!(net.ask(third, register(60)).verdict(), limit);
    let authorise =
        |client| publish_settings(client, "manual").info(&[("mcptt-access-token", "t"), ("mcptt-client-id", client)]);
    assert_eq!(["a", "b", "c"].map(|client| net.ask(first, authorise(client)).verdict()), ["200", "200", limit]);
    net.finish();
}

#[test]
fn contacts_that_all_fit_one_device_do_not_get_past_the_limit() {
    let mut net = Net::new();
    let dave = net.peer("dave");
    assert_eq!(net.ask(dave, publish_settings("c", "manual").info(&[("mcptt-access-token", "t")])).code(), 200);
    let with_contacts = |count: usize| {
        (0..count).fold(register(60), |request, at| request.and("Contact", format!("<sip:{at}@$ADDRESS>")))
    };
    assert_eq!([3, 2].map(|count| net.ask(dave, with_contacts(count)).code()), [486, 200]);
    assert_eq!(net.metric("mcptt_devices"), 2.0);
    net.finish();
}

#[test]
fn a_handset_may_end_its_old_contact_beside_its_new_one() {
    let mut net = Net::new();
    let alice = net.peer("alice");
    let contact = |name: &str| format!("<sip:{name}@$ADDRESS>;+sip.instance=\"<urn:x:1>\"");
    assert_eq!(net.ask(alice, register(60).with("Contact", contact("old"))).code(), 200);
    let moved = register(60).with("Contact", contact("new")).and("Contact", contact("old") + ";expires=0");
    assert_eq!(net.ask(alice, moved).field("Contact"), ["<sip:new@127.0.1.1:6000>;expires=60"]);
    assert_eq!(reached(&mut net, "alice", [alice]), [true]);
    net.finish();
}

#[test]
fn settings_are_published_refreshed_watched_and_removed() {
    let mut net = Net::new();
    let alice = net.client("alice");
    assert_eq!(net.ask(alice, subscribe("alice").with("Event", "poc-settings")).code(), 200);
    assert!(net.take_one(alice).part(SETTINGS).unwrap().contains("<answer-mode>automatic<"));
    let tag = net.ask(alice, publish_settings("handset", "manual").with("Expires", 50)).field("SIP-ETag").remove(0);
    assert!(
        net.take_one(alice)
            .part(SETTINGS)
            .unwrap()
            .contains(r#"<entity id="handset"><am-settings><answer-mode>manual<"#)
    );

    let refresh = |tag: &str, seconds: u32| {
        Sip::new("PUBLISH").with("Event", "poc-settings").with("SIP-If-Match", tag).with("Expires", seconds)
    };
    assert_eq!([(); 2].map(|()| net.ask(alice, refresh(&tag, 100)).code()), [200, 412]);
    net.wait(90.0);
    assert!(net.take(alice).is_empty());
    net.wait(20.0);
    assert!(net.take_one(alice).part(SETTINGS).unwrap().contains("<answer-mode>automatic<"));

    let tag = net.ask(alice, publish_settings("handset", "manual")).field("SIP-ETag").remove(0);
    assert_eq!(net.ask(alice, refresh(&tag, 0)).code(), 200);
    assert_eq!(
        (net.metric("mcptt_devices"), net.metric("mcptt_affiliations"), net.metric("mcptt_sip_dialogs")),
        (0.0, 0.0, 0.0)
    );
    net.finish();
}

#[test]
fn a_publish_authorises_only_with_a_token() {
    let mut net = Net::new();
    let alice = net.peer("alice");
    let with = |parameters: &[(&str, &str)]| publish_settings("handset", "manual").info(parameters);
    let encrypted = r#"<mcpttinfo><mcptt-Params><mcptt-access-token type="Encrypted"><EncryptedData/></mcptt-access-token></mcptt-Params></mcpttinfo>"#;
    for (request, verdict) in [
        (with(&[("mcptt-request-uri", "alice")]), "404 141"),
        (with(&[]).part(INFO, encrypted), "403 140"),
        (subscribe("bob").with("Event", "poc-settings"), "403 not"),
        (with(&[("mcptt-access-token", "t")]), "200"),
        (with(&[("mcptt-request-uri", "alice")]), "200"),
        (with(&[("mcptt-request-uri", "bob")]), "404 141"),
    ] {
        assert!(net.ask(alice, request).verdict().starts_with(verdict), "{verdict}");
    }
    assert_eq!((reached(&mut net, "alice", [alice]), net.metric("mcptt_affiliations")), ([true], 1.0));
    net.finish();
}

#[test]
fn handsets_behind_one_core_get_one_message_and_a_late_one_is_singled_out() {
    let mut net = Net::new();
    let (core, dispatcher) = (net.peer("alice"), net.peer("dispatcher"));
    let about = |instance: u8, seconds: u32| {
        let original = "REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\nFrom: <$USER>;tag=1\r\nTo: <$USER>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n";
        register(3600).part(
            "message/sip",
            format!("{original}Contact: <sip:h>;+sip.instance=\"<urn:x:{instance}>\";expires={seconds}\r\n\r\n"),
        )
    };
    net.ask(core, about(1, 3600));
    net.ask(core, about(2, 3600));
    net.ask(dispatcher, regroup_groups("storm", &["fire"]));
    assert!(net.take_one(core).field("Accept-Contact").is_empty());
    net.ask(core, about(3, 3600));
    assert_eq!(net.take_one(core).field("Accept-Contact"), [r#"*;+sip.instance="<urn:x:3>";require;explicit"#]);
    net.ask(core, about(1, 0));
    assert_eq!(net.metric("mcptt_devices"), 2.0);
    net.ask(core, register(0));
    assert_eq!(net.metric("mcptt_devices"), 0.0);
    net.ask(dispatcher, remove("storm"));
    net.finish();
}

#[test]
fn a_handset_that_has_restarted_is_told_of_its_regroups_again() {
    let mut net = Net::new();
    let (alice, dispatcher) = (net.peer_at("alice", "127.0.2.1:7000"), net.client("dispatcher"));
    net.ask(dispatcher, regroup_users("team", &["alice"]));
    for (boot, notices) in [("first", 1), ("first", 0), ("second", 1)] {
        ask_with_password(&mut net, alice, register(60).with("Call-ID", boot), "secret");
        assert_eq!(net.notices(alice).len(), notices);
    }
    net.ask(dispatcher, remove("team"));
    net.finish();
}
