//! Users and groups that the API makes and changes, and reloads.

use serde_json::Value::Null;
use serde_json::{Value, json};

use crate::harness::*;

fn directory_of(api: &Api) -> Vec<Value> {
    let shown = |list: &str| {
        let ids = api.get(list)["items"].as_array().unwrap().clone().into_iter().map(|item| item["id"].clone());
        ids.map(|id| api.get(&format!("{list}/{}", id.as_str().unwrap()))).collect::<Vec<_>>()
    };
    [shown("/users"), shown("/groups")].concat()
}

#[test]
fn edits_hold_after_a_restart_and_a_reload_until_they_are_reverted() {
    let site = Site::new(&LOOPBACK, "");
    let (server, api) = site.start();
    let untouched = directory_of(&api);
    let erin = json!({ "password": PASSWORD, "groups": ["fire", "rescue"], "organisation": "Police" });
    assert_eq!(api.ask("PUT /users/erin", erin).0, 201);
    api.done("PUT /groups/rail", json!({ "members": ["erin", "user1", "user2"], "required": ["user1"] }));
    api.done(
        "PATCH /groups/rescue",
        json!({ "members": { "add": ["user3"], "remove": ["erin"] }, "max_duration": "2h" }),
    );
    api.done("PATCH /users/erin", json!({ "allow": ["regroup"], "organisation": null }));
    api.done("PATCH /users/user2", json!({ "max_devices": 1 }));
    api.done("PATCH /users/user3", json!({ "groups": { "remove": ["fire"] } }));
    api.done("DELETE /users/user1", Null);
    let (erin, rail) = (api.get("/users/erin")["profile"].take(), api.get("/groups/rail")["document"].take());
    assert_eq!((&erin["groups"], &erin["organisation"]), (&json!(["sip:fire@a.example", "sip:rail@a.example"]), &Null));
    assert_eq!(
        (&rail["members"], &rail["required"]),
        (&json!(["sip:erin@a.example", "sip:user2@a.example"]), &json!([]))
    );
    assert_eq!(api.get("/groups/fire")["member_count"], USERS - 1);

    let edited = directory_of(&api);
    drop(server);
    let (server, api) = site.start();
    assert_eq!(directory_of(&api), edited);
    let reloaded = api.done("POST /reload", Null);
    assert!(
        reloaded["changed"] == 0 && reloaded["warnings"][0].as_str().unwrap().ends_with("rescue@a.example and 3 more"),
        "{reloaded}"
    );
    let mut erin = Client::new(Tcp, address(&server, Tcp), "erin").registered();
    assert_eq!([erin.code_of(&create(&["sip:rail@a.example"])), erin.code_of(&remove())], [200; 2]);

    for edited in ["users/erin", "users/user1", "users/user2", "users/user3", "groups/rail", "groups/rescue"] {
        api.done(&format!("DELETE /{edited}?revert=true"), Null);
    }
    assert_eq!((directory_of(&api), erin.code_of(&register(60))), (untouched.clone(), 403));
    drop(server);
    assert_eq!(directory_of(&site.start().1), untouched);
}

#[test]
fn what_is_shown_can_be_put_back_and_the_files_keep_the_memberships_that_no_edit_names() {
    let site = Site::new(&LOOPBACK, "");
    let (_server, api) = site.start();
    for (path, entry) in [("/users/user0", "profile"), ("/groups/fire", "document")] {
        let shown = api.get(path)[entry].take();
        assert_eq!(api.done(&format!("PUT {path}"), shown.clone())[entry], shown);
    }
    api.done("PATCH /users/dispatcher", json!({ "password": "another-horse" }));
    site.edit(
        "directory.toml",
        "id = 'sip:rescue@a.example'",
        "id = 'sip:rescue@a.example'\nmembers = ['sip:dispatcher@a.example']",
    );
    assert_eq!(api.done("POST /reload", Null)["changed"], 1);
    assert_eq!(api.get("/users/dispatcher")["profile"]["groups"], json!(["sip:rescue@a.example"]));
}

