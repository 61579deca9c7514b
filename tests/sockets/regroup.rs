//! A regroup and its removal, from socket to socket.

use std::collections::HashSet;
use std::net::{TcpListener, UdpSocket};

use mcpttd::unstable::Identity;

use crate::harness::*;

const GROUPS: [&str; 2] = ["sip:fire@a.example", "sip:rescue@a.example"];

fn everyone(server: &Server, client: impl Fn(usize, &str) -> Client) -> Vec<Client> {
    let owner = |index| Identity::parse(&format!("sip:user{index}@a.example")).unwrap().shard(SHARDS);
    assert_eq!((0..USERS).map(owner).collect::<HashSet<_>>().len(), SHARDS, "a shard owns no user");
    let users = (0..USERS).map(|index| client(index, &format!("user{index}")).registered()).collect();
    await_metric(server, "mcptt_affiliations", &[], USERS as f64);
    users
}

fn tells_everyone_over(transport: Transport) {
    let server = start(&LOOPBACK, "");
    let client = |name: &str| Client::new(transport, address(&server, transport), name);
    let mut users = everyone(&server, |_, name| client(name));
    let notice = regroup_and_remove(&mut client("dispatcher").registered(), &GROUPS, &mut users);
    let via = format!("SIP/2.0/{} {};", transport.name(), address(&server, transport));
    assert!(notice.header(Name::Via).unwrap().starts_with(&via), "{}", notice.head());
}

#[test]
fn users_on_every_shard_are_told_over_udp() {
    tells_everyone_over(Udp);
}

#[test]
fn users_on_every_shard_are_told_on_the_connection_of_their_registration() {
    tells_everyone_over(Tcp);
}

#[test]
fn a_contact_with_an_invalid_host_is_reached_the_way_it_came() {
    let server = start(&LOOPBACK, "");
    let mut users = everyone(&server, |index, name| {
        let transport = [Udp, Tcp][index % 2];
        Client::new(transport, address(&server, transport), name).with_contact(format!("sip:{name}@k3j2.invalid"))
    });
    let mut dispatcher = Client::new(Tcp, address(&server, Tcp), "dispatcher").registered();
    assert_eq!(regroup_and_remove(&mut dispatcher, &GROUPS, &mut users).request_uri(), "sip:user0@k3j2.invalid");
}

#[test]
fn a_request_of_60_000_bytes_fits_in_a_datagram() {
    let server = start(&LOOPBACK, "");
    let [mut dispatcher, mut user] =
        ["dispatcher", "user0"].map(|name| Client::new(Udp, address(&server, Udp), name).registered());
    // The one real user comes last, so only a datagram that was read whole reaches it.
    let users = (0..1600).map(|index| format!("sip:absent{index:04}@a.example")).chain(["sip:user0@a.example".into()]);
    let request = create_of_users(users);
    assert!((59_000..62_000).contains(&request.body.len()), "{}", request.body.len());
    assert_eq!(dispatcher.code_of(&request), 200);
    user.expect_notice("create");
}

/// Each must know the other's port before it starts, so one port is found first. Something else may take it meanwhile.
fn partners(transport: Transport) -> [Server; 2] {
    let name = transport.name().to_lowercase();
    let partner =
        |domain: &str, address| format!("[[partner]]\ndomain = '{domain}'\naddress = 'sip:{address};transport={name}'");
    eventually("a free port", || {
        let free = match transport {
            Udp => UdpSocket::bind("127.0.0.2:0").and_then(|socket| socket.local_addr()),
            _ => TcpListener::bind("127.0.0.2:0").and_then(|socket| socket.local_addr()),
        };
        let free = free.unwrap();
        let a = start(&[&format!("{name}:127.0.0.1:0")], &partner("b.example", free));
        let b = try_start("b.example", &[&format!("{name}:{free}")], &partner("a.example", a.sip_addresses()[0]));
        Some([a, b.ok()?])
    })
}

fn partners_share_a_regroup_over(transport: Transport) {
    let [a, b] = partners(transport);
    let client = |server: &Server, name| Client::new(transport, server.sip_addresses()[0], name).registered();
    let mut users = [client(&a, "user0"), client(&b, "user0@b.example"), client(&b, "user1@b.example")];
    await_metric(&a, "mcptt_affiliations", &[], 1.0);
    await_metric(&b, "mcptt_affiliations", &[], 2.0);
    // The regroup is a.example's, so b.example's dispatcher makes requests cross in both directions.
    for mut dispatcher in [client(&a, "dispatcher"), client(&b, "dispatcher@b.example")] {
        regroup_and_remove(&mut dispatcher, &["sip:fire@a.example", "sip:fire@b.example"], &mut users);
        await_metric(&a, "mcptt_regroups", &[], 0.0);
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs 127.0.0.2 on the loopback interface")]
fn two_servers_share_a_regroup_over_udp() {
    partners_share_a_regroup_over(Udp);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs 127.0.0.2 on the loopback interface")]
fn two_servers_share_a_regroup_over_tcp() {
    partners_share_a_regroup_over(Tcp);
}
