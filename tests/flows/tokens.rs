//! Service authorisation by access token (7.3.2, 7.3.3, TS 33.180 annex B).

use serde_json::{Value, json};

use crate::digest::Login;
use crate::harness::*;
use crate::issuer::{ISSUER, claims, encode, sign, sign_as};

const REFUSED: &str = "403 101 service authorisation failed";
const UNKNOWN: &str = "404 141 user unknown to the participating function";

fn net(more: &str) -> Net {
    let table =
        format!("authorisation = {{ mode = 'token', issuer = '{ISSUER}', jwks = 'tests/issuer/jwks.json'{more} }}");
    Net::with(1, &table, DIRECTORY, 0)
}

fn token(user: &str) -> String {
    sign(&claims(user), 1)
}

/// A third-party REGISTER, with the client's own inside it.
fn register_with(token: &str, client: &str, seconds: u32) -> Sip {
    let info = format!(
        "<mcpttinfo><mcptt-Params><mcptt-access-token><mcpttString>{token}</mcpttString></mcptt-access-token>\
         <mcptt-client-id>{client}</mcptt-client-id></mcptt-Params></mcpttinfo>"
    );
    let original = format!(
        "REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\nFrom: <$USER>;tag=1\r\nTo: <$USER>\r\n\
         Call-ID: {client}\r\nCSeq: 1 REGISTER\r\nContent-Type: {INFO}\r\n\r\n{info}"
    );
    register(seconds).part("message/sip", original)
}

fn publish_with(token: &str, client: &str) -> Sip {
    publish_settings(client, "automatic").info(&[("mcptt-access-token", token), ("mcptt-client-id", client)])
}

fn log_in(net: &mut Net, identity: &str, user: &str) -> Peer {
    let peer = net.peer(identity);
    assert_eq!(net.ask(peer, register_with(&token(user), identity, 3600)).verdict(), "200");
    peer
}

/// The Request-URI of each notice by which a regroup of `user` reaches `device`.
fn reached(net: &mut Net, dispatcher: Peer, user: &str, device: Peer) -> Vec<String> {
    net.forget_requests();
    assert_eq!(net.ask(dispatcher, regroup_users("probe", &[user])).code(), 200);
    let notices = net.take(device);
    net.ask(dispatcher, remove("probe"));
    notices.iter().map(|notice| notice.request_uri().into()).collect()
}

#[test]
fn a_token_in_a_register_opens_the_service_and_nothing_else_does() {
    let mut net = net("");
    let (dispatcher, alice) = (net.peer("dispatcher"), net.peer("alice"));
    assert_eq!([dispatcher, alice].map(|peer| net.ask(peer, register(3600)).verdict()), ["200"; 2]);
    let settings = publish_settings("c", "manual");
    let requests = [regroup_groups("storm", &["fire"]), affiliate(&["fire"]), subscribe("alice"), call(&[]), settings];
    for request in requests.into_iter().chain([publish_with("", "c")]) {
        assert_eq!(net.ask(dispatcher, request).verdict(), UNKNOWN);
    }
    assert_eq!(net.metric("mcptt_devices"), 0.0);

    assert_eq!(net.ask(dispatcher, register_with(&token("dispatcher"), "console", 3600)).verdict(), "200");
    assert!(reached(&mut net, dispatcher, "alice", alice).is_empty());
    assert_eq!(net.ask(alice, register_with(&token("alice"), "handset", 100)).verdict(), "200");
    assert_eq!(reached(&mut net, dispatcher, "alice", alice), ["sip:alice@a.example"]);
    assert_eq!(net.ask(alice, affiliate(&["fire"])).code(), 200);
    net.wait(100.0);
    assert_eq!(net.ask(alice, affiliate(&["fire"])).verdict(), UNKNOWN);
    net.finish();
}

