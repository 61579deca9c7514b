//! A server that is given more than it can do. Each of its inputs takes a millisecond of virtual time.

use std::time::Duration;

use crate::digest::Login;
use crate::harness::*;

const CROWD: usize = 600;

const SQUADS: usize = 20;

/// `crowd` has [`CROWD`] users behind one core, who are also split into squads, and `ops` those of the other call tests.
fn slow_server(settings: &str) -> (Net, Peer) {
    slow_server_with_city(settings, 0)
}

/// `city` has `citizens` more, behind the same core.
fn slow_server_with_city(settings: &str, citizens: usize) -> (Net, Peer) {
    let member = |number| {
        let groups = match number < CROWD {
            true => format!("['sip:crowd@HOME', 'sip:squad{}@HOME']", number % SQUADS),
            false => "['sip:city@HOME']".into(),
        };
        format!(
            "[[user]]\nid = 'sip:u{number}@HOME'\ngroups = {groups}\nimplicit_affiliations = {groups}\n\
             allow = ['emergency-group-call']\n"
        )
    };
    let squads = (0..SQUADS).map(|number| format!("[[group]]\nid = 'sip:squad{number}@HOME'\n"));
    let entries: String = (0..CROWD + citizens).map(member).chain(squads).collect();
    let directory = call_directory("") + &entries + "[[group]]\nid = 'sip:crowd@HOME'\n[[group]]\nid = 'sip:city@HOME'";
    let mut net = Net::with(1, &format!("shards = 1\nmedia.relay = false\n{settings}"), &directory, 0);
    let core = net.peer("core");
    (0..CROWD + citizens).for_each(|number| drop(net.send(core, registration(number))));
    net.settle();
    (net, core)
}

fn registration(number: usize) -> Sip {
    register(3600).with("To", format!("<{}>", uri(&format!("u{number}"))))
}

fn slow_down(net: &mut Net) {
    net.servers[0].pace = Duration::from_millis(1);
}

fn regroup_crowd(id: &str) -> Sip {
    regroup_groups(id, &["crowd"])
}

#[test]
fn a_flood_is_refused_in_part_while_emergencies_dialogs_and_probes_go_on_and_it_passes() {
    let (mut net, core) = slow_server("limits.burst = 1");
    let [alice, bob, carol, chief] = net.clients(["alice", "bob", "carol", "chief"]);
    let stranger = net.peer_at("chief", "127.0.9.9:5060");
    let dialog = net.connect(chief, call(&[]));
    net.forget_requests();
    slow_down(&mut net);
    let (mut flood, mut others) = (Vec::new(), Vec::new());
    for tick in 0..100 {
        flood.extend((0..50).map(|number| net.send(core, registration((50 * tick + number) % CROWD))));
        if tick == 50 {
            let claim = call(&EMERGENCY).with("Resource-Priority", "mcpttp.15");
            let requests = [
                (alice, alert(&[("alert-ind", "true")])),
                (chief, bye(&dialog)),
                (bob, Sip::new("OPTIONS")),
                (carol, claim.clone()),
                (stranger, claim),
            ];
            others.extend(requests.map(|(peer, request)| net.send(peer, request)));
        }
        net.wait(0.01);
        if tick == 54 {
            let codes: Vec<_> = others.iter().map(|sent| net.responses(sent).last().map(Inspect::code)).collect();
            assert_eq!(codes, [200, 200, 200, 500, 401].map(Some));
            assert_eq!(net.news(bob), ["MESSAGE alert=true"]);
        }
    }
    net.wait(0.5);
    let answers: Vec<_> = flood.iter().map(|sent| net.responses(sent)[0].clone()).collect();
    let pauses: std::collections::BTreeSet<_> = answers.iter().filter_map(|it| it.number(Name::RetryAfter)).collect();
    let taken = answers.iter().filter(|answer| answer.code() == 200).count();
    assert!((400..=1300).contains(&taken) && pauses.into_iter().eq(1..=5), "{taken}");
    assert_eq!(net.metric("mcptt_overload_refusals_total"), (answers.len() - taken + 1) as f64);
    assert_eq!(net.ask(core, registration(0)).code(), 200);
    net.finish();
}

