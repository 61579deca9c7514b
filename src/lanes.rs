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
const TURNS: [&[Lane]; 9] = {
    let (urgent, small, large): (&[_], &[_], &[_]) =
        (&[Lane::EmergencyFanOut], &[Lane::Begun, Lane::New], &[Lane::FanOut]);
    [urgent, small, urgent, small, large, urgent, small, urgent, small]
};

impl Lane {
    pub const ALL: [Self; 6] =
        [Self::Emergency, Self::Ongoing, Self::EmergencyFanOut, Self::Begun, Self::New, Self::FanOut];
    /// Work that reaches more users than this is a fan-out.
    pub const SMALL: usize = 256;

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
    turn: usize,
}

impl<T> Default for Lanes<T> {
    fn default() -> Self {
        Self { queues: Default::default(), turn: 0 }
    }
}

impl<T> Lanes<T> {
    pub fn push(&mut self, lane: Lane, item: T) {
        self.queues[lane as usize].push_back(item);
    }

    pub fn of(&self, lane: Lane) -> &VecDeque<T> {
        &self.queues[lane as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.queues.iter().all(VecDeque::is_empty)
    }

    /// The lane whose turn it is.
    pub fn choose(&mut self) -> Option<Lane> {
        let busy = |lanes: &[Lane]| lanes.iter().copied().find(|&lane| !self.queues[lane as usize].is_empty());
        busy(&Lane::ALL[..2]).or_else(|| {
            let (turn, lane) =
                (self.turn..TURNS.len()).chain(0..self.turn).find_map(|at| Some((at, busy(TURNS[at])?)))?;
            self.turn = turn + 1;
            Some(lane)
        })
    }

    pub fn pop(&mut self, lane: Lane) -> Option<T> {
        self.queues[lane as usize].pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_urgent_go_first_and_the_rest_share() {
        let mut lanes = Lanes::default();
        for (lane, count) in Lane::ALL.into_iter().zip([1, 1, 100, 10, 100, 100]).rev() {
            (0..count).for_each(|_| lanes.push(lane, lane));
        }
        let order: Vec<_> = std::iter::from_fn(|| lanes.choose().and_then(|lane| lanes.pop(lane))).collect();
        assert_eq!((&order[..2], order.len()), (&Lane::ALL[..2], 312));
        let shares = Lane::ALL.map(|lane| order[2..92].iter().filter(|&&taken| taken == lane).count());
        assert_eq!(shares, [0, 0, 40, 10, 30, 10]);
    }
}
