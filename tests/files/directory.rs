//! Users and groups, and the checks between them.

use std::time::Duration;

use mcpttd::unstable::body::settings::AnswerMode;
use mcpttd::unstable::directory::{ForwardWhen, GroupKind, OnTimeout, Right};
use mcpttd::unstable::sip::digest::Secret;

use crate::harness::*;

const FULL: &str = r#"
[[user]]
id = "sip:erin@a.example"
public_identity = "sip:+15550123@ims.example"
password = "md5:0123456789ABCDEF0123456789abcdef"
allow = ["emergency-group-call", "regroup", "call-forwarding"]
implicit_affiliations = ["sip:rail@a.example"]
answer_mode = "manual"
forward = { when = "no-answer", to = "sip:frank@a.example" }

[[user]]
id = "sip:frank@a.example"

[[group]]
id = "sip:rail@a.example"
kind = "chat"
members = ["sip:erin@a.example", "sip:frank@a.example", "sip:guest@b.example"]
required = ["sip:erin@a.example"]
preconfigured_only = false
max_participants = 40
minimum_to_start = 2
acknowledgement_timeout = "1500ms"
on_acknowledgement_timeout = "abandon"
max_duration = "2h"
"#;

#[test]
fn every_key_of_the_interface_is_read() {
    let settings = format!("{SETTINGS}[[partner]]\ndomain = 'b.example'\naddress = 'sip:127.0.0.2'");
    let folder = Folder::sample().with("mcpttd.toml", settings).with("groups.toml", format!("{GROUPS}{FULL}"));
    folder.check().passes("a.example: 7 users, 5 groups, 1 partner");
    let directory = folder.directory();

    let erin = directory.user(&id("erin")).unwrap();
    assert_eq!(erin.public_identity.as_str(), "sip:+15550123@ims.example");
    assert_eq!(erin.secret, Some(Secret::Md5("0123456789abcdef".repeat(2).into())));
    assert_eq!(erin.rights, [Right::Regroup, Right::EmergencyGroupCall, Right::CallForwarding].into_iter().collect());
    assert_eq!((&*erin.implicit_affiliations, erin.answer_mode), (&[id("rail")][..], AnswerMode::Manual));
    assert_eq!(erin.forward.as_ref().map(|to| (to.when, &to.to)), Some((ForwardWhen::NoAnswer, &id("frank"))));

    let frank = directory.user(&id("frank")).unwrap();
    assert_eq!(
        (&frank.public_identity, &frank.secret, frank.answer_mode),
        (&id("frank"), &None, AnswerMode::Automatic)
    );
    assert!(!frank.rights.has(Right::Regroup));

    let rail = directory.group(&id("rail")).unwrap();
    assert_eq!((rail.kind, rail.members.len(), rail.required.len()), (GroupKind::Chat, 3, 1));
    assert_eq!((rail.max_participants.map(u32::from), rail.minimum_to_start), (Some(40), 2));
    assert_eq!(
        (rail.acknowledgement_timeout, rail.max_duration),
        (Duration::from_millis(1500), Duration::from_hours(2))
    );
    assert_eq!(rail.on_acknowledgement_timeout, OnTimeout::Abandon);
}

#[test]
fn every_column_is_read_in_any_order() {
    let users = "implicit_affiliations,groups,allow,password,public_identity,id\n\
                 sip:fire@a.example,sip:fire@a.example sip:rescue@a.example,regroup private-call,\"a,b\",tel:+15550123,sip:erin@a.example";
    let folder = Folder::sample().with("users.csv", users);
    folder.check().passes("a.example: 1 user, 4 groups, 0 partners");
    let directory = folder.directory();
    let erin = directory.user(&id("erin")).unwrap();
    assert_eq!((erin.public_identity.as_str(), &erin.secret), ("tel:+15550123", &Some(Secret::Password("a,b".into()))));
    assert_eq!(erin.rights, [Right::Regroup, Right::PrivateCall].into_iter().collect());
    assert_eq!(*erin.implicit_affiliations, [id("fire")]);
    assert!(["fire", "rescue"].iter().all(|name| directory.group(&id(name)).unwrap().members.contains(&erin.id)));
}

#[test]
fn a_folder_is_read_by_extension_less_what_editors_leave_behind() {
    let folder = Folder::sample()
        .with("mcpttd.toml", "directory = ['people']")
        .with("people/USERS.CSV", USERS)
        .with("people/groups.toml", GROUPS)
        .with("people/more.tsv", "id\tpassword\nsip:erin@a.example\terin");
    let left_behind = ["~$users.csv", ".~lock.users.csv", "users.csv~", "notes.txt", "old/users.csv"];
    let folder = left_behind.iter().fold(folder, |folder, name| folder.with(&format!("people/{name}"), USERS));
    folder.check().passes("a.example: 6 users, 4 groups, 0 partners");
    folder.with("mcpttd.toml", "directory = ['people/notes.txt']").check().fails("people/notes.txt", "must end in");
}

