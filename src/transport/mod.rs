//! The sockets of a shard. All `unsafe` code of the server is here.

#[cfg_attr(target_os = "linux", path = "batch_linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "batch_portable.rs")]
mod batch;
// Built so that Linux tests it too.
#[cfg(all(test, target_os = "linux"))]
mod batch_portable;
mod bind;
mod connection;
mod departure;
mod limits;
mod media;
mod tcp;
mod tls;
mod udp;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Context;

pub use bind::{Bound, bind, raise_file_limit, source_address};
pub use limits::{Peers, Seats, StreamLimits};
pub use media::{MediaReader, MediaWriter, Sets, bind_media};
use tcp::Streams;
pub use tls::{Tls, TlsFiles, authorities, certificates, private_key, provider, system_authorities};
use udp::Datagrams;

use crate::sip::{Flow, Frame, Outbox, TransactionId};

pub enum Arrival {
    Frame(Frame, Flow),
    /// A connection failed before this request was written to it.
    Unsent(TransactionId),
}

/// The messages that could not be sent, each with its transaction if it is a request.
pub type Failures = Vec<Option<TransactionId>>;

pub struct Sockets {
    datagrams: Datagrams,
    streams: Streams,
    is_flooded: bool,
}

impl Sockets {
    /// `bound` has one socket for each listener. Call this on the shard's own thread.
    pub fn open(shard: u8, bound: Vec<Bound>, limits: StreamLimits, peers: Arc<dyn Peers>) -> io::Result<Self> {
        let (mut datagrams, streams) = (Datagrams::default(), Streams::new(shard, limits, peers));
        for (listener, socket) in (0..=u8::MAX).zip(bound) {
            match socket {
                Bound::Udp(socket) => datagrams.add(listener, socket)?,
                Bound::Stream(transport, socket) => streams.listen(listener, transport, socket)?,
            }
        }
        Ok(Self { datagrams, streams, is_flooded: false })
    }

    /// Takes at most one batch from each source. Returns whether there was anything.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>, mut take: impl FnMut(Arrival)) -> bool {
        let count = self.datagrams.poll_receive(cx, &mut take) + self.streams.poll_receive(cx, &mut take);
        self.is_flooded = count >= udp::BATCH;
        count > 0
    }

    /// Whether the last batch was full, so that more may be waiting.
    pub fn is_flooded(&self) -> bool {
        self.is_flooded
    }

    pub async fn send(&mut self, outbox: &mut Outbox) -> Failures {
        let mut failures = self.write(outbox);
        outbox.packets.retain(|packet| !packet.flow.transport.is_reliable());
        self.datagrams.send(outbox, &mut failures).await;
        failures
    }

    /// Queues the messages that go by TCP or TLS.
    pub fn write(&mut self, outbox: &Outbox) -> Failures {
        let packets = outbox.packets.iter().filter(|packet| packet.flow.transport.is_reliable());
        let failed = packets.filter(|packet| !self.streams.write(outbox, packet));
        failed.map(|packet| packet.transaction).collect()
    }
}

/// Asks the system's resolver, on a thread of its own.
pub async fn resolve(name: &str) -> Vec<IpAddr> {
    match tokio::net::lookup_host((name, 0)).await {
        Ok(found) => found.map(|address| address.ip()).collect(),
        Err(error) => {
            tracing::warn!(%error, name, "a host name was not found");
            Vec::new()
        }
    }
}
