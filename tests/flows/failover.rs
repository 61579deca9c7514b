//! A partner with several addresses, or behind a gateway.

use crate::harness::*;

const DOWN: &str = "mcptt_partner_addresses_down";

fn network(partner: &str) -> Net {
    Net::with(1, &format!("partner = [{{ domain = 'AWAY', {partner} }}]"), &call_directory(""), 0)
}

fn calls(net: &mut Net, peer: Peer) -> Vec<Message> {
    net.take(peer).into_iter().filter(|request| request.start_line().starts_with("INVITE ")).collect()
}

#[test]
fn requests_go_to_the_first_address_that_is_up_and_one_under_way_follows() {
    let mut net = network("address = ['sip:127.0.0.2;transport=udp', 'sip:127.0.0.3;transport=udp']");
    let (first, second) = (net.partner("controlling"), net.peer_at("controlling@b", "127.0.0.3:5060"));
    let [alice] = net.clients(["alice"]);
    assert_eq!(net.take_one(second).start_line(), "OPTIONS sip:controlling@b.example SIP/2.0");
    net.connect(alice, call_on("one@b", &[]));
    assert_eq!((calls(&mut net, first).len(), calls(&mut net, second).len(), net.metric(DOWN)), (1, 0, 0.0));

    net.cut_off = vec![address_of("b")];
    let (began, sent) = (net.now, net.send(alice, call_on("two@b", &[])));
    assert!(net.outcome(&sent).code() == 200 && (net.now - began).as_secs() < 5);
    assert_eq!(
        (calls(&mut net, second)[0].field("Route"), net.metric(DOWN)),
        (vec!["<sip:127.0.0.3;transport=udp;lr>".into()], 1.0)
    );
    net.send(alice, call_on("three@b", &[]));
    net.settle();
    assert_eq!(calls(&mut net, second).len(), 1);

    net.cut_off.clear();
    net.wait(5.0);
    net.connect(alice, call_on("four@b", &[]));
    assert_eq!((calls(&mut net, first).len(), net.metric(DOWN)), (1, 0.0));
    net.station(first).answer = Some(503);
    net.wait(2.0);
    net.connect(alice, call_on("five@b", &[]));
    assert_eq!(calls(&mut net, second).len(), 1);
    assert_eq!(
        net.ask(second, call_on("ops", &[("mcptt-calling-user-id", "outsider@b")]).to("controlling")).verdict()[..7],
        *"403 116"
    );
    net.finish();
}

#[test]
fn a_request_that_grows_as_it_fails_over_gives_back_the_places_that_it_took_in_the_window() {
    let addresses = format!("['sip:127.0.0.2;transport=udp', 'sip:127.0.0.3;transport=udp;x={}']", "x".repeat(2048));
    let settings = format!("sip.window_hold = '500ms'\npartner = [{{ domain = 'AWAY', address = {addresses} }}]");
    let mut net = Net::with(1, &settings, &call_directory(""), 0);
    net.partner("controlling");
    net.peer_at("controlling@b", "127.0.0.3:5060");
    let [alice] = net.clients(["alice"]);
    net.cut_off = vec![address_of("b")];
    let mut sent = Vec::new();
    for number in 0..20 {
        sent.push(net.send(alice, call_on(&format!("g{number}@b"), &[])));
        net.wait(0.25);
    }
    assert!(sent.iter().all(|sent| net.outcome(sent).code() == 200));
    net.cut_off.clear();
    net.finish();
}

#[test]
fn an_address_that_takes_no_connection_is_passed_over_at_once() {
    let mut net =
        network("address = ['sip:127.0.0.2;transport=tcp', 'sip:127.0.0.3;transport=udp'], probe_interval = '1h'");
    let (first, second) = (net.partner("controlling"), net.peer_at("controlling@b", "127.0.0.3:5060"));
    net.station(first).has_tcp = true;
    let [alice] = net.clients(["alice"]);
    net.station(first).has_tcp = false;
    net.send(alice, call_on("one@b", &[]));
    net.settle();
    assert_eq!((calls(&mut net, second).len(), net.metric(DOWN)), (1, 0.0));
    net.station(first).has_tcp = true;
    net.finish();
}

#[test]
fn a_gateway_is_the_next_hop_and_is_believed() {
    for (address, routes) in [("", 1), (", address = 'sip:127.0.0.2'", 2)] {
        let mut net = network(&format!("gateway = 'sip:127.0.0.9;transport=udp'{address}"));
        let (gateway, [alice]) = (net.peer_at("participating@b", "127.0.0.9:5060"), net.clients(["alice"]));
        net.connect(alice, call_on("one@b", &[]));
        assert_eq!(
            net.take_one(gateway).field("Route"),
            ["<sip:127.0.0.9;transport=udp;lr>", "<sip:127.0.0.2;lr>"][..routes]
        );
        let request = call_on("ops", &[("mcptt-calling-user-id", "outsider@b")]).to("controlling");
        assert!(net.ask(gateway, request).verdict().starts_with("403 116"));
        net.finish();
    }
}
