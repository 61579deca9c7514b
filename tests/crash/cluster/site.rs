//! Three nodes with one directory: that of the crash tests, and the users of `mcptt-load`.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::etcd::{Cable, Etcd, free_address};
use crate::node::{Node, Process, eventually};

const TOKEN: &str = "a-token-for-the-tests";

pub struct Member {
    pub sip: SocketAddr,
    pub http: SocketAddr,
    pub cable: Cable,
    pub process: Option<Process>,
}

pub struct Site {
    pub members: Vec<Member>,
    pub etcd: Etcd,
    pub folder: Node,
}

impl Site {
    /// `scenario` is what `mcptt-load` is to play. No node runs yet.
    pub fn prepare(scenario: &str) -> Self {
        let folder = Node::new();
        fs::write(folder.path("scenario.toml"), scenario).unwrap();
        let mut prepare = Command::new(env!("CARGO_BIN_EXE_mcptt-load"));
        assert!(
            prepare
                .arg("prepare")
                .args(["scenario.toml", "load"].map(|it| folder.path(it)))
                .output()
                .unwrap()
                .status
                .success()
        );
        let etcd = Etcd::start(&folder, &[]);
        let member = |host| Member {
            sip: free_address(host),
            http: free_address(host),
            cable: Cable::to(etcd.address),
            process: None,
        };
        let site = Self { members: (1..=3).map(member).collect(), etcd, folder };
        (0..3).for_each(|node| {
            site.write_settings(node, &format!("etcd = ['http://{}']", site.members[node].cable.address))
        });
        site
    }

    pub fn start(scenario: &str) -> Self {
        let mut site = Self::prepare(scenario);
        (0..3).for_each(|node| site.launch(node));
        site.await_balance();
        site
    }

    /// Each node has another number of shards.
    pub fn write_settings(&self, node: usize, cluster: &str) {
        let Member { sip, http, .. } = self.members[node];
        let settings = format!(
            "domain = 'a.example'\nshards = {}\ndirectory = ['directory.toml', 'load/users.csv', 'load/groups.toml']\n\
             sip.listen = ['udp:{sip}', 'tcp:{sip}']\nsip.trusted = ['127.0.0.1']\nmedia.relay = false\ndrain_time = '3s'\n\
             identities.participating = 'sip:participating@load.example'\nlimits.queue_delay = '5s'\n\
             http.listen = '{http}'\nhttp.token = '{TOKEN}'\n\
             [cluster]\nnode = 'node-{node}'\n{cluster}\n",
            node + 1
        );
        fs::write(self.folder.path(&format!("node-{node}.toml")), settings).unwrap();
    }

    pub fn launch(&mut self, node: usize) {
        let process = self.members[node].process.insert(self.folder.serve(&format!("node-{node}.toml"), &[]));
        process.sip();
    }

    pub fn signal(&self, node: usize, signal: Signal) {
        kill_process(Pid::from_child(&self.members[node].process.as_ref().unwrap().child), signal).unwrap();
    }

    /// Runs `mcpttd` in the folder, with the API of a node.
    pub fn command(&self, node: usize, arguments: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
        command.args(arguments.split(' ')).current_dir(self.folder.path(""));
        command
            .env("MCPTTD_URL", format!("http://{}", self.members[node].http))
            .env("MCPTTD_TOKEN", TOKEN)
            .output()
            .unwrap()
    }

    #[track_caller]
    pub fn ask(&self, node: usize, arguments: &str) -> Value {
        let output = self.command(node, &format!("{arguments} --json"));
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub fn running(&self) -> Vec<usize> {
        (0..3).filter(|&node| self.members[node].process.is_some()).collect()
    }

    /// Returns once every node that runs says that all have equal shares, and that no partition is on its way. A
    /// call that the load has lost track of would keep one for an hour, so it is ended.
    pub fn await_balance(&self) {
        let count = self.running().len();
        let has_share = |node: &Value| node["partitions"].as_u64().unwrap() >= 256 / count as u64;
        let is_even = |node: &Value| node["leaving"] == 0 && has_share(node);
        let is_balanced = |node| {
            let status = self.ask(node, "status");
            let nodes = status["cluster"]["nodes"].as_array().unwrap();
            if nodes.iter().any(|node| node["leaving"] != 0) && nodes.iter().all(has_share) {
                for call in self.ask(node, "calls list")["items"].as_array().unwrap() {
                    self.command(node, &format!("calls end {}", call["id"].as_str().unwrap()));
                }
            }
            status["store_down"] == false && nodes.len() == count && nodes.iter().all(is_even)
        };
        eventually("the partitions to be shared out", || self.running().into_iter().all(is_balanced).then_some(()));
    }

    pub fn total(&mut self, metric: &str) -> usize {
        self.members.iter_mut().flat_map(|member| &mut member.process).map(|process| process.metric(metric)).sum()
    }

    /// Spreads its requests over all three nodes.
    pub fn load(&self) -> Process {
        let list = |of: fn(&Member) -> SocketAddr| {
            self.members.iter().map(|it| of(it).to_string()).collect::<Vec<_>>().join(",")
        };
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcptt-load"));
        command.arg("run").arg(self.folder.path("scenario.toml")).stdout(Stdio::null());
        self.folder.run(command.args(["--sip", &list(|it| it.sip), "--http", &list(|it| it.http)]))
    }
}
