//! Drains by the API and by SIGTERM, and the reload by SIGHUP.

use rustix::process::Signal;
use serde_json::Value::Null;
use serde_json::json;

use crate::harness::*;

/// A process, with a call between its first three users.
fn in_a_call(more: &str) -> (Process, Api, [Client; 3]) {
    let mut process =
        Process::spawn(&settings("a.example", &LOOPBACK, &format!("{WITH_TOKEN}{more}")), &directory("a.example"));
    let (sip, api) = (process.address_after("tcp:").unwrap(), Api::at(process.address_after("http=").unwrap()));
    let mut users = ["user0", "user1", "user2"].map(|name| Client::new(Tcp, sip, name).registered());
    eventually("the affiliations", || (api.get("/groups/fire")["affiliated_count"] == 3).then_some(()));
    assert_eq!(users[0].code_of(&call("sip:fire@a.example")), 200);
    users[1..].iter_mut().for_each(|user| drop(user.expect("INVITE")));
    eventually("the call", || (api.get("/calls/fire")["participant_count"] == 3).then_some(()));
    (process, api, users)
}

#[test]
fn a_drain_goes_unready_ends_calls_at_its_deadline_and_can_be_undone() {
    let (_process, api, mut users) = in_a_call("");
    assert_eq!(api.done("PUT /drain", json!({ "deadline": "1h" }))["calls"], 1);
    assert_eq!(["/readyz", "/healthz"].map(|path| get(api.address, path).0), [503, 200]);
    assert_eq!(
        (metric_at(api.address, "mcptt_draining", &[]), users[0].code_of(&call("sip:rescue@a.example"))),
        (Some(1.0), 503)
    );
    api.done("PUT /drain", json!({ "deadline": "0s" }));
    users.iter_mut().for_each(|user| drop(user.expect("BYE")));
    assert_eq!(api.done("DELETE /drain", Null), json!({ "draining": false, "deadline": null, "calls": 0 }));
    assert_eq!((get(api.address, "/readyz").0, users[0].code_of(&call("sip:fire@a.example"))), (200, 200));
}

#[test]
fn sigterm_waits_for_the_last_call() {
    let (mut process, api, mut users) = in_a_call("drain_time = '1h'");
    process.signal(Signal::TERM);
    eventually("the drain", || (get(api.address, "/readyz").0 == 503).then_some(()));
    assert_eq!(api.refusal("DELETE /drain", Null), "409 the server is stopping");
    api.done("DELETE /calls/fire", Null);
    users.iter_mut().for_each(|user| drop(user.expect("BYE")));
    assert_eq!(process.exit_code(), Some(0));
}

#[test]
fn sigterm_says_goodbye_at_the_deadline_and_a_second_one_does_not_wait() {
    let (mut process, _, mut users) = in_a_call("drain_time = '0s'");
    assert_eq!(process.stop(Signal::TERM), Some(0));
    for user in &mut users {
        let mut texts = std::iter::repeat_with(|| user.link.receive_text());
        assert!(texts.find(|text| !text.starts_with("ACK ")).unwrap().starts_with("BYE "));
    }

    let (mut process, api, _users) = in_a_call("drain_time = '1h'");
    process.signal(Signal::TERM);
    eventually("the drain", || (get(api.address, "/readyz").0 == 503).then_some(()));
    assert_eq!(process.stop(Signal::TERM), Some(0));
}

#[test]
fn sighup_takes_a_removed_user_out_of_a_call_that_goes_on() {
    let (process, api, mut users) = in_a_call("");
    std::fs::write(process.path("directory.toml"), "[[user]").unwrap();
    process.signal(Signal::HUP);
    eventually("a complaint", || process.log().contains("not reloaded: ").then_some(()));
    std::fs::write(process.path("directory.toml"), directory("a.example").replace("sip:user2@", "sip:other@")).unwrap();
    process.signal(Signal::HUP);
    users[2].expect("BYE");
    eventually("the reload", || process.log().contains("changed=3").then_some(()));
    assert_eq!(api.get("/calls/fire")["participants"], json!([users[0].id(), users[1].id()]));
    users[..2].iter_mut().for_each(Client::expect_nothing_more);
}
