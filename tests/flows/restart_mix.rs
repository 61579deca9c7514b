//! Two servers that are killed, lose their disks, panic, or lose or drain a node at random moments of affiliations and regroups.

use std::collections::BTreeSet;

use mcpttd::unstable::Fault;

use crate::harness::*;

const USERS: [&str; 6] = ["u0", "u1", "u2", "u0@b", "u1@b", "u2@b"];
const GROUPS: [&str; 4] = ["g0", "g1", "g0@b", "g1@b"];

#[derive(Clone, Copy, PartialEq)]
enum Mishap {
    Kill,
    FullDisk,
    Panic,
    /// These two befall clusters.
    DeadNode,
    Handover,
}

struct Handset {
    peer: Peer,
    groups: Vec<&'static str>,
    /// The regroups that it should be in, and those that its last notices have put it in.
    expected: BTreeSet<String>,
    believed: BTreeSet<String>,
}

struct Story {
    net: Net,
    mishap: Mishap,
    dispatcher: Peer,
    handsets: [Handset; USERS.len()],
    regroups: Vec<(String, Vec<&'static str>)>,
}

impl Story {
    fn new(mishap: Mishap, seed: u64) -> Self {
        matches!(mishap, Mishap::DeadNode | Mishap::Handover).then(|| NODES.set(3));
        let users = (0..3).map(|user| format!("[[user]]\nid = 'sip:u{user}@HOME'\n"));
        let groups =
            (0..2).map(|group| format!("[[group]]\nid = 'sip:g{group}@HOME'\nmembers = {:?}\n", USERS.map(uri)));
        let mut net = Net::with(2, "", &(users.chain(groups).collect::<String>() + DIRECTORY), seed).slow_to_commit();
        net.slow_links(seed);
        let dispatcher = net.client(["dispatcher", "dispatcher@b"][seed as usize % 2]);
        let handsets =
            net.clients(USERS).map(|peer| Handset { peer, groups: vec![], expected: [].into(), believed: [].into() });
        Self { net, mishap, dispatcher, handsets, regroups: Vec::new() }
    }

