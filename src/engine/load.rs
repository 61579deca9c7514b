//! How long new work would have to wait, which decides whether it is admitted.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::queue::Queue;
use crate::config::Limits;
use crate::lanes::Lane;
use crate::time::Time;

/// Clients that are refused come back spread over this many seconds.
pub const RETRY_SPREAD: u32 = 5;
/// Fan-outs may be this many times further behind than small work. One alone takes longer than the limit.
const FAN_OUT_FACTOR: u32 = 10;
/// What an input is taken to cost until that has been measured, and at most.
const FIRST_PACE: Duration = Duration::from_micros(10);
const SLOWEST_PACE: Duration = Duration::from_millis(1);

/// What one shard has published at the end of its last turn.
#[derive(Default)]
#[repr(align(64))]
struct Level {
    backlog: AtomicUsize,
    /// In microseconds, by [`Size`].
    waits: [AtomicU64; 3],
}

/// Work of each size has its own lanes, and so its own wait.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Size {
    #[default]
    Small,
    Large,
    Mass,
}

impl Size {
    /// An emergency's fan-out may be of any size, and must not cost large groups their calls.
    pub fn of(lane: Lane) -> Self {
        match lane {
            Lane::FanOut => Self::Large,
            Lane::Mass | Lane::EmergencyFanOut => Self::Mass,
            Lane::Emergency | Lane::Ongoing | Lane::Begun | Lane::New => Self::Small,
        }
    }
}

/// The inputs that an admitted request will cause once it is begun.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Charge {
    pub inputs: u32,
    pub size: Size,
}

pub struct Load {
    levels: Box<[Level]>,
    /// Their sums, by [`Size`].
    charges: [AtomicUsize; 3],
    /// Until when a burst gets no longer wait, in microseconds.
    congested_until: AtomicU64,
}

/// The time that a shard takes for one input, with its share of the receiving and sending.
pub struct Pace {
    per_input: Duration,
    /// The end of the last turn and the count of inputs by then, if that left work undone.
    busy: Option<(Time, u64)>,
}

impl Default for Pace {
    fn default() -> Self {
        Self { per_input: FIRST_PACE, busy: None }
    }
}

impl Pace {
    pub fn measure(&mut self, now: Time, taken: u64, has_work: bool) {
        match self.busy {
            Some((since, before)) if since < now && before < taken => {
                let sample = ((now - since) / (taken - before).try_into().unwrap_or(u32::MAX)).min(SLOWEST_PACE);
                self.per_input = (15 * self.per_input + sample) / 16;
            }
            Some(_) if has_work => return,
            _ => {}
        }
        self.busy = has_work.then_some((now, taken));
    }

    pub fn inputs_in(&self, span: Duration) -> usize {
        (span.as_nanos() / self.per_input.as_nanos().max(1)) as usize
    }

    fn of(&self, inputs: usize) -> Duration {
        self.per_input.saturating_mul(inputs.try_into().unwrap_or(u32::MAX))
    }
}

impl Load {
    pub fn new(shards: usize) -> Self {
        let (charges, congested_until) = Default::default();
        Self { levels: (0..shards).map(|_| Level::default()).collect(), charges, congested_until }
    }

    pub fn shards(&self) -> usize {
        self.levels.len()
    }

    /// `unsent` counts the requests of a lane that wait for a window.
    pub fn publish(&self, shard: u8, queue: &Queue, unsent: impl Fn(Lane) -> usize, pace: &Pace, now: Time) {
        let lanes = |size| Lane::ALL.into_iter().filter(move |&lane| Size::of(lane) == size);
        let unsent: [usize; 3] = [Size::Small, Size::Large, Size::Mass].map(|size| lanes(size).map(&unsent).sum());
        let mut waits = unsent.map(|count| pace.of(count));
        for lane in Lane::ALL.into_iter().filter(|&lane| queue.depth_of(lane) > 0) {
            // A few inputs that have sat through a pause of the whole machine are no overload.
            let delay = queue.delay_of(lane, now).min(SLOWEST_PACE * queue.depth_of(lane) as u32);
            let wait = &mut waits[Size::of(lane) as usize];
            *wait = if lane.is_fan_out() { *wait + pace.of(queue.depth_of(lane)) } else { delay.max(*wait) };
        }
        let level = &self.levels[usize::from(shard)];
        level.backlog.store(queue.depth() + unsent.iter().sum::<usize>(), Relaxed);
        level.waits.iter().zip(waits).for_each(|(known, wait)| known.store(wait.as_micros() as u64, Relaxed));
    }

    /// The backlog of one shard, and how long small work waits there.
    pub fn of(&self, shard: u8) -> (usize, Duration) {
        let level = &self.levels[usize::from(shard)];
        (level.backlog.load(Relaxed), Duration::from_micros(level.waits[Size::Small as usize].load(Relaxed)))
    }

    /// Whether a new request is to be refused. A refusal costs its sender seconds, so a burst is worth a longer wait.
    /// Once that has not been enough, it is an overload, in which a longer queue gains nothing.
    pub fn is_too_much(&self, size: Size, pace: &Pace, limits: &Limits, now: Time) -> bool {
        let wait = |size: Size| {
            let measured = self.levels.iter().map(|level| level.waits[size as usize].load(Relaxed)).max().unwrap_or(0);
            (Duration::from_micros(measured), pace.of(self.charges[size as usize].load(Relaxed) / self.shards()))
        };
        let ((measured, charged), limit) = (wait(Size::Small), limits.queue_delay.0);
        let is_congested = now.as_micros() < self.congested_until.load(Relaxed);
        let is_late = measured.max(charged) > if is_congested { limit } else { limit * limits.burst.get().into() };
        if is_late {
            self.congested_until.store(now.plus_seconds(RETRY_SPREAD).as_micros(), Relaxed);
        }
        let ahead = [Size::Large, Size::Mass].into_iter().filter(|&other| other <= size).map(wait);
        is_late
            || ahead.map(|(measured, charged)| measured + charged).sum::<Duration>() > FAN_OUT_FACTOR * limit
            || self.levels.iter().map(|level| level.backlog.load(Relaxed)).sum::<usize>() >= limits.backlog
    }

    pub fn charge(&self, charge: Charge) {
        self.charges[charge.size as usize].fetch_add(charge.inputs as usize, Relaxed);
    }

    /// The request has been begun, and its inputs are measured as they come.
    pub fn discharge(&self, charge: Charge) {
        if charge.inputs > 0 {
            self.charges[charge.size as usize].fetch_sub(charge.inputs as usize, Relaxed);
        }
    }
}