#[test]
fn each_kind_of_bad_value_in_toml_gives_its_line() {
    for (table, assignment, cause) in [
        ("user", "public_identity = '+15550123'", "is not a URI"),
        ("user", "allow = ['regruop']", "the nearest known right is \"regroup\""),
        ("user", "answer_mode = 'auto'", "the nearest known value is `automatic`"),
        ("user", "forward = { when = 'immediate' }", "missing field `to`"),
        ("user", "password = 'md5:1234'", "32 hexadecimal digits"),
        ("user", "password = 'sha256:1234'", "64 hexadecimal digits"),
        ("user", "pasword = 'x'", "the nearest known key is `password`"),
        ("group", "kind = 'pre-arranged'", "the nearest known value is `prearranged`"),
        ("group", "members = 'sip:alice@a.example'", "expected a sequence"),
        ("group", "max_participants = 0", "nonzero"),
        ("group", "max_duration = 'long'", "duration"),
        ("group", "preconfigured_only = 'yes'", "expected a boolean"),
    ] {
        let text = format!("[[{table}]]\nid = 'sip:new@a.example'\n{assignment}\n{GROUPS}");
        Folder::sample().with("groups.toml", text).check().fails("groups.toml:3", cause);
    }
}

#[test]
fn a_bad_item_of_a_list_gives_its_own_line() {
    for (table, key, good, cause) in
        [("user", "allow", "regroup", "unknown right"), ("group", "members", "sip:bob@a.example", "is not a URI")]
    {
        let text = format!("[[{table}]]\nid = 'sip:new@a.example'\n{key} = [\n'{good}',\n'bad',\n]\n{GROUPS}");
        Folder::sample().with("groups.toml", text).check().fails("groups.toml:5", cause);
    }
}

#[test]
fn an_error_never_quotes_a_password() {
    for password in ["86753", "x86753", "'md5:86753'", "'86753", "['86753']"] {
        let text = format!("[[user]]\nid = 'sip:new@a.example'\npassword = {password}\n{GROUPS}");
        let checked = Folder::sample().with("groups.toml", text).check();
        checked.fails("groups.toml:3", "");
        assert!(!checked.stderr.contains("86753"), "{checked:?}");
    }
}

#[test]
fn every_bad_row_is_reported_with_its_line() {
    let users = "Staff\n\nid,allow\nalice,\n\nsip:bob@a.example,regrup\n,regroup\nsip:dave@a.example,,extra\n";
    let checked = Folder::sample().with("users.csv", users).check();
    checked.fails("users.csv:4", "`id`: \"alice\" is not a URI");
    checked.fails("users.csv:6", "the nearest known right is \"regroup\"");
    checked.fails("users.csv:7", "`id`: \"\" is not a URI");
    checked.fails("users.csv:8", "more cells than the header");
}

#[test]
fn a_misspelt_column_is_an_error_and_a_foreign_one_a_warning() {
    let check = |header: &str| Folder::sample().with("users.csv", format!("{header}\nsip:erin@a.example,x")).check();
    check("id,pasword").fails("users.csv:1", "the nearest known column is `password`");
    check("id,ID").fails("users.csv:1", "stands twice");
    check("name,password").fails("users.csv:1", "no header row names an `id` column");
    check("id,station").warns("users.csv:1", "\"station\" is not used");
}

#[test]
fn entries_are_checked_against_each_other() {
    let check = |entry: &str| Folder::sample().with("groups.toml", format!("\n{entry}\n{GROUPS}")).check();
    let [user, group] = ["user", "group"].map(|table| format!("[[{table}]]\nid = 'sip:new@a.example'\n"));
    for (entry, cause) in [
        ("[[user]]\nid = 'sip:alice@A.example'".into(), "is also defined at etc/users.csv:3"),
        (format!("{user}public_identity = 'sip:bob@a.example'"), "already the public identity of sip:bob@"),
        (format!("{user}implicit_affiliations = ['sip:fir@a.example']"), "the nearest is sip:fire@a.example"),
        (format!("{group}members = ['sip:nobody@a.example']"), "is not a defined user"),
        (format!("{group}required = ['sip:bob@a.example']"), "is not one of its members"),
    ] {
        check(&entry).fails("groups.toml:2", cause);
    }
    check(&format!("{group}members = ['sip:guest@c.example']")).warns("groups.toml:2", "nor in a partner's domain");
    check(&format!("{user}implicit_affiliations = ['sip:fire@a.example']")).warns("groups.toml:2", "is not a member");
}

#[test]
fn temporary_groups_aliases_and_forwarding_are_checked() {
    let temporary =
        |more: &str| format!("[[group]]\nid = 'sip:storm@a.example'\nconstituents = ['sip:fire@a.example']\n{more}");
    let check = |entries: &str| {
        Folder::sample()
            .with("mcpttd.toml", "directory = ['users.csv', 'groups.toml', 'more.toml']")
            .with("more.toml", entries)
            .check()
    };
    check(&temporary("[[alias]]\nid = 'sip:driver@a.example'\nusers = ['sip:bob@a.example']"))
        .passes("a.example: 5 users, 5 groups, 0 partners");
    for (entries, place, cause) in [
        (temporary("members = ['sip:bob@a.example']"), "more.toml:1", "can have no members"),
        (temporary("").replace("fire", "incident"), "more.toml:1", "is not a defined group of users"),
        (
            temporary(&temporary("").replace("storm", "flood")),
            "more.toml:4",
            "already a constituent of sip:storm@a.example",
        ),
        ("[[alias]]\nid = 'sip:fire@a.example'".into(), "more.toml:1", "is also defined at"),
        (
            "[[alias]]\nid = 'sip:driver@a.example'\nusers = ['sip:nobody@a.example']".into(),
            "more.toml:1",
            "is not a defined user",
        ),
    ] {
        check(&entries).fails(place, cause);
    }
    let idle = check("[[user]]\nid = 'sip:erin@a.example'\nforward = { when = 'immediate', to = 'sip:bob@a.example' }");
    assert!(idle.code == Some(0) && idle.stderr.contains("without the right call-forwarding"));
}
