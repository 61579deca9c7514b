//! Each rule of who is believed, and the requests that would have to get past it.

use crate::digest::Login;
use crate::harness::*;

const PARTNERS_ONLY: &str = "403 this service identity takes requests from partner systems only";
const INNER: [&str; 3] = ["terminating", "controlling", "non-controlling"];

fn as_user(name: &str, request: Sip) -> Sip {
    request.with("P-Asserted-Identity", format!("<{}>", uri(name)))
}

#[test]
fn only_the_address_that_a_request_comes_from_makes_a_core() {
    let mut net = Net::new();
    let [alice, core] = net.clients(["alice", "dispatcher"]);
    // The trusted network ends one address below.
    let outsider = net.peer_at("dispatcher", "127.0.2.0:6000");
    for request in [register(60), regroup_groups("storm", &["fire"]), call(&[]), subscribe("alice"), affiliate(&[])] {
        let via = "SIP/2.0/UDP 127.0.1.1:6000;rport;received=127.0.1.1;branch=z9hG4bKcore";
        let request =
            request.with("Via", via).with("Contact", "<sip:127.0.1.1:6000>").with("Path", "<sip:127.0.1.1;lr>");
        assert_eq!(net.ask(outsider, request).code(), 401);
    }
    assert_eq!((net.take(alice).len(), net.take(core).len(), net.metric("mcptt_devices")), (0, 0, 2.0));
    net.finish();
}

#[test]
fn a_core_vouches_by_its_assertion_alone() {
    let mut net = Net::new();
    let core = net.client("dispatcher");
    let regroup = || regroup_groups("storm", &["fire"]).with("P-Preferred-Identity", "<$USER>");
    assert_eq!(net.ask(core, regroup().without("P-Asserted-Identity")).code(), 401);
    assert!(net.ask(core, as_user("alice", regroup())).verdict().starts_with("403 160"));
    assert!(net.ask(core, as_user("nobody", regroup())).verdict().starts_with("404 141"));
    assert!(net.ask(core, regroup().with("P-Asserted-Identity", "dispatcher")).verdict().starts_with("404 141"));
    net.finish();
}

#[test]
fn a_third_party_register_is_about_its_to_and_leads_to_its_contact() {
    let mut net = Net::new();
    let [core, node, handset, dispatcher] = ["bob", "bob", "bob", "dispatcher"].map(|name| net.peer(name));
    let [node_address, handset_address] = [node, handset].map(|peer| net.station(peer).address);
    let original = format!(
        "REGISTER sip:a.example SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\nFrom: <$USER>;tag=1\r\nTo: <$USER>\r\n\
         Call-ID: 1\r\nCSeq: 1 REGISTER\r\nContact: <sip:{handset_address}>\r\n\r\n"
    );
    let request = register(60).with("To", "<tel:+15550100>").with("Contact", format!("<sip:{node_address}>"));
    assert_eq!(net.ask(core, request.part("message/sip", original)).code(), 200);
    net.ask(dispatcher, regroup_users("team", &["bob", "erin"]));
    assert_eq!(net.take_one(node).request_uri(), "tel:+15550100");
    assert_eq!([core, handset].map(|peer| net.take(peer).len()), [0, 0]);
    net.ask(dispatcher, remove("team"));
    net.finish();
}

#[test]
fn a_password_proves_its_own_user_whatever_else_a_request_says() {
    let mut net = Net::new();
    let (alice, login) = (net.peer_at("alice", "127.0.2.1:7000"), Login::with("secret"));
    let (regroup, dispatcher) = (regroup_groups("storm", &["fire"]), "<sip:dispatcher@a.example>");
    for (request, verdict) in [
        (as_user("dispatcher", regroup.clone()), "403 160"),
        (regroup.clone().info(&[("mcptt-calling-user-id", "dispatcher")]), "403 160"),
        (regroup.clone().with("Mcpttd-Rights", "regroup"), "403 160"),
        (
            regroup.clone().with("From", format!("{dispatcher};tag=1")).with("P-Preferred-Identity", "<$USER>"),
            "403 160",
        ),
        (regroup.clone().with("From", format!("{dispatcher};tag=1")), "403 101"),
        (regroup.with("P-Preferred-Identity", dispatcher), "403 101"),
        (register(60).with("To", dispatcher), "403 101"),
        (affiliate_as("bob", "handset", &["fire"]), "403"),
    ] {
        let found = login.ask(&mut net, alice, request).verdict();
        assert!(found.starts_with(verdict), "{found} is not {verdict}");
    }
    assert_eq!((net.metric("mcptt_devices"), net.metric("mcptt_affiliations")), (0.0, 0.0));
    net.finish();
}

