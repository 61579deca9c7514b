//! Faults of nodes and of etcd, under the traffic of `mcptt-load` and a load whose history is checked.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use super::history::{self, Event, Fate};
use super::site::Site;
use crate::core::Core;
use crate::node::{GROUPS, Process, eventually};
use crate::requests;
use crate::subjects::{Kind, State};

/// It outlasts each test. What it loses to a fault is not judged here.
const TRAFFIC: &str = "[[groups]]\ncount = 400\nsize = 3\n[mix]\nduration = '10m'\nhold = '500ms'\n\
    calls = 4\nregroups = 2\nregistrations = 20\naffiliations = 4\n";
const BEFORE: Duration = Duration::from_secs(1);
/// The lease, and time for the others to take over.
const OUTAGE: Duration = Duration::from_secs(5);

struct Trial {
    traffic: Process,
    site: Site,
    core: Core,
    states: Vec<State>,
    random: Rng,
}

impl Trial {
    fn new() -> Self {
        let mut site = Site::start(TRAFFIC);
        let (traffic, mut core) = (site.load(), Core::new(site.members[0].sip));
        eventually("the traffic to begin", || (site.total("mcptt_calls_in_progress") > 0).then_some(()));
        assert_eq!(core.code_of("chief", &requests::register(Some(600_000))), 200);
        let seed = std::env::var("MCPTTD_SEED").map_or(1, |seed| seed.parse().unwrap());
        Self {
            traffic,
            site,
            core,
            states: vec![State::default(); history::subjects().len()],
            random: Rng::with_seed(seed),
        }
    }

    /// Half of the subjects make their last change at about the time of `fault`, so that no later one can hide its loss.
    /// An emergency is acknowledged even if it cannot be stored, and so stops changing before.
    fn suffer(&mut self, victim: Option<usize>, span: Duration, fault: impl FnOnce(&mut Site) + Send) -> Vec<Event> {
        let Self { traffic, site, core, states, random } = self;
        let (subjects, start) = (history::subjects(), Instant::now());
        let end = |(_, kind): &(String, Kind)| match kind {
            Kind::Emergency | Kind::Alert => start + BEFORE / 3,
            _ if random.bool() => start + BEFORE.mul_f64(0.9 + 0.2 * random.f64()),
            _ => start + BEFORE + span,
        };
        let (ends, nodes): (_, Vec<_>) =
            (subjects.iter().map(end).collect(), site.members.iter().map(|it| it.sip).collect());
        let events = std::thread::scope(|scope| {
            scope.spawn(|| {
                sleep(BEFORE);
                fault(site)
            });
            history::record(core, &nodes, victim.map(|node| nodes[node]), (states.clone(), ends), random)
        });
        site.await_balance();
        core.server = nodes[site.running()[0]];
        // What is in doubt may yet be finished or rolled back, so a look is taken again until all agrees.
        let (mut faults, deadline) = (Vec::new(), Instant::now() + 4 * OUTAGE);
        let found = eventually("the state to be whole", || {
            assert!(Instant::now() < deadline, "{faults:#?}");
            let observe = |(name, kind): &(String, Kind)| kind.observe(name, core, |metric| site.total(metric));
            let found: Vec<_> = subjects.iter().map(observe).collect();
            faults = history::check(states, &events, &found);
            faults.extend(disagreements(site, &found));
            faults.is_empty().then_some(found)
        });
        let acknowledged = events.iter().filter(|event| event.fate == Fate::Acknowledged).count();
        eprintln!("{acknowledged} of {} changes were acknowledged", events.len());
        assert!(acknowledged > 100 && traffic.child.try_wait().unwrap().is_none());
        assert_eq!(site.total("mcptt_actor_panics_total"), 0);
        *states = found;
        events
    }
}

/// Each group must know the members and the regroup that users and regroups say it has.
fn disagreements(site: &Site, found: &[State]) -> Vec<String> {
    let disagreement = |group: &'static str| {
        let members = 1 + found.iter().filter(|state| state.groups.contains(&group)).count();
        let regroup =
            history::REGROUPS.iter().zip(found).position(|(groups, state)| state.is_on && groups.contains(&group));
        let expected = serde_json::json!([members, regroup.map(|index| format!("sip:r{index}@a.example"))]);
        let shown = site.ask(site.running()[0], &format!("groups show {group}"));
        let shown = serde_json::json!([shown["affiliated_count"], shown["part_of"]]);
        (shown != expected).then(|| format!("{group} has {shown}, not {expected}"))
    };
    GROUPS.into_iter().filter_map(disagreement).collect()
}

fn nodes_seen_by(site: &Site, node: usize) -> usize {
    site.ask(node, "nodes")["nodes"].as_array().unwrap().len()
}

