//! The media threads of a [`Simulation`](super::Simulation).

use std::net::SocketAddr;

use super::Shared;
use super::media_meters::MediaMeters;
use crate::identity::Identity;
use crate::mcptt::call::media::{FloorReport, MediaEvent};
use crate::mcptt::call::ports::{Ports, Stream};
use crate::media::Plane;
use crate::sip::Token;
use crate::time::{Time, earliest};

pub struct SimulatedMedia {
    /// What the planes have been told, as its user or group, its name and its leg.
    pub events: Vec<(Identity, String, Option<Token>)>,
    /// What they have sent: from, to, and the packet.
    pub sent: Vec<(SocketAddr, SocketAddr, Vec<u8>)>,
    planes: Vec<Plane>,
    ports: Ports,
    meters: MediaMeters,
}

impl SimulatedMedia {
    pub(super) fn new(shared: &Shared, now: Time) -> Self {
        let policy = &shared.media;
        let planes = policy.ports.by_thread().map(|_| Plane::new(policy, now)).collect();
        let meters = MediaMeters::new(&shared.recorder);
        Self { events: Vec::new(), sent: Vec::new(), planes, ports: policy.ports.clone(), meters }
    }

    pub(super) fn tell(&mut self, owner: Identity, event: MediaEvent, now: Time) {
        // The event itself would keep its ports leased.
        let name = format!("{event:?}").split(|c: char| !c.is_alphabetic()).next().map(str::to_owned);
        self.events.push((owner.clone(), name.unwrap_or_default(), event.leg()));
        let plane = &mut self.planes[self.ports.thread_of(&owner)];
        plane.advance(now);
        plane.handle(owner, event);
    }

    /// Returns whether `to` is one of the ports.
    pub fn receive(&mut self, to: SocketAddr, from: SocketAddr, datagram: &[u8], now: Time) -> bool {
        for (plane, sets) in self.planes.iter_mut().zip(self.ports.by_thread()).filter(|_| to.ip() == self.ports.bound)
        {
            let set = sets[..sets.partition_point(|set| set.0 <= to.port())].last();
            if let Some(&stream) = set.and_then(|set| Stream::ALL.get(usize::from(to.port() - set.0))) {
                plane.advance(now);
                plane.receive(to.port(), stream, from, datagram);
                return true;
            }
        }
        false
    }

    /// Runs the timers that are due, and returns what is for the sessions.
    pub(super) fn run(&mut self, now: Time) -> Vec<(Identity, FloorReport)> {
        let mut reports = Vec::new();
        for plane in &mut self.planes {
            plane.advance(now);
            while plane.expire() {}
            let out = &mut plane.out;
            self.sent.extend(out.datagrams.iter().map(|datagram| {
                (
                    SocketAddr::new(self.ports.bound, datagram.port),
                    datagram.to,
                    out.bytes[datagram.range.clone()].to_vec(),
                )
            }));
            out.clear_datagrams();
            self.meters.note_grants(out, now);
            self.meters.publish(out);
            reports.append(&mut out.reports);
        }
        reports
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest(self.planes.iter().map(Plane::deadline))
    }

    pub(super) fn entries(&self) -> usize {
        self.planes.iter().map(Plane::entries).sum::<usize>() + self.ports.leases()
    }
}
