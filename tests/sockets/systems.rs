//! Three `mcpttd` processes: a.example controls a regroup of b.example's fire and c.example's rescue.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use rustix::process::Signal;

use crate::harness::*;

const DOMAINS: [&str; 3] = ["a.example", "b.example", "c.example"];
const STORM: &str = "sip:storm@a.example";
const FIRE: &str = "sip:fire@b.example";
const RESCUE: &str = "sip:rescue@c.example";
const CREW: [(&str, &str); 5] = [
    ("chief@a.example", FIRE),
    ("alice@b.example", FIRE),
    ("bob@b.example", FIRE),
    ("carol@c.example", RESCUE),
    ("dave@c.example", RESCUE),
];

struct System {
    process: Process,
    /// Clients use TCP, since one that waits for its turn in the test would let repeats pile up.
    tcp: SocketAddr,
    http: SocketAddr,
}

/// A system knows its own users and groups only, and the preconfigured group.
fn directory_of(domain: &str) -> String {
    let mut text = String::from("[[group]]\nid = 'sip:incident@a.example'\npreconfigured_only = true\n");
    for (user, group) in CREW.iter().filter(|(user, _)| user.ends_with(domain)) {
        text += &format!(
            "[[user]]\nid = 'sip:{user}'\npassword = '{PASSWORD}'\nimplicit_affiliations = ['{group}']\n\
             allow = ['regroup', 'emergency-group-call', 'cancel-group-emergency']\n"
        );
    }
    for group in [FIRE, RESCUE].into_iter().filter(|group| group.ends_with(domain)) {
        let members: Vec<_> =
            CREW.iter().filter(|user| user.1 == group).map(|user| format!("sip:{}", user.0)).collect();
        text += &format!("[[group]]\nid = '{group}'\nmembers = {members:?}\n");
    }
    text
}

/// Each must know the others' ports before it starts, and something else may take one meanwhile.
fn systems(between: Transport) -> [System; 3] {
    let name = between.name().to_lowercase();
    eventually("three processes to serve", || {
        let addresses = ["127.0.0.2:0", "127.0.0.3:0", "127.0.0.4:0"].map(|any| match between {
            Udp => UdpSocket::bind(any).unwrap().local_addr().unwrap(),
            _ => TcpListener::bind(any).unwrap().local_addr().unwrap(),
        });
        let start = |(domain, address): (&str, SocketAddr)| {
            let partners = DOMAINS.into_iter().zip(addresses).filter(|(other, _)| *other != domain);
            let partners: String = partners
                .map(|(other, at)| format!("[[partner]]\ndomain = '{other}'\naddress = 'sip:{at};transport={name}'\n"))
                .collect();
            let listeners = [format!("udp:{address}"), format!("tcp:{address}")];
            let settings = settings(domain, &listeners.each_ref().map(String::as_str), &partners);
            let mut process = Process::spawn(&settings, &directory_of(domain));
            let Some(http) = process.address_after("http=") else {
                assert!(process.log().contains("in use"));
                return None;
            };
            Some(System { process, tcp: address, http })
        };
        DOMAINS.into_iter().zip(addresses).map(start).collect::<Option<Vec<_>>>()?.try_into().ok()
    })
}

/// Waits for a metric to have these values at a.example, b.example and c.example.
#[track_caller]
fn await_metrics(systems: &[System; 3], name: &str, expected: [u8; 3]) {
    let mut last = None;
    eventually(&format!("{name} to be {expected:?}"), || {
        let found = systems.each_ref().map(|system| metric_at(system.http, name, &[]).unwrap());
        if last.replace(found) != Some(found) {
            eprintln!("{name} is {found:?}");
        }
        (found == expected.map(f64::from)).then_some(())
    });
}

/// The text of an element of the body, wrapped or bare. It is read with none of the server's own code.
fn element<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    let rest = str::from_utf8(message.body()).unwrap().split_once(&format!("<{name}"))?.1;
    rest.split_once(&format!("</{name}>"))?
        .0
        .split('>')
        .skip(1)
        .find_map(|text| Some(text.split('<').next()?.trim()).filter(|text| !text.is_empty()))
}

#[track_caller]
fn assert_verdict(response: &Message, status: u16, warnings: &[u16]) {
    let head = response.head();
    let found =
        head.lines().filter(|line| line.starts_with("Warning:")).flat_map(|line| line.split('"').skip(1).step_by(2));
    let found: Vec<u16> = found.map(|text| text[..3].parse().unwrap()).collect();
    assert_eq!((response.status().unwrap().0, &found[..]), (status, warnings), "{head}");
}

/// Returns the dialogs of the caller and of those invited.
#[track_caller]
fn start_call<const N: usize>(caller: &mut Client, group: &str, invited: [&mut Client; N]) -> (Dialog, [Dialog; N]) {
    assert_eq!(caller.send_proven(&call(group)).as_ref().map(Message::head), None);
    let invites = invited.map(|client| client.expect("INVITE"));
    for invite in &invites {
        assert_eq!(element(invite, "mcptt-calling-group-id"), Some(group));
    }
    let response = caller.response();
    assert_verdict(&response, 200, &[]);
    (Dialog::of(&response), invites.each_ref().map(Dialog::of))
}

