//! The file of records.

use std::net::UdpSocket;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::*;

const FIRE: &str = "sip:fire@a.example";
/// As XML, and as the text that it stands for. A line break must not begin a record.
const MARKUP: [&str; 2] = ["&lt;b&gt;\"},&#10;{\\&amp;", "<b>\"},\n{\\&"];

fn serving(file: &Path) -> (Server, [Client; 3]) {
    let rights = "allow = ['activate-emergency-alert', 'cancel-emergency-alert', 'emergency-group-call']\ngroups =";
    let (settings, directory) =
        (settings("a.example", &LOOPBACK, &format!("records = {file:?}")), directory("a.example"));
    let config = mcpttd::unstable::config(&settings, &[("directory.toml", &directory.replace("groups =", rights))]);
    let server = Server::start(config.unwrap()).unwrap();
    let clients =
        ["dispatcher", "user0", "user1"].map(|name| Client::new(Tcp, address(&server, Tcp), name).registered());
    await_metric(&server, "mcptt_affiliations", &[], 2.0);
    (server, clients)
}

/// Each time, once it is checked, becomes `true`.
fn read(file: &Path) -> Vec<Value> {
    let record = |line| {
        let mut record: Value = serde_json::from_str(line).unwrap();
        for key in ["time", "began", "answered"] {
            if let Some(time) = record.get_mut(key).filter(|time| !time.is_null()) {
                *time = humantime::parse_rfc3339(time.as_str().unwrap()).is_ok().into();
            }
        }
        record
    };
    std::fs::read_to_string(file).unwrap().lines().map(record).collect()
}

fn with_client(mut request: Request, more: &str) -> Request {
    let client = format!("<mcptt-client-id type='Normal'><mcpttString>{}</mcpttString></mcptt-client-id>", MARKUP[0]);
    request.body = request.body.replace("</mcptt-Params>", &format!("{more}{client}</mcptt-Params>"));
    request
}

fn alert(is_on: bool) -> Request {
    let icsi = r#"*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#;
    let request = Request { method: "MESSAGE", ..Request::default() }.with("Accept-Contact", icsi);
    let flag = format!("<alert-ind type='Normal'><mcpttBoolean>{is_on}</mcpttBoolean></alert-ind>");
    with_client(request.info("mcptt-request-uri", FIRE), &flag)
}

#[test]
fn a_call_a_regroup_and_an_alert_are_each_recorded_once_and_markup_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("records.jsonl");
    let (server, [mut dispatcher, mut users @ ..]) = serving(&file);
    let ([first, second], operator) = ([users[0].id(), users[1].id()], dispatcher.id());
    regroup_and_remove(&mut dispatcher, &[FIRE], &mut users);
    assert_eq!(users[0].code_of(&create(&[FIRE])), 403);

    let dialog = Dialog::of(&users[0].ask(&with_client(call(FIRE), "")));
    users[1].expect("INVITE");
    await_metric(&server, "mcptt_call_participants", &[], 2.0);
    assert_eq!(users[0].code_of(&dialog.emergency(true)), 200);
    assert_eq!(users[0].code_of(&dialog.request("BYE")), 200);
    await_metric(&server, "mcptt_calls_in_progress", &[], 0.0);
    for is_on in [true, true, false] {
        assert_eq!(users[0].code_of(&alert(is_on)), 200);
    }
    drop(server);
    let storm = "sip:storm@a.example";
    assert_eq!(
        read(&file),
        [
            json!({ "type": "regroup", "time": true, "id": storm, "by": operator, "groups": [FIRE],
                "preconfigured": "sip:incident@a.example", "user_count": 0, "users": [] }),
            json!({ "type": "regroup-end", "time": true, "id": storm, "by": operator }),
            json!({ "type": "call", "time": true, "id": FIRE, "kind": "prearranged", "caller": first,
                "client": MARKUP[1], "called": [], "began": true, "answered": true, "priority": "emergency",
                "part_of": null, "talk_bursts": 0, "peak_participants": 2, "participants": [first, second] }),
            json!({ "type": "alert", "time": true, "id": FIRE, "user": first, "client": MARKUP[1] }),
            json!({ "type": "alert-end", "time": true, "id": FIRE, "user": first, "by": first }),
        ]
    );
}

