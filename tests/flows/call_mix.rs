//! Calls, joins, cancels, upgrades and de-affiliations at random, across systems and on a lossy link.

use std::collections::HashSet;

use crate::harness::*;

const NAMES: [&str; 6] = ["chief", "alice", "carol", "chief@b", "alice@b", "bob@b"];
const CHANGES: [&[(&str, &str)]; 6] =
    [&[], &EMERGENCY, &EMERGENCY_WITH_ALERT, &PERIL, &[("emergency-ind", "false")], &[("imminentperil-ind", "false")]];

struct Handset {
    peer: Peer,
    /// The group that it affiliates to.
    group: &'static str,
    calls: Vec<Sent>,
    dialogs: Vec<Message>,
}

impl Handset {
    fn new(net: &mut Net, name: &str, group: &'static str) -> Self {
        let [peer] = if net.random.bool() { net.manual([name]) } else { net.clients([name]) };
        Self { peer, group, calls: Vec::new(), dialogs: Vec::new() }
    }

    /// The dialogs that it believes to be up.
    fn live(&mut self, net: &mut Net) -> Vec<Message> {
        let invites = net
            .take(self.peer)
            .into_iter()
            .filter(|request| request.start_line().starts_with("INVITE ") && request.tag(Name::To).is_none());
        self.dialogs.extend(invites);
        for sent in self.calls.extract_if(.., |sent| net.responses(sent).iter().any(|response| response.code() >= 200))
        {
            self.dialogs.extend(net.responses(&sent).iter().find(|response| response.code() == 200).cloned());
        }
        self.dialogs
            .iter()
            .filter(|dialog| net.station(self.peer).sessions.contains(dialog.call_id()))
            .cloned()
            .collect()
    }

    fn act(&mut self, net: &mut Net, kind: &str, called: &str, sequence: u32) {
        let (dialog, change) = (self.live(net).pop(), CHANGES[net.random.usize(..CHANGES.len())]);
        let ringing =
            net.station(self.peer).ringing.iter().min_by_key(|(call, _)| *call).map(|(_, invite)| invite.clone());
        let request = match (net.random.u8(..12), dialog) {
            (0..=2, _) => {
                return self
                    .calls
                    .push(net.send(self.peer, invite(kind, &[change, &[("mcptt-request-uri", called)]].concat())));
            }
            (3, _) => return self.calls.last().into_iter().for_each(|sent| drop(net.cancel(sent))),
            (4 | 5, _) => {
                let status = [200, 200, 486][net.random.usize(..3)];
                return ringing.iter().for_each(|invite| net.reply(self.peer, invite, Sip::status(status)));
            }
            (6, Some(dialog)) => {
                self.dialogs.retain(|other| other.call_id() != dialog.call_id());
                bye(&dialog).with("CSeq", format!("{sequence} BYE"))
            }
            (7 | 8, Some(dialog)) => reinvite(&dialog, sequence, change),
            (9, Some(dialog)) => watch_call(&dialog),
            (10, _) => affiliate(&[]),
            _ => affiliate(&[self.group]),
        };
        net.send(self.peer, request);
    }
}

/// No call opens while another is open, and no leg is heard of outside its call. Returns how many calls there were.
fn check_media(net: &Net, group: &str, seed: u64) -> usize {
    let (mut legs, mut calls) = (None::<HashSet<_>>, 0);
    let events = net.servers.iter().flat_map(|server| &server.media.events);
    for (_, event, leg) in events.filter(|(id, ..)| id.as_str() == uri(group)) {
        let is_sound = match (event.as_str(), &mut legs) {
            ("Opened", legs) => {
                calls += 1;
                legs.replace(HashSet::new()).is_none()
            }
            ("Joined", Some(legs)) => legs.insert(*leg),
            ("Changed", Some(legs)) => legs.contains(leg),
            ("Left", Some(legs)) => legs.remove(leg),
            ("Closed", legs) => legs.take().is_some(),
            (_, legs) => legs.is_some(),
        };
        assert!(is_sound, "seed {seed}: {event:?}");
    }
    calls
}

/// Lets the handsets act, and then come to rest. Servers and handsets must then agree on who is in a call.
fn mix(net: &mut Net, handsets: &mut [Handset], seed: u64, mut act: impl FnMut(&mut Net, &mut Handset, u32)) -> usize {
    eprintln!("seed {seed}");
    net.link = Link { loss: 0.1, doubling: 0.1, reordering: 0.1 };
    for step in 1..=150 {
        let actor = net.random.usize(..handsets.len());
        act(net, &mut handsets[actor], 10 * step);
        let pause = [0.0, 0.001, 0.003, 0.3, 3.0][net.random.usize(..5)];
        net.wait(pause);
    }
    net.link = Link::default();
    // A member may ring out, and the one who takes its place after it.
    net.wait(600.0);
    let believed: Vec<_> =
        handsets.iter_mut().flat_map(|handset| handset.live(net)).map(|dialog| dialog.call_id().to_owned()).collect();
    assert_eq!(believed.len() as f64, net.total("mcptt_call_participants"), "seed {seed}: {believed:?}");
    assert!(
        handsets.iter().all(|handset| handset.calls.is_empty() && net.station(handset.peer).ringing.is_empty()),
        "seed {seed}"
    );
    believed.len()
}