#[test]
fn no_password_fits_a_user_who_has_none() {
    let mut net = Net::with(1, "", &format!("{DIRECTORY}[[user]]\nid = 'sip:blank@HOME'\npassword = ''"), 0);
    for (name, address) in [("bob", "127.0.2.1:7000"), ("blank", "127.0.2.1:7001")] {
        let peer = net.peer_at(name, address);
        for password in ["", name, "secret"] {
            assert_eq!(Login::with(password).ask(&mut net, peer, register(60)).code(), 403);
        }
    }
    net.finish();
}

#[test]
fn the_inner_identities_are_closed_to_clients_under_every_name() {
    let mut net = Net::new();
    let [alice, behind_core] = net.clients(["alice", "dispatcher"]);
    let [stranger, partners_user] = [net.peer_at("controlling@b", "127.0.2.1:5060"), net.peer("dispatcher@b")];
    let targets = INNER.into_iter().flat_map(|name| [uri(name), format!("sip:{name}@127.0.0.1:5060")]);
    for target in targets {
        for request in [regroup_users("team@b", &["alice"]), call(&[]), subscribe("alice"), affiliate(&["fire"])] {
            let request = request.to(&target).with("From", "<sip:controlling@b.example>;tag=1");
            for sender in [stranger, behind_core, partners_user] {
                assert_eq!(net.ask(sender, request.clone()).verdict(), PARTNERS_ONLY, "{target}");
            }
            assert_eq!(net.ask(behind_core, as_user("controlling", request)).verdict(), PARTNERS_ONLY);
        }
    }
    assert!(net.take(alice).is_empty());
    net.finish();
}

#[test]
fn a_partner_is_neither_a_core_nor_another_partner() {
    let partners = "partner = [{ domain = 'b.example', address = 'sip:127.0.0.2' }, \
                    { domain = 'c.example', address = 'sip:127.0.0.3' }]";
    let mut net = Net::with(1, partners, DIRECTORY, 0);
    let (alice, partner) = (net.client("alice"), net.partner("participating"));
    for request in [register(60).with("To", "<sip:bob@a.example>"), regroup_groups("storm", &["fire"])] {
        assert_eq!(net.ask(partner, as_user("dispatcher", request)).code(), 401);
    }
    for (user, system) in [("bob", "participating"), ("dave@c", "participating@c")] {
        let about = [("mcptt-request-uri", "fire"), ("mcptt-calling-user-id", user)];
        for request in [
            affiliate(&[]).info(&about),
            subscribe("fire").info(&about),
            invite("prearranged", &about),
            alert(&[]).info(&[about[0], about[1], ("alert-ind", "true")]),
            regroup_groups("storm", &["fire"]).info(&about),
        ] {
            let found = net.ask(partner, as_user(system, request.to("controlling"))).verdict();
            assert!(found.starts_with("403 a partner speaks for its own users"), "{found}");
        }
    }
    for group in ["fire", "sip:fire@c.example"] {
        let notice = regroup_message(regroup_body("create", "storm@b", "incident", &[group], &["alice"]));
        assert_eq!(
            net.ask(partner, notice.to("terminating")).verdict(),
            "403 a partner speaks for its own groups alone"
        );
    }
    assert!(net.take(alice).is_empty());
    net.finish();
}

#[test]
fn a_named_transport_is_never_traded_for_a_weaker_one() {
    let mut net = Net::new();
    let dispatcher = net.peer("dispatcher");
    // This peer takes datagrams alone, and the server has no TLS.
    for (contact, notices) in [
        ("sip:$ADDRESS;transport=tcp", 0),
        ("sip:$ADDRESS;transport=tls", 0),
        ("sips:$ADDRESS", 0),
        ("sip:$ADDRESS;transport=udp", 1),
        ("sip:$ADDRESS", 1),
    ] {
        let core = net.peer("alice");
        assert_eq!(net.ask(core, register(60).with("Contact", format!("<{contact}>"))).code(), 200);
        net.ask(dispatcher, regroup_users("team", &["alice"]).with("Accept-Contact", "x".repeat(2000)));
        assert_eq!(net.notices(core).len(), notices, "{contact}");
        net.ask(dispatcher, remove("team"));
        net.ask(core, register(0).with("Contact", "*"));
    }
    net.finish();
}
