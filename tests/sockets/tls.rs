//! TLS in both directions, and what a certificate proves.

use std::net::{SocketAddr, TcpListener};

use rustls::{ServerConnection, StreamOwned};

use crate::harness::*;

const LISTENERS: [&str; 3] = ["udp:127.0.0.1:0", "tcp:127.0.0.1:0", "tls:127.0.0.1:0"];
const NAME: &str = "a.example";

fn serving(authority: &Authority, more: &str) -> (Server, SocketAddr) {
    let server = start(&LISTENERS, &(authority.install("a", &authority.issue(NAME)) + more));
    let address = server.sip_addresses()[2];
    (server, address)
}

/// The status of an answer to `request`, or nothing if the connection fails.
fn first_answer(link: Link, name: &str, request: &Request) -> Option<u16> {
    let mut client = Client::on(link, name);
    let text = client.render(request);
    client.link.try_exchange(&text)
}

#[test]
fn clients_register_and_are_reached_on_their_tls_connections() {
    let authority = Authority::new();
    let (server, address) = serving(&authority, "");
    let client = |name: &str| Client::on(authority.connect(address, NAME, None), name).registered();
    let mut users: Vec<_> = (0..USERS).map(|index| client(&format!("user{index}"))).collect();
    await_metric(&server, "mcptt_affiliations", &[], USERS as f64);
    let notice = regroup_and_remove(&mut client("dispatcher"), &["sip:fire@a.example"], &mut users);
    assert!(notice.header(Name::Via).unwrap().starts_with(&format!("SIP/2.0/TLS {address};")));

    // Far more than one record, and than TLS buffers, each way.
    let bulky = options().with("Via", format!("SIP/2.0/TCP proxy.invalid;branch=z9hG4bK{}", "x".repeat(50_000)));
    (0..20).for_each(|_| users[0].send(&bulky.clone().body("text/plain", "x".repeat(300_000))));
    assert!((0..20).all(|_| users[0].response().status().unwrap().0 == 200));
    assert_eq!(first_answer(Link::open(Tcp, address), "user0", &options()), None);
}

#[test]
fn a_core_is_known_by_its_certificate_and_by_no_other() {
    let (authority, other) = (Authority::new(), Authority::new());
    let (_server, address) = serving(&authority, "tls.trusted = ['scscf.ims.example']");
    for (credentials, status) in [
        (Some(authority.issue("SCSCF.ims.example")), Some(200)),
        (Some(authority.issue("sip:scscf.ims.example")), Some(200)),
        (None, Some(401)),
        (Some(authority.issue("handset.ims.example")), Some(401)),
        (Some(authority.issue("*.ims.example")), Some(401)),
        (Some(authority.issue("sip:alice@scscf.ims.example")), Some(401)),
        (Some(authority.issue_until("scscf.ims.example", 2001)), None),
        (Some(other.issue("scscf.ims.example")), None),
    ] {
        let link = authority.connect(address, NAME, credentials.as_ref());
        assert_eq!(first_answer(link, "dispatcher", &register(60)), status);
    }
}

#[test]
fn a_client_certificate_can_be_required() {
    let authority = Authority::new();
    let (_server, address) = serving(&authority, "tls.require_client_certificate = true");
    let answers = [None, Some(&authority.issue("handset.example"))]
        .map(|own| first_answer(authority.connect(address, NAME, own), "user0", &options()));
    assert_eq!(answers, [None, Some(200)]);
}

