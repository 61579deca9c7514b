//! A SIP user agent for any number of users: client transactions (RFC 3261 17.1) and the loop that drives work.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use foldhash::HashMap;
use mcpttd::unstable::sip::{Message, Method, T1, TRANSACTION_TIMEOUT, Transport};

use crate::interrupt;
use crate::link::Link;
use crate::request::{Request, put_response};
use crate::work::{Listener, Received, Work};

const T2: Duration = Duration::from_secs(4);
/// A signal that arrives just before a wait is noticed this much later.
const MAX_WAIT: Duration = Duration::from_millis(250);
/// In a burst, waking for each datagram would double our cost, and bill the server for waking us. So after a batch of
/// fewer than `SMALL_BATCH` messages the next ones get this long to gather.
const GATHERING: Duration = Duration::from_micros(50);
const SMALL_BATCH: usize = 16;

struct Transaction {
    label: u32,
    request: Bytes,
    is_invite: bool,
    /// An INVITE that has a provisional response is not sent again.
    is_proceeding: bool,
    interval: Duration,
    give_up: Instant,
}

/// What has passed through an agent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// In both directions.
    pub messages: u64,
    pub retransmitted: u64,
    pub malformed: u64,
}

pub struct Agent {
    link: Box<dyn Link>,
    /// The serial of a transaction says which of them it goes to.
    pub servers: Vec<SocketAddr>,
    branch_prefix: String,
    serial: u64,
    transactions: HashMap<u64, Transaction>,
    timers: BinaryHeap<Reverse<(Instant, u64)>>,
    inbox: Vec<(SocketAddr, Bytes)>,
    response: Vec<u8>,
    last_batch: usize,
    traffic: Traffic,
}

impl Agent {
    pub fn new(link: Box<dyn Link>, server: SocketAddr) -> Self {
        let (transactions, timers, inbox, response, last_batch, traffic) = Default::default();
        let branch_prefix = format!("z9hG4bK{:08x}.", fastrand::u32(..));
        Self {
            link,
            servers: vec![server],
            branch_prefix,
            serial: 0,
            transactions,
            timers,
            inbox,
            response,
            last_batch,
            traffic,
        }
    }

    pub fn local(&self) -> SocketAddr {
        self.link.local()
    }

    /// The URI at which this agent takes requests.
    pub fn contact(&self, user: &str) -> String {
        format!("sip:{user}@{};transport={}", self.link.local(), self.link.transport().name().to_ascii_lowercase())
    }

    /// Starts a transaction, whose outcome is reported under `label`.
    pub fn send(&mut self, request: &Request, label: u32, now: Instant) {
        self.serial += 1;
        let is_invite = request.method == Method::Invite;
        let request = self.transmit(request, &format!("{}{}", self.branch_prefix, self.serial), self.serial);
        let interval = if self.link.transport() == Transport::Udp { T1 } else { TRANSACTION_TIMEOUT };
        self.timers.push(Reverse((now + interval, self.serial)));
        let give_up = now + TRANSACTION_TIMEOUT;
        self.transactions
            .insert(self.serial, Transaction { label, request, is_invite, is_proceeding: false, interval, give_up });
    }

    fn transmit(&mut self, request: &Request, branch: &str, serial: u64) -> Bytes {
        let bytes = request.render(self.link.transport(), self.link.local(), branch);
        self.link.queue(self.servers[serial as usize % self.servers.len()], &bytes);
        self.traffic.messages += 1;
        bytes
    }

    /// The ACK of a 2xx is a transaction of its own (RFC 3261 13.2.2.4). That of a refusal belongs to its INVITE.
    fn acknowledge(&mut self, response: &Message, serial: u64) {
        let Some(mut ack) = Request::within(response, Method::Ack, response.sequence()) else {
            self.traffic.malformed += 1;
            return;
        };
        let mut branch = response.branch().to_owned();
        if response.status().is_some_and(|status| status.is_success()) {
            branch += ".ack";
        } else if let Some(Ok(invite)) = self.transactions.get(&serial).map(|sent| Message::parse(sent.request.clone()))
        {
            ack.uri = invite.request_uri().into();
        }
        self.transmit(&ack, &branch, serial);
    }

    /// Does `work` to its end.
    pub fn drive(&mut self, work: &mut impl Work) -> Result<Traffic> {
        self.traffic = Traffic::default();
        while let Some(deadline) = work.advance(self, Instant::now()) {
            self.turn(work, deadline)?;
        }
        Ok(self.traffic)
    }

