//! A queue in which urgent work goes first, and no small piece of work waits for a whole large one.

use std::collections::VecDeque;

/// The first two go strictly first. The rest take turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Lane {
    /// Authorised emergencies, perils and alerts.
    Emergency,
    /// Responses and requests inside a dialog.
    #[default]
    Ongoing,
    EmergencyFanOut,
    /// What follows from new requests. It is finished before more are begun.
    Begun,
    New,
    FanOut,
    /// A fan-out that may take seconds, for which the call of a large group must not wait.
    Mass,
}

/// How the lanes that take turns share them while all are busy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shares {
    /// Small work is the calls of all other groups, which queue up behind an incident as soon as they need more than
    /// their share. So it has the most.
    Usual,
    /// For a fan-out in an emergency that is far ahead of what can be sent.
    Sparing,
    /// Fan-outs must wait.
    SmallOnly,
}

impl Shares {
    fn turns(self) -> &'static [u8; 13] {
        const URGENT: u8 = Lane::EmergencyFanOut.bit();
        const SMALL: u8 = Lane::Begun.bit() | Lane::New.bit();
        const LARGE: u8 = Lane::FanOut.bit();
        const MASS: u8 = Lane::Mass.bit();
        match self {
            Self::Usual => {
                &[URGENT, SMALL, LARGE, SMALL, URGENT, SMALL, MASS, SMALL, URGENT, SMALL, LARGE, URGENT, SMALL]
            }
            Self::Sparing => &[URGENT, SMALL, LARGE, SMALL, 0, SMALL, MASS, SMALL, 0, SMALL, LARGE, 0, SMALL],
            Self::SmallOnly => &[SMALL; 13],
        }
    }
}

impl Lane {
    pub const ALL: [Self; 7] =
        [Self::Emergency, Self::Ongoing, Self::EmergencyFanOut, Self::Begun, Self::New, Self::FanOut, Self::Mass];
    /// Work that reaches more users than this is a fan-out.
    pub const SMALL: usize = 256;
    const LARGE: usize = 4096;

    const fn bit(self) -> u8 {
        1 << self as u8
    }

    pub fn is_emergency(self) -> bool {
        matches!(self, Self::Emergency | Self::EmergencyFanOut)
    }

    pub fn is_fan_out(self) -> bool {
        matches!(self, Self::EmergencyFanOut | Self::FanOut | Self::Mass)
    }

    /// The lane for `count` pieces of work that one in this lane has caused.
    pub fn next(self, count: usize) -> Self {
        match (self.is_emergency(), count > Self::SMALL) {
            (true, true) => Self::EmergencyFanOut,
            (true, false) => Self::Emergency,
            (false, true) if count > Self::LARGE => Self::Mass,
            (false, true) => Self::FanOut,
            (false, false) => self.min(Self::Begun),
        }
    }
}

pub struct Lanes<T> {
    queues: [VecDeque<T>; Lane::ALL.len()],
    /// The bit of each lane that is not empty.
    busy: u8,
    turn: usize,
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { queues: Default::default(), busy: 0, turn: 0 }
    }
}

impl<T> Lanes<T> {
    pub fn push(&mut self, lane: Lane, item: T) {
        self.queues[lane as usize].push_back(item);
        self.busy |= lane.bit();
    }

    pub fn of(&self, lane: Lane) -> &VecDeque<T> {
        &self.queues[lane as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.busy == 0
    }

    /// The lane whose turn it is.
    pub fn choose(&mut self, shares: Shares) -> Option<Lane> {
        let first_of = |lanes: u8| Lane::ALL.get((lanes & self.busy).trailing_zeros() as usize).copied();
        if self.busy & self.busy.wrapping_sub(1) == 0 && shares != Shares::SmallOnly {
            return first_of(self.busy);
        }
        first_of(Lane::Emergency.bit() | Lane::Ongoing.bit()).or_else(|| {
            let turns = shares.turns();
            let (turn, lane) =
                (self.turn..turns.len()).chain(0..self.turn).find_map(|at| Some((at, first_of(turns[at])?)))?;
            self.turn = turn + 1;
            Some(lane)
        })
    }

    pub fn pop(&mut self, lane: Lane) -> Option<T> {
        let queue = &mut self.queues[lane as usize];
        if queue.len() == 1 {
            self.busy &= !lane.bit();
        }
        queue.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of the 130 turns after those of the first two lanes.
    fn turns(shares: Shares) -> [usize; Lane::ALL.len()] {
        let mut lanes = Lanes::default();
        for (lane, count) in Lane::ALL.into_iter().zip([1, 1, 100, 10, 100, 100, 100]).rev() {
            (0..count).for_each(|_| lanes.push(lane, lane));
        }
        let order: Vec<_> = std::iter::from_fn(|| lanes.choose(shares).and_then(|lane| lanes.pop(lane))).collect();
        assert_eq!((&order[..2], order.len()), (&Lane::ALL[..2], 412));
        Lane::ALL.map(|lane| order[2..132].iter().filter(|&&taken| taken == lane).count())
    }

    #[test]
    fn the_urgent_go_first_and_the_rest_share() {
        assert_eq!(turns(Shares::Usual), [0, 0, 40, 10, 50, 20, 10]);
    }

    #[test]
    fn an_emergency_that_is_ahead_of_its_windows_keeps_one_turn_in_ten() {
        assert_eq!(turns(Shares::Sparing), [0, 0, 13, 10, 68, 26, 13]);
    }

    #[test]
    fn fan_outs_can_be_made_to_wait_although_nothing_else_does() {
        for lane in Lane::ALL {
            let mut lanes = Lanes::default();
            lanes.push(lane, ());
            assert_eq!(lanes.choose(Shares::SmallOnly), Some(lane).filter(|lane| !lane.is_fan_out()));
        }
    }
}
