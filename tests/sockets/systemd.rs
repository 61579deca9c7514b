//! The server under a service manager, whose part a datagram socket plays.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

const SETTINGS: &str = "shards = 2\nsip.listen = ['udp:127.0.0.1:0']\nhttp.listen = '127.0.0.1:0'\nmedia.relay = false";

struct Managed {
    server: Child,
    manager: UnixDatagram,
    _folder: TempDir,
}

impl Managed {
    fn start(settings: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let [socket, file] = ["notify", "mcpttd.toml"].map(|name| folder.path().join(name));
        let manager = UnixDatagram::bind(&socket).unwrap();
        manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        fs::write(&file, settings).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcpttd"));
        command.args(["serve", "--config"]).arg(file).stderr(Stdio::null());
        command.env("NOTIFY_SOCKET", socket).env("WATCHDOG_USEC", "60000").env_remove("WATCHDOG_PID");
        Self { server: command.spawn().unwrap(), manager, _folder: folder }
    }

    fn told(&self) -> String {
        let mut buffer = [0; 512];
        let length = self.manager.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into()
    }
}

impl Drop for Managed {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

#[test]
fn the_manager_hears_that_the_server_is_ready_alive_and_stopping() {
    let mut managed = Managed::start(SETTINGS);
    assert_eq!(managed.told(), "READY=1\nSTATUS=Serving a.example: 0 users, 0 groups, 0 partners\n");
    assert_eq!([managed.told(), managed.told()], ["WATCHDOG=1\n"; 2]);
    kill_process(Pid::from_child(&managed.server), Signal::TERM).unwrap();
    let last = (0..1000).map(|_| managed.told()).find(|told| told != "WATCHDOG=1\n");
    assert!(last.unwrap().starts_with("STOPPING=1\n"));
    assert!(managed.server.wait().unwrap().success());
}

#[test]
fn a_server_that_cannot_listen_is_never_ready() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut managed = Managed::start(&SETTINGS.replace("'127.0.0.1:0'", &format!("'{}'", taken.local_addr().unwrap())));
    assert_eq!(managed.server.wait().unwrap().code(), Some(1));
    managed.manager.set_nonblocking(true).unwrap();
    assert!(managed.manager.recv(&mut [0; 512]).is_err());
}
