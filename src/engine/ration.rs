//! How far a fan-out may run ahead of what can be sent.
//!
//! A window moves on only between a shard's turns. While requests wait for one, long turns that write still more of them
//! slow down the very fan-out, and every call behind the same core. It is never stopped, since the members that it has yet
//! to come to may be behind another.

use std::time::Duration;

use super::load::Pace;
use crate::lanes::{Lane, Shares};

/// A lane is ahead while more of its requests than this wait for a window.
const AMPLE: usize = 256;
/// What fan-outs then get of each turn: this long, or this many copies if that is more.
const SPELL: Duration = Duration::from_micros(250);
const FEWEST_COPIES: usize = 8;

#[derive(Default)]
pub struct Ration {
    /// The copies that are left in this turn, if they are counted.
    copies: Option<usize>,
    is_emergency_ahead: bool,
}

impl Ration {
    /// For the next turn. `unsent` counts the requests of a lane that wait for a window.
    pub fn new(unsent: impl Fn(Lane) -> usize, pace: &Pace) -> Self {
        let is_ahead = |lane: Lane| lane.is_fan_out() && unsent(lane) > AMPLE;
        Self {
            copies: Lane::ALL.into_iter().any(is_ahead).then(|| pace.inputs_in(SPELL).max(FEWEST_COPIES)),
            is_emergency_ahead: is_ahead(Lane::EmergencyFanOut),
        }
    }

    pub fn shares(&self) -> Shares {
        match self.copies {
            Some(0) => Shares::SmallOnly,
            _ if self.is_emergency_ahead => Shares::Sparing,
            _ => Shares::Usual,
        }
    }

    pub fn note(&mut self, taken: Lane) {
        self.copies = self.copies.map(|copies| copies - usize::from(taken.is_fan_out()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The copies of one turn, up to 100, while `count` requests of `lane` wait.
    fn copies(lane: Lane, count: usize) -> (usize, bool) {
        let mut ration = Ration::new(|asked| if asked == lane { count } else { 0 }, &Pace::default());
        let is_sparing = ration.shares() == Shares::Sparing;
        let taken = (0..100).take_while(|_| {
            let may = ration.shares() != Shares::SmallOnly;
            ration.note(Lane::Begun);
            may.then(|| ration.note(Lane::Mass)).is_some()
        });
        (taken.count(), is_sparing)
    }

    #[test]
    fn only_a_fan_out_that_is_ahead_is_rationed() {
        assert_eq!([copies(Lane::Mass, AMPLE), copies(Lane::Begun, AMPLE + 1)], [(100, false); 2]);
        assert_eq!(
            [copies(Lane::Mass, AMPLE + 1), copies(Lane::EmergencyFanOut, AMPLE + 1)],
            [(25, false), (25, true)]
        );
    }
}