#[test]
#[ignore = "needs etcd"]
fn a_node_is_killed() {
    let mut trial = Trial::new();
    for node in [0, 2] {
        let events = trial.suffer(Some(node), OUTAGE, |site| site.members[node].process = None);
        assert!(events.iter().any(|event| event.fate == Fate::Unknown));
        trial.site.launch(node);
        trial.site.await_balance();
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_node_is_paused_past_its_lease() {
    Trial::new().suffer(Some(1), 2 * OUTAGE, |site| {
        site.signal(1, Signal::STOP);
        eventually("the others to take over", || (nodes_seen_by(site, 0) == 2).then_some(()));
        sleep(BEFORE);
        site.signal(1, Signal::CONT);
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_node_is_cut_off_from_etcd() {
    Trial::new().suffer(Some(1), 2 * OUTAGE, |site| {
        site.members[1].cable.is_cut.store(true, Relaxed);
        eventually("it to find itself alone", || (site.ask(1, "nodes")["is_member"] == false).then_some(()));
        assert_eq!([0, 1, 2].map(|node| nodes_seen_by(site, node)), [2, 1, 2]);
        let probe = requests::Request { method: "OPTIONS", fields: String::new(), body: String::new() };
        assert_eq!([0, 1, 2].map(|node| Core::new(site.members[node].sip).code_of("chief", &probe)), [200, 503, 200]);
        sleep(BEFORE);
        site.members[1].cable.is_cut.store(false, Relaxed);
    });
}

/// No node may take over from another, and calls must go on.
fn without_etcd(site: &mut Site) {
    eventually("every node to notice", || (site.total("mcptt_store_down") == 3).then_some(()));
    sleep(OUTAGE);
    let mut core = Core::new(site.members[2].sip);
    let refusal = core.ask("chief", &requests::answer_mode("chief", true));
    assert!(refusal.start_line().contains(" 500 ") && refusal.head().contains("Retry-After"), "{}", refusal.head());
    assert_eq!(core.code_of("chief", &requests::chat()), 200);
}

#[test]
#[ignore = "needs etcd"]
fn etcd_is_stopped_and_then_out_of_reach_of_all() {
    let mut trial = Trial::new();
    let takeovers = trial.site.total("mcptt_cluster_takeovers_total");
    trial.suffer(None, 2 * OUTAGE, |site| {
        site.etcd.stop();
        without_etcd(site);
        site.etcd.resume(&site.folder);
    });
    // Here every lease ends.
    trial.suffer(None, 2 * OUTAGE, |site| {
        site.members.iter().for_each(|member| member.cable.is_cut.store(true, Relaxed));
        without_etcd(site);
        site.members.iter().for_each(|member| member.cable.is_cut.store(false, Relaxed));
    });
    assert_eq!(trial.site.total("mcptt_cluster_takeovers_total"), takeovers);
}

#[test]
#[ignore = "needs etcd"]
fn without_etcd_a_call_goes_on_and_an_emergency_is_taken_and_then_stored() {
    let mut site = Site::start(TRAFFIC);
    let mut core = Core::new(site.members[0].sip);
    core.stays_in_calls = true;
    assert_eq!(core.code_of("chief", &requests::register(Some(600_000))), 200);
    eventually("the call", || (core.code_of("chief", &requests::chat()) == 200).then_some(()));
    site.etcd.stop();
    eventually("every node to notice", || (site.total("mcptt_store_down") == 3).then_some(()));
    sleep(OUTAGE);
    assert_eq!(site.total("mcptt_calls_in_progress"), 1);
    assert_eq!(core.code_of("chief", &requests::emergency(true)), 200);
    site.etcd.resume(&site.folder);
    site.await_balance();
    assert_eq!(site.total("mcptt_calls_in_progress"), 2);
    site.members.iter_mut().for_each(|member| member.process = None);
    site.launch(0);
    site.await_balance();
    eventually("the emergency to be back", || (site.total("mcptt_groups_in_emergency") == 1).then_some(()));
}

#[test]
#[ignore = "needs etcd"]
fn each_node_is_restarted_in_turn() {
    let mut trial = Trial::new();
    for node in 0..3 {
        let events = trial.suffer(None, OUTAGE, |site| {
            site.signal(node, Signal::TERM);
            let child = &mut site.members[node].process.as_mut().unwrap().child;
            assert!(eventually("it to stop", || child.try_wait().unwrap()).success());
            site.launch(node);
        });
        // This load writes to a node that has stopped, where a core would have turned away at its 503.
        let failures = events.iter().filter(|event| event.fate == Fate::Unknown && ![0, 503].contains(&event.status));
        assert_eq!(failures.map(|event| event.status).collect::<Vec<_>>(), [0_u16; 0]);
    }
    assert_eq!(trial.site.total("mcptt_cluster_takeovers_total"), 0, "a partition was read back, and not handed over");
}
