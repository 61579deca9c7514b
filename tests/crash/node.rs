//! One server's folder, and the processes that serve from it in turn.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Reached only by a test that is about to fail, however busy the machine is.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const USERS: usize = 24;
pub const GROUPS: [&str; 4] = ["g0", "g1", "g2", "g3"];
const SETTINGS: &str = "directory = ['directory.toml']\nsip.listen = ['udp:127.0.0.1:0']\nsip.trusted = ['127.0.0.1']\n\
    http.listen = '127.0.0.1:0'\nmedia.relay = false\ndomain = 'a.example'\n";

pub struct Node(TempDir);

/// Dropping it is SIGKILL.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

pub fn uri(name: &str) -> String {
    format!("sip:{name}@a.example")
}

#[track_caller]
pub fn eventually<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = poll() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Node {
    /// Each of `u0` and so on has an alias of its own. `chief` is in every group, and alone in `alarm` and `chat`.
    pub fn new() -> Self {
        let (groups, own) = (GROUPS.map(uri), ["alarm", "chat"].map(uri));
        let all = [&groups[..], &own].concat();
        let rights = [
            "regroup",
            "emergency-group-call",
            "activate-emergency-alert",
            "cancel-group-emergency",
            "cancel-emergency-alert",
        ];
        let mut text = format!(
            "[[user]]\nid = '{}'\nallow = {rights:?}\ngroups = {all:?}\nimplicit_affiliations = {all:?}\n",
            uri("chief")
        );
        for [user, alias] in
            (0..USERS).map(|index| [format!("u{index}"), format!("alias-u{index}")].map(|name| uri(&name)))
        {
            text += &format!(
                "[[user]]\nid = '{user}'\ngroups = {groups:?}\n[[alias]]\nid = '{alias}'\nusers = ['{user}']\n"
            );
        }
        text.extend(all.iter().map(|group| format!("[[group]]\nid = '{group}'\nkind = 'chat'\n")));
        text += "[[group]]\nid = 'sip:incident@a.example'\npreconfigured_only = true\n";
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("directory.toml"), text).unwrap();
        Self(folder)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn store(&self) -> PathBuf {
        self.path("data/state.redb")
    }

    pub fn spawn(&self, shards: usize, arguments: &[&str]) -> Process {
        fs::write(self.path("mcpttd.toml"), format!("{SETTINGS}shards = {shards}")).unwrap();
        self.serve("mcpttd.toml", arguments)
    }

    pub fn serve(&self, settings: &str, arguments: &[&str]) -> Process {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
        self.run(command.args(["serve", "--config"]).arg(self.path(settings)).args(arguments).env("MCPTTD_LOG", "info"))
    }

    pub fn run(&self, command: &mut Command) -> Process {
        let log = self.path(&format!("{}.log", fastrand::u64(..)));
        Process { child: command.stderr(File::create(&log).unwrap()).spawn().unwrap(), log }
    }
}

impl Process {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The address that follows `label` in the log, or nothing if the process ends without serving.
    pub fn address_after(&mut self, label: &str) -> Option<SocketAddr> {
        eventually("the log to name the listeners", || match self.child.try_wait().unwrap() {
            Some(_) => Some(None),
            None => self.log().split_once(label)?.1.split_once(['"', ' ', '\n'])?.0.parse().ok().map(Some),
        })
    }

    pub fn sip(&mut self) -> SocketAddr {
        self.address_after("udp:").expect("a server that serves")
    }

    pub fn metric(&mut self, name: &str) -> usize {
        let (mut stream, mut page) = (TcpStream::connect(self.address_after("http=").unwrap()).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
