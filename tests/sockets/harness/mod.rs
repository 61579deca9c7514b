//! Servers on ports of the system's choosing, and clients that block.

mod api;
mod client;
mod link;
mod pki;
mod process;
mod requests;
mod site;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

pub use api::{Api, TOKEN, WITH_TOKEN};
pub use client::Client;
pub use link::Link;
pub use mcpttd::Server;
pub use mcpttd::unstable::sip::Transport::{self, Tcp, Udp};
pub use mcpttd::unstable::sip::{Message, Name};
pub use pki::Authority;
pub use process::Process;
pub use requests::*;
pub use site::Site;

/// Reached only by a test that is about to fail, however busy the machine is.
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const SHARDS: usize = 3;
/// `user0` and so on are affiliated to `fire`. They are enough for each shard to own some.
pub const USERS: usize = 16;
pub const PASSWORD: &str = "correct-horse-battery";
pub const LOOPBACK: [&str; 2] = ["udp:127.0.0.1:0", "tcp:127.0.0.1:0"];

/// `more` may hold further dotted keys, then tables. Media is relayed only if it has a key about that, since
/// [`DESCRIPTION`] names ports that are not ours.
pub fn settings(domain: &str, listeners: &[&str], more: &str) -> String {
    let relay = if more.contains("media.") { "" } else { "media.relay = false\n" };
    format!(
        "domain = '{domain}'\nshards = {SHARDS}\ndirectory = ['directory.toml']\n\
         sip.listen = {listeners:?}\nhttp.listen = '127.0.0.1:0'\n{relay}{more}"
    )
}

pub fn directory(domain: &str) -> String {
    let user =
        |name: &str, more: &str| format!("[[user]]\nid = 'sip:{name}@{domain}'\npassword = '{PASSWORD}'\n{more}\n");
    let member = format!("groups = ['sip:fire@{domain}']\nimplicit_affiliations = ['sip:fire@{domain}']");
    let mut text = user("dispatcher", "allow = ['regroup']");
    text.extend((0..USERS).map(|index| user(&format!("user{index}"), &member)));
    text.extend(["fire", "rescue"].map(|name| format!("[[group]]\nid = 'sip:{name}@{domain}'\n")));
    text + "[[group]]\nid = 'sip:incident@a.example'\npreconfigured_only = true\n"
}

pub fn try_start(domain: &str, listeners: &[&str], more: &str) -> Result<Server, mcpttd::StartError> {
    let config =
        mcpttd::unstable::config(&settings(domain, listeners, more), &[("directory.toml", &directory(domain))]);
    Server::start(config.unwrap())
}

pub fn start(listeners: &[&str], more: &str) -> Server {
    try_start("a.example", listeners, more).unwrap()
}

/// For a server that listens on UDP first and on TCP second.
pub fn address(server: &Server, transport: Transport) -> SocketAddr {
    server.sip_addresses()[usize::from(transport == Tcp)]
}

/// Has the dispatcher create and remove a regroup of `groups`. Returns the first user's notice of the creation.
pub fn regroup_and_remove(dispatcher: &mut Client, groups: &[&str], users: &mut [Client]) -> Message {
    assert_eq!(dispatcher.code_of(&create(groups)), 200);
    let mut notices: Vec<_> = users.iter_mut().map(|user| user.expect_notice("create")).collect();
    assert_eq!(dispatcher.code_of(&remove()), 200);
    for user in users {
        user.expect_notice("remove");
        user.expect_nothing_more();
    }
    notices.swap_remove(0)
}

#[track_caller]
pub fn eventually<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = poll() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The status, the head and the body.
pub fn get(server: SocketAddr, path: &str) -> (u16, String, String) {
    let (mut stream, mut response) = (TcpStream::connect(server).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), head.into(), body.into())
}

/// The sum of the series of `name` that have all of `labels`, if there is any.
pub fn metric(server: &Server, name: &str, labels: &[&str]) -> Option<f64> {
    metric_at(server.http_address(), name, labels)
}

pub fn metric_at(http: SocketAddr, name: &str, labels: &[&str]) -> Option<f64> {
    let page = get(http, "/metrics").2;
    let series = page.lines().filter_map(|line| line.strip_prefix(name)).filter(|rest| rest.starts_with([' ', '{']));
    let series = series.filter(|rest| labels.iter().all(|label| rest.contains(label)));
    series.map(|rest| rest.rsplit(' ').next().unwrap().parse().unwrap()).reduce(|sum: f64, value| sum + value)
}

/// Shards publish their metrics once a turn, so a peer can see an effect before the page does.
#[track_caller]
pub fn await_metric(server: &Server, name: &str, labels: &[&str], value: f64) {
    let is_reached = || (metric(server, name, labels) == Some(value)).then_some(());
    eventually(&format!("{name} {labels:?} to be {value}"), is_reached);
}
