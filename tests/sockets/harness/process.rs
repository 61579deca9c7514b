//! The `mcpttd` program, with its files and its log in a folder of its own.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::eventually;

pub struct Process {
    child: Child,
    folder: TempDir,
}

impl Process {
    pub fn spawn(settings: &str, directory: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("mcpttd.toml"), settings).unwrap();
        fs::write(folder.path().join("directory.toml"), directory).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
        command.args(["serve", "--config"]).arg(folder.path().join("mcpttd.toml")).env("MCPTTD_LOG", "trace");
        Self { child: command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(), folder }
    }

    /// The address that follows `label` in the log, or nothing if the process ends without serving.
    pub fn address_after(&mut self, label: &str) -> Option<SocketAddr> {
        eventually("the log to name the listeners", || {
            if self.child.try_wait().unwrap().is_some() {
                return Some(None);
            }
            self.log().split_once(label)?.1.split_once(['"', ' ', '\n'])?.0.parse().ok().map(Some)
        })
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process to end", || self.child.try_wait().unwrap()).code()
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join(name)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.exit_code()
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
