//! The link between servers and peers, and the clock.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use mcpttd::unstable::sip::{Flow, Transport};
use mcpttd::unstable::{Leftovers, Simulation, Time};

use super::peer::Station;
use super::{DIRECTORY, capture, system};

const START: Time = Time::from_millis(1_800_000_000_000);
const LATENCY: Duration = Duration::from_millis(1);
const MAX_STEPS: usize = 2_000_000;
const SETTINGS: &str = r#"
domain = "HOME"
shards = 3
directory = ["directory.toml"]
sip.listen = ["udp:OWN:5060", "tcp:OWN:5060"]
sip.trusted = ["127.0.1.0/24"]
media.floor.hang_time = "1000h"
partner = [PARTNERS]
"#;

thread_local! {
    /// Of each server that is started. `MCPTTD_NODES=3` makes a cluster of every server in every test.
    pub static NODES: Cell<usize> = Cell::new(std::env::var("MCPTTD_NODES").map_or(1, |count| count.parse().unwrap()));
}

/// That of a system, given its letter or a role.
pub fn address_of(place: &str) -> IpAddr {
    [127, 0, 0, system(place).as_bytes()[0] - b'a' + 1].into()
}

pub(super) fn config([settings, directory]: &[String; 2]) -> mcpttd::Config {
    mcpttd::unstable::config(settings, &[("directory.toml", directory)]).unwrap()
}

pub(super) fn start(files: &[String; 2], seed: u64, now: Time) -> Simulation {
    if NODES.get() == 1 {
        return Simulation::new(config(files), seed, now);
    }
    let mut cluster = Simulation::clustered(config(files), seed, now);
    (1..NODES.get()).for_each(|_| cluster.add_node(config(files), now));
    cluster
}

/// The share of datagrams that is lost, that is doubled, and that is held back.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub loss: f64,
    pub doubling: f64,
    pub reordering: f64,
}

#[derive(Clone)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub transport: Transport,
    pub bytes: Bytes,
}

/// From, to, and the packet.
pub type Sending = (SocketAddr, SocketAddr, Vec<u8>);

pub struct Net {
    pub now: Time,
    pub link: Link,
    /// Addresses that nothing reaches.
    pub cut_off: Vec<IpAddr>,
    pub is_input_damaged: bool,
    pub(super) expects_panics: bool,
    pub random: fastrand::Rng,
    /// a.example at 127.0.0.1, and perhaps b.example at 127.0.0.2, and so on.
    pub servers: Vec<Simulation>,
    /// All media that servers have sent, in order.
    pub media_sent: Vec<Sending>,
    /// The settings and the directory of each.
    pub(super) files: Vec<[String; 2]>,
    pub(super) stations: Vec<Station>,
    in_flight: BTreeMap<(Time, u64), Datagram>,
    pub(super) serial: u64,
}

impl Net {
    /// One server. Its partner is silent, unless a test plays it.
    pub fn new() -> Self {
        Self::with(1, "", DIRECTORY, 0)
    }

    pub fn pair() -> Self {
        Self::with(2, "", DIRECTORY, 0)
    }

    /// `settings` are dotted keys, which replace the usual ones of the same name.
    pub fn with(servers: usize, settings: &str, directory: &str, seed: u64) -> Self {
        Self::of(servers, settings, seed, |_| directory.into())
    }

    /// `directory` is given the domain of each server.
    pub fn of(servers: usize, settings: &str, seed: u64, directory: impl Fn(&str) -> String) -> Self {
        let is_replaced = |line: &str| settings.lines().any(|new| new.split(' ').next() == line.split(' ').next());
        let settings =
            SETTINGS.lines().filter(|line| !is_replaced(line)).chain(settings.lines()).collect::<Vec<_>>().join("\n");
        let names =
            ["a", "b", "c", "d", "e"].map(|letter| (format!("{letter}.example"), address_of(letter).to_string()));
        let files = (0..servers).map(|own| {
            let ((home, address), (away, other)) = (&names[own], &names[usize::from(own == 0)]);
            let partners = names[..servers.max(2)].iter().filter(|(domain, _)| domain != home).map(|(domain, address)| {
                format!("{{ domain = '{domain}', address = 'sip:{address}:5060;transport=udp', may_affiliate_users = true }}")
            });
            let settings = settings.replace("PARTNERS", &partners.collect::<Vec<_>>().join(", "));
            let fill = |text: &str| text.replace("HOME", home).replace("AWAY", away).replace("OWN", address).replace("OTHER", other);
            [fill(&settings), fill(&directory(home))]
        });
        let files: Vec<_> = files.collect();
        let servers = (0..).zip(&files).map(|(own, files)| start(files, seed * 2 + own, START));
        let (random, in_flight) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
        Self {
            now: START,
            link: Link::default(),
            cut_off: Vec::new(),
            is_input_damaged: false,
            expects_panics: false,
            random,
            servers: servers.collect(),
            media_sent: Vec::new(),
            files,
            stations: Vec::new(),
            in_flight,
            serial: 0,
        }
    }

