//! What a run of regroups or calls has measured.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::ledger::{Arrival, Counts};

/// Microseconds from the time at which a request was due.
pub struct Latencies {
    pub answer: Histogram<u64>,
    pub each_notice: Histogram<u64>,
    pub last_notice: Histogram<u64>,
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(1 << 40, 3).expect("the bounds are valid")
}

impl Default for Latencies {
    fn default() -> Self {
        Self { answer: histogram(), each_notice: histogram(), last_notice: histogram() }
    }
}

impl Latencies {
    pub fn record(&mut self, arrival: Arrival, latency: u64) {
        if arrival != Arrival::Other {
            self.each_notice.saturating_record(latency);
        }
        if arrival == Arrival::Last {
            self.last_notice.saturating_record(latency);
        }
    }
}

#[derive(Default)]
pub struct Results {
    pub requests: u64,
    /// Failed requests, by cause.
    pub failures: BTreeMap<String, u64>,
    /// For calls, each INVITE, ACK and BYE to a member.
    pub notices: Counts,
    /// For calls, that of the INVITEs.
    pub mean_notice_size: u64,
    /// From the first request to the last answer or notice.
    pub elapsed: Duration,
    /// Of creations or set-ups, then of removals or releases.
    pub latencies: [Latencies; 2],
}
