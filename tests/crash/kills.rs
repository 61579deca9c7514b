//! SIGKILL at seeded points in a mixed load. `MCPTTD_KILLS=100` is the long form, and `MCPTTD_SEED` picks other points.
//!
//! Each subject has one request under way at all times. After a kill it must be as the last 200 left it, or as that
//! request would.

use std::time::{Duration, Instant};

use fastrand::Rng;
use mcpttd::unstable::sip::Message;

use crate::core::Core;
use crate::node::{GROUPS, Node, PATIENCE, Process, USERS, eventually};
use crate::requests;
use crate::subjects::{Kind, State};

/// The most changes that are acknowledged between two kills.
const LONGEST_LIFE: usize = 600;

struct Subject {
    name: String,
    kind: Kind,
    /// It is in one of these. The last is what the latest request asks for.
    possible: Vec<State>,
    /// The Call-ID of that request while it is unanswered, and when it was sent.
    asked: Option<(String, Instant)>,
}

impl Subject {
    fn change(&mut self, core: &mut Core, random: &mut Rng) {
        let (request, next) = self.kind.change(&self.name, self.possible.last().unwrap().clone(), random);
        let began = Instant::now();
        self.asked = Some((core.send(self.kind.sender(&self.name), &request), began));
        self.possible.push(next);
    }

    /// Returns whether `message` acknowledges its request.
    fn hear(&mut self, message: &Message) -> bool {
        let is_final = message.status().is_some_and(|status| status.0 >= 200);
        let Some((_, began)) = self.asked.take_if(|(call, _)| is_final && call == message.call_id()) else {
            return false;
        };
        assert_eq!(message.status().unwrap().0, 200, "{}: {}", self.name, message.head());
        // These two are acknowledged unstored if the disk takes longer than docs/durability.md says.
        let is_promised = match self.kind {
            Kind::Emergency => began.elapsed() < Duration::from_millis(100),
            Kind::Alert => began.elapsed() < Duration::from_secs(1),
            _ => true,
        };
        if is_promised {
            self.possible.drain(..self.possible.len() - 1);
        }
        true
    }
}

fn subjects() -> Vec<Subject> {
    let others = [
        ("r0", Kind::Regroup("group", &["g0"])),
        ("r1", Kind::Regroup("group", &["g1", "g2"])),
        ("r2", Kind::Regroup("user", &["chief", "u0", "u1", "u2", "u3"])),
        ("emergency", Kind::Emergency),
        ("alert", Kind::Alert),
    ];
    let users = (0..USERS).map(|index| (format!("u{index}"), Kind::User));
    let all = users.chain(others.map(|(name, kind)| (name.into(), kind)));
    all.map(|(name, kind)| Subject { name, kind, possible: vec![State::default()], asked: None }).collect()
}

/// Kills `server` in the middle of the load. Returns how many changes it had acknowledged.
fn load(server: Process, subjects: &mut [Subject], core: &mut Core, random: &mut Rng) -> usize {
    let (life, last_breath) = (random.usize(..LONGEST_LIFE), Duration::from_micros(random.u64(..3000)));
    let (mut acknowledged, deadline) = (0, Instant::now() + PATIENCE);
    subjects.iter_mut().for_each(|subject| subject.change(core, random));
    while acknowledged < life {
        assert!(Instant::now() < deadline, "the load has stalled");
        let Some(message) = core.receive() else { continue };
        if let Some(subject) = subjects.iter_mut().find_map(|subject| subject.hear(&message).then_some(subject)) {
            acknowledged += 1;
            subject.change(core, random);
        }
    }
    std::thread::sleep(last_breath);
    drop(server);
    while let Some(message) = core.receive() {
        acknowledged += usize::from(subjects.iter_mut().any(|subject| subject.hear(&message)));
    }
    acknowledged
}

fn check(server: &mut Process, subjects: &mut [Subject], core: &mut Core) {
    let (mut affiliations, mut regroups) = (GROUPS.len() + 2, 0);
    for subject in subjects {
        let found = subject.kind.observe(&subject.name, core, |name| server.metric(name));
        assert!(subject.possible.contains(&found), "{} is {found:?}, not one of {:?}", subject.name, subject.possible);
        if let Kind::Regroup(..) = subject.kind {
            regroups += usize::from(found.is_on);
            eventually("the notice that is owed", || {
                while core.receive().is_some() {}
                (core.beliefs.get(&subject.name).copied().unwrap_or(false) == found.is_on).then_some(())
            });
        }
        affiliations += found.groups.len();
        (subject.possible, subject.asked) = (vec![found], None);
    }
    // The groups and the controlling function agree with the users.
    let gauges = ["mcptt_affiliations", "mcptt_regroups", "mcptt_actor_panics_total"].map(|name| server.metric(name));
    assert_eq!(gauges, [affiliations, regroups, 0]);
}

#[test]
fn no_acknowledged_change_is_lost_to_a_kill() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (kills, mut points) = (setting("MCPTTD_KILLS", 10), Rng::with_seed(setting("MCPTTD_SEED", 1)));
    let (node, mut subjects, mut acknowledged) = (Node::new(), subjects(), 0);
    let mut server = node.spawn(2, &[]);
    let mut core = Core::new(server.sip());
    assert_eq!(core.code_of("chief", &requests::register(Some(600_000))), 200);
    for kill in 1..=kills {
        let mut random = points.fork();
        let (shards, false_start) = (random.usize(1..=4), random.u64(..150));
        acknowledged += load(server, &mut subjects, &mut core, &mut random);
        eprintln!("kill {kill}, after {acknowledged} acknowledged changes in all");
        // One start in three is cut short too.
        if false_start < 50 {
            let _doomed = node.spawn(shards, &[]);
            std::thread::sleep(Duration::from_millis(false_start));
        }
        server = node.spawn(shards, &[]);
        core.server = server.sip();
        check(&mut server, &mut subjects, &mut core);
    }
}
