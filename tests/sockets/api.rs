//! The JSON API. The harness checks each answer against the OpenAPI description.

use serde_json::Value::Null;
use serde_json::{Value, json};

use crate::harness::*;

fn serving() -> (Server, Api) {
    let server = start(&LOOPBACK, WITH_TOKEN);
    let api = Api::at(server.http_address());
    (server, api)
}

fn clients<const N: usize>(server: &Server, api: &Api, names: [&str; N]) -> [Client; N] {
    let clients = names.map(|name| Client::new(Tcp, address(server, Tcp), name).registered());
    eventually("the affiliations", || (api.get("/groups/fire")["affiliated_count"] == N).then_some(()));
    clients
}

fn ids(page: &Value) -> Vec<String> {
    page["items"].as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().into()).collect()
}

#[test]
fn every_described_operation_works() {
    let site = Site::new(&LOOPBACK, "");
    let (server, api) = site.start();
    let mut users = clients(&server, &api, ["user0", "user1"]);
    assert_eq!(api.get("/openapi.json")["openapi"], "3.1.0");
    assert_eq!(api.get("/partners"), json!({ "items": [], "next": null }));
    assert_eq!(ids(&api.get("/users")).len(), USERS + 1);
    assert_eq!(ids(&api.get("/groups")), ["sip:fire@a.example", "sip:incident@a.example", "sip:rescue@a.example"]);
    assert_eq!(api.get("/groups/fire")["affiliated"], json!([users[0].id(), users[1].id()]));

    let mut trace = api.trace("user=user1").unwrap();
    assert_eq!(users[0].code_of(&call("sip:fire@a.example")), 200);
    users[1].expect("INVITE");
    assert_eq!(trace.next().unwrap()["local"], address(&server, Tcp).to_string());
    let shown = eventually("the call", || Some(api.get("/calls/fire")).filter(|call| call["participant_count"] == 2));
    assert_eq!((&shown["caller"], &shown["participants"][1]), (&json!(users[0].id()), &json!(users[1].id())));
    assert_eq!(ids(&api.get("/calls")), ["sip:fire@a.example"]);
    let user = api.get("/users/sip%3Auser1%40a.example");
    assert_eq!(
        [&user["calls"], &user["affiliations"], &user["profile"]["groups"]],
        [&json!(["sip:fire@a.example"]); 3]
    );
    assert!(user["devices"][0]["contact"] == users[1].contact && !user.to_string().contains(PASSWORD), "{user}");
    let status = api.get("/status");
    assert_eq!((&status["calls"], status["shards"].as_array().unwrap().len()), (&json!(1), SHARDS));
    assert_eq!(api.get("/emergencies")["items"], json!([]));
    api.done("DELETE /calls/fire", Null);
    users.iter_mut().for_each(|user| drop(user.expect("BYE")));
    assert_eq!(api.get("/calls")["items"], json!([]));

    api.done("POST /regroups", json!({ "id": "storm", "groups": ["fire", "rescue"] }));
    users.iter_mut().for_each(|user| drop(user.expect_notice("create")));
    assert_eq!(ids(&api.get("/regroups")), ["sip:storm@a.example"]);
    assert_eq!(api.get("/regroups/storm")["users"], json!([users[0].id(), users[1].id()]));
    assert_eq!(api.get("/groups/rescue")["part_of"], "sip:storm@a.example");
    let refusal = api.refusal("POST /regroups", json!({ "id": "flood", "groups": ["fire"] }));
    assert!(refusal.starts_with("409 SIP 480; 148 "), "{refusal}");
    api.done("DELETE /regroups/storm", Null);
    users.iter_mut().for_each(|user| drop(user.expect_notice("remove")));
    assert_eq!(api.get("/regroups")["items"], json!([]));

    for (path, change) in [("/users/erin", json!({ "max_calls": 1 })), ("/groups/rail", json!({ "kind": "chat" }))] {
        assert_eq!([0; 2].map(|_| api.ask(&format!("PUT {path}"), json!({})).0), [201, 200]);
        assert_eq!(api.done(&format!("PATCH {path}"), change)["source"], "api");
        api.done(&format!("DELETE {path}"), Null);
        assert_eq!(api.ask(&format!("GET {path}"), Null).0, 404);
    }
    assert_eq!(
        api.done("POST /reload", Null),
        json!({ "users": USERS + 1, "groups": 3, "partners": 0, "changed": 0, "warnings": [] })
    );
    assert_eq!(api.refusal("DELETE /users/erin?revert=true", Null), "404 there is no edit of sip:erin@a.example");
    let draining =
        ["PUT", "GET", "DELETE"].map(|method| api.done(&format!("{method} /drain"), Null)["draining"].take());
    assert_eq!(draining, [true, true, false]);

    assert_eq!(*api.seen.borrow(), api.operations().into_iter().map(|(.., id)| id).collect());
}