#[test]
fn a_burst_may_wait_longer_unless_a_request_has_just_been_refused() {
    let (mut net, core) = slow_server("");
    slow_down(&mut net);
    let mut refused_of = |count: usize, pause| {
        let mut sent = Vec::new();
        for tick in 0..count / 20 {
            sent.extend((0..20).map(|number| net.send(core, registration((20 * tick + number) % CROWD))));
            net.wait(0.005);
        }
        net.wait(pause);
        sent.iter().filter(|sent| net.responses(sent)[0].code() == 500).count()
    };
    let refusals = [(200, 2.0), (2000, 2.0), (200, 6.0), (200, 2.0)].map(|(count, pause)| refused_of(count, pause));
    assert!(matches!(refusals, [0, 1000..2000, 1..200, 0]), "{refusals:?}");
    net.finish();
}

#[test]
fn the_notices_of_a_mass_neither_hold_up_nor_shut_out_the_call_of_a_large_group() {
    const CITIZENS: usize = 4200;
    let (mut net, core) = slow_server_with_city("", CITIZENS);
    let chief = net.client("chief");
    slow_down(&mut net);
    net.connect(chief, regroup_groups("storm", &["city"]));
    net.wait(0.2);
    assert_eq!(net.ask(chief, regroup_groups("flood", &["city"])).verdict(), "500 the server is congested");
    let before = net.take(core).len();
    net.send(core, call_on("crowd", &[]).with("P-Asserted-Identity", format!("<{}>", uri("u0"))));
    net.wait(15.0);
    let requests = net.take(core);
    let count =
        |requests: &[_], method| requests.iter().filter(|it| Message::start_line(it).starts_with(method)).count();
    let last_invitation = requests.iter().rposition(|it| it.start_line().starts_with("INVITE")).unwrap();
    assert_eq!([count(&requests, "INVITE"), count(&requests, "MESSAGE")], [CROWD - 1, CITIZENS - before]);
    let earlier = count(&requests[..last_invitation], "MESSAGE");
    assert!((CROWD / 4..CROWD).contains(&earlier), "{earlier}");
    net.servers[0].pace = Duration::ZERO;
    net.connect(chief, remove("storm"));
    net.finish();
}

#[test]
fn a_request_is_charged_for_its_fan_out_before_that_has_begun() {
    let (mut net, _) = slow_server("limits.queue_delay = '1ms'\nlimits.burst = 1");
    let [chief, alice] = net.clients(["chief", "alice"]);
    let sent = ["one", "two", "three"].map(|id| net.send(chief, regroup_crowd(id)));
    let small = net.send(alice, register(3600));
    assert_eq!(sent.each_ref().map(|sent| net.outcome(sent).code() == 500), [false, false, true]);
    assert_eq!(net.outcome(&small).code(), 200);
    ["one", "two"].into_iter().for_each(|id| drop(net.ask(chief, remove(id))));
    net.finish();
}

#[test]
fn many_who_call_one_group_at_once_are_charged_for_one_call() {
    let (mut net, core) = slow_server("limits.queue_delay = '10ms'");
    let asserted =
        |number| call_on("crowd", &[]).with("P-Asserted-Identity", format!("<{}>", uri(&format!("u{number}"))));
    let sent: Vec<_> = (0..20).map(|number| net.send(core, asserted(number))).collect();
    assert!(sent.iter().all(|sent| net.outcome(sent).code() == 200));
    net.finish();
}

#[test]
fn an_emergency_goes_ahead_of_a_fan_out_and_a_small_call_beside_it() {
    for (parameters, most_notices) in [(&EMERGENCY[..], 0), (&[], 40)] {
        let (mut net, core) = slow_server("");
        let [chief, alice, bob] = net.clients(["chief", "alice", "bob"]);
        slow_down(&mut net);
        net.connect(chief, regroup_crowd("storm"));
        let sent = net.send(alice, call(parameters));
        net.wait(0.002);
        let before = net.take(core).len();
        while net.take(bob).is_empty() {
            net.wait(0.001);
        }
        let meanwhile = net.take(core).len();
        assert!(before < CROWD / 2 && meanwhile <= most_notices, "{before} and {meanwhile}");
        assert_eq!(net.outcome(&sent).code(), 200);
        net.wait(1.0);
        assert_eq!(before + meanwhile + net.take(core).len(), CROWD);
        net.connect(chief, remove("storm"));
        net.finish();
    }
}

