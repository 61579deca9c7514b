//! What any run or search has measured, in one form for the JSON file and the HTML report.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::html;
use crate::report::milliseconds;

#[derive(clap::Args)]
pub struct Files {
    /// Also write the figures to this file, as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also write a report that plots latency against rate, as one HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Default, Serialize)]
pub struct Findings {
    pub scenario: String,
    pub version: &'static str,
    pub optimised: bool,
    pub goal: Option<Goal>,
    /// The highest that met the goal.
    pub best_rate: Option<f64>,
    /// Why the command failed.
    pub error: Option<String>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Goal {
    pub percentile: f64,
    pub milliseconds: f64,
}

/// A stretch of traffic at one rate.
#[derive(Serialize)]
pub struct Step {
    /// What was offered in a second: regroups, calls, talkers' packets, or all the work of a mix.
    pub rate: f64,
    /// What was lost, refused or too slow.
    pub fault: Option<String>,
    pub counts: BTreeMap<String, u64>,
    /// Only those that were measured at least once.
    pub latency_ms: BTreeMap<String, Percentiles>,
    pub server_cpu_seconds: Option<f64>,
    pub generator_cpu_seconds: f64,
}

#[derive(Clone, Copy, Serialize)]
pub struct Percentiles {
    pub count: u64,
    pub p50: f64,
    pub p95: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

impl Step {
    pub fn new(rate: f64, verdict: Result<()>, server_cpu: Option<Duration>, own_cpu: Duration) -> Self {
        Self {
            rate,
            fault: verdict.err().map(|error| error.to_string()),
            counts: BTreeMap::new(),
            latency_ms: BTreeMap::new(),
            server_cpu_seconds: server_cpu.map(|cpu| cpu.as_secs_f64()),
            generator_cpu_seconds: own_cpu.as_secs_f64(),
        }
    }

    pub fn count<N: Into<String>>(&mut self, counts: impl IntoIterator<Item = (N, u64)>) {
        self.counts.extend(counts.into_iter().map(|(name, count)| (name.into(), count)));
    }

    pub fn time(&mut self, name: &str, microseconds: &Histogram<u64>) {
        if !microseconds.is_empty() {
            let [p50, p95, p99, p99_9, max] = [50.0, 95.0, 99.0, 99.9, 100.0].map(|it| milliseconds(microseconds, it));
            self.latency_ms.insert(name.into(), Percentiles { count: microseconds.len(), p50, p95, p99, p99_9, max });
        }
    }
}

impl Files {
    /// Writes what `measure` finds, also if it fails: the figures of a failed run are the ones that get studied.
    pub fn record(&self, scenario: &Path, measure: impl FnOnce(&mut Findings) -> Result<()>) -> Result<()> {
        let mut findings = Findings {
            scenario: scenario.display().to_string(),
            version: env!("CARGO_PKG_VERSION"),
            optimised: !cfg!(debug_assertions),
            error: Some("the run has not ended".into()),
            ..Findings::default()
        };
        // A mistyped path must not show only after a run of twenty minutes.
        self.write(&findings)?;
        let outcome = measure(&mut findings);
        findings.error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        outcome.and(self.write(&findings))
    }

    fn write(&self, findings: &Findings) -> Result<()> {
        let texts = [serde_json::to_string_pretty(findings)? + "\n", html::Page(findings).to_string()];
        for (path, text) in [&self.json, &self.html].into_iter().zip(texts) {
            let Some(path) = path else { continue };
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
