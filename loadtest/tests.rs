//! `mcptt-load` as a user runs it. Nothing here asserts a time.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use mcpttd::unstable::sip::{Message, Method, Name};

/// Whether it succeeded, and all that it printed.
fn mcptt_load(arguments: &[&str]) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_mcptt-load")).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Three regroups of six users each. No two share a group, so a slow machine cannot make them collide.
fn run(top: &str, kind: &str, options: &[&str]) -> (bool, String) {
    let tables = "[population]\ngroups = 6\ngroup_size = 3\n[regroup]\ngroups = 2\ncount = 3\nrate = 100\nhold = '1ms'";
    run_scenario(&format!("{top}\n{tables}\nkind = '{kind}'"), options)
}

/// Calls on each of two groups of four in turn.
fn run_calls(top: &str, kind: &str, count: u32, options: &[&str]) -> (bool, String) {
    let tables = "[population]\ngroups = 2\ngroup_size = 4\n[call]\nrate = 100\nhold = '1ms'";
    run_scenario(&format!("{top}\n{tables}\ncount = {count}\nkind = '{kind}'"), options)
}

fn run_scenario(text: &str, options: &[&str]) -> (bool, String) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "{text}").unwrap();
    mcptt_load(&[&["run", file.path().to_str().unwrap()], options].concat())
}

fn assert_whole((succeeded, output): (bool, String)) {
    assert!(succeeded && output.contains("36 of 36 delivered"), "{output}");
}