#[test]
fn a_method_that_is_not_described_is_not_served() {
    let (_server, api) = serving();
    let operations = api.operations();
    for (_, path, _) in &operations {
        let is_described = |method: &&str| operations.iter().any(|(known, at, _)| known == method && at == path);
        for method in ["GET", "PUT", "POST", "PATCH", "DELETE"].into_iter().filter(|method| !is_described(method)) {
            assert_eq!(api.exchange(method, &path.replace("{id}", "fire"), "").0, 405, "{method} {path}");
        }
    }
    assert_eq!(api.exchange("GET", "/user", "").0, 404);
}

#[test]
fn no_operation_works_without_the_token() {
    let (server, mut api) = serving();
    let closed = start(&LOOPBACK, "");
    let tries = [(&server, "", 401), (&server, &TOKEN[1..], 401), (&closed, TOKEN, 403), (&closed, "", 403)];
    for (server, token, status) in tries {
        (api.address, api.token) = (server.http_address(), token);
        for (method, path, _) in api.operations() {
            assert_eq!(api.ask(&format!("{method} {}", path.replace("{id}", "fire")), Null).0, status);
        }
    }
    let (status, head, _) = get(server.http_address(), "/api/v1/users");
    assert!(status == 401 && head.contains("www-authenticate: Bearer"), "{head}");
    assert_eq!(["/metrics", "/healthz", "/readyz"].map(|path| get(server.http_address(), path).0), [200; 3]);
}

#[test]
fn pages_give_each_user_once_and_in_order() {
    let (_server, api) = serving();
    let (mut all, mut page) = (Vec::new(), api.get("/users?limit=5"));
    while let Some(next) = page["next"].as_str() {
        all.extend(ids(&page));
        page = api.get(&format!("/users?limit=5&after={next}"));
    }
    all.extend(ids(&page));
    assert!(all.len() == USERS + 1 && all.is_sorted() && all == ids(&api.get("/users")), "{all:?}");
    assert_eq!(api.get(&format!("/users?limit={}", USERS + 1))["next"], Null);
    assert_eq!(ids(&api.get("/users?after=user8a")), ["sip:user9@a.example"]);
    api.done("PUT /users/zoe", json!({}));
    api.done("DELETE /users/user9", Null);
    let page = api.get("/users?after=user8a&limit=1");
    assert_eq!((ids(&page), &page["next"]), (vec!["sip:zoe@a.example".into()], &Null));
}

#[test]
fn a_bad_request_is_told_what_is_wrong() {
    let (_server, api) = serving();
    for (request, body, refusal) in [
        ("GET /users?limit=0", Null, "400 `limit` is a number from 1 to 1000"),
        ("GET /calls?limt=5", Null, "400 unknown parameter \"limt\"; the nearest known one is \"limit\""),
        ("GET /users/a%20b", Null, "400 \"sip:a b@a.example\" is not a URI"),
        ("GET /users/%ff", Null, "400 "),
        ("GET /users/nobody", Null, "404 there is no user sip:nobody@a.example"),
        ("GET /groups/user0", Null, "404 there is no group"),
        ("DELETE /calls/fire", Null, "404 there is no call on sip:fire@a.example"),
        ("DELETE /regroups/storm", Null, "404 there is no regroup"),
        ("POST /regroups", json!([]), "400 the body must be a JSON object"),
        ("POST /regroups", json!({ "id": "storm" }), "400 a regroup has either `groups` or `users`"),
        (
            "POST /regroups",
            json!({ "id": "storm", "group": [] }),
            "400 unknown key `group`; the nearest known key is `groups`",
        ),
        ("POST /regroups", json!({ "id": "storm", "users": ["nobody"] }), "400 there is no user sip:nobody@a.example"),
        ("POST /regroups", json!({ "id": "fire", "users": ["user0"] }), "409 SIP 403; 165 "),
    ] {
        let given = api.refusal(request, body);
        assert!(given.starts_with(refusal), "{request}: {given}");
    }
}
