//! The mcpttd under test: its files, its start, and what it says of itself.

use std::fs;
use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcpttd::unstable::Identity;
use mcpttd::unstable::sip::Transport;

use crate::agent::Agent;
use crate::population::{DOMAIN, PRECONFIGURED, Population, group, identity};
use crate::process::{Process, free_addresses};
use crate::{http, interrupt, link};

const FILES: [&str; 3] = ["mcpttd.toml", "users.csv", "groups.toml"];
/// How long the count of affiliations may stand still short of its goal.
const AFFILIATION_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub sip: SocketAddr,
    pub http: SocketAddr,
}

/// What goes into a server's files.
pub struct Setup {
    pub shards: Option<NonZeroU8>,
    /// Whether we are the IMS core to it. If not, clients prove themselves by digest.
    pub trusts_us: bool,
    pub users_csv: String,
    pub groups: Vec<Identity>,
    /// The keys of `[media]`.
    pub media: &'static str,
}

impl Setup {
    /// For signalling alone, behind us as the core.
    pub fn of(population: Population, shards: Option<NonZeroU8>) -> Self {
        let groups = (0..population.groups).map(group).collect();
        Self { shards, trusts_us: true, users_csv: population.users_csv(), groups, media: "relay = false" }
    }

    /// Returns the path of the settings. A folder that holds a real system's files is left as it is.
    pub fn write(&self, folder: &Path, Addresses { sip, http }: Addresses) -> Result<PathBuf> {
        let paths = FILES.map(|name| folder.join(name));
        for path in &paths {
            ensure!(!path.exists(), "{} exists; remove it or choose another folder", path.display());
        }
        let shards = self.shards.map(|shards| format!("shards = {shards}\n")).unwrap_or_default();
        let core = if sip.is_ipv4() { "127.0.0.1/32" } else { "::1/128" };
        let trusted = if self.trusts_us { format!("trusted = [\"{core}\"]\n") } else { String::new() };
        let settings = format!(
            "domain = \"{DOMAIN}\"\n{shards}directory = {:?}\n\n\
             [sip]\nlisten = [\"udp:{sip}\", \"tcp:{sip}\"]\n{trusted}\n[http]\nlisten = \"{http}\"\n\n[media]\n{}\n",
            &FILES[1..],
            self.media
        );
        // One BYE then ends a call, and the server releases the other legs.
        let table =
            |group: &Identity| format!("[[group]]\nid = \"{}\"\nends_with_initiator = true\n\n", group.as_str());
        let groups: String = [identity(PRECONFIGURED)].iter().chain(&self.groups).map(table).collect();
        fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        for (path, text) in paths.iter().zip([&settings, &self.users_csv, &groups]) {
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(folder.join(FILES[0]))
    }
}

pub struct Server {
    pub addresses: Addresses,
    /// The other nodes of its cluster.
    others: Vec<Addresses>,
    pub started: Instant,
    /// Absent if the user started it.
    process: Option<Process>,
}

impl Server {
    pub fn start(setup: &Setup, core: Option<usize>) -> Result<Self> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
        let [sip, http] = free_addresses()?;
        let addresses = Addresses { sip, http };
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("serve").arg(setup.write(folder.path(), addresses)?);
        let started = Instant::now();
        let mut process = Process::spawn("the server", command, folder, core)?;
        process.await_ready(|| http::get(http, "/readyz").is_ok())?;
        Ok(Self { addresses, others: Vec::new(), started, process: Some(process) })
    }

    pub fn attach(nodes: &[Addresses]) -> Result<Self> {
        for Addresses { http, .. } in nodes {
            http::get(*http, "/readyz").with_context(|| format!("no server is ready at {http}"))?;
        }
        let (&addresses, others) = nodes.split_first().context("no server is named")?;
        Ok(Self { addresses, others: others.into(), started: Instant::now(), process: None })
    }

    pub fn attach_or(running: &[Addresses], start: impl FnOnce() -> Result<Self>) -> Result<Self> {
        if running.is_empty() { start() } else { Self::attach(running) }
    }

    /// It gives its requests to the nodes in turn.
    pub fn agent(&self, transport: Transport) -> Result<Agent> {
        ensure!(transport == Transport::Udp || self.others.is_empty(), "several nodes can be loaded over UDP only");
        let mut agent = Agent::new(link::open(transport, self.addresses.sip)?, self.addresses.sip);
        agent.servers.extend(self.others.iter().map(|node| node.sip));
        Ok(agent)
    }

    /// The sum over all nodes.
    fn metric(&self, name: &str) -> Result<Option<f64>> {
        [&self.addresses].into_iter().chain(&self.others).map(|node| http::metric(node.http, name)).sum()
    }

    pub fn kill_and_restart(&mut self) -> Result<()> {
        let process = self.process.as_mut().context("a cold start needs a server that mcptt-load has started")?;
        process.kill_and_restart()?;
        self.started = Instant::now();
        process.await_ready(|| http::get(self.addresses.http, "/readyz").is_ok())
    }

    pub fn memory(&self) -> Option<u64> {
        self.process.as_ref()?.memory()
    }

    /// Prefers the server's own last words to `result`, if it has ended.
    pub fn explain<T>(&mut self, result: Result<T>) -> Result<T> {
        interrupt::check()?;
        self.process.as_mut().map_or(Ok(()), Process::check_running).and(result)
    }

    pub fn cpu(&self) -> Option<Duration> {
        self.process
            .as_ref()
            .and_then(Process::cpu)
            .or_else(|| Duration::try_from_secs_f64(self.metric("mcptt_process_cpu_seconds").ok()??).ok())
    }

    /// An affiliation takes effect a moment after its 200, and a regroup before then would rightly pass the user by.
    pub fn await_affiliations(&self, wanted: u32) -> Result<()> {
        let (mut most, mut since) = (0, Instant::now());
        loop {
            let count = self.metric("mcptt_affiliations")?.unwrap_or(0.0) as u32;
            if count >= wanted {
                return Ok(());
            } else if count > most {
                (most, since) = (count, Instant::now());
            }
            ensure!(since.elapsed() < AFFILIATION_TIMEOUT, "the server made only {count} of {wanted} affiliations");
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}