#[test]
fn an_emergency_passes_the_queue_of_a_window_but_not_the_notice_of_its_own_regroup() {
    let (mut net, core) = slow_server("sip.window = 16");
    let chief = net.client("chief");
    net.connect(core, register(3600).with("To", format!("<{}>", uri("bob"))));
    net.station(core).answer = None;
    net.send(chief, regroup_crowd("storm"));
    net.wait(0.02);
    net.connect(chief, regroup_users("team", &["chief", "bob"]));
    net.send(chief, call_on("team", &EMERGENCY));
    net.wait(0.03);
    let requests = net.take(core);
    let for_bob = requests.iter().filter(|request| request.address(Name::To).unwrap().uri == uri("bob"));
    assert!(for_bob.map(|request| &request.start_line()[..6]).eq(["MESSAG", "INVITE"]) && requests.len() < CROWD / 2);
    net.station(core).answer = Some(486);
    requests.iter().for_each(|request| net.reply(core, request, Sip::status(486)));
    net.wait(2000.0);
    ["storm", "team"].into_iter().for_each(|id| drop(net.connect(chief, remove(id))));
    net.finish();
}

/// Each call brings forward a notice that waits for the window, by datagram alone.
#[test]
fn a_call_on_a_regroup_of_many_small_groups_costs_no_notice_and_leaves_room_for_other_calls() {
    let (mut net, core) = slow_server("sip.window = 16");
    let [chief, alice, bob] = net.clients(["chief", "alice", "bob"]);
    let contact = format!("<sip:core@{};transport=udp>", net.station(core).address);
    (0..CROWD).for_each(|number| drop(net.send(core, registration(number).with("Contact", contact.clone()))));
    net.settle();
    let squads: Vec<_> = (0..SQUADS).map(|number| format!("squad{number}")).collect();
    net.station(core).answer = None;
    net.connect(chief, regroup_groups("storm", &squads.iter().map(String::as_str).collect::<Vec<_>>()));
    slow_down(&mut net);
    let caller = format!("<{}>", uri("u0"));
    net.send(core, call_on("storm", &EMERGENCY).with("P-Asserted-Identity", caller));
    net.wait(0.1);
    let small = net.send(alice, call(&[]));
    net.wait(0.2);
    assert_eq!((net.responses(&small).last().map(Inspect::code), net.take(bob).is_empty()), (Some(200), false));
    net.wait(3.0);
    let requests = net.take(core);
    let notices = requests.iter().filter(|request| request.start_line().starts_with("MESSAGE"));
    let told: std::collections::BTreeSet<_> = notices.map(|it| it.address(Name::To).unwrap().uri.to_owned()).collect();
    assert_eq!(told.len(), CROWD);
    net.station(core).answer = Some(486);
    let invitations = requests.iter().filter(|request| request.start_line().starts_with("INVITE"));
    let invitations: std::collections::BTreeMap<_, _> = invitations.map(|it| (it.call_id(), it)).collect();
    invitations.values().for_each(|request| net.reply(core, request, Sip::status(486)));
    net.wait(2000.0);
    net.connect(chief, remove("storm"));
    net.finish();
}

#[test]
fn a_refusal_is_remembered_only_for_a_sender_that_has_proved_itself() {
    let mut net = Net::with(1, "shards = 1\nlimits.backlog = 1", DIRECTORY, 0);
    let (core, direct) = (net.peer("bob"), net.peer_at("alice", "127.0.2.1:7000"));
    let challenge = net.ask(direct, register(60));
    let signed = |password| Login::with(password).answer(&challenge, register(60));
    net.servers[0].pace = Duration::from_secs(10);
    (0..3).for_each(|_| drop(net.send(core, register(60))));
    net.settle();
    for (peer, request, kept) in [
        (direct, register(60), 0.0),
        (direct, call(&[]), 0.0),
        (direct, signed("wrong"), 0.0),
        (direct, signed("secret"), 1.0),
        (direct, signed("secret"), 0.0),
        (core, register(60), 1.0),
    ] {
        let before = net.metric("mcptt_sip_transactions");
        assert_eq!(net.ask(peer, request.clone()).verdict(), "500 the server is congested");
        assert_eq!(net.metric("mcptt_sip_transactions") - before, kept, "{request:?}");
    }
    net.servers[0].pace = Duration::ZERO;
    net.finish();
}