#[test]
fn the_demo_tells_its_story() {
    let (succeeded, output) = mcptt_load(&["demo"]);
    assert!(succeeded, "{output}");
    for expected in ["digest challenge", "affiliate to police", "create flood = fire + police", "remove flood"] {
        assert!(output.contains(expected), "{output}");
    }
    for expected in
        ["emergency on fire from alice", "intact and in order", "pre-empted", "the emergency is over", " BYE "]
    {
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
fn group_regroups_arrive_whole_over_udp() {
    assert_whole(run("shards = 2", "group", &[]));
}

#[test]
fn user_regroups_arrive_whole_over_tcp() {
    assert_whole(run("shards = 2\ntransport = 'tcp'", "user", &[]));
}

#[test]
fn calls_reach_and_release_every_member_over_udp() {
    let (succeeded, output) = run_calls("shards = 2", "prearranged", 4, &[]);
    let set_up = output.lines().find_map(|line| line.trim().strip_prefix("set-up to last leg"));
    assert!(set_up.is_some_and(|times| !times.contains('-')), "{output}");
    assert_whole((succeeded, output));
}

#[test]
fn emergency_calls_reach_and_release_every_member_over_tcp() {
    assert_whole(run_calls("shards = 2\ntransport = 'tcp'", "emergency", 4, &[]));
}

#[test]
fn each_member_talks_in_turn_and_is_heard_by_the_rest() {
    let scenario = "[population]\ngroups = 2\ngroup_size = 3\n[talk]\nbursts = 4\nburst = '60ms'";
    let (succeeded, output) = run_scenario(scenario, &[]);
    assert!(succeeded && output.contains("8 granted") && output.contains("48 of 48 copies"), "{output}");
    let (succeeded, output) = run_scenario(&scenario.replace("60ms", "1m"), &[]);
    assert!(!succeeded && output.contains(":6: a burst may last"), "{output}");
}

#[test]
fn a_mix_with_an_incident_loses_nothing() {
    let groups = [("ordinary", 60), ("emergency", 10), ("incident", 3)];
    let groups = groups.map(|(purpose, count)| format!("[[groups]]\ncount = {count}\nsize = 3\nfor = '{purpose}'\n"));
    let rates = "calls = 20\nemergency_calls = 10\nregroups = 10\nregistrations = 10\naffiliations = 10";
    let mix = format!("[mix]\nduration = '1s'\nhold = '10ms'\n{rates}\nincident_at = '500ms'");
    let (succeeded, output) = run_scenario(&(groups.concat() + &mix), &[]);
    let counts = |kind| output.lines().find_map(|line| line.trim().strip_prefix(kind)).map(str::split_whitespace);
    assert!(succeeded && counts("calls").unwrap().eq(["20", "0", "20"]), "{output}");
    assert!(counts("incident call").unwrap().eq(["1", "0", "1"]), "{output}");
}

/// Runs `command` on a scenario whose name is markup. Returns also its JSON and its HTML.
fn report(command: &str, scenario: &str, options: &[&str]) -> ((bool, String), serde_json::Value, String) {
    let folder = tempfile::tempdir().unwrap();
    let [file, json, html] =
        ["<img src=\"x\">&.toml", "json", "html"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    std::fs::write(&file, scenario).unwrap();
    let outcome = mcptt_load(&[&[command, &file, "--json", &json, "--html", &html], options].concat());
    let [json, html] = [json, html].map(|path| std::fs::read_to_string(path).expect(&outcome.1));
    (outcome, serde_json::from_str(&json).unwrap(), html)
}

#[test]
fn a_run_writes_its_figures_and_keeps_markup_as_text() {
    let scenario = "[population]\ngroups = 2\ngroup_size = 4\n[call]\nrate = 100\nhold = '1ms'\ncount = 4";
    let (outcome, json, html) = report("run", scenario, &[]);
    assert_whole(outcome);
    let step = &json["steps"][0];
    assert!(json["error"].is_null() && step["rate"] == 100.0 && step["counts"]["delivered"] == 36, "{json}");
    assert_eq!(step["latency_ms"]["set-up to each leg"]["count"], 12);
    assert!(html.contains("&lt;img src=&quot;x&quot;&gt;&amp;.toml</h1>") && !html.contains("<img"), "{html}");
    let (succeeded, output) = run_scenario(scenario, &["--json", "/dev/null/json"]);
    assert!(!succeeded && output.starts_with("mcptt-load: cannot write /dev/null/json"), "{output}");
}

#[test]
fn a_search_rises_while_the_goal_is_met_and_falls_while_it_is_not() {
    let scenario =
        "[[groups]]\ncount = 30\nsize = 3\n[mix]\nduration = '250ms'\nhold = '1ms'\ncalls = 12\nregroups = 4";
    let rates = |json: &serde_json::Value| -> Vec<_> {
        json["steps"].as_array().unwrap().iter().map(|step| step["rate"].as_f64().unwrap()).collect()
    };
    let ((succeeded, output), json, html) = report("search", scenario, &["--goal", "1h", "--steps", "3"]);
    assert!(succeeded && output.contains("was 64.0 a second. No higher one was tried"), "{output}");
    assert!(rates(&json) == [16.0, 32.0, 64.0] && json["best_rate"] == 64.0, "{json}");
    assert_eq!(json["steps"][2]["counts"]["completed calls"], 12);
    assert_eq!((html.matches("<svg").count(), html.matches("<circle").count()), (2, 18), "{html}");

    let ((succeeded, output), json, _) = report("search", scenario, &["--goal", "0s"]);
    assert!(!succeeded && output.contains("no rate had p99 within 0 ms"), "{output}");
    assert!(rates(&json) == [16.0, 8.0, 4.0] && json["best_rate"].is_null() && json["error"].is_string(), "{json}");
}

#[test]
fn prepare_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/loadtest/scenarios/user-500.toml");
    let prepare = || mcptt_load(&["prepare", scenario, folder.path().to_str().unwrap()]);
    assert!(prepare().0);
    assert!(matches!(prepare(), (false, output) if output.contains("mcpttd.toml exists")));
}

/// Starts a server that answers 200 to everything, and to each new request also sends what `react` gives: for each
/// request of its own the start of the first line, a branch and a body. Returns the options that name it.
fn faulty_server(react: fn(&Message) -> Vec<(String, u32, String)>) -> [String; 4] {
    let (socket, listener) = (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let [sip, http] = [socket.local_addr(), listener.local_addr()].map(|address| address.unwrap().to_string());
    std::thread::spawn(move || {
        let (mut buffer, mut seen) = (vec![0; 65_535], Vec::new());
        loop {
            let (length, peer) = socket.recv_from(&mut buffer).unwrap();
            let request = Message::parse(buffer[..length].to_vec().into()).unwrap();
            if request.status().is_some() || request.method() == Some(Method::Ack) {
                continue;
            }
            let copied = [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq]
                .map(|name| format!("{}: {}\r\n", name.as_str(), request.header(name).unwrap()));
            socket.send_to(format!("SIP/2.0 200 OK\r\n{}\r\n", copied.concat()).as_bytes(), peer).unwrap();
            if seen.contains(&copied) {
                continue;
            }
            for (line, branch, body) in react(&request) {
                let via = format!("Via: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK{}.{branch}", seen.len());
                let (fields, method) = (copied[1..4].concat(), line.split(' ').next().unwrap());
                let own = format!("{line} SIP/2.0\r\n{via}\r\n{fields}CSeq: 1 {method}\r\n\r\n{body}");
                socket.send_to(own.as_bytes(), peer).unwrap();
            }
            seen.push(copied);
        }
    });
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            assert!(stream.read(&mut [0; 1024]).unwrap() > 0);
            stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nmcptt_affiliations 18\n").unwrap();
        }
    });
    ["--sip".into(), sip, "--http".into(), http]
}

