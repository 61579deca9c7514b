//! The documented limits: what is at one is served, and what is past it is told which.

use crate::harness::*;

type WithCount<'a> = &'a dyn Fn(usize) -> Sip;

#[test]
fn each_bound_of_a_message_is_where_the_manual_says() {
    let mut net = Net::new();
    let dispatcher = net.client("dispatcher");
    let good = || remove("storm");
    let padded = |padding: String| {
        let body = regroup_body("remove", "storm", "", &[], &[]);
        good().part(REGROUP, body.replace("</mcpttregroup>", &(padding + "</mcpttregroup>")))
    };
    let listed = |name: &str, count: usize| {
        let items: String = (0..count).map(|number| format!("<{name}>sip:{number}@a.example</{name}>")).collect();
        let list = format!("<{name}s-for-regroup>{items}</{name}s-for-regroup><regroup-action>");
        good().part(REGROUP, regroup_body("remove", "storm", "", &[], &[]).replace("<regroup-action>", &list))
    };
    // Each count includes what the request has anyway.
    let cases: [(WithCount<'_>, usize, &str); 7] = [
        (&|count| (9..count).fold(good(), |request, _| request.and("X", 1)), 250, "413 too many header fields"),
        (
            &|count| (2..count).fold(good(), |request, at| request.part(&format!("x/{at}"), 1)),
            32,
            "400 too many body parts",
        ),
        (&|count| padded("<a>".repeat(count - 1) + &"</a>".repeat(count - 1)), 32, "400 XML may have 32 levels"),
        (&|count| padded("<a/>".repeat(count - 5)), 250_000, "400 XML may have 32 levels and 250000 elements"),
        (
            &|count| padded(format!("<a {}/>", (0..count).map(|at| format!("a{at}='' ")).collect::<String>())),
            64,
            "400 an element may have 64 attributes",
        ),
        (&|count| listed("group", count), 1000, "400 a regroup may have 1000 groups"),
        (&|count| listed("user", count), 200_000, "400 a list may have 200000 users"),
    ];
    for (request, bound, refusal) in cases {
        let [within, past] = [bound, bound + 1].map(|count| net.ask(dispatcher, request(count)).verdict());
        assert!(within.starts_with("403 163") && past.starts_with(refusal), "{bound}: {within}, then {past}");
    }
    net.finish();
}

#[test]
fn the_groups_of_a_publish_are_limited() {
    let mut net = Net::new();
    let dave = net.client("dave");
    let verdicts = [4096, 4097].map(|count| net.ask(dave, affiliate(&vec!["fire"; count])).verdict());
    assert_eq!(verdicts, ["200", "400 a PUBLISH may list 4096 groups"]);
    net.finish();
}

#[test]
fn no_dtd_is_read_and_no_entity_expanded() {
    let mut net = Net::new();
    let alice = net.client("alice");
    let info = "<mcpttinfo><mcptt-Params><mcptt-client-id>&a;</mcptt-client-id></mcptt-Params></mcpttinfo>";
    for (document, verdict) in [
        (format!("<!DOCTYPE mcpttinfo [<!ENTITY b 'c'><!ENTITY a '&b;&b;'>]>{info}"), "400 a DTD is not accepted"),
        (format!("<!DOCTYPE mcpttinfo SYSTEM 'info.dtd'>{info}"), "400 a DTD is not accepted"),
        (info.into(), "400 malformed XML"),
        ("<mcpttinfo type='&a;'/>".into(), "400 malformed XML"),
        ("<mcpttinfo xmlns='&a;'/>".into(), "400 malformed XML"),
        (info.replace("&a;", "&amp;&#65;"), "200"),
    ] {
        let found = net.ask(alice, register(60).part(INFO, &document)).verdict();
        assert!(found.starts_with(verdict), "{document}: {found}");
    }
    net.finish();
}

#[test]
fn regroups_are_limited() {
    let mut net = Net::with(1, "shards = 1\nlimits.regroups = 2", DIRECTORY, 0);
    let dispatcher = net.client("dispatcher");
    let verdicts = ["one", "two", "three"].map(|id| net.ask(dispatcher, regroup_users(id, &["alice"])).verdict());
    assert_eq!(verdicts, ["200", "200", "500 too many regroups"]);
    for request in [remove("one"), regroup_users("three", &["alice"]), remove("two"), remove("three")] {
        assert_eq!(net.ask(dispatcher, request).code(), 200);
    }
    net.finish();
}

#[test]
fn a_stranger_is_held_to_its_rate_and_a_core_or_partner_is_not() {
    let mut net = Net::with(1, "limits.source_rate = 2", DIRECTORY, 0);
    let [stranger, other] = ["127.0.2.1:7000", "127.0.2.2:7000"].map(|address| net.peer_at("alice", address));
    let (core, partner) = (net.peer("alice"), net.partner("controlling"));
    let served = |net: &mut Net, peer| {
        let sent: Vec<_> = (0..30).map(|_| net.send(peer, Sip::new("OPTIONS"))).collect();
        net.settle();
        sent.iter().filter(|sent| net.responses(sent)[0].code() == 200).count()
    };
    assert_eq!([stranger, other, core, partner].map(|peer| served(&mut net, peer)), [20, 20, 30, 30]);
    let refusal = net.ask(other, register(60));
    assert_eq!(refusal.verdict(), "500 too many requests from this address");
    assert!((1..=5).contains(&refusal.number(Name::RetryAfter).unwrap()));
    net.wait(2.6);
    assert_eq!(served(&mut net, stranger), 6);
    net.finish();
}
