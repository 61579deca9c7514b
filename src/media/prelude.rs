//! The first words of a call, kept for those who have yet to answer it (6.3.2.2).
//!
//! They are played out at nearly the pace at which they were spoken, since a client's jitter buffer would drop a flood.

use std::ops::Range;
use std::time::Duration;

use super::audience::Seat;
use super::floor::message::{Field, Message};
use crate::time::{Time, earliest};

/// The longest burst of T2's default, in the highest mode of AMR-WB, takes half of it.
const MAX_BYTES: usize = 256 * 1024;
const TICK: Duration = Duration::from_millis(10);
/// A listener makes up one second in five.
const PACE: f32 = 1.25;

struct Laggard {
    seat: Seat,
    since: Time,
    next: usize,
}

#[derive(Default)]
pub struct Prelude {
    /// The Floor Taken of the burst.
    pub announcement: Option<Message>,
    /// Whom its packets are not for.
    talker: Option<Seat>,
    bytes: Vec<u8>,
    packets: Vec<(Time, Range<usize>)>,
    /// The burst has ended.
    pub is_complete: bool,
    /// Until anyone has heard it, it is kept however old it is.
    pub is_heard: bool,
    laggards: Vec<Laggard>,
    tick: Option<Time>,
}

impl Prelude {
    pub fn is_blank(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= MAX_BYTES
    }

    /// Whether `taken` announces this burst, and not the next.
    pub fn is_announced_by(&self, taken: &Message) -> bool {
        let is_same = |known: &Message| known.get(Field::GrantedParty) == taken.get(Field::GrantedParty);
        self.is_blank() || !self.is_complete && self.announcement.as_ref().is_none_or(is_same)
    }

    /// Returns whether the packet is a part of it.
    pub fn record(&mut self, voice: &[u8], talker: Option<Seat>, now: Time) -> bool {
        if self.is_blank() {
            self.talker = talker;
        }
        if self.talker == talker {
            self.packets.push((now, self.bytes.len()..self.bytes.len() + voice.len()));
            self.bytes.extend_from_slice(voice);
        }
        self.talker == talker
    }

    fn expiry(&self, window: Duration) -> Option<Time> {
        self.packets.first().filter(|_| self.is_heard).map(|(first, _)| *first + window)
    }

    /// Starts playing it to a listener, if it is not too late.
    pub fn begin_for(&mut self, seat: Seat, now: Time, window: Duration) -> bool {
        let begins = !self.is_blank() && Some(seat) != self.talker && self.expiry(window).is_none_or(|end| now < end);
        if begins {
            self.laggards.push(Laggard { seat, since: now, next: 0 });
            (self.is_heard, self.tick) = (true, self.tick.or(Some(now)));
        }
        begins
    }

    /// Stops playing it to a listener. Returns what that has not had.
    pub fn end_for(&mut self, seat: Seat) -> impl Iterator<Item = &[u8]> {
        let position = self.laggards.iter().position(|laggard| laggard.seat == seat);
        let next = position.map_or(self.packets.len(), |position| self.laggards.swap_remove(position).next);
        self.packets[next..].iter().map(|(_, range)| &self.bytes[range.clone()])
    }

    /// A participant has left, and another may take its seat.
    pub fn forget(&mut self, seat: Seat, is_lagging: bool) {
        if is_lagging {
            let _ = self.end_for(seat);
        }
        self.talker = self.talker.map(|talker| if talker == seat { Seat(u32::MAX) } else { talker });
    }

    /// Plays the packets that are due, or with no time given all of them. Returns who has caught up.
    pub fn play(&mut self, now: Option<Time>, mut send: impl FnMut(Seat, &[u8])) -> Vec<Seat> {
        let Some(&(first, _)) = self.packets.first() else { return Vec::new() };
        let has_caught_up = |Laggard { seat, since, next }: &mut Laggard| {
            let reached = now.map(|now| first + (now - *since).mul_f32(PACE));
            for (_, range) in self.packets[*next..].iter().take_while(|(at, _)| reached.is_none_or(|end| *at <= end)) {
                send(*seat, &self.bytes[range.clone()]);
                *next += 1;
            }
            *next == self.packets.len()
        };
        let level = self.laggards.extract_if(.., has_caught_up).map(|laggard| laggard.seat).collect();
        self.tick = now.filter(|_| !self.laggards.is_empty()).map(|now| now + TICK);
        level
    }

    /// Whether nobody can have any more of it.
    pub fn is_spent(&self, now: Time, window: Duration) -> bool {
        self.laggards.is_empty() && self.expiry(window).is_some_and(|end| end <= now)
    }

    pub fn deadline(&self, window: Duration) -> Option<Time> {
        earliest([self.tick, self.expiry(window).filter(|_| self.tick.is_none())])
    }
}