#[test]
fn a_partner_with_a_certificate_name_is_not_known_by_its_address() {
    let (authority, held) = (Authority::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let partner = format!(
        "partner = [{{ domain = 'b.example', address = 'sips:{}', certificate_name = 'b.example' }}]",
        held.local_addr().unwrap()
    );
    let (server, secure) = serving(&authority, &partner);
    let verdict = |link: Link| {
        let mut client = Client::on(link, "controlling@b.example");
        let request = client.render(&Request { method: "MESSAGE", ..Request::default() });
        client.link.try_exchange(&request.replace("sip:participating@b.example", "sip:terminating@a.example"))
    };
    let [own, other] = ["b.example", "c.example"].map(|name| authority.issue(name));
    let secure = [Some(&own), Some(&other), None].map(|shown| verdict(authority.connect(secure, NAME, shown)));
    let plain = [Udp, Tcp].map(|transport| verdict(Link::open(transport, address(&server, transport))));
    // Only a partner gets as far as being told that the body is missing.
    assert_eq!((secure, plain), ([400, 403, 403].map(Some), [Some(403); 2]));
    assert_eq!(
        first_answer(authority.connect(server.sip_addresses()[2], NAME, Some(&own)), "user0", &register(60)),
        Some(401)
    );
}

#[test]
fn nothing_is_sent_to_a_peer_whose_certificate_does_not_fit() {
    let (authority, other) = (Authority::new(), Authority::new());
    for (host, credentials, is_sent) in [
        ("127.0.0.1", authority.issue("127.0.0.1"), true),
        ("localhost", authority.issue("localhost"), true),
        ("localhost", authority.issue("127.0.0.1"), false),
        ("127.0.0.1", authority.issue("core.example"), false),
        ("127.0.0.1", authority.issue_until("127.0.0.1", 2001), false),
        ("127.0.0.1", other.issue("127.0.0.1"), false),
    ] {
        let (server, _) = serving(&authority, "sip.trusted = ['127.0.0.1']");
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let contact = format!("sip:{host}:{};transport=tls", listener.local_addr().unwrap().port());
        let mut core = Client::new(Udp, address(&server, Udp), "user0").with_contact(contact).registered();
        let regroup =
            create_of_users([core.id()].into_iter()).with("P-Asserted-Identity", "<sip:dispatcher@a.example>");
        assert_eq!(core.code_of(&regroup), 200);
        let (stream, _) = eventually("a connection", || listener.accept().ok());
        let connection = ServerConnection::new(credentials.server()).unwrap();
        let line = Link::secure(stream, |stream| StreamOwned::new(connection, stream)).try_line();
        assert_eq!(line.is_some_and(|line| line.starts_with("MESSAGE sip:user0@a.example")), is_sent, "{host}");
        core.expect_nothing_more();
    }
}

#[test]
fn two_systems_share_a_regroup_over_mutual_tls() {
    let authority = Authority::new();
    // Each must know the other's port before it starts, and something else may take one meanwhile.
    let [ours, theirs] = eventually("two servers", || {
        let [a, b] = ["127.0.0.2:0", "127.0.0.3:0"].map(|any| TcpListener::bind(any).unwrap().local_addr().unwrap());
        let start = |own: &str, at: SocketAddr, other: &str, there: SocketAddr| {
            let partner = format!(
                "[[partner]]\ndomain = '{other}'\naddress = 'sip:{there};transport=tls'\ncertificate_name = '{other}'"
            );
            let settings = authority.install(own, &authority.issue(own)) + "tls.require_client_certificate = true\n";
            try_start(own, &[LOOPBACK[0], LOOPBACK[1], &format!("tls:{at}")], &(settings + &partner)).ok()
        };
        Some([start("a.example", a, "b.example", b)?, start("b.example", b, "a.example", a)?])
    });
    let mut dispatcher = Client::new(Tcp, address(&ours, Tcp), "dispatcher").registered();
    let mut users = [(&ours, "user0@a.example"), (&theirs, "user0@b.example")].map(|(server, name)| {
        let user = Client::new(Tcp, address(server, Tcp), name).registered();
        await_metric(server, "mcptt_affiliations", &[], 1.0);
        user
    });
    regroup_and_remove(&mut dispatcher, &["sip:fire@a.example", "sip:fire@b.example"], &mut users);
}

#[test]
fn a_renewed_certificate_is_taken_up_and_a_damaged_one_is_not() {
    let authority = Authority::new();
    let more = authority.install("a", &authority.issue(NAME)) + "tls.refresh = '10ms'";
    let mut process = Process::spawn(&settings("a.example", &LISTENERS, &more), &directory("a.example"));
    let address = process.address_after("tls:").unwrap();
    let mut early = Client::on(authority.connect(address, NAME, None), "user0").registered();
    let proves = |name| first_answer(authority.connect(address, name, None), "user0", &options()).is_some();

    authority.write("a.pem", "half a file");
    eventually("a warning", || process.log().contains("the certificates stay as they were").then_some(()));
    assert_eq!([proves(NAME), proves("new.example")], [true, false]);
    authority.install("a", &authority.issue("new.example"));
    eventually("the new certificate", || proves("new.example").then_some(()));
    early.expect_nothing_more();
}
