//! Counts of what passed, kept as plain numbers so that the hot path touches nothing shared.

use super::{Method, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// Why a message was dropped or a request was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    /// Not SIP, or too broken to answer.
    Malformed,
    /// A response or ACK that belongs to nothing in progress.
    Stray,
    /// A queue or table was at its bound.
    Overload,
    /// The peer could not be reached.
    Unreachable,
    /// The peer never answered.
    Timeout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    /// A request, or with a status a response, other than a retransmission.
    Message(Direction, Option<Method>, Option<Status>),
    Retransmission(Direction),
    Dropped(Discard),
}

impl Count {
    /// A different number for each, which is quicker to compare.
    #[inline]
    fn number(self) -> u32 {
        match self {
            Self::Message(way, method, status) => {
                let (method, status) =
                    (method.map_or(0xff, |method| method as u32), status.map_or(0, |status| status.0));
                u32::from(status) << 16 | method << 8 | way as u32
            }
            Self::Retransmission(way) => (way as u32) << 8 | 2,
            Self::Dropped(discard) => (discard as u32) << 8 | 3,
        }
    }
}

/// The counts since the last [`Tally::drain`]. One turn of a shard sees few kinds, so a list beats a map.
#[derive(Debug, Default)]
pub struct Tally(Vec<(u32, Count, u64)>);

impl Tally {
    #[inline]
    pub fn add(&mut self, count: Count) {
        let number = count.number();
        match self.0.iter_mut().find(|(known, ..)| *known == number) {
            Some((.., times)) => *times += 1,
            None => self.0.push((number, count, 1)),
        }
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (Count, u64)> {
        self.0.drain(..).map(|(_, count, times)| (count, times))
    }
}
