//! A server that runs as our child, in a temporary folder. Both go when it is dropped.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::{cpu, interrupt};

const LOG: &str = "server.log";
const LOG_LINES_SHOWN: usize = 15;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Enough for an unoptimised build to read a million users.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Process {
    name: &'static str,
    command: Command,
    child: Child,
    folder: TempDir,
}

impl Process {
    pub fn spawn(name: &'static str, mut command: Command, folder: TempDir, core: Option<usize>) -> Result<Self> {
        let log = File::create(folder.path().join(LOG))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // SAFETY: the closure makes system calls only, and neither allocates nor locks.
        unsafe {
            command.pre_exec(move || {
                // Otherwise a generator that is killed would leave its server running.
                #[cfg(target_os = "linux")]
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGINT as libc::c_ulong);
                core.map_or(Ok(()), cpu::pin)
            });
        }
        let child = command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { name, command, child, folder })
    }

    pub fn kill_and_restart(&mut self) -> Result<()> {
        self.child.kill().and_then(|()| self.child.wait())?;
        self.child = self.command.spawn()?;
        Ok(())
    }

    /// Its resident size in bytes, where the system shows that.
    pub fn memory(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        Some(status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse::<u64>().ok()? << 10)
    }

    pub fn await_ready(&mut self, mut is_ready: impl FnMut() -> bool) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while !is_ready() {
            interrupt::check()?;
            self.check_running()?;
            ensure!(Instant::now() < deadline, "{} did not become ready{}", self.name, self.log());
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub fn check_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} ended ({status}){}", self.name, self.log()),
            None => Ok(()),
        }
    }

    pub fn cpu(&self) -> Option<Duration> {
        cpu::of_family(self.child.id())
    }

    fn log(&self) -> String {
        let log = fs::read(self.folder.path().join(LOG)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        log.lines().skip(log.lines().count().saturating_sub(LOG_LINES_SHOWN)).flat_map(|line| ["\n  ", line]).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let deadline = Instant::now() + STOP_TIMEOUT;
        if let Ok(None) = self.child.try_wait() {
            // SAFETY: the child has not been reaped, so the ID is still its own.
            unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGINT) };
        }
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            sleep(POLL_INTERVAL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Distinct loopback addresses that are free, for now, for both UDP and TCP.
pub fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let reserve = |_| {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
        let address = tcp.local_addr().ok()?;
        Some((address, tcp, UdpSocket::bind(address).ok()?))
    };
    let reserved: Vec<_> = (0..100).filter_map(reserve).take(N).collect();
    ensure!(reserved.len() == N, "no port is free on 127.0.0.1");
    Ok(std::array::from_fn(|index| reserved[index].0))
}
