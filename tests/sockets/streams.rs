//! Keep-alives, framing, and peers that misbehave on a connection.

use crate::harness::*;

fn connected(settings: &str) -> (Server, Client) {
    let server = start(&LOOPBACK, settings);
    let client = Client::new(Tcp, address(&server, Tcp), "user0");
    (server, client)
}

fn next_response(client: &mut Client) -> (u16, u32) {
    let response = client.response();
    (response.status().unwrap().0, response.sequence())
}

#[test]
fn a_ping_gets_a_pong() {
    let server = start(&LOOPBACK, "");
    for transport in [Udp, Tcp] {
        let mut link = Link::open(transport, address(&server, transport));
        link.send("\r\n\r\n");
        assert_eq!(link.receive_text(), "\r\n");
    }
}

#[test]
fn a_ping_or_a_message_may_be_split_anywhere() {
    let (_server, mut client) = connected("");
    for cut in 0..4 {
        // The response shows that the server has read the first piece before the second is sent.
        let (first, second) = "\r\n\r\n".split_at(cut);
        let request = client.render(&options());
        client.link.send(&(request + first));
        assert_eq!(next_response(&mut client).0, 200);
        client.link.send(second);
        assert_eq!(client.link.receive_text(), "\r\n");
    }
    let request = client.render(&options().body("text/plain", "\r\n\r\nbody".into()));
    request.split_inclusive(|_| true).for_each(|byte| client.link.send(byte));
    assert_eq!(next_response(&mut client), (200, 5));
    client.expect_nothing_more();
}

#[test]
fn line_ends_between_messages_are_skipped() {
    let (server, mut client) = connected("");
    // The length of this body in bytes is not its length in characters.
    let request = options().body("text/plain", "\u{e9}\u{e9}".into());
    let [first, second] = [(); 2].map(|()| client.render(&request));
    client.link.send(&format!("\r\n{first}\r\n{second}"));
    assert_eq!([(); 2].map(|()| next_response(&mut client)), [(200, 1), (200, 2)]);
    assert_eq!(metric(&server, "mcptt_sip_drops_total", &[]), Some(0.0));
}

#[test]
fn a_message_over_the_limit_gets_413_and_the_stream_goes_on() {
    let (_server, mut client) = connected("limits.message_size = 4000");
    // The body would be answered too, if it were read as messages.
    let decoy = client.render(&options()).repeat(500);
    client.send(&options().body("message/sip", decoy));
    client.send(&options().body("text/plain", "x".repeat(3000)));
    assert_eq!([(); 2].map(|()| next_response(&mut client)), [(413, 2), (200, 3)]);
}

#[test]
fn a_broken_content_length_gets_400_and_ends_the_stream() {
    let server = start(&LOOPBACK, "");
    for length in ["-1", "ten", ""] {
        let mut client = Client::new(Tcp, address(&server, Tcp), "user0");
        let broken = client.render(&options()).replace("Content-Length: 0", &format!("Content-Length: {length}"));
        let next = client.render(&options());
        client.link.send(&(broken + &next));
        let response = client.link.receive_text();
        assert!(response.starts_with("SIP/2.0 400 ") && response.contains("Content-Length is malformed"), "{response}");
        assert_eq!(client.link.receive_text(), "");
    }
}

#[test]
fn a_peer_that_never_reads_delays_nobody_else() {
    // Responses repeat every Via. Together these are twice what the kernel buffers for a connection.
    const REQUESTS: usize = 1000;
    let bulky = options().with("Via", format!("SIP/2.0/TCP proxy.invalid;branch=z9hG4bK{}", "x".repeat(10_000)));
    let (server, stuck) = connected("");
    let mut stuck = stuck.registered();
    (0..REQUESTS).for_each(|_| stuck.send(&bulky));
    let answered = [r#"direction="out""#, r#"method="OPTIONS""#, r#"status="200""#];
    await_metric(&server, "mcptt_sip_messages_total", &answered, REQUESTS as f64);

    let client = |name: &str| Client::new(Tcp, address(&server, Tcp), name).registered();
    let mut others: Vec<_> = (1..USERS).map(|index| client(&format!("user{index}"))).collect();
    await_metric(&server, "mcptt_affiliations", &[], USERS as f64);
    regroup_and_remove(&mut client("dispatcher"), &["sip:fire@a.example"], &mut others);
    assert_eq!(get(server.http_address(), "/healthz").0, 200);

    // Had the others waited for this connection to be given up, its messages would be gone.
    assert!((0..REQUESTS).all(|_| next_response(&mut stuck).0 == 200));
    stuck.expect_notice("create");
    stuck.expect_notice("remove");
}

#[test]
fn connections_are_limited_in_all_and_for_each_stranger() {
    for (settings, allowed) in [
        ("limits.source_connections = 3", 3),
        ("limits.connections = 10", 9),
        ("limits.connections = 10\nlimits.source_connections = 3\nsip.trusted = ['127.0.0.1']", 10),
    ] {
        let server = start(&LOOPBACK, settings);
        let connect = || {
            let mut client = Client::new(Tcp, address(&server, Tcp), "user0");
            let request = client.render(&options());
            client.link.try_exchange(&request).map(|_| client)
        };
        let mut held: Vec<_> = std::iter::from_fn(connect).take(20).collect();
        assert_eq!(held.len(), allowed, "{settings}");
        held.pop();
        eventually("a place to be free", connect);
    }
}

#[test]
fn a_connection_that_is_silent_or_never_ends_its_message_is_closed() {
    let server = start(&LOOPBACK, "limits.message_time = '200ms'");
    assert_eq!(Link::open(Tcp, address(&server, Tcp)).receive_text(), "");
    let mut slow = std::net::TcpStream::connect(address(&server, Tcp)).unwrap();
    eventually("the server to close", || std::io::Write::write_all(&mut slow, b"X").err());

    let (_server, mut idle) = connected("limits.idle_time = '200ms'");
    idle.link.send("\r\n\r\n");
    assert!(std::iter::repeat_with(|| idle.link.receive_text()).take(2).any(|text| text.is_empty()));
}
