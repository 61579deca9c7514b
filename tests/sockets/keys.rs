//! The identity server's keys: from a file or a URL, and as they change.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use ring::signature::KeyPair;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

use crate::harness::*;
use crate::issuer::{ISSUER, claims, encode, key, sign};

fn key_set(number: u8) -> String {
    let key =
        json!({ "kty": "OKP", "crv": "Ed25519", "kid": number.to_string(), "x": encode(key(number).public_key()) });
    json!({ "keys": [key] }).to_string()
}

fn token_mode(jwks: &str, more: &str) -> String {
    format!("[authorisation]\nmode = 'token'\nissuer = '{ISSUER}'\njwks = '{jwks}'\n{more}")
}

fn status_by(server: SocketAddr, number: u8) -> u16 {
    let request = register(60).info("mcptt-access-token", &sign(&claims("user0"), number));
    Client::new(Tcp, server, "user0").with_contact("sip:handset.invalid".into()).code_of(&request)
}

#[track_caller]
fn await_key(server: SocketAddr, number: u8) {
    eventually("a key to be in use", || (status_by(server, number) == 200).then_some(()));
}

/// Serves whatever the returned text is at the time.
fn identity_server(tls: Option<Arc<ServerConfig>>, first: String) -> (u16, Arc<Mutex<String>>) {
    fn answer(stream: impl Read + Write, body: &str) {
        let mut stream = BufReader::new(stream);
        stream.by_ref().lines().map_while(Result::ok).find(String::is_empty);
        let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let _ = (stream.get_mut().write_all(response.as_bytes()), stream.get_mut().flush());
    }
    let (listener, document) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(first)));
    let (port, served) = (listener.local_addr().unwrap().port(), document.clone());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let body = served.lock().unwrap().clone();
            match tls.clone() {
                Some(tls) => answer(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream), &body),
                None => answer(stream, &body),
            }
        }
    });
    (port, document)
}

#[test]
fn a_changed_file_is_taken_up_and_a_damaged_one_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("jwks.json");
    std::fs::write(&file, key_set(1)).unwrap();
    let more = token_mode(file.to_str().unwrap(), "refresh = '10ms'");
    let mut process = Process::spawn(&settings("a.example", &LOOPBACK, &more), &directory("a.example"));
    let server = process.address_after("tcp:").unwrap();
    std::fs::write(&file, "{").unwrap();
    eventually("a warning", || process.log().contains("stay as they were").then_some(()));
    assert_eq!([1, 2].map(|number| status_by(server, number)), [200, 403]);
    std::fs::write(&file, key_set(2)).unwrap();
    await_key(server, 2);
    assert_eq!(status_by(server, 1), 403);

    let (log, token) = (process.log(), sign(&claims("user0"), 1));
    assert!(
        log.contains("no key of the identity server has signed") && token.split('.').all(|part| !log.contains(part))
    );
}

#[test]
fn a_token_by_a_new_key_has_the_keys_fetched_again() {
    let authority = Authority::new();
    let (port, document) = identity_server(Some(authority.issue("127.0.0.1").server()), key_set(1));
    let more = format!("refresh = '1day'\nca = {:?}", authority.path("ca.pem"));
    let server = start(&LOOPBACK, &token_mode(&format!("https://127.0.0.1:{port}/jwks"), &more));
    await_key(address(&server, Tcp), 1);
    *document.lock().unwrap() = key_set(2);
    await_key(address(&server, Tcp), 2);
}

#[test]
fn the_server_starts_while_the_identity_server_is_out_of_order() {
    let (port, document) = identity_server(None, "<html>maintenance</html>".into());
    let server = start(&LOOPBACK, &token_mode(&format!("http://127.0.0.1:{port}/jwks"), "refresh = '10ms'"));
    assert_eq!(status_by(address(&server, Tcp), 1), 500);
    *document.lock().unwrap() = key_set(1);
    await_key(address(&server, Tcp), 1);
}

#[test]
fn keys_are_not_taken_from_a_server_whose_certificate_does_not_fit() {
    let (authority, other) = (Authority::new(), Authority::new());
    for credentials in [other.issue("127.0.0.1"), authority.issue("idms.b.example")] {
        let (port, _) = identity_server(Some(credentials.server()), key_set(1));
        let more = token_mode(&format!("https://127.0.0.1:{port}/"), &format!("ca = {:?}", authority.path("ca.pem")));
        let mut process = Process::spawn(&settings("a.example", &LOOPBACK, &more), &directory("a.example"));
        let server = process.address_after("tcp:").unwrap();
        eventually("a warning", || process.log().contains("invalid peer certificate").then_some(()));
        assert_eq!(status_by(server, 1), 500);
    }
}

#[test]
fn a_reload_brings_keys_from_a_new_source_and_keeps_the_bindings() {
    let site = Site::new(&LOOPBACK, &token_mode("jwks.json", ""));
    std::fs::write(site.path("jwks.json"), key_set(1)).unwrap();
    let (server, api) = site.start();
    let (sip, (port, document)) = (address(&server, Tcp), identity_server(None, key_set(2)));
    assert_eq!(status_by(sip, 1), 200);
    site.edit("mcpttd.toml", "jwks.json", &format!("http://127.0.0.1:{port}/"));
    api.done("POST /reload", json!(null));
    assert_eq!(Client::new(Tcp, sip, "user0").code_of(&call("sip:fire@a.example")), 480);
    assert_eq!([1, 2].map(|number| status_by(sip, number)), [403, 200]);
    *document.lock().unwrap() = "{".into();
    let reloaded = api.done("POST /reload", json!(null));
    assert!(reloaded["warnings"].to_string().contains("stay as they were") && status_by(sip, 2) == 200);
}
