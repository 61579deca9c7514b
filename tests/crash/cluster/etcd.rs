//! An etcd of our own on loopback, and a way to it that can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::node::{Node, Process, eventually};

pub fn free_address(host: u8) -> SocketAddr {
    TcpListener::bind(SocketAddr::from(([127, 0, 0, host], 0))).unwrap().local_addr().unwrap()
}

pub struct Etcd {
    pub address: SocketAddr,
    pub url: String,
    arguments: Vec<String>,
    process: Option<Process>,
}

impl Etcd {
    /// With `tls` as its further arguments, if there are any.
    pub fn start(folder: &Node, tls: &[String]) -> Self {
        let (address, peer) = (free_address(1), format!("http://{}", free_address(1)));
        let url = format!("{}://{address}", if tls.is_empty() { "http" } else { "https" });
        let own = [
            format!("--data-dir={}", folder.path("etcd").display()),
            format!("--listen-client-urls={url}"),
            format!("--advertise-client-urls={url}"),
            format!("--listen-peer-urls={peer}"),
            format!("--initial-advertise-peer-urls={peer}"),
            format!("--initial-cluster=default={peer}"),
        ];
        let mut etcd = Self { address, url, arguments: [&own, tls].concat(), process: None };
        etcd.resume(folder);
        etcd
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn resume(&mut self, folder: &Node) {
        let process = self.process.insert(folder.run(Command::new("etcd").args(&self.arguments)));
        eventually("etcd to serve", || process.log().contains("ready to serve client requests").then_some(()));
    }
}

/// While it is cut, all that is sent through it vanishes.
pub struct Cable {
    pub address: SocketAddr,
    pub is_cut: Arc<AtomicBool>,
}

impl Cable {
    pub fn to(etcd: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cable = Self { address: listener.local_addr().unwrap(), is_cut: Arc::default() };
        let is_cut = cable.is_cut.clone();
        std::thread::spawn(move || {
            for (near, far) in listener.incoming().filter_map(|near| near.ok().zip(TcpStream::connect(etcd).ok())) {
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    let is_cut = is_cut.clone();
                    std::thread::spawn(move || carry(from, to, &is_cut));
                }
            }
        });
        cable
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, is_cut: &AtomicBool) {
    let (mut bytes, mut is_broken) = (vec![0; 1 << 16], to.set_nodelay(true).is_err());
    while let Ok(length @ 1..) = from.read(&mut bytes) {
        is_broken = is_broken || is_cut.load(Relaxed) || to.write_all(&bytes[..length]).is_err();
    }
    _ = to.shutdown(Shutdown::Both);
}
