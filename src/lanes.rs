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
}

/// While all are busy, a fan-out in an emergency has four turns in nine, small work four, and other fan-outs one. Small
/// work is the calls of all other groups, which queue up behind an incident as soon as they need more than their share.
const TURNS: [u8; 9] = [URGENT, SMALL, URGENT, SMALL, LARGE, URGENT, SMALL, URGENT, SMALL];
/// It keeps one turn, since the members that it has yet to come to may be behind another core.
const SPARING_TURNS: [u8; 9] = [URGENT, SMALL, 0, SMALL, LARGE, 0, SMALL, 0, SMALL];
const URGENT: u8 = Lane::EmergencyFanOut.bit();
const SMALL: u8 = Lane::Begun.bit() | Lane::New.bit();
const LARGE: u8 = Lane::FanOut.bit();

impl Lane {
    pub const ALL: [Self; 6] =
        [Self::Emergency, Self::Ongoing, Self::EmergencyFanOut, Self::Begun, Self::New, Self::FanOut];
    /// Work that reaches more users than this is a fan-out.
    pub const SMALL: usize = 256;

    const fn bit(self) -> u8 {
        1 << self as u8
    }

    pub fn is_emergency(self) -> bool {
        matches!(self, Self::Emergency | Self::EmergencyFanOut)
    }

    pub fn is_fan_out(self) -> bool {
        matches!(self, Self::EmergencyFanOut | Self::FanOut)
    }

    /// The lane for `count` pieces of work that one in this lane has caused.
    pub fn next(self, count: usize) -> Self {
        match (self.is_emergency(), count > Self::SMALL) {
            (true, true) => Self::EmergencyFanOut,
            (true, false) => Self::Emergency,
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
    pub fn choose(&mut self) -> Option<Lane> {
        self.choose_by(&TURNS)
    }

    /// The same, for a fan-out in an emergency that is far ahead of what can be sent.
    pub fn choose_sparing(&mut self) -> Option<Lane> {
        self.choose_by(&SPARING_TURNS)
    }

    fn choose_by(&mut self, turns: &[u8; TURNS.len()]) -> Option<Lane> {
        let first_of = |lanes: u8| Lane::ALL.get((lanes & self.busy).trailing_zeros() as usize).copied();
        if self.busy & self.busy.wrapping_sub(1) == 0 {
            return first_of(self.busy);
        }
        first_of(Lane::Emergency.bit() | Lane::Ongoing.bit()).or_else(|| {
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

    /// Of the 90 turns after those of the first two lanes.
    fn shares(choose: fn(&mut Lanes<Lane>) -> Option<Lane>) -> [usize; Lane::ALL.len()] {
        let mut lanes = Lanes::default();
        for (lane, count) in Lane::ALL.into_iter().zip([1, 1, 100, 10, 100, 100]).rev() {
            (0..count).for_each(|_| lanes.push(lane, lane));
        }
        let order: Vec<_> = std::iter::from_fn(|| choose(&mut lanes).and_then(|lane| lanes.pop(lane))).collect();
        assert_eq!((&order[..2], order.len()), (&Lane::ALL[..2], 312));
        Lane::ALL.map(|lane| order[2..92].iter().filter(|&&taken| taken == lane).count())
    }

    #[test]
    fn the_urgent_go_first_and_the_rest_share() {
        assert_eq!(shares(Lanes::choose), [0, 0, 40, 10, 30, 10]);
    }

    #[test]
    fn an_emergency_that_is_ahead_of_its_windows_keeps_one_turn_in_six() {
        assert_eq!(shares(Lanes::choose_sparing), [0, 0, 15, 10, 50, 15]);
    }
}