#[test]
fn a_private_call_is_recorded_with_whom_it_was_for_and_its_talk_bursts() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("records");
    let more = format!("{WITH_TOKEN}records = {file:?}\nmedia.port_sets = 4\nmedia.floor.end_of_media = '6s'");
    let rights = "allow = ['private-call', 'private-call-to-any-user', 'private-call-participation', \
        'automatic-commencement', 'manual-commencement', 'to-receive-private-call-from-any-user']\ngroups =";
    let (settings, directory) = (settings("a.example", &LOOPBACK, &more), directory("a.example"));
    let config = mcpttd::unstable::config(&settings, &[("directory.toml", &directory.replace("groups =", rights))]);
    let server = Server::start(config.unwrap()).unwrap();
    let sockets = [(); 2].map(|()| [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap()));
    let [mut caller, mut callee] = [0, 1].map(|number| {
        let mut client = Client::new(Tcp, address(&server, Tcp), &format!("user{number}")).registered();
        let [voice, floor] = sockets[number].each_ref().map(|socket| socket.local_addr().unwrap().port());
        client.description =
            DESCRIPTION.replace(" 4000 ", &format!(" {voice} ")).replace(" 4002 ", &format!(" {floor} "));
        client
    });
    let mut invite = call(&callee.id());
    let list = format!(
        "--b\r\nContent-Type: application/resource-lists+xml\r\n\r\n<resource-lists \
         xmlns='urn:ietf:params:xml:ns:resource-lists'><list><entry uri='{}'/></list></resource-lists>\r\n--b--",
        callee.id()
    );
    let offer = caller.description.replace("mc_queueing", "mc_implicit_request");
    invite.body = invite.body.replace("prearranged", "private").replace(DESCRIPTION, &offer).replace("--b--", &list);
    assert!(caller.send_proven(&invite).is_none());
    callee.expect("INVITE");
    let (dialog, api) = (Dialog::of(&caller.response()), Api::at(server.http_address()));
    let is_talking = |call: &Value| call["talker"] == caller.id() && call["participant_count"] == 2;
    eventually("the talker", || is_talking(&api.get("/calls")["items"][0]).then_some(()));
    assert_eq!(caller.code_of(&dialog.request("BYE")), 200);
    callee.expect("BYE");
    drop(server);
    let [record] = &read(&file)[..] else { panic!("not one record") };
    assert!(record["kind"] == "private" && record["called"] == json!([callee.id()]), "{record}");
    assert_eq!(record["talk_bursts"], 1);
}

#[test]
fn the_file_can_be_rotated_and_one_that_cannot_be_written_stops_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let [file, old] = ["records", "records.1"].map(|name| folder.path().join(name));
    let (server, [_, mut user, _other]) = serving(&file);
    std::fs::rename(&file, &old).unwrap();
    std::fs::create_dir(&file).unwrap();
    assert_eq!(user.code_of(&alert(true)), 200);
    await_metric(&server, "mcptt_records_dropped_total", &[], 1.0);
    let refusal = try_start("a.example", &LOOPBACK, &format!("records = {file:?}")).unwrap_err().to_string();
    assert!(refusal.starts_with("cannot write records to "), "{refusal}");

    std::fs::remove_dir(&file).unwrap();
    assert_eq!(user.code_of(&alert(false)), 200);
    drop(server);
    assert!(read(&old).is_empty() && matches!(&read(&file)[..], [end] if end["type"] == "alert-end"));
}

#[test]
fn a_restart_repeats_no_record_and_keeps_the_ends() {
    let folder = tempfile::tempdir().unwrap();
    let [file, config] = ["records", "mcpttd.toml"].map(|name| folder.path().join(name));
    let rights = "allow = ['activate-emergency-alert', 'cancel-emergency-alert']\ngroups =";
    std::fs::write(&config, settings("a.example", &LOOPBACK, "records = 'records'")).unwrap();
    std::fs::write(folder.path().join("directory.toml"), directory("a.example").replace("groups =", rights)).unwrap();
    for (is_on, regroup) in [(true, create(&["sip:rescue@a.example"])), (false, remove())] {
        let server = Server::start(mcpttd::Config::load(&config).unwrap()).unwrap();
        let [mut dispatcher, mut user] =
            ["dispatcher", "user0"].map(|name| Client::new(Tcp, address(&server, Tcp), name).registered());
        assert_eq!((dispatcher.code_of(&regroup), user.code_of(&alert(is_on))), (200, 200));
    }
    let types: Vec<_> = read(&file).iter().map(|record| record["type"].clone()).collect();
    assert_eq!(types, ["regroup", "alert", "regroup-end", "alert-end"]);
}
