//! A cluster with no fault: its flows, its API, its backups, and its way to etcd.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Output};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, IsCa, KeyPair};
use rustix::process::Signal;
use serde_json::json;

use super::device::Device;
use super::etcd::Etcd;
use super::site::Site;
use crate::core::Core;
use crate::node::{PATIENCE, eventually};
use crate::requests;

const FLOWS: &str = "[[groups]]\ncount = 200\nsize = 10\n[[groups]]\ncount = 8\nsize = 10\nfor = 'emergency'\n\
    [mix]\nduration = '5s'\nhold = '300ms'\ncalls = 10\nemergency_calls = 1\nregroups = 5\naffiliations = 5\n";

#[track_caller]
fn fails(output: &Output, cause: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(cause), "{said}");
}

fn stop(site: &mut Site, node: usize) {
    site.signal(node, Signal::INT);
    site.members[node].process.take().unwrap().child.wait().unwrap();
}

#[test]
#[ignore = "needs etcd"]
fn regroups_and_calls_reach_every_member_on_any_node() {
    let mut site = Site::start(FLOWS);
    assert!(site.load().child.wait().unwrap().success());
    for process in site.members.iter_mut().flat_map(|member| &mut member.process) {
        assert!(process.metric("mcptt_devices") > 500 && process.metric("mcptt_affiliations") > 400);
    }
}

#[test]
#[ignore = "needs etcd"]
fn what_the_operator_does_at_one_node_holds_at_all() {
    let mut site = Site::start(FLOWS);
    std::thread::scope(|scope| {
        for node in 0..3 {
            let site = &site;
            scope.spawn(move || {
                site.ask(node, &format!("users create new{node}"));
                site.ask(node, &format!("groups set g0 members+=new{node}"));
            });
        }
    });
    let mut core = Core::new(site.members[1].sip);
    for user in ["new0", "new1", "new2"] {
        assert_eq!(core.code_of(user, &requests::register(Some(600))), 200);
        assert_eq!(core.code_of(user, &requests::affiliate(user, &["g0"])), 200);
    }
    let affiliated = |site: &Site, node| site.ask(node, "groups show g0")["affiliated_count"].clone();
    eventually("the affiliations", || (affiliated(&site, 0) == 3).then_some(()));
    site.ask(2, "regroups create storm --groups g0,g1");
    for node in 0..3 {
        assert_eq!(site.ask(node, "regroups list")["items"][0]["user_count"], 3);
        assert_eq!(site.ask(node, "status")["regroups"], 1);
    }
    fails(&site.command(0, "groups create storm"), "is a regroup");
    site.ask(1, "regroups remove storm");

    // A node that is down meanwhile catches up at its start.
    stop(&mut site, 2);
    site.ask(0, "users revert new1");
    fails(&site.command(1, "users show new1"), "new1");
    site.launch(2);
    fails(&site.command(2, "users show new1"), "new1");
    eventually("its affiliation to end", || (affiliated(&site, 2) == 2).then_some(()));

    let directory = fs::read_to_string(site.folder.path("directory.toml")).unwrap();
    fs::write(site.folder.path("directory.toml"), directory + "[[user]]\nid = 'sip:late@a.example'\n").unwrap();
    site.ask(1, "reload");
    (0..3).for_each(|node| drop(site.ask(node, "users show late")));
    site.await_balance();
    assert_eq!(site.ask(0, "drain --wait")["partitions"], 0);
    let table = String::from_utf8(site.command(1, "nodes").stdout).unwrap();
    assert!(table.lines().any(|line| line.starts_with("node-1") && line.contains(" 128 ")), "{table}");
    site.ask(0, "drain --undo");
    site.await_balance();
}

#[test]
#[ignore = "needs etcd"]
fn a_device_is_reached_by_its_connection_to_one_node_wherever_its_user_is() {
    let mut site = Site::start(FLOWS);
    for user in 0..12 {
        site.ask(0, &format!("users set u{user} password=secret"));
    }
    let connect = |user: usize| Device::register(&format!("u{user}"), site.members[1].sip, site.members[0].sip);
    let mut devices: Vec<_> = (0..12).map(connect).collect();
    let users: Vec<_> = (0..12).map(|user| format!("u{user}")).collect();
    site.ask(0, &format!("regroups create storm --users {}", users.join(",")));
    devices.iter_mut().for_each(|device| assert!(device.answer().contains(">create<")));
    site.members[2].process = None;
    site.await_balance();
    site.ask(1, "regroups remove storm");
    // A creation may come again, if the kill has come before the end of its fan-out was stored.
    devices.iter_mut().for_each(|device| assert!((0..2).any(|_| device.answer().contains(">remove<"))));
}