#[test]
fn a_token_in_a_publish_binds_the_client_where_it_registered() {
    let mut net = net("");
    let dispatcher = log_in(&mut net, "dispatcher", "dispatcher");
    let (registrar, relay) = (net.peer("alice"), net.peer("alice"));
    assert_eq!(net.ask(registrar, register(3000)).field("Contact").len(), 1);
    assert_eq!(net.ask(relay, publish_with(&token("alice"), "handset").with("Expires", 60)).verdict(), "200");
    assert_eq!(net.ask(relay, publish_settings("handset", "manual").with("Expires", 60)).verdict(), "200");
    net.wait(100.0);
    assert_eq!(reached(&mut net, dispatcher, "alice", registrar).len(), 1);

    // After a log-off the handset is still registered, and only a token gets it in again.
    assert_eq!(net.ask(relay, publish_settings("handset", "manual").with("Expires", 0)).verdict(), "200");
    assert_eq!(net.ask(registrar, register(3000)).code(), 200);
    assert_eq!(net.ask(relay, publish_settings("handset", "manual")).verdict(), UNKNOWN);
    assert_eq!(net.ask(relay, publish_with(&token("alice"), "handset")).verdict(), "200");
    assert_eq!(reached(&mut net, dispatcher, "alice", registrar).len(), 1);

    let unregistered = net.peer("bob");
    assert_eq!(net.ask(unregistered, publish_with(&token("bob"), "radio")).verdict(), "200");
    assert_eq!(reached(&mut net, dispatcher, "bob", unregistered).len(), 1);
    net.finish();
}

