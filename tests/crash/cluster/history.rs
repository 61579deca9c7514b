//! A load that records each change which it asks for, and the checker of that record.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::core::Core;
use crate::node::USERS;
use crate::requests::Request;
use crate::subjects::{Kind, State};

/// After this a request is sent again, to any node.
const SILENCE: Duration = Duration::from_secs(8);
const PAUSE: Duration = Duration::from_millis(30);

/// Every two of the first three want one group, and so do the next three.
pub const REGROUPS: [&[&str]; 6] = [&["g0", "g1"], &["g1"], &["g1", "g0"], &["g2"], &["g2", "g3"], &["g3", "g2"]];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Acknowledged,
    Refused,
    /// It may have happened.
    Unknown,
}

pub struct Event {
    pub subject: usize,
    pub wanted: State,
    pub sent: Instant,
    pub ended: Instant,
    pub fate: Fate,
    /// 0 for none.
    pub status: u16,
}

pub fn subjects() -> Vec<(String, Kind)> {
    let regroups = (0..).zip(REGROUPS).map(|(index, groups)| (format!("r{index}"), Kind::Regroup("group", groups)));
    let others = [
        ("listed", Kind::Regroup("user", &["chief", "u0", "u1"])),
        ("emergency", Kind::Emergency),
        ("alert", Kind::Alert),
    ];
    let users = (0..USERS).map(|index| (format!("u{index}"), Kind::User));
    regroups.chain(others.map(|(name, kind)| (name.into(), kind))).chain(users).collect()
}

struct Attempt {
    request: Request,
    wanted: State,
    /// The Call-ID, the node and the time, once it is sent.
    sent: Option<(String, SocketAddr, Instant)>,
    due: Instant,
}

/// Has each subject change again and again from its state in `known`, until its own end. A user asks until it is
/// answered. Anything else rests once it is in doubt. No refusal by `suspect` counts, since its state may be outdated.
pub fn record(
    core: &mut Core,
    nodes: &[SocketAddr],
    suspect: Option<SocketAddr>,
    (mut known, ends): (Vec<State>, Vec<Instant>),
    random: &mut Rng,
) -> Vec<Event> {
    let (subjects, mut events) = (subjects(), Vec::new());
    let begin = |subject: usize, state: &State, random: &mut Rng| {
        let (request, wanted) = subjects[subject].1.change(&subjects[subject].0, state.clone(), random);
        let due = Instant::now() + PAUSE.mul_f64(2.0 * random.f64());
        (due < ends[subject]).then_some(Attempt { request, wanted, sent: None, due })
    };
    let mut attempts: HashMap<_, _> =
        (0..known.len()).filter_map(|it| Some((it, begin(it, &known[it], random)?))).collect();
    let deadline = *ends.iter().max().unwrap() + crate::node::PATIENCE;
    while !attempts.is_empty() {
        let (message, now) = (core.receive(), Instant::now());
        assert!(now < deadline, "{:?} are never answered", attempts.keys());
        let answer =
            message.as_ref().and_then(|it| Some((it.call_id(), it.status()?.0))).filter(|(_, status)| *status >= 200);
        for (subject, (name, kind)) in subjects.iter().enumerate() {
            let Some(attempt) = attempts.get_mut(&subject) else { continue };
            let Some((call, node, sent)) = attempt.sent.clone() else {
                if attempt.due <= now {
                    core.server = nodes[random.usize(..nodes.len())];
                    attempt.sent = Some((core.send(kind.sender(name), &attempt.request), core.server, now));
                }
                continue;
            };
            let status = answer.filter(|(own, _)| *own == call).map(|(_, status)| status);
            let Some(status) = status.or((now > sent + SILENCE).then_some(0)) else { continue };
            let fate = match status {
                200 => Fate::Acknowledged,
                400..500 if Some(node) != suspect => Fate::Refused,
                _ => Fate::Unknown,
            };
            events.push(Event { subject, wanted: attempt.wanted.clone(), sent, ended: now, fate, status });
            if fate == Fate::Acknowledged {
                known[subject] = attempt.wanted.clone();
            }
            // A 503 says that the request was not looked at.
            if status == 503 || fate == Fate::Unknown && matches!(kind, Kind::User) {
                (attempt.sent, attempt.due) = (None, now + 3 * PAUSE);
            } else {
                attempts.remove(&subject);
                attempts.extend(
                    begin(subject, &known[subject], random).filter(|_| fate != Fate::Unknown).map(|it| (subject, it)),
                );
            }
        }
    }
    events
}