#[test]
#[ignore = "needs etcd"]
fn a_store_goes_whole_from_etcd_to_a_file_and_back() {
    let mut site = Site::start(FLOWS);
    let mut core = Core::new(site.members[0].sip);
    assert_eq!(core.code_of("chief", &requests::register(Some(6000))), 200);
    site.ask(1, "regroups create storm --groups g0,g1");
    // This one is larger than any request that etcd takes.
    let name = "x".repeat(2 << 20);
    fs::write(site.folder.path("large.json"), json!({ "organisation": name }).to_string()).unwrap();
    site.ask(2, "users create large --file large.json");
    let run = |site: &Site, arguments| assert!(site.command(0, arguments).status.success(), "{arguments}");
    run(&site, "export --config node-0.toml live");
    fails(&site.command(0, "import --config node-0.toml live"), "a node of the cluster is running");
    (0..3).for_each(|node| stop(&mut site, node));
    fails(&site.command(0, "import --config node-0.toml live"), "has records already");
    run(&site, "export --config node-0.toml first");
    run(&site, "import --config node-0.toml --data-dir embedded first");
    run(&site, "export --config node-0.toml --data-dir embedded second");
    site.etcd.stop();
    fs::remove_dir_all(site.folder.path("etcd")).unwrap();
    site.etcd.resume(&site.folder);
    run(&site, "import --config node-0.toml second");
    run(&site, "export --config node-0.toml third");
    let lines = |file| {
        let text = fs::read_to_string(site.folder.path(file)).unwrap();
        text.lines().filter(|line| line.contains('\t')).map(String::from).collect::<std::collections::BTreeSet<_>>()
    };
    assert!(lines("first").len() == 3 && lines("first") == lines("second") && lines("first") == lines("third"));
    site.launch(1);
    assert_eq!(site.ask(1, "regroups show storm")["user_count"], 1);
    assert!(site.ask(1, "users show large")["profile"]["organisation"] == name);
}

#[test]
#[ignore = "needs etcd"]
fn etcd_may_ask_for_a_certificate_and_a_password() {
    let mut site = Site::prepare(FLOWS);
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (mut own, key) = (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
    own.distinguished_name = DistinguishedName::new();
    let own = own.signed_by(&key, &authority).unwrap();
    let files = [("ca.pem", authority.pem()), ("own.pem", own.pem()), ("own.key", key.serialize_pem())];
    let passwords = [("right", "secret\n".into()), ("wrong", "guess".into())];
    files.iter().chain(&passwords).for_each(|(name, text)| fs::write(site.folder.path(name), text).unwrap());
    let [ca, own, key] = files.map(|(name, _)| site.folder.path(name).display().to_string());
    site.etcd.stop();
    let tls = [format!("--trusted-ca-file={ca}"), format!("--cert-file={own}"), format!("--key-file={key}")];
    site.etcd = Etcd::start(&site.folder, &[&tls[..], &["--client-cert-auth".into()]].concat());
    let steps = "user add root:root; user grant-role root root; user add mcpttd:secret; role add mcpttd; \
        role grant-permission mcpttd --prefix readwrite /mcpttd/; user grant-role mcpttd mcpttd; auth enable";
    for step in steps.split("; ") {
        let mut etcdctl = Command::new("etcdctl");
        etcdctl.args(["--endpoints", &site.etcd.url, "--cacert", &ca, "--cert", &own, "--key", &key]);
        assert!(etcdctl.args(step.split(' ')).output().unwrap().status.success(), "{step}");
    }
    let (trust, certificate) =
        (format!("etcd = ['{}']\nca = 'ca.pem'\n", site.etcd.url), "certificate = 'own.pem'\nkey = 'own.key'\n");
    let login = |file| format!("user = 'mcpttd'\npassword_file = '{file}'\n");
    for (settings, cause) in [
        (format!("{trust}{}", login("right")), "cannot use etcd"),
        (format!("{trust}{certificate}{}", login("wrong")), "authentication failed"),
        (format!("{trust}{certificate}"), "cannot use etcd"),
    ] {
        site.write_settings(0, &settings);
        fails(&site.command(0, "serve --config node-0.toml"), cause);
    }
    site.write_settings(0, &format!("{trust}{certificate}{}", login("right")));
    site.launch(0);
    let mut core = Core::new(site.members[0].sip);
    assert_eq!(core.code_of("u0", &requests::register(Some(600))), 200);
    // A start of etcd ends all its tokens.
    site.etcd.stop();
    site.etcd.resume(&site.folder);
    eventually("a change to be stored", || (core.code_of("u1", &requests::register(Some(600))) == 200).then_some(()));
}

#[test]
#[ignore = "needs etcd"]
fn a_second_node_of_one_name_and_a_stranger_on_a_link_are_turned_away() {
    let mut site = Site::prepare(FLOWS);
    site.launch(0);
    let settings = fs::read_to_string(site.folder.path("node-1.toml")).unwrap();
    fs::write(site.folder.path("twin.toml"), settings.replace("node-1", "node-0")).unwrap();
    fails(&site.command(0, "serve --config twin.toml"), "another node is running as \"node-0\"");
    let mut stranger = TcpStream::connect(site.ask(0, "nodes")["nodes"][0]["address"].as_str().unwrap()).unwrap();
    stranger.set_read_timeout(Some(PATIENCE)).unwrap();
    stranger.write_all(&[1; 64]).unwrap();
    assert!(stranger.read_to_end(&mut Vec::new()).is_ok_and(|alert| alert < 16));
    site.await_balance();
}
