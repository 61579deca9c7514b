//! Digest: its algorithms, its nonces, and the brake on guessing. Every address here is of the simulated network.

use md5::{Digest, Md5};
use sha2::Sha256;

use crate::harness::*;

const WRONG: &str = "403 101 service authorisation failed";
const BRAKED: &str = "500 too many wrong passwords";

#[derive(Clone, Copy)]
pub struct Login<'a> {
    password: &'a str,
    algorithm: &'a str,
    /// With none, the answer has no qop.
    count: Option<u32>,
}

impl<'a> Login<'a> {
    pub fn with(password: &'a str) -> Self {
        Self { password, algorithm: "MD5", count: Some(1) }
    }

    fn hash(&self, text: &str) -> String {
        let bytes = if self.algorithm == "MD5" { Md5::digest(text).to_vec() } else { Sha256::digest(text).to_vec() };
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    fn user_hash(&self) -> String {
        self.hash(&format!("impi:a.example:{}", self.password))
    }

    pub fn answer(&self, challenge: &Message, request: Sip) -> Sip {
        let (nonce, algorithm) =
            (challenge.field("WWW-Authenticate")[0].split('"').nth(3).unwrap().to_owned(), self.algorithm);
        let (signed, fields) = self.count.map_or_else(Default::default, |count| {
            (format!("{count:08x}:c:auth:"), format!(r#", qop=auth, nc={count:08x}, cnonce="c""#))
        });
        let request_hash = self.hash(&format!("{}:sip:a.example", challenge.method().unwrap()));
        let response = self.hash(&format!("{}:{nonce}:{signed}{request_hash}", self.user_hash()));
        let credentials = format!(
            r#"Digest username="impi", realm="a.example", nonce="{nonce}", uri="sip:a.example", response="{response}", algorithm={algorithm}{fields}"#
        );
        request.and("Authorization", credentials)
    }

    pub fn ask(&self, net: &mut Net, peer: Peer, request: Sip) -> Message {
        let challenge = net.ask(peer, request.clone());
        assert_eq!(challenge.code(), 401);
        net.ask(peer, self.answer(&challenge, request))
    }
}

fn net_of(settings: &str, passwords: &[(&str, &str)]) -> Net {
    let user = |(name, password): &(&str, &str)| format!("[[user]]\nid = '{}'\npassword = '{password}'\n", uri(name));
    Net::with(1, settings, &passwords.iter().map(user).collect::<String>(), 0)
}

fn offered(challenge: &Message) -> Vec<String> {
    let algorithm = |field: &String| field.split("algorithm=").nth(1).unwrap().split(',').next().unwrap().to_owned();
    challenge.field("WWW-Authenticate").iter().map(algorithm).collect()
}

fn is_stale(response: &Message) -> bool {
    response.code() == 401 && response.field("WWW-Authenticate").iter().all(|field| field.ends_with("stale=true"))
}

fn guess(net: &mut Net, peer: Peer, password: &str) -> String {
    Login::with(password).ask(net, peer, register(60)).verdict()
}

#[test]
fn a_password_serves_both_algorithms_and_a_hash_its_own() {
    let [md5, sha256] = ["MD5", "SHA-256"].map(|algorithm| Login { algorithm, ..Login::with("secret") });
    let hashes = [format!("md5:{}", md5.user_hash()), format!("sha256:{}", sha256.user_hash())];
    let mut net = net_of("", &[("plain", "secret"), ("old", &hashes[0]), ("new", &hashes[1])]);
    for (port, name, offers, codes) in [
        (7000, "plain", &["MD5", "SHA-256"][..], [200, 200]),
        (7001, "old", &["MD5"], [200, 401]),
        (7002, "new", &["SHA-256"], [401, 200]),
        (7003, "nobody", &["MD5", "SHA-256"], [403, 403]),
    ] {
        let peer = net.peer_at(name, &format!("127.0.2.1:{port}"));
        assert_eq!(offered(&net.ask(peer, register(60))), offers);
        assert_eq!([md5, sha256].map(|login| login.ask(&mut net, peer, register(60)).code()), codes, "{name}");
    }
    net.finish();
}

#[test]
fn md5_can_be_switched_off() {
    let mut net = net_of("sip.digest = ['SHA-256']", &[("alice", "secret")]);
    let alice = net.peer_at("alice", "127.0.2.1:7000");
    assert_eq!(offered(&Login::with("secret").ask(&mut net, alice, register(60))), ["SHA-256"]);
    for (password, code) in [("wrong", 403), ("secret", 200)] {
        assert_eq!(
            Login { algorithm: "SHA-256", ..Login::with(password) }.ask(&mut net, alice, register(60)).code(),
            code
        );
    }
    net.finish();
}

#[test]
fn credentials_serve_once_from_one_address_for_one_user_and_five_minutes() {
    let mut net = net_of("", &[("alice", "secret"), ("twin", "secret")]);
    let [alice, twin, elsewhere] =
        [("alice", "127.0.2.1:7000"), ("twin", "127.0.2.1:7001"), ("alice", "127.0.2.2:7000")]
            .map(|(name, address)| net.peer_at(name, address));
    let challenge = net.ask(alice, register(60));
    let counted = |count, request| Login { count, ..Login::with("secret") }.answer(&challenge, request);
    assert!([twin, elsewhere].iter().all(|&peer| is_stale(&net.ask(peer, counted(Some(1), register(60))))));

    // Each request has a Call-ID of its own, so they reach every shard.
    for count in [1, 2, 17, 10, 3] {
        assert_eq!(net.ask(alice, counted(Some(count), register(600))).code(), 200, "{count}");
        assert!(is_stale(&net.ask(alice, counted(Some(count), register(0)))), "{count}");
    }
    net.wait(290.0);
    assert!(is_stale(&net.ask(alice, counted(Some(2), register(0)))));
    assert_eq!(net.ask(alice, counted(Some(18), register(600))).code(), 200);
    net.wait(15.0);
    assert!(is_stale(&net.ask(alice, counted(Some(19), register(0)))));
    assert_eq!(net.metric("mcptt_devices"), 1.0);

    let challenge = net.ask(alice, register(60));
    let uncounted = Login { count: None, ..Login::with("secret") }.answer(&challenge, register(60));
    assert_eq!([(); 2].map(|()| net.ask(alice, uncounted.clone()).code()), [200, 401]);
    net.finish();
}

#[test]
fn a_repeated_datagram_is_no_replay() {
    let mut net = Net::new();
    let alice = net.peer_at("alice", "127.0.2.1:7000");
    net.link.doubling = 1.0;
    let challenge = net.ask(alice, register(60));
    let sent = net.send(alice, Login::with("secret").answer(&challenge, register(60)));
    net.settle();
    assert_eq!(net.responses(&sent).iter().map(Message::code).collect::<Vec<_>>(), [200]);
    net.finish();
}

#[test]
fn ten_wrong_passwords_slow_their_sender_and_nobody_else() {
    let mut net = net_of("", &[("alice", "secret"), ("bob", "secret")]);
    let [guesser, nobody, neighbour, alice] =
        [("alice", "2.1:7000"), ("nobody", "2.1:7001"), ("bob", "2.1:7002"), ("alice", "2.2:7000")]
            .map(|(name, address)| net.peer_at(name, &format!("127.0.{address}")));
    for peer in [guesser, nobody] {
        assert_eq!([(); 10].map(|()| guess(&mut net, peer, "wrong")), [WRONG; 10]);
        assert_eq!(["wrong", "secret"].map(|password| guess(&mut net, peer, password)), [BRAKED; 2]);
    }
    assert_eq!([neighbour, alice].map(|peer| guess(&mut net, peer, "secret")), ["200"; 2]);

    let wait = Login::with("secret").ask(&mut net, guesser, register(60)).number(Name::RetryAfter).unwrap();
    net.wait(wait.into());
    assert_eq!(["secret", "wrong", "wrong"].map(|password| guess(&mut net, guesser, password)), ["200", WRONG, BRAKED]);
    net.finish();
}

#[test]
fn a_request_holds_one_guess() {
    let mut net = Net::new();
    let alice = net.peer_at("alice", "127.0.2.1:7000");
    let challenge = net.ask(alice, register(60));
    let both = Login::with("secret").answer(&challenge, Login::with("wrong").answer(&challenge, register(60)));
    assert_eq!(net.ask(alice, both).verdict(), WRONG);
    net.finish();
}

#[test]
fn guesses_spread_over_addresses_or_names_are_braked_but_lock_no_user_out() {
    for is_one_name in [true, false] {
        let mut net = Net::new();
        let alice = net.peer_at("alice", "127.0.2.1:7000");
        assert_eq!(guess(&mut net, alice, "secret"), "200");
        let mut verdicts = (1..=110).map(|number| {
            let peer = match is_one_name {
                true => net.peer_at("alice", &format!("127.0.3.{number}:7000")),
                false => net.peer_at(&format!("user{number}"), &format!("127.0.2.1:{}", 7000 + number)),
            };
            guess(&mut net, peer, "wrong")
        });
        assert!(verdicts.by_ref().take(100).all(|verdict| verdict == WRONG));
        assert!(verdicts.any(|verdict| verdict == BRAKED));
        assert_eq!(guess(&mut net, alice, "secret"), "200");
        net.finish();
    }
}

#[test]
fn a_password_that_is_its_users_name_works_from_loopback_alone() {
    let mut net = net_of("", &[("alice", "alice"), ("bob", "secret")]);
    for (name, password, address, verdict) in [
        ("alice", "alice", "192.0.2.1:7000", WRONG),
        ("alice", "alice", "127.0.2.1:7000", "200"),
        ("bob", "secret", "192.0.2.1:7001", "200"),
    ] {
        let peer = net.peer_at(name, address);
        assert_eq!(guess(&mut net, peer, password), verdict);
    }
    net.finish();
}