/// What is wrong with a history that begins in the states `before`, and ends in those that are `found`.
pub fn check(before: &[State], events: &[Event], found: &[State]) -> Vec<String> {
    let (subjects, mut faults) = (subjects(), Vec::new());
    // For each regroup, when it surely had its groups.
    let mut holdings: Vec<(usize, Instant, Option<Instant>)> = Vec::new();
    let start = events.iter().map(|event| event.sent).min().unwrap_or_else(Instant::now);
    for (subject, (name, kind)) in subjects.iter().enumerate() {
        let (mut possible, mut since) = (vec![&before[subject]], before[subject].is_on.then_some(start));
        for event in events.iter().filter(|event| event.subject == subject) {
            match event.fate {
                Fate::Acknowledged => possible = vec![&event.wanted],
                Fate::Unknown => possible.push(&event.wanted),
                // Only the creation of a regroup may be refused, for want of a group.
                Fate::Refused if subject < REGROUPS.len() && event.wanted.is_on => {}
                Fate::Refused => faults.push(format!("{name} got {}, as if an earlier change were lost", event.status)),
            }
            holdings.extend(since.take().map(|since| (subject, since, Some(event.sent))));
            since = (event.fate == Fate::Acknowledged && event.wanted.is_on).then_some(event.ended);
        }
        if !possible.contains(&&found[subject]) {
            faults.push(format!("{name} is {:?}, not one of {possible:?}", found[subject]));
        }
        let is_held = found[subject].is_on && matches!(kind, Kind::Regroup(..));
        holdings.extend(is_held.then(|| (subject, since.unwrap_or_else(Instant::now), None)));
    }
    holdings.retain(|(subject, ..)| *subject < REGROUPS.len());
    for (position, (one, from, until)) in holdings.iter().enumerate() {
        for (other, other_from, other_until) in &holdings[..position] {
            let overlaps =
                until.is_none_or(|until| *other_from < until) && other_until.is_none_or(|until| *from < until);
            if overlaps && one != other && REGROUPS[*one].iter().any(|group| REGROUPS[*other].contains(group)) {
                faults.push(format!("r{other} and r{one} had a group at the same time"));
            }
        }
    }
    faults
}

#[test]
fn the_checker_finds_a_lost_change_and_a_group_in_two_regroups() {
    let (off, on, start) = (State::default(), State::on(), Instant::now());
    let event = |subject, wanted: &State, second, fate| {
        let sent = start + Duration::from_secs(second);
        Event { subject, wanted: wanted.clone(), sent, ended: sent + PAUSE, fate, status: 200 }
    };
    let (nothing, acknowledged) = (vec![off.clone(); subjects().len()], Fate::Acknowledged);
    let faults = |events: &[Event]| check(&nothing, events, &nothing).join("; ");
    assert!(faults(&[event(9, &on, 0, acknowledged)]).starts_with("u0 is State { is_on: false"));
    assert_eq!(faults(&[event(9, &on, 0, Fate::Unknown)]), "");
    let turns = |seconds: [u64; 4]| {
        let changes = [(0, &on), (0, &off), (1, &on), (1, &off)].into_iter().zip(seconds);
        faults(
            &changes
                .map(|((subject, wanted), second)| event(subject, wanted, second, acknowledged))
                .collect::<Vec<_>>(),
        )
    };
    assert_eq!(turns([0, 1, 2, 3]), "");
    assert_eq!(turns([0, 2, 1, 3]), "r0 and r1 had a group at the same time");
}