    fn some(&mut self, names: &[&'static str]) -> Vec<&'static str> {
        names.iter().filter(|_| self.net.random.u8(..3) == 0).copied().collect()
    }

    /// `likely`, or else any user or group.
    fn involved(&mut self, likely: &str) -> String {
        let actors = [&USERS[..], &GROUPS].concat();
        actors.get(self.net.random.usize(..2 * actors.len())).unwrap_or(&likely).to_string()
    }

    /// Sends all `requests` at once, and has the mishap befall `actor` or a server. Each that gets 500 is sent again.
    fn ask(&mut self, requests: &[(Peer, Sip)], actor: &str) -> Vec<String> {
        let net = &mut self.net;
        let sent: Vec<_> = requests.iter().map(|(peer, request)| net.send(*peer, request.clone())).collect();
        let (delay, place) = (net.random.f64().powi(2) * 0.03, ["a", "b"][net.random.usize(..2)]);
        net.wait(delay);
        match self.mishap {
            Mishap::Kill => net.restart(place),
            Mishap::DeadNode => {
                let node = net.random.usize(..3);
                net.kill_node(place, node);
                net.add_node(place);
            }
            Mishap::Handover => {
                let node = net.random.usize(..3);
                net.roll_node(place, node);
            }
            Mishap::FullDisk => net.server(place).store.is_full = true,
            Mishap::Panic => {
                let fault = [Fault::Before, Fault::After][net.random.usize(..2)];
                net.break_actor_in(place, actor, fault);
            }
        }
        net.wait(3.0);
        net.server(place).store.is_full = false;
        net.server(place).faults.clear();
        net.wait(100.0);
        let verdict = |(sent, (peer, request)): (&Sent, &(Peer, Sip))| match net.outcome(sent) {
            response if response.code() == 500 && self.mishap != Mishap::Handover => {
                net.ask(*peer, request.clone()).verdict()
            }
            response => response.verdict(),
        };
        sent.iter().zip(requests).map(verdict).collect()
    }

    fn affiliate(&mut self) {
        let mut requests = Vec::new();
        for index in 0..USERS.len() {
            let groups = self.some(&GROUPS);
            requests.push((self.handsets[index].peer, affiliate(&groups)));
            self.handsets[index].groups = groups;
        }
        let actor = self.involved("g0");
        assert_eq!(self.ask(&requests, &actor), ["200"; USERS.len()]);
        // A partner's 500 ends an affiliation that is being made (9.2.2.2.6), and the client must ask again.
        for ((peer, request), name) in
            requests.into_iter().zip(USERS).filter(|_| !matches!(self.mishap, Mishap::Kill | Mishap::Handover))
        {
            let groups = &self.handsets.iter().find(|handset| handset.peer == peer).unwrap().groups;
            if groups.iter().any(|group| group.contains('@') != name.contains('@')) {
                self.net.connect(peer, request);
            }
        }
    }

    fn create(&mut self, id: String) {
        let (groups, users) = (self.some(&GROUPS), [self.some(&USERS), vec!["u0"]].concat());
        let request = if groups.is_empty() { regroup_users(&id, &users) } else { regroup_groups(&id, &groups) };
        let actor = self.involved(&id);
        let verdict = self.ask(&[(self.dispatcher, request)], &actor).remove(0);
        let is_made = self.net.total("mcptt_regroups") > self.regroups.len() as f64;
        let is_free = self.regroups.iter().all(|(_, taken)| taken.iter().all(|group| !groups.contains(group)));
        // A request that is repeated to a server which has forgotten it finds the ID taken.
        assert!(verdict.starts_with("403 165") || is_made == (verdict == "200"), "{verdict}");
        assert!(is_free || !is_made);
        if is_made {
            let listed =
                USERS.iter().zip(&mut self.handsets).filter(|(name, _)| groups.is_empty() && users.contains(name));
            listed.for_each(|(_, handset)| handset.expected.extend([id.clone()]));
            self.regroups.push((id, groups));
        }
    }

    fn remove(&mut self) {
        let Some((id, _)) = self.regroups.pop() else { return };
        let actor = self.involved(&id);
        let verdict = self.ask(&[(self.dispatcher, remove(&id))], &actor).remove(0);
        assert!(verdict == "200" || verdict.starts_with("403 163"), "{verdict}");
        self.handsets.iter_mut().for_each(|handset| handset.expected.retain(|known| *known != id));
    }

    fn check(&mut self) {
        self.net.wait(10.0);
        for (name, handset) in USERS.iter().zip(&mut self.handsets) {
            let joined = self.regroups.iter().filter(|(_, groups)| groups.iter().any(|it| handset.groups.contains(it)));
            handset.expected.extend(joined.map(|(id, _)| id.clone()));
            for notice in self.net.notices(handset.peer) {
                let (action, id) = notice.split_once(' ').unwrap();
                handset.believed.retain(|known| known != id);
                handset.believed.extend((action == "Create").then(|| id.into()));
            }
            assert_eq!(handset.believed, handset.expected, "{name}");
        }
        let affiliations = self.handsets.iter().map(|handset| handset.groups.len()).sum();
        let found = ["mcptt_devices", "mcptt_affiliations", "mcptt_regroups"].map(|name| self.net.total(name) as usize);
        assert_eq!(found, [USERS.len() + 1, affiliations, self.regroups.len()]);
    }
}

fn play(mishap: Mishap) {
    for seed in seeds("0..3") {
        eprintln!("seed {seed}");
        let mut story = Story::new(mishap, seed);
        for round in 0..16 {
            match story.net.random.u8(..3) {
                0 => story.affiliate(),
                1 => {
                    let place = ["", "@b"][story.net.random.usize(..2)];
                    story.create(format!("r{round}{place}"))
                }
                _ => story.remove(),
            }
            story.check();
        }
        while !story.regroups.is_empty() {
            story.remove();
            story.check();
        }
        story.net.finish();
    }
}

#[test]
fn a_kill_at_any_moment_leaves_every_user_in_the_right_state() {
    play(Mishap::Kill);
}

#[test]
fn a_full_disk_at_any_moment_leaves_every_user_in_the_right_state() {
    play(Mishap::FullDisk);
}

#[test]
fn a_panic_at_any_moment_leaves_every_user_in_the_right_state() {
    play(Mishap::Panic);
}

#[test]
fn the_death_of_a_node_at_any_moment_leaves_every_user_in_the_right_state() {
    play(Mishap::DeadNode);
}

#[test]
fn a_handover_at_any_moment_fails_no_request() {
    play(Mishap::Handover);
}