#[test]
fn a_group_never_has_two_calls_and_nobody_is_left_behind() {
    let (mut calls, mut joins, seeds) = (0, 0.0, seeds("0..24"));
    for seed in seeds.clone() {
        let kind = ["prearranged", "chat"][seed as usize % 2];
        let rules = ["", "max_participants = 4", "required = [\"sip:carol@a.example\"]"][seed as usize % 3];
        let mut net = Net::with(2, "", &call_directory(&format!("kind = {kind:?}\n{rules}")), seed);
        let mut handsets = NAMES.map(|name| Handset::new(&mut net, name, "ops"));
        let left = mix(&mut net, &mut handsets, seed, |net, handset, sequence| handset.act(net, kind, "ops", sequence));
        assert_eq!(net.metric("mcptt_calls_in_progress"), f64::from(left > 0), "seed {seed}");
        calls += check_media(&net, "ops", seed);
        joins += net.metric(&format!(r#"mcptt_calls_total{{kind="{kind}",result="joined"}}"#));
        net.finish();
    }
    assert!(calls >= seeds.clone().count() && joins as usize > 4 * seeds.count(), "{calls} {joins}");
}

#[test]
fn calls_merge_and_split_as_a_regroup_comes_and_goes() {
    // In 224 a withdrawal overtakes the INVITE that affiliates its sender. In 633 a chat outlives its regroup.
    let (mut merges, seeds) = (0, seeds("0..12").chain([224, 633]));
    for seed in seeds.clone() {
        let kind = ["prearranged", "chat"][seed as usize % 2];
        let directory =
            brigades(&format!("kind = {kind:?}"), ["", "required = ['sip:carol@T']"][seed as usize / 6 % 2]);
        let mut net = in_layout(["aaaaa", "aaabb", "bacde"][seed as usize % 3], "", &directory, seed);
        let crew = [
            ("chief@O", "fire@N"),
            ("alice@T", "fire@N"),
            ("bob@T", "fire@N"),
            ("carol@T", "rescue@M"),
            ("dave@O", "rescue@M"),
            ("erin@T", "rescue@M"),
        ];
        let mut handsets = crew.map(|(name, group)| Handset::new(&mut net, name, group));
        let chief = handsets[0].peer;
        let left = mix(&mut net, &mut handsets, seed, |net, handset, sequence| match net.random.u8(..20) {
            0 | 1 => drop(net.send(chief, storm("create", &["fire@N", "rescue@M"], &[]))),
            2 => drop(net.send(chief, storm("remove", &[], &[]))),
            3..=7 => handset.act(net, "prearranged", handset.group, sequence),
            _ => handset.act(net, kind, "storm@C", sequence),
        });
        assert_eq!(net.total("mcptt_calls_in_progress") > 0.0, left > 0, "seed {seed}");
        merges += net.events("Merged");
        ["storm@C", "fire@N", "rescue@M"].iter().for_each(|group| _ = check_media(&net, group, seed));
        net.wait(1801.0);
        let removal = net.ask(chief, storm("remove", &[], &[])).verdict();
        assert!(removal == "200" || removal.starts_with("403 163"), "seed {seed}: {removal}");
        net.wait(1800.0);
        net.finish();
    }
    assert!(merges > 2 * seeds.count(), "{merges}");
}

#[test]
fn calls_stay_whole_while_partitions_change_hands() {
    NODES.set(3);
    for seed in seeds("0..4") {
        let kind = ["prearranged", "chat"][seed as usize % 2];
        let mut net = Net::with(2, "", &call_directory(&format!("kind = {kind:?}")), seed).slow_to_commit();
        net.slow_links(seed);
        let mut handsets = NAMES.map(|name| Handset::new(&mut net, name, "ops"));
        mix(&mut net, &mut handsets, seed, |net, handset, sequence| {
            let (node, now) = (net.random.usize(..3), net.now);
            net.server("a").drain_node(node, (sequence % 40 == 0).then_some(now));
            handset.act(net, kind, "ops", sequence)
        });
        check_media(&net, "ops", seed);
        net.finish();
    }
}
