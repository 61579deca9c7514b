//! Live traces, through the API and through `mcpttd trace`.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};

use serde_json::Value::Null;

use crate::harness::*;

/// Returns once the trace is on.
fn trace(server: &Server, options: &str) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
    command.arg("trace").args(options.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child =
        command.env("MCPTTD_URL", server.http_address().to_string()).env("MCPTTD_TOKEN", TOKEN).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "The trace is on.\n");
    child
}

fn output(mut child: Child) -> Vec<u8> {
    assert!(eventually("the trace to end", || child.try_wait().unwrap()).success());
    let mut bytes = Vec::new();
    child.stdout.unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

/// The arrow of each rung, with no run of dashes.
fn arrows(ladder: &str) -> Vec<String> {
    let rungs = ladder.lines().filter(|line| line.starts_with(|first: char| first.is_ascii_digit()));
    rungs.map(|rung| rung.split('|').nth(1).unwrap().replace('-', "").trim().into()).collect()
}

#[test]
fn a_ladder_has_the_messages_of_its_user_alone_with_no_credentials_and_no_control_codes() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let tracing = trace(&server, "--user user1 --full --count 4");
    Client::new(Tcp, address(&server, Tcp), "user10").registered();
    let mut user = Client::new(Tcp, address(&server, Tcp), "user1");
    let request = register(60).with("Subject", "\u{9b}2J").info("mcptt-access-token", "eyJsecret");
    assert_eq!(user.code_of(&request), 200);
    let ladder = String::from_utf8(output(tracing)).unwrap();
    assert_eq!(arrows(&ladder), ["< REGISTER", "401 (REGISTER) >", "< REGISTER", "200 (REGISTER) >"], "{ladder}");
    assert!(ladder.contains("username=\"user1\"") && ladder.contains("Subject: \\u{9b}2J"), "{ladder}");
    assert!(["user10", "eyJsecret", &user.proofs[0]].iter().all(|hidden| !ladder.contains(hidden)), "{ladder}");
}

#[test]
fn a_group_is_followed_through_the_dialogs_of_its_call() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let mut users = ["user0", "user1"].map(|name| Client::new(Tcp, address(&server, Tcp), name).registered());
    await_metric(&server, "mcptt_affiliations", &[], 2.0);
    let mut tracing = trace(&server, "--group fire");
    let dialog = Dialog::of(&users[0].ask(&call("sip:fire@a.example")));
    users[1].expect("INVITE");
    users[1].expect_nothing_more();
    assert_eq!(users[0].code_of(&dialog.request("BYE")), 200);
    users[1].expect("BYE");
    let mut lines = BufReader::new(tracing.stdout.take().unwrap()).lines().map(Result::unwrap);
    let ladder: Vec<_> = lines.by_ref().take_while(|rung| !rung.contains("|<-- 200 (BYE)")).collect();
    let seen = arrows(&ladder.join("\n"));
    assert!(
        ["< INVITE", "INVITE >", "ACK >", "< BYE", "BYE >"].iter().all(|it| seen.contains(&(*it).into())),
        "{seen:?}"
    );
    assert!(!seen.contains(&"< OPTIONS".into()), "{seen:?}");
    drop(server);
    assert!(!tracing.wait().unwrap().success());
}

/// `.ci/check-trace` has tshark read the capture.
#[test]
fn a_call_id_is_captured_over_both_versions_of_ip() {
    let server = start(&["tcp:127.0.0.1:0", "tcp:[::1]:0"], WITH_TOKEN);
    let tracing = trace(&server, "--call-id a+b@c --count 4 --pcap -");
    for address in server.sip_addresses() {
        let mut client = Client::new(Tcp, address, "user0");
        assert_eq!(client.code_of(&options()), 200);
        let [ours, theirs] = ["<sip:user0@a.example>;tag=1", "<sip:a.example>"].map(String::from);
        let dialog = Dialog { call: "a+b@c".into(), ours, theirs, target: "sip:participating@a.example".into() };
        assert_eq!(client.code_of(&dialog.request("OPTIONS")), 200);
    }
    let capture = output(tracing);
    let mut rest = &capture[24..];
    for (start, headers) in [("OPTIONS", 28), ("SIP/2.0 200", 28), ("OPTIONS", 48), ("SIP/2.0 200", 48)] {
        let packet;
        (packet, rest) = rest[16..].split_at(u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize);
        let message = Message::parse(packet[headers..].to_vec().into()).unwrap();
        assert!(message.start_line().starts_with(start) && message.call_id() == "a+b@c", "{}", message.head());
    }
    assert!(rest.is_empty());
    if let Some(folder) = std::env::var_os("MCPTTD_CAPTURE") {
        std::fs::write(std::path::Path::new(&folder).join("trace.pcap"), capture).unwrap();
    }
}

#[test]
fn a_trace_needs_one_subject_and_a_free_place_which_its_reader_gives_back() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let api = Api::at(server.http_address());
    for (query, status) in [("", 400), ("?user=user0&group=fire", 400), ("?call_id=", 400), ("?user=nobody", 404)] {
        assert_eq!(api.ask(&format!("GET /trace{query}"), Null).0, status, "{query}");
    }
    let mut traces: Vec<_> = (0..4).map(|_| api.trace("group=fire").unwrap()).collect();
    assert_eq!(api.refusal("GET /trace?group=fire", Null), "503 4 traces are on already");
    traces.pop();
    eventually("a free place", || api.trace("group=fire").map(drop));
}