/// The first starts or cancels an emergency on `group`, and the others must hear of it in the dialogs that they have.
#[track_caller]
fn set_emergency(
    is_on: bool,
    group: &str,
    (sender, dialog): (&mut Client, &Dialog),
    others: &mut [(&mut Client, &Dialog)],
) {
    assert_verdict(&sender.ask(&dialog.emergency(is_on)), 200, &[]);
    let priority = if is_on { "mcpttp.15" } else { "mcpttp.0" };
    for (client, dialog) in others {
        let invite = client.expect("INVITE");
        assert_eq!(invite.header(Name::CallId), Some(&*dialog.call));
        assert_eq!(invite.header(Name::ResourcePriority), Some(priority));
        assert_eq!(element(&invite, "emergency-ind"), Some(&*is_on.to_string()));
        assert_eq!(element(&invite, "mcptt-calling-user-id"), Some(&*sender.id()));
        assert_eq!(element(&invite, "mcptt-calling-group-id"), Some(group));
    }
}

fn merge_and_split_over(between: Transport) {
    let mut systems = systems(between);
    let metric = |name, expected| await_metrics(&systems, name, expected);
    let [mut chief, mut alice, mut bob, mut carol, mut dave] = CREW.map(|(user, _)| {
        let home = DOMAINS.iter().position(|domain| user.ends_with(domain)).unwrap();
        Client::new(Tcp, systems[home].tcp, user).registered()
    });
    metric("mcptt_affiliations", [0, 3, 2]);

    // Each group has a call. The chief leaves that of fire, to come back by way of the regroup.
    let (of_alice, [of_bob, of_chief]) = start_call(&mut alice, FIRE, [&mut bob, &mut chief]);
    let (of_carol, [of_dave]) = start_call(&mut carol, RESCUE, [&mut dave]);
    metric("mcptt_call_participants", [0, 3, 2]);
    assert_eq!(chief.code_of(&of_chief.request("BYE")), 200);
    metric("mcptt_call_participants", [0, 2, 2]);

    assert_verdict(&chief.ask(&create(&[FIRE, RESCUE])), 200, &[]);
    for client in [&mut chief, &mut alice, &mut bob, &mut carol, &mut dave] {
        assert_eq!(element(&client.expect_notice("create"), "mcptt-regroup-uri"), Some(STORM));
    }
    metric("mcptt_regroups", [1, 0, 0]);
    metric("mcptt_calls_in_progress", [0, 1, 1]);

    // The merge rings nobody: the next request to each is the re-INVITE of the emergency.
    let merged = chief.ask(&call(STORM));
    assert_verdict(&merged, 200, &[148, 123]);
    let of_chief = Dialog::of(&merged);
    metric("mcptt_calls_in_progress", [1, 1, 1]);
    metric("mcptt_call_participants", [0, 3, 2]);

    let others = &mut [(&mut chief, &of_chief), (&mut alice, &of_alice), (&mut bob, &of_bob), (&mut dave, &of_dave)];
    set_emergency(true, STORM, (&mut carol, &of_carol), others);
    metric("mcptt_groups_in_emergency", [1, 1, 1]);
    assert_verdict(&chief.ask(&remove()), 403, &[169]);
    metric("mcptt_regroups", [1, 0, 0]);
    let others = &mut [(&mut alice, &of_alice), (&mut bob, &of_bob), (&mut carol, &of_carol), (&mut dave, &of_dave)];
    set_emergency(false, STORM, (&mut chief, &of_chief), others);
    metric("mcptt_groups_in_emergency", [0, 0, 0]);

    assert_verdict(&chief.ask(&remove()), 200, &[]);
    for client in [&mut chief, &mut alice, &mut bob, &mut carol, &mut dave] {
        client.expect_notice("remove");
    }
    metric("mcptt_regroups", [0, 0, 0]);
    metric("mcptt_calls_in_progress", [0, 1, 1]);
    metric("mcptt_call_participants", [0, 3, 2]);

    // Both calls go on, and an emergency now stays in its own.
    for (is_on, count) in [(true, 1), (false, 0)] {
        set_emergency(is_on, RESCUE, (&mut carol, &of_carol), &mut [(&mut dave, &of_dave)]);
        metric("mcptt_groups_in_emergency", [0, 0, count]);
    }
    for (is_on, count) in [(true, 1), (false, 0)] {
        set_emergency(is_on, FIRE, (&mut alice, &of_alice), &mut [(&mut chief, &of_chief), (&mut bob, &of_bob)]);
        metric("mcptt_groups_in_emergency", [0, count, 0]);
    }

    assert_eq!(carol.code_of(&of_carol.request("BYE")), 200);
    assert_eq!(dave.expect("BYE").header(Name::CallId), Some(&*of_dave.call));
    metric("mcptt_call_participants", [0, 3, 0]);
    assert_eq!([alice.code_of(&of_alice.request("BYE")), bob.code_of(&of_bob.request("BYE"))], [200; 2]);
    assert_eq!(chief.expect("BYE").header(Name::CallId), Some(&*of_chief.call));
    for client in [&mut chief, &mut alice, &mut bob, &mut carol, &mut dave] {
        client.expect_nothing_more();
        assert_eq!(client.code_of(&register(0)), 200);
    }
    for name in [
        "mcptt_calls_in_progress",
        "mcptt_call_participants",
        "mcptt_sip_dialogs",
        "mcptt_affiliations",
        "mcptt_devices",
        "mcptt_actor_panics_total",
    ] {
        metric(name, [0, 0, 0]);
    }
    for system in &mut systems {
        assert_eq!(system.process.stop(Signal::TERM), Some(0));
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs 127.0.0.2 to 127.0.0.4 on the loopback interface")]
fn three_processes_merge_and_split_two_calls_over_udp() {
    merge_and_split_over(Udp);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs 127.0.0.2 to 127.0.0.4 on the loopback interface")]
fn three_processes_merge_and_split_two_calls_over_tcp() {
    merge_and_split_over(Tcp);
}