/// Of the six users of a regroup it skips one, tells one twice and repeats itself to one.
fn faulty_regroup(request: &Message) -> Vec<(String, u32, String)> {
    let body = str::from_utf8(request.body()).unwrap();
    let Some(regroup) = (0..3).find(|number| body.contains(&format!("-{number}@"))) else { return Vec::new() };
    let notice = |(user, branch)| (format!("MESSAGE sip:u{}@load.example", 6 * regroup + user), branch, body.into());
    [(0, 0), (1, 1), (2, 2), (3, 3), (3, 3), (4, 4), (4, 5)].map(notice).into()
}

/// Of the three members of a call it invites one twice, leaves one without ACK and one without BYE. No INVITE tells
/// of an emergency.
fn faulty_call(request: &Message) -> Vec<(String, u32, String)> {
    let requests: &[_] = match request.method() {
        Some(Method::Invite) => &[("INVITE", 1), ("INVITE", 2), ("INVITE", 3), ("INVITE", 3), ("ACK", 1), ("ACK", 3)],
        Some(Method::Bye) => &[("BYE", 1), ("BYE", 2)],
        _ => &[],
    };
    let each = |((method, user), branch): (&(&str, u32), u32)| {
        (format!("{method} sip:u{user}@load.example;call=0"), branch, String::new())
    };
    requests.iter().zip(0..).map(each).collect()
}

#[test]
fn missing_and_doubled_notices_fail_a_run() {
    let options = faulty_server(faulty_regroup);
    let (succeeded, output) = run("patience = '2s'", "group", &options.each_ref().map(String::as_str));
    assert!(!succeeded && output.contains("6 missing, 6 doubled, 0 unexpected, 6 retransmitted"), "{output}");
}

#[test]
fn missing_doubled_and_wrong_requests_to_members_fail_a_run() {
    for (kind, counts) in
        [("prearranged", "2 missing, 1 doubled, 0 unexpected"), ("emergency", "5 missing, 0 doubled, 4 unexpected")]
    {
        let options = faulty_server(faulty_call);
        let (succeeded, output) = run_calls("patience = '1s'", kind, 1, &options.each_ref().map(String::as_str));
        assert!(!succeeded && output.contains(counts), "{output}");
    }
}