    pub(super) fn transmit(&mut self, datagram: Datagram) {
        let link = if datagram.transport == Transport::Udp { self.link } else { Link::default() };
        let copies = if self.random.f64() < link.loss { 0 } else { 1 + usize::from(self.random.f64() < link.doubling) };
        if std::env::var_os("MCPTTD_TRACE").is_some() {
            let (Datagram { from, to, .. }, text) = (&datagram, String::from_utf8_lossy(&datagram.bytes));
            let lines = text.lines().enumerate().filter(|(at, line)| {
                *at == 0 || ["Call-ID", "CSeq", "Warning"].iter().any(|name| line.starts_with(name))
            });
            eprintln!(
                "{:?} {from} > {to} x{copies} {:?}",
                self.now - START,
                lines.map(|(_, line)| line).collect::<Vec<_>>()
            );
        }
        for _ in 0..copies {
            let delay = if self.random.f64() < link.reordering { self.random.u32(2..700) } else { 1 };
            self.serial += 1;
            self.in_flight.insert((self.now + LATENCY * delay, self.serial), datagram.clone());
        }
    }

    pub fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.run_until(end, |_| false);
        self.now = end;
    }

    /// Long enough for whatever needs no timer.
    pub fn settle(&mut self) {
        self.wait(0.1);
    }

    /// Returns whether `is_done` came true by `end`.
    pub fn run_until(&mut self, end: Time, is_done: impl Fn(&Self) -> bool) -> bool {
        for _ in 0..MAX_STEPS {
            if is_done(self) {
                return true;
            }
            let deadlines =
                self.servers.iter().map(Simulation::next_deadline).chain(self.stations.iter().map(Station::deadline));
            let next = deadlines.chain([self.in_flight.keys().next().map(|(time, _)| *time)]).flatten().min();
            let Some(next) = next.filter(|&next| next <= end) else { return false };
            self.now = self.now.max(next);
            self.step();
        }
        panic!("the network never comes to rest");
    }

    fn step(&mut self) {
        let now = self.now;
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= now) {
            let datagram = entry.remove();
            self.deliver(datagram);
        }
        self.retransmit();
        for index in 0..self.servers.len() {
            self.drive(index, |server, send| server.run(now, send));
        }
    }

    /// Lets a server `work`, and carries away what it sends.
    pub(super) fn drive(
        &mut self,
        index: usize,
        work: impl FnOnce(&mut Simulation, &mut dyn FnMut(Flow, &[u8]) -> bool),
    ) {
        let (mut sent, stations) = (Vec::new(), &self.stations);
        work(&mut self.servers[index], &mut |flow, bytes| {
            let refuses = flow.transport == Transport::Tcp
                && stations.iter().any(|peer| peer.address == flow.remote && !peer.has_tcp);
            if !refuses {
                let from = SocketAddr::new(flow.local, 5060);
                sent.push(Datagram {
                    from,
                    to: flow.remote,
                    transport: flow.transport,
                    bytes: Bytes::copy_from_slice(bytes),
                });
            }
            !refuses
        });
        for datagram in sent {
            capture::check(&datagram.bytes, self.is_input_damaged);
            self.transmit(datagram);
        }
        for (from, to, bytes) in std::mem::take(&mut self.servers[index].media.sent) {
            capture::keep_floor(&bytes);
            self.media_sent.push((from, to, bytes.clone()));
            self.transmit(Datagram { from, to, transport: Transport::Udp, bytes: bytes.into() });
        }
    }

    fn deliver(&mut self, datagram: Datagram) {
        let Datagram { from: remote, to, transport, .. } = datagram;
        if self.cut_off.contains(&to.ip()) {
            return;
        }
        for server in &mut self.servers {
            if let Some(listener) =
                server.listeners().iter().position(|ours| (ours.transport, ours.address) == (transport, to))
            {
                let flow = Flow::new(transport, listener as u8, to.ip(), remote);
                return server.receive(datagram.bytes, flow, self.now);
            } else if server.media.receive(to, remote, &datagram.bytes, self.now) {
                return;
            }
        }
        self.deliver_to_peer(datagram);
    }

    /// The sum of the series of a.example whose lines start with `series`.
    pub fn metric(&self, series: &str) -> f64 {
        Self::sum(&self.servers[0], series)
    }

    /// The same, over every server.
    pub fn total(&self, series: &str) -> f64 {
        self.servers.iter().map(|server| Self::sum(server, series)).sum()
    }

    /// How many such events the media planes of all servers have had.
    pub fn events(&self, name: &str) -> usize {
        self.servers.iter().flat_map(|server| &server.media.events).filter(|(_, event, _)| event == name).count()
    }

    fn sum(server: &Simulation, series: &str) -> f64 {
        let metrics = server.metrics();
        let lines = metrics
            .lines()
            .filter(|line| line.strip_prefix(series).is_some_and(|rest| rest.starts_with([' ', '{', ','])));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Lets every registration lapse. Then nothing at all may be left.
    pub fn finish(mut self) {
        self.stations.iter_mut().for_each(|station| (station.answer, station.acknowledges) = (Some(200), true));
        // The half second falls between two probes.
        self.wait(4000.5);
        for station in &self.stations {
            assert!(station.ringing.is_empty(), "{} is left ringing", station.identity);
        }
        for server in &self.servers {
            let metrics = server.metrics();
            let gauges: Vec<_> =
                metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" gauge")).collect();
            let panics = (!self.expects_panics).then_some("mcptt_actor_panics");
            for line in metrics.lines().filter(|line| gauges.iter().chain(&panics).any(|name| line.starts_with(name))) {
                assert!(line.ends_with(" 0") || line.starts_with("mcptt_actors"), "{line}");
            }
            assert_eq!(server.leftovers(), Leftovers::default());
        }
    }
}
