//! Who may talk.

mod arbiter;
mod claim;
pub mod message;
mod non_controlling;
mod queue;

use std::time::Duration;

pub use arbiter::Arbiter;
pub use claim::Claim;
pub use non_controlling::NonControlling;

use crate::time::Time;

/// A timer with its counter, for a message that is sent again.
#[derive(Clone, Copy)]
struct Repeat {
    due: Time,
    left: u8,
}

impl Repeat {
    /// For a message that has just been sent for the first of `times`.
    fn start(now: Time, interval: Duration, times: u8) -> Option<Self> {
        (times > 1).then(|| Self { due: now + interval, left: times - 1 })
    }

    /// Whether to send it now.
    fn fires(timer: &mut Option<Self>, now: Time, interval: Duration) -> bool {
        let Some(Self { left, .. }) = timer.filter(|timer| timer.due <= now) else { return false };
        *timer = Self::start(now, interval, left);
        true
    }
}