#[test]
fn each_fault_of_a_token_gets_101() {
    let mut net = net(", audience = 'mcptt'");
    let (alice, now) = (net.peer("alice"), net.now.as_secs());
    let with = |name: &str, value: Value| {
        let mut claims = claims("alice");
        claims["aud"] = json!(["kms", "mcptt"]);
        claims[name] = value;
        claims
    };
    let good = with("sub", "alice".into());
    let faulty_claims = [
        with("iss", "https://idms.b.example".into()),
        with("iss", Value::Null),
        with("exp", (now - 31).into()),
        with("exp", Value::Null),
        with("exp", "4000000000".into()),
        with("nbf", (now + 600).into()),
        with("scope", "openid 3gpp:mc:ptt_service_lite 3gpp:mc:video_service".into()),
        with("scope", Value::Null),
        with("aud", "kms".into()),
        with("aud", Value::Null),
        with("mcptt_id", "sip:bob@a.example".into()),
        with("mcptt_id", "sip:alice@b.example".into()),
        with("mcptt_id", "alice".into()),
        with("mcptt_id", Value::Null),
        with("padding", "x".repeat(20_000).into()),
    ];
    let signed = sign(&good, 1);
    let [header, body, signature] = signed.split('.').collect::<Vec<_>>()[..] else { unreachable!() };
    let shared = format!("{}.{body}", encode(r#"{"alg":"HS256","kid":"shared"}"#));
    let mac = ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"secret"), shared.as_bytes());
    let faulty_signatures = [
        sign(&good, 2),
        sign(&good, 3),
        sign_as(&json!({ "alg": "EdDSA", "kid": "1" }), &good, 2),
        sign_as(&json!({ "alg": "EdDSA", "kid": "rsa" }), &good, 1),
        sign_as(&json!({ "alg": "RS256", "kid": "1" }), &good, 1),
        sign_as(&json!({ "alg": "EdDSA", "crit": ["x"], "x": 1 }), &good, 1),
        format!("{}.{body}.", encode(r#"{"alg":"none"}"#)),
        format!("{shared}.{}", encode(mac)),
        format!("{header}.{}.{signature}", encode(with("sub", "bob".into()).to_string())),
        format!("{header}.{body}"),
        "opaque".into(),
    ];
    for token in faulty_claims.iter().map(|claims| sign(claims, 1)).chain(faulty_signatures) {
        for request in [register_with(&token, "c", 60), publish_with(&token, "c")] {
            assert_eq!(net.ask(alice, request).verdict(), REFUSED, "{token}");
        }
    }
    assert_eq!((net.metric("mcptt_devices"), net.metric(r#"mcptt_refusals_total{warning="101"}"#)), (0.0, 52.0));

    let harmless = [with("exp", (net.now.as_secs() - 20).into()), with("scope", json!(["3gpp:mc:ptt_service"]))];
    let unnamed = sign_as(&json!({ "alg": "EdDSA" }), &with("aud", "mcptt".into()), 1);
    for token in harmless.iter().map(|claims| sign(claims, 1)).chain([signed, unnamed]) {
        assert_eq!(net.ask(alice, publish_with(&token, "c")).verdict(), "200", "{token}");
    }
    net.finish();
}

#[test]
fn each_algorithm_of_rsa_and_elliptic_curves_is_checked() {
    let mut net = net("");
    let alice = net.peer("alice");
    let lines: Vec<_> = include_str!("../issuer/signed.txt").lines().filter_map(|line| line.split_once(' ')).collect();
    assert_eq!(lines.len(), 8);
    for (algorithm, token) in lines {
        let altered = token.replace(token.split('.').nth(1).unwrap(), &encode(claims("alice").to_string()));
        let verdicts = [token, &altered].map(|token| net.ask(alice, register_with(token, "c", 60)).verdict());
        assert_eq!(verdicts, ["200", REFUSED], "{algorithm}");
    }
    net.finish();
}

#[test]
fn a_refresh_and_a_removal_need_no_token_but_a_new_device_does() {
    let mut net = net("");
    let mut claims = claims("dave");
    claims["exp"] = (net.now.as_secs() + 10).into();
    let (brief, [first, second, third]) = (sign(&claims, 1), ["dave"; 3].map(|name| net.peer(name)));
    assert_eq!(net.ask(first, register_with(&brief, "one", 100)).code(), 200);
    net.wait(90.0);
    assert_eq!(net.ask(first, register_with(&brief, "one", 100)).verdict(), REFUSED);
    assert_eq!([first, second].map(|peer| net.ask(peer, register(100)).field("Contact").len()), [1, 2]);
    net.wait(50.0);
    assert_eq!(net.metric("mcptt_devices"), 1.0);

    assert_eq!(net.ask(second, publish_with(&token("dave"), "two")).code(), 200);
    assert_eq!(net.ask(third, register(100)).code(), 200);
    for request in [publish_with(&token("dave"), "three"), register_with(&token("dave"), "three", 100)] {
        assert_eq!(net.ask(third, request).verdict(), "486 164 maximum number of service authorizations reached");
    }
    assert_eq!(net.ask(first, register_with(&brief, "one", 0)).code(), 200);
    assert_eq!(net.metric("mcptt_devices"), 1.0);
    net.finish();
}

#[test]
fn a_shared_handset_is_the_last_users_who_logged_in_on_it() {
    const POOL: &str = "tel:+15550199";
    let mut net = net("");
    let [dispatcher, own] = ["dispatcher", "alice"].map(|user| log_in(&mut net, user, user));
    let shared = log_in(&mut net, POOL, "alice");
    assert_eq!(reached(&mut net, dispatcher, "alice", shared), [POOL]);

    assert_eq!(net.ask(shared, publish_with(&token("bob"), POOL)).verdict(), "200");
    assert!(reached(&mut net, dispatcher, "alice", shared).is_empty());
    assert_eq!(reached(&mut net, dispatcher, "alice", own).len(), 1);
    assert_eq!(reached(&mut net, dispatcher, "bob", shared), [POOL]);
    assert_eq!(["alice", "bob"].map(|user| net.ask(shared, subscribe(user)).code()), [403, 200]);

    for (peer, user) in [(shared, "nobody"), (own, "dispatcher")] {
        assert_eq!(net.ask(peer, publish_with(&token(user), "c")).verdict(), REFUSED);
    }
    assert_eq!(net.ask(shared, register(0)).code(), 200);
    assert_eq!(net.ask(shared, subscribe("bob")).verdict(), UNKNOWN);
    net.finish();
}

#[test]
fn neither_a_kill_nor_a_full_store_gives_a_shared_handset_back_to_the_user_before() {
    const POOL: &str = "tel:+15550199";
    for (earlier, later) in [("alice", "bob"), ("bob", "alice")] {
        for fills_up in [false, true] {
            let mut net = net("").slow_to_commit();
            let (dispatcher, shared) = (log_in(&mut net, "dispatcher", "dispatcher"), log_in(&mut net, POOL, earlier));
            let sent = net.send(shared, publish_with(&token(later), POOL));
            // The log-in is stored by now, and the log-off is not.
            net.wait(0.008);
            net.server("a").store.is_full = fills_up;
            assert!(net.run_until(net.now.plus_seconds(1), |net| !net.responses(&sent).is_empty()));
            assert_eq!(net.responses(&sent)[0].code(), 200);
            if fills_up {
                net.settle();
                assert_eq!(net.metric("mcptt_devices"), 2.0);
                net.server("a").store.is_full = false;
                net.wait(2.0);
            }
            net.restart("a");
            assert_eq!([earlier, later].map(|user| reached(&mut net, dispatcher, user, shared).len()), [0, 1]);
            net.finish();
        }
    }
}

#[test]
fn what_a_token_has_bound_outlives_a_restart_and_what_was_not_stored_is_not_bound() {
    const POOL: &str = "tel:+15550199";
    let mut net = net("");
    let (dispatcher, shared) = (log_in(&mut net, "dispatcher", "dispatcher"), log_in(&mut net, POOL, "alice"));
    let waiting = net.client("bob");
    net.server("a").store.is_full = true;
    assert_eq!(net.ask(waiting, publish_with(&token("bob"), "radio")).code(), 500);
    assert_eq!(net.ask(waiting, subscribe("bob")).verdict(), UNKNOWN);
    net.server("a").store.is_full = false;

    net.restart("a");
    assert_eq!(reached(&mut net, dispatcher, "alice", shared), [POOL]);
    assert_eq!([shared, waiting].map(|peer| net.ask(peer, publish_settings(POOL, "manual")).code()), [200, 404]);
    assert_eq!(net.ask(waiting, publish_with(&token("bob"), "radio")).code(), 200);

    // The directory now gives the shared identity to erin.
    net.restart_after("a", 0.0, &[("tel:+15550100", POOL)]);
    assert!(reached(&mut net, dispatcher, "alice", shared).is_empty());
    assert_eq!(net.ask(shared, subscribe("alice")).verdict(), UNKNOWN);
    net.finish();
}

#[test]
fn a_direct_client_needs_its_password_and_its_token() {
    let mut net = net("");
    let (dispatcher, alice) = (log_in(&mut net, "dispatcher", "dispatcher"), net.peer_at("alice", "127.0.2.1:7000"));
    let with_token = |user: &str| register(60).info(&[("mcptt-access-token", &token(user))]);
    assert_eq!(Login::with("wrong").ask(&mut net, alice, with_token("alice")).verdict(), REFUSED);
    for (request, verdict) in [
        (register(60), "200"),
        (affiliate(&["fire"]), UNKNOWN),
        (with_token("dispatcher"), REFUSED),
        (with_token("alice"), "200"),
        (affiliate(&["fire"]), "200"),
    ] {
        assert_eq!(Login::with("secret").ask(&mut net, alice, request).verdict(), verdict);
    }
    assert_eq!(reached(&mut net, dispatcher, "alice", alice), ["sip:127.0.2.1:7000;transport=udp"]);
    net.finish();
}

#[test]
fn until_there_are_keys_a_client_is_told_to_come_back() {
    // A simulation fetches nothing.
    let table = format!("authorisation = {{ mode = 'token', issuer = '{ISSUER}', jwks = 'http://127.0.0.1/jwks' }}");
    let mut net = Net::with(1, &table, DIRECTORY, 0);
    let alice = net.peer("alice");
    let response = net.ask(alice, publish_with(&token("alice"), "c"));
    assert_eq!((response.code(), response.field("Retry-After")), (500, vec!["5".into()]));
    net.finish();
}
