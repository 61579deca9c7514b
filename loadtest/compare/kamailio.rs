//! Kamailio as the yardstick: a bare fan-out beside regroups, and a proxy that keeps dialogs beside calls.

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use mcpttd::unstable::sip::{Method, Transport};

use crate::agent::Agent;
use crate::link;
use crate::population::user;
use crate::process::{Process, free_addresses};
use crate::request::Request;
use crate::scenario::{Activity, Scenario};

const COMMON: (&str, &str) = ("common.cfg", include_str!("../kamailio/common.cfg"));
const FAN_OUT: (&str, &str) = ("fan.cfg", include_str!("../kamailio/fan.cfg"));
const PROXY: (&str, &str) = ("proxy.cfg", include_str!("../kamailio/proxy.cfg"));
/// The addresses in those files.
const ITS_ADDRESS: &str = "127.0.0.1:15060";
const OUR_PORT: &str = "15080";
/// One worker, 3,000 MB of shared memory for transactions, and the faster of its allocators.
const OPTIONS: &str = "-DD -E -m 3000 -M 32 -x tlsf -X tlsf -n 1";

/// Debian installs it outside an ordinary user's PATH.
pub fn find() -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
    let program = folders.map(|folder| folder.join("kamailio")).find(|program| program.is_file());
    program.context("Kamailio is not installed (on Debian: apt install kamailio); or name it with --kamailio")
}

pub fn version(program: &Path) -> Result<String> {
    let output =
        Command::new(program).arg("-v").output().with_context(|| format!("cannot run {}", program.display()))?;
    Ok(String::from_utf8_lossy(&output.stdout).split_whitespace().nth(2).unwrap_or("of unknown version").into())
}

/// Returns it with its address, and an agent at the address that its script sends to.
pub fn start(program: &Path, scenario: &Scenario, core: usize) -> Result<(Process, SocketAddr, Agent)> {
    let script = if matches!(scenario.activity, Activity::Calls(_)) { PROXY } else { FAN_OUT };
    let ([address, own], is_tcp) = (free_addresses()?, scenario.transport == Transport::Tcp);
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    for (name, text) in [script, COMMON] {
        let text = text.replace(OUR_PORT, &own.port().to_string()).replace(ITS_ADDRESS, &address.to_string());
        std::fs::write(folder.path().join(name), text)?;
    }
    let mut command = Command::new(program);
    command.arg("-f").arg(folder.path().join(script.0)).arg("-Y").arg(folder.path()).args(OPTIONS.split(' '));
    command.args(["-A", "WITH_TCP"].into_iter().filter(|_| is_tcp));
    let mut process = Process::spawn("Kamailio", command, folder, Some(core))?;
    // Neither script passes this on: it asks for no copies, and is in a dialog that has no route.
    let probe = Request {
        uri: format!("sip:0@{address}"),
        to_tag: Some("probe".into()),
        ..Request::new(Method::Options, &user(0))
    };
    let mut prober = link::open(Transport::Udp, address)?;
    let probe = probe.render(Transport::Udp, prober.local(), "z9hG4bK-ready");
    process.await_ready(|| {
        let mut answers = Vec::new();
        prober.queue(address, &probe);
        let is_answered = prober.flush().and_then(|()| prober.receive(&mut answers)).is_ok() && !answers.is_empty();
        is_answered && (!is_tcp || TcpStream::connect(address).is_ok())
    })?;
    Ok((process, address, Agent::new(link::open_at(own, scenario.transport, address)?, address)))
}
