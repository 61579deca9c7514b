//! Stores that stop the start, and a disk that takes no more.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mcpttd::unstable::store::record::VERSION;
use rustix::process::{Pid, Signal, kill_process};

use crate::core::Core;
use crate::node::{Node, USERS};
use crate::requests;

/// A node whose store has every user registered, and whose server was then stopped by `signal`.
fn used(signal: Signal) -> Node {
    let node = Node::new();
    let mut server = node.spawn(2, &[]);
    let mut core = Core::new(server.sip());
    (0..USERS).for_each(|index| assert_eq!(core.code_of(&format!("u{index}"), &requests::register(Some(3600))), 200));
    kill_process(Pid::from_child(&server.child), signal).unwrap();
    server.child.wait().unwrap();
    node
}

#[track_caller]
fn assert_refused_and_untouched(node: &Node, cause: &str) {
    let (before, mut server) = (fs::read(node.store()).unwrap(), node.spawn(2, &[]));
    assert_eq!((server.address_after("udp:"), server.child.wait().unwrap().code()), (None, Some(1)));
    let (log, start) = (server.log(), format!("error: cannot use the store {}: ", node.store().display()));
    assert!(log.starts_with(&start) && log.contains(cause) && log.lines().count() == 1, "{log}");
    assert!(fs::read(node.store()).unwrap() == before);
}

fn edit(node: &Node, change: impl FnOnce(&redb::WriteTransaction)) {
    let database = redb::Database::open(node.store()).unwrap();
    let transaction = database.begin_write().unwrap();
    change(&transaction);
    transaction.commit().unwrap();
}

#[test]
fn a_damaged_store_stops_the_start_and_is_left_as_it_is() {
    for node in [Signal::TERM, Signal::KILL].map(used) {
        let whole = fs::read(node.store()).unwrap();
        let mut flipped = whole.clone();
        memchr::memmem::find_iter(&whole, "sip:u7@").for_each(|position| flipped[position + 5] ^= 1);
        let blanked = [&whole[..4096], &vec![0; whole.len() - 4096]].concat();
        for damaged in
            [&flipped[..], &blanked, &whole[..8192], &whole[..100], &whole[1..], b"", b"domain = 'a.example'\n"]
        {
            fs::write(node.store(), damaged).unwrap();
            assert_refused_and_untouched(&node, "it is damaged");
        }
        fs::write(node.store(), whole).unwrap();
        assert_eq!(node.spawn(1, &[]).metric("mcptt_devices"), USERS);
    }
}

#[test]
fn a_record_that_cannot_be_read_is_named() {
    let node = used(Signal::TERM);
    edit(&node, |transaction| {
        let mut records = transaction.open_table(redb::TableDefinition::<&str, &[u8]>::new("records")).unwrap();
        records.insert("urgency sip:g0@a.example", &b"noise"[..]).unwrap();
    });
    assert_refused_and_untouched(&node, r#"the record "urgency sip:g0@a.example" cannot be read"#);
}

#[test]
fn a_newer_store_stops_the_start_and_is_left_as_it_is() {
    let node = used(Signal::TERM);
    edit(&node, |transaction| {
        let mut about = transaction.open_table(redb::TableDefinition::<&str, u64>::new("mcpttd")).unwrap();
        about.insert("version", VERSION + 1).unwrap();
    });
    assert_refused_and_untouched(&node, &format!("a newer mcpttd wrote it, in format {}", VERSION + 1));
}

#[test]
fn a_store_that_is_open_stops_a_second_server_and_the_first_goes_on() {
    let node = used(Signal::TERM);
    let mut first = node.spawn(2, &[]);
    let mut core = Core::new(first.sip());
    assert_eq!(core.code_of("u0", &requests::register(Some(0))), 200);
    assert_refused_and_untouched(&node, "another server has it open");
    assert_eq!(core.code_of("u1", &requests::register(Some(0))), 200);
}

#[test]
fn a_flag_names_another_folder_and_only_its_owner_may_read_it() {
    let node = used(Signal::TERM);
    let folder = node.path("other/data");
    assert_eq!(node.spawn(1, &["--data-dir", folder.to_str().unwrap()]).metric("mcptt_devices"), 0);
    let modes =
        [folder.join("state.redb"), folder].map(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o600, 0o700]);
}

/// A limit on the size of files stands in for the disk. It stops the log too.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_refuses_changes_until_there_is_room_and_an_emergency_goes_on() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

    let node = used(Signal::TERM);
    let mut server = node.spawn(2, &[]);
    let (mut core, usual) = (Core::new(server.sip()), getrlimit(Resource::Fsize));
    assert_eq!(core.code_of("chief", &requests::register(Some(3600))), 200);
    let pid = Some(Pid::from_child(&server.child));
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(0), ..usual }).unwrap();
    let mut log_off = |user| core.code_of(user, &requests::register(Some(0)));
    assert_eq!([log_off("u0"), log_off("u1")], [500; 2]);
    assert_eq!((core.code_of("chief", &requests::emergency(true)), server.metric("mcptt_store_down")), (200, 1));

    prlimit(pid, Resource::Fsize, usual).unwrap();
    crate::node::eventually("the store to be back", || (server.metric("mcptt_store_down") == 0).then_some(()));
    assert_eq!(core.code_of("u1", &requests::register(Some(0))), 200);
    drop(server);
    let mut server = node.spawn(2, &[]);
    core.server = server.sip();
    assert_eq!(["u0", "u1"].map(|user| core.is_registered(user)), [true, false]);
    assert_eq!(server.metric("mcptt_groups_in_emergency"), 1);
}
