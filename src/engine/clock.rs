//! The server's time: the wall clock at the start, then steady, so that setting the date disturbs no timer.

use std::time::{Duration, Instant, SystemTime};

use crate::time::Time;

#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    epoch: Time,
}

impl Clock {
    pub fn start() -> Self {
        let since_epoch = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { start: Instant::now(), epoch: Time::default() + since_epoch }
    }

    pub fn now(&self) -> Time {
        self.epoch + self.start.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.start + (time - self.epoch)
    }

    pub fn uptime(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn thread_cpu_time() -> Duration {
        Duration::try_from(rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime)).unwrap_or_default()
    }

    /// What every thread of this process has used.
    pub fn cpu_time() -> Duration {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
        Duration::try_from(time).unwrap_or_default()
    }
}
