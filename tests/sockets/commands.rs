//! The commands of `mcpttd` that use the API.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// What the command printed, or what it complained of.
fn run_with(token: &str, http: SocketAddr, line: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
    let output = command.args(line.split(' ')).env("MCPTTD_URL", http.to_string()).env("MCPTTD_TOKEN", token).output();
    let (output, text) = (output.unwrap(), |bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn lists_are_tables_or_json() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let run = |line| run_with(TOKEN, server.http_address(), line).unwrap();
    let json = |line| serde_json::from_str::<Value>(&run(line)).unwrap();
    assert_eq!(run("regroups create storm --groups fire,rescue"), "Created sip:storm@a.example.\n");
    assert_eq!(
        run("regroups"),
        "ID                   KIND   CONTROLLER  USERS  GROUPS\n\
         sip:storm@a.example  group  a.example   0      sip:fire@a.example, sip:rescue@a.example\n"
    );
    assert!(run("groups show fire").starts_with("id  "));
    assert_eq!(run("regroups remove storm"), "Removed sip:storm@a.example.\n");
    assert_eq!((run("users").lines().count(), run("calls").lines().count()), (USERS + 2, 1));
    assert_eq!(json("users --json"), Api::at(server.http_address()).get("/users"));
    assert_eq!(json("users list --after user0 --limit 1 --json")["next"], "sip:user10@a.example");
    for line in ["calls --json", "emergencies --json", "partners --json"] {
        assert_eq!(json(line)["items"], Value::Array(Vec::new()));
    }
    assert!(run("status").contains("\nSHARD  ACTORS") && json("status --json")["domain"] == "a.example");
}

#[test]
fn commands_provision_reload_and_drain() {
    let site = Site::new(&LOOPBACK, "");
    let (server, api) = site.start();
    let run = |line: &str| run_with(TOKEN, server.http_address(), line).unwrap();
    let created = run("users create erin password=1234 groups=fire,rescue max_calls=2 organisation=<b>\u{1b}[2J");
    assert_eq!(created, "Created sip:erin@a.example.\n");
    assert!(run("users").contains("  <b>\\u{1b}[2J  ") && !run("users show erin").contains('\u{1b}'));
    run("groups set rescue members+=user0,user1 members-=erin disabled=true priorities={\"sip:user0@a.example\":9}");
    run("users set erin max_calls=");
    let (erin, rescue) = (api.get("/users/erin"), api.get("/groups/rescue"));
    assert!(erin["has_password"] == true && erin["profile"]["max_calls"].is_null(), "{erin}");
    assert!(rescue["member_count"] == 2 && rescue["document"]["disabled"] == true, "{rescue}");
    assert_eq!(
        run("users delete erin") + &run("groups revert rescue"),
        "Deleted sip:erin@a.example.\nReverted sip:rescue@a.example.\n"
    );
    assert_eq!(run("reload"), "Reloaded; users: 17, groups: 3, partners: 0, changed: 0.\n");
    assert!(run("drain --deadline 5m --wait").ends_with("calls left: 0.\n") && api.get("/drain")["draining"] == true);
    let url = server.http_address();
    let undo = format!("drain --undo --config {} --url {url}", site.path("mcpttd.toml").display());
    assert_eq!(run_with("", url, &undo).unwrap(), "New calls are taken.\n");
}

#[test]
fn the_examples_in_the_help_work() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let run = |line: &str| run_with(TOKEN, server.http_address(), line).unwrap();
    let help = run("users create --help") + &run("regroups create --help");
    let examples = help.lines().filter_map(|line| line.trim_start_matches("Example:").trim().strip_prefix("mcpttd "));
    let answers: Vec<_> = examples.map(|example| run(&example.replace('\'', ""))).collect();
    assert_eq!(answers.len(), 4, "{answers:?}");
}

#[test]
fn a_command_that_fails_says_why() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    for (token, line, complaint) in [
        ("", "users", "error: there is no token: set MCPTTD_TOKEN"),
        (&TOKEN[1..], "users", "error: the bearer token is missing or wrong"),
        (TOKEN, "calls end fire", "error: there is no call on sip:fire@a.example"),
        (TOKEN, "users set user0 alow=regroup", "error: unknown key `alow`; the nearest known key is `allow`"),
        (TOKEN, "status --config missing.toml", "error: missing.toml: cannot be read"),
    ] {
        let given = run_with(token, server.http_address(), line).unwrap_err();
        assert!(given.starts_with(complaint), "{line}: {given}");
    }
}

#[test]
fn each_shell_gets_completions() {
    for shell in ["bash", "zsh", "fish"] {
        let output = Command::new(env!("CARGO_BIN_EXE_mcpttd")).args(["completions", shell]).output().unwrap();
        let script = String::from_utf8(output.stdout).unwrap();
        assert!(script.contains("regroups") && script.contains("token-file"), "{shell}");
    }
}