#[test]
fn an_edit_that_does_not_fit_changes_nothing() {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let api = Api::at(server.http_address());
    api.done("PUT /groups/both", json!({ "constituents": ["fire", "rescue"] }));
    let before = directory_of(&api);
    for (request, body, refusal) in [
        ("PUT /users/user0?create=true", json!({}), "409 sip:user0@a.example exists already"),
        ("PUT /users/fire", json!({}), "409 sip:fire@a.example is not a user"),
        ("PUT /users/erin", json!({ "id": "sip:eric@a.example" }), "400 `id` must be left out"),
        ("PUT /users/erin", json!({ "alow": [] }), "400 `alow`: unknown key `alow`; the nearest known key is `allow`"),
        ("PUT /users/erin", json!({ "allow": ["regruop"] }), "400 `allow`: unknown right \"regruop\""),
        ("PUT /users/erin", json!({ "password": 1234 }), "400 `password`: a password must stand in quotes"),
        ("PUT /users/erin", json!({ "groups": ["rail"] }), "400 sip:rail@a.example is not a defined group"),
        ("PUT /users/erin", json!({ "public_identity": "sip:user0@a.example" }), "409 sip:user0@a.example is already"),
        ("PATCH /users/erin", json!({}), "404 there is no user"),
        ("PATCH /users/user0", json!({ "max_devices": 0 }), "400 `max_devices`: "),
        ("PATCH /users/user0", json!({ "answer_mode": { "add": [] } }), "400 `answer_mode`: `add` and `remove`"),
        ("PATCH /groups/fire", json!({ "members": { "add": ["nobody"] } }), "400 the member sip:nobody@a.example"),
        ("PATCH /groups/fire", json!({ "required": ["dispatcher"] }), "400 sip:dispatcher@a.example is in `required`"),
        ("PUT /groups/again", json!({ "constituents": ["fire"] }), "409 sip:fire@a.example is already a constituent"),
        ("DELETE /groups/fire", Null, "409 sip:fire@a.example is a constituent of sip:both@a.example"),
        ("DELETE /groups/user0", Null, "404 there is no group"),
        ("POST /reload", Null, "409 the server has no settings file to read again; start it with `serve --config`"),
    ] {
        let given = api.refusal(request, body);
        assert!(given.starts_with(refusal), "{request}: {given}");
    }
    assert_eq!(directory_of(&api), before);
}

#[test]
fn a_reload_is_all_or_nothing_and_brings_new_certificates_names_and_a_new_token() {
    let (authority, listeners) = (Authority::new(), ["udp:127.0.0.1:0", "tls:127.0.0.1:0"]);
    let install = |files, name| authority.install(files, &authority.issue(name));
    let (first, second) = (install("first", "a.example"), install("second", "new.a.example"));
    let site = Site::new(&listeners, &format!("{first}tls.trusted = ['old.ims.example', 'kept.ims.example']"));
    let (server, mut api) = site.start();
    let core = |name, ours| {
        Client::on(authority.connect(server.sip_addresses()[1], ours, Some(&authority.issue(name))), "dispatcher")
    };
    let is_believed = |core: &mut Client| {
        core.password = "none";
        core.code_of(&register(60)) == 200
    };
    let mut cores = ["old.ims.example", "kept.ims.example"].map(|name| core(name, "a.example"));
    assert_eq!(cores.each_mut().map(is_believed), [true, true]);

    site.edit("mcpttd.toml", &first, &second);
    site.edit("mcpttd.toml", "'old.ims.example', 'kept.ims.example'", "'kept.ims.example', 'new.ims.example'");
    site.edit("mcpttd.toml", TOKEN, "another-token-of-some-length");
    site.edit("directory.toml", "allow = ['regroup']", "allow = ['regruop']");
    assert!(api.refusal("POST /reload", Null).contains("directory.toml:4: unknown right"));
    assert!(is_believed(&mut core("old.ims.example", "a.example")));

    site.edit("directory.toml", "regruop", "regroup");
    api.done("POST /reload", Null);
    assert_eq!(cores.each_mut().map(is_believed), [false, true]);
    assert_eq!(
        ["old.ims.example", "new.ims.example"].map(|name| is_believed(&mut core(name, "new.a.example"))),
        [false, true]
    );
    assert_eq!(api.ask("GET /status", Null).0, 401);
    api.token = "another-token-of-some-length";
    assert_eq!(
        (api.ask("GET /status", Null).0, metric(&server, "mcptt_reloads_total", &["refused"])),
        (200, Some(1.0))
    );
}

#[test]
fn markup_in_a_name_stays_text_in_the_api_and_in_xml() {
    const MARKUP: &str = "</mc-org><script>alert(\"&amp;\")</script>]]>";
    let server = start(&LOOPBACK, WITH_TOKEN);
    let api = Api::at(server.http_address());
    let entry = json!({ "organisation": MARKUP, "allow": ["activate-emergency-alert"] });
    assert_eq!(api.done("PATCH /users/user0", entry)["profile"]["organisation"], MARKUP);
    let [mut sender, mut hearer] =
        ["user0", "user1"].map(|name| Client::new(Tcp, address(&server, Tcp), name).registered());
    await_metric(&server, "mcptt_affiliations", &[], 2.0);
    assert_eq!(sender.code_of(&alert("sip:fire@a.example")), 200);
    let body = String::from_utf8(hearer.expect("MESSAGE").body().to_vec()).unwrap();
    assert!(body.contains("&lt;/mc-org&gt;&lt;script&gt;") && !body.contains("<script"), "{body}");
    assert_eq!(api.get("/emergencies")["items"][0]["alerts"], json!([sender.id()]));

    api.done("POST /regroups", json!({ "id": "sip:a&lt&b@a.example", "users": ["user1"] }));
    assert!(String::from_utf8_lossy(hearer.expect_notice("create").body()).contains("sip:a&amp;lt&amp;b@a.example"));
    assert!(api.refusal("PUT /users/%3Cb%3E", json!({})).starts_with("400 \"sip:<b>@a.example\" is not a URI"));
}
