//! Servers that die with no warning, and come back with what their stores hold.

use std::time::Duration;

use mcpttd::unstable::{Fault, Identity, Simulation};

use super::network::{config, start};
use super::{Net, call_directory, system, uri};

/// More than the link takes, so that a test can act while a commit is under way.
const COMMIT: Duration = Duration::from_millis(5);
const ALIAS: &str = "[[alias]]\nid = 'sip:driver@HOME'\nusers = ['sip:alice@HOME', 'sip:bob@HOME', 'sip:bob@AWAY']";

fn position(place: &str) -> usize {
    usize::from(system(place).as_bytes()[0] - b'a')
}

fn edited(files: &[String; 2], edits: &[(&str, &str)]) -> [String; 2] {
    let mut files = files.clone();
    for (old, new) in edits {
        let file = files.iter_mut().find(|file| file.contains(old)).expect("a file with that text");
        *file = file.replace(old, new);
    }
    files
}

impl Net {
    pub fn server(&mut self, place: &str) -> &mut Simulation {
        &mut self.servers[position(place)]
    }

    /// Two systems with the directory of the call tests and the alias `driver`, whose commits take time.
    pub fn with_stores() -> Self {
        Self::with(2, "", &call_directory(ALIAS), 0).slow_to_commit()
    }

    pub fn slow_to_commit(mut self) -> Self {
        self.servers.iter_mut().for_each(|server| server.store.delay = COMMIT);
        self
    }

    pub fn restart(&mut self, place: &str) {
        self.restart_after(place, 0.0, &[]);
    }

    /// It is down for `seconds`, in which each pair of `edits` replaces a text in its settings or its directory.
    pub fn restart_after(&mut self, place: &str, seconds: f64, edits: &[(&str, &str)]) {
        let index = position(place);
        self.files[index] = edited(&self.files[index], edits);
        let store = std::mem::take(&mut self.servers[index].store);
        self.servers[index] = start(&self.files[index], self.random.u64(..), self.now);
        self.cut_off.push(super::address_of(place));
        self.wait(seconds);
        self.cut_off.pop();
        self.servers[index].store = store;
        let now = self.now;
        self.drive(index, |server, send| server.restore(now, send).unwrap());
    }

    /// With `edits` as for a restart. If it is refused, they are taken back.
    pub fn reload(&mut self, place: &str, edits: &[(&str, &str)]) -> Result<(), String> {
        let (index, now) = (position(place), self.now);
        let files = edited(&self.files[index], edits);
        self.servers[index].reload(&config(&self.files[index]), || config(&files), now).map_err(|it| it.to_string())?;
        self.files[index] = files;
        self.drive(index, |server, send| server.run(now, send));
        self.settle();
        Ok(())
    }

    /// Mail between the nodes of each cluster takes up to 4 ms.
    pub fn slow_links(&mut self, seed: u64) {
        let clusters = self.servers.iter_mut().flat_map(|server| &mut server.cluster);
        clusters.for_each(|cluster| cluster.set_delay(Duration::from_millis(4), seed));
    }

    /// The node that has the actor of that name in a.example.
    pub fn node_of(&self, name: &str) -> usize {
        self.servers[0].node_of(&Identity::parse(&uri(name)).unwrap()).unwrap()
    }

    pub fn kill_node(&mut self, place: &str, node: usize) {
        let now = self.now;
        self.server(place).kill_node(node, now);
    }

    pub fn add_node(&mut self, place: &str) {
        self.add_node_with(place, &[]);
    }

    /// With `edits` to its files, as for a restart.
    pub fn add_node_with(&mut self, place: &str, edits: &[(&str, &str)]) {
        let (config, now) = (config(&edited(&self.files[position(place)], edits)), self.now);
        self.server(place).add_node(config, now);
        self.drive(position(place), |server, send| server.run(now, send));
    }

    /// Drains a node for a moment. Returns how many partitions it then has.
    pub fn drain_node(&mut self, place: &str, node: usize, seconds: f64) -> usize {
        let now = self.now;
        self.server(place).drain_node(node, Some(now));
        self.drive(position(place), |server, send| server.run(now, send));
        self.wait(seconds);
        self.server(place).drain_node(node, Some(now))
    }

    /// A node gives away all that it can, and then gets its share back.
    pub fn roll_node(&mut self, place: &str, node: usize) {
        self.drain_node(place, node, 0.3);
        self.server(place).drain_node(node, None);
        let now = self.now;
        self.drive(position(place), |server, send| server.run(now, send));
    }

    /// The deadline of a drain has come.
    pub fn end_routine_calls(&mut self, place: &str) {
        let now = self.now;
        self.server(place).end_routine_calls(now);
        self.drive(position(place), |server, send| server.run(now, send));
        self.settle();
    }

    /// Has the actor of that name in a.example panic over its next input.
    pub fn break_actor(&mut self, name: &str, fault: Fault) {
        self.break_actor_in("a", name, fault);
    }

    pub fn break_actor_in(&mut self, place: &str, name: &str, fault: Fault) {
        self.server(place).faults.push((Identity::parse(&uri(name)).unwrap(), fault));
        self.expects_panics = true;
    }

    /// The gauges of what lasts in a.example, as `devices=2 regroups=1`, less those that are zero.
    pub fn lasting(&self) -> String {
        let names = ["devices", "affiliations", "regroups", "groups_in_emergency", "emergency_alerts"];
        let levels = names.map(|name| (name, self.metric(&format!("mcptt_{name}"))));
        let shown = levels.iter().filter(|(_, level)| *level > 0.0).map(|(name, level)| format!("{name}={level}"));
        shown.collect::<Vec<_>>().join(" ")
    }
}