    /// Sends what is queued, then takes and answers one batch. If there is none, waits for one until `deadline`.
    pub fn turn(&mut self, listener: &mut impl Listener, deadline: Instant) -> Result<()> {
        interrupt::check()?;
        self.link.flush()?;
        if (1..SMALL_BATCH).contains(&self.last_batch) {
            std::thread::sleep(deadline.saturating_duration_since(Instant::now()).min(GATHERING));
        }
        let mut inbox = std::mem::take(&mut self.inbox);
        self.link.receive(&mut inbox)?;
        if inbox.is_empty() {
            let deadline = self.timers.peek().map_or(deadline, |Reverse((due, _))| deadline.min(*due));
            self.link.wait(deadline.saturating_duration_since(Instant::now()).min(MAX_WAIT))?;
            self.link.receive(&mut inbox)?;
        }
        let now = Instant::now();
        self.last_batch = inbox.len();
        for (peer, bytes) in inbox.drain(..) {
            self.receive(listener, peer, bytes, now);
        }
        self.inbox = inbox;
        self.fire_timers(listener, now);
        Ok(self.link.flush()?)
    }

    fn receive(&mut self, listener: &mut impl Listener, peer: SocketAddr, bytes: Bytes, now: Instant) {
        let Ok(message) = Message::parse(bytes.clone()) else {
            self.traffic.malformed += 1;
            return;
        };
        self.traffic.messages += 1;
        let received = Received { message, bytes };
        let message = &received.message;
        let Some(status) = message.status() else {
            let reply = listener.on_request(&received, now);
            if message.method() != Some(Method::Ack) {
                self.response.clear();
                put_response(&mut self.response, message, &reply);
                self.link.queue(peer, &self.response);
                self.traffic.messages += 1;
            }
            return;
        };
        let serial = message.branch().strip_prefix(&self.branch_prefix).and_then(|serial| serial.parse().ok());
        let Some(serial) = serial else { return };
        if !status.is_final() {
            self.transactions
                .entry(serial)
                .and_modify(|sent| (sent.interval, sent.is_proceeding) = (T2, sent.is_invite));
            return;
        }
        if message.method() == Some(Method::Invite) {
            self.acknowledge(message, serial);
        }
        if let Some(transaction) = self.transactions.remove(&serial) {
            listener.on_outcome(transaction.label, Some(received), now);
        }
    }

    /// Timers A, B, E and F. Those of finished transactions are dropped early, so that they wake nobody.
    fn fire_timers(&mut self, listener: &mut impl Listener, now: Instant) {
        while let Some(&Reverse((due, serial))) = self.timers.peek() {
            let transaction = self.transactions.get_mut(&serial);
            if transaction.is_some() && due > now {
                return;
            }
            self.timers.pop();
            let Some(transaction) = transaction else { continue };
            if now >= transaction.give_up {
                listener.on_outcome(transaction.label, None, now);
                self.transactions.remove(&serial);
                continue;
            } else if transaction.is_proceeding {
                self.timers.push(Reverse((transaction.give_up, serial)));
                continue;
            }
            self.link.queue(self.servers[serial as usize % self.servers.len()], &transaction.request);
            self.traffic.messages += 1;
            self.traffic.retransmitted += 1;
            transaction.interval =
                (2 * transaction.interval).min(if transaction.is_invite { TRANSACTION_TIMEOUT } else { T2 });
            self.timers.push(Reverse(((now + transaction.interval).min(transaction.give_up), serial)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use mcpttd::unstable::sip::{Reply, Status};

    use super::*;
    use crate::population::user;

    #[derive(Default)]
    struct Outcomes(Vec<(u32, bool)>);

    impl Listener for Outcomes {
        fn on_request(&mut self, _: &Received, _: Instant) -> Reply {
            Reply::new(Status::OK)
        }

        fn on_outcome(&mut self, label: u32, response: Option<Received>, _: Instant) {
            self.0.push((label, response.is_some()));
        }
    }

    #[test]
    fn an_unanswered_request_is_sent_again_and_then_times_out() {
        assert_eq!([Method::Options, Method::Invite].map(retransmissions), [10, 6]);
    }

    fn retransmissions(method: Method) -> u64 {
        let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
        let server = silent.local_addr().unwrap();
        let mut agent = Agent::new(crate::link::open(Transport::Udp, server).unwrap(), server);
        let (start, mut outcomes) = (Instant::now(), Outcomes::default());
        agent.send(&Request::new(method, &user(0)), 7, start);
        for step in 0..=64 {
            assert!(outcomes.0.is_empty());
            agent.fire_timers(&mut outcomes, start + step * T1);
        }
        assert_eq!(outcomes.0, [(7, false)]);
        agent.traffic.retransmitted
    }
}
