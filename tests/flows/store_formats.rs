//! The samples under tests/stores/, one for each version of the format. A sample is never written again.

use std::path::{Path, PathBuf};

use mcpttd::unstable::store::record::VERSION;
use mcpttd::unstable::store::{DiskStore, Store, Table};

use crate::harness::*;

const NAMES: [&str; 6] = ["chief", "alice", "bob", "carol", "dave", "bob@b"];

fn sample(version: u64) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/stores/{version}.redb"))
}

/// Leaves a.example with every kind of record. `carol` is out of reach, and so at last is b.example.
fn fill() -> Net {
    let mut net = Net::with_stores();
    let [chief, alice, bob, carol, dave, _] = net.clients(NAMES);
    net.connect(alice, publish_settings("handset", "manual"));
    net.connect(bob, activate(&["driver"], false));
    net.connect(dave, affiliate(&["ops@b"]));
    net.connect(chief, regroup_message(regroup_body("create", "far", "incident@b", &["other"], &[])));
    net.station(carol).answer = None;
    net.connect(chief, regroup_users("old", &["carol"]));
    net.connect(chief, remove("old"));
    net.connect(chief, regroup_users("team", &["carol", "dave"]).with("Accept-Contact", "*;audio"));
    net.wait(300.0);
    net.connect(chief, regroup_users("brief", &["carol", "bob@b"]));
    net.connect(bob, call(&EMERGENCY));
    net.connect(alice, alert(&[("alert-ind", "true")]));
    net.cut_off.push(address_of("b"));
    net.connect(chief, remove("brief"));
    net.wait(2.0);
    net
}

fn open(folder: &Path) -> Net {
    let (mut net, mut store) = (Net::with_stores(), DiskStore::open(folder).unwrap());
    for table in Table::ALL {
        let records = &mut net.server("a").store.records;
        let before = records.len();
        let mut keep = |key, value: &[u8]| {
            records.insert(key, value.into());
            Ok(())
        };
        store.scan(table, &mut keep).unwrap();
        assert!(records.len() > before, "{table:?}");
    }
    net
}

fn check(mut net: Net) {
    let [chief, alice, bob, carol, dave, _] = NAMES.map(|name| net.peer(name));
    net.restart_after("a", 400.0, &[]);
    net.settle();
    assert_eq!(net.lasting(), "devices=5 affiliations=5 regroups=1 groups_in_emergency=1 emergency_alerts=1");
    assert_eq!(net.total("mcptt_affiliations"), 6.0);
    let mut notices = net.take(carol);
    notices.sort_by_key(|notice| notice.regroup().id);
    let described =
        notices.iter().map(|notice| format!("{:?} {}", notice.regroup().action, notice.regroup().id.uri().user));
    assert_eq!(described.collect::<Vec<_>>(), ["Remove brief", "Remove old", "Create team"]);
    assert_eq!(notices[2].field("Accept-Contact"), ["*;audio"]);
    net.connect(alice, subscribe("alice").with("Event", "poc-settings"));
    assert!(net.take_one(alice).part(SETTINGS).unwrap().contains(">manual<"));
    let aliases = [("mcptt-request-uri", "bob"), ("request-type", "functional-alias-status-determination")];
    net.connect(bob, subscribe("bob").info(&aliases));
    assert!(net.take_one(bob).part(PIDF).unwrap().contains(r#"status="activated""#));
    assert!(net.ask(chief, regroup_groups("flood", &["other"])).verdict().starts_with("480 148"));
    net.connect(chief, remove("team"));
    assert_eq!(net.notices(dave), ["Remove team"]);
}

#[test]
fn the_sample_of_each_version_opens_with_all_that_it_holds() {
    for version in 1..=VERSION {
        let folder = tempfile::tempdir().unwrap();
        std::fs::copy(sample(version), DiskStore::path_in(folder.path())).unwrap();
        check(open(folder.path()));
    }
}

/// With `MCPTTD_SAMPLE` set, this also writes the sample of a version that has none.
#[test]
fn what_is_written_today_opens_as_the_samples_do() {
    let (folder, mut net) = (tempfile::tempdir().unwrap(), fill());
    let records = std::mem::take(&mut net.server("a").store.records);
    let batch = records.into_iter().map(|(key, value)| (key, Some(value))).collect();
    DiskStore::open(folder.path()).unwrap().commit(&batch).unwrap();
    check(open(folder.path()));
    if std::env::var_os("MCPTTD_SAMPLE").is_some() && !sample(VERSION).exists() {
        std::fs::copy(DiskStore::path_in(folder.path()), sample(VERSION)).unwrap();
    }
}
