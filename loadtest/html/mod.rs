//! The HTML report: one file with no script, which loads nothing.

mod chart;

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use quick_xml::escape::escape;

use self::chart::Chart;
use crate::findings::{Findings, Goal, Step};

pub struct Page<'a>(pub &'a Findings);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Findings { scenario, version, optimised, goal, best_rate, error, steps } = self.0;
        let (scenario, style) = (escape(scenario), include_str!("style.css"));
        writeln!(f, "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
        writeln!(f, "<meta name=\"viewport\" content=\"width=device-width\">\n<title>{scenario}</title>")?;
        writeln!(f, "<style>\n{style}</style>\n<h1>{scenario}</h1>\n<p class=\"aside\">mcptt-load {version}</p>")?;
        if let Some((Goal { percentile, milliseconds }, rate)) = goal.zip(*best_rate) {
            writeln!(f, "<p>The highest rate with p{percentile} within {milliseconds} ms was")?;
            writeln!(f, "<strong>{rate:.1} a second</strong>.</p>")?;
        }
        let warning = (!optimised).then_some("This build is not optimised. Take figures from a release build only.");
        for text in error.as_deref().into_iter().chain(warning) {
            writeln!(f, "<p class=\"fault\">{}</p>", escape(text))?;
        }
        let mut steps: Vec<_> = steps.iter().collect();
        steps.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        let names: BTreeSet<_> = steps.iter().flat_map(|step| step.latency_ms.keys()).collect();
        for name in names {
            let points: Vec<_> =
                steps.iter().filter_map(|step| Some((step.rate, *step.latency_ms.get(name)?))).collect();
            let chart = Chart { points: &points, goal: goal.map(|goal| goal.milliseconds), best_rate: *best_rate };
            writeln!(f, "<h2>{}</h2>\n<section>\n{chart}<table>", escape(name))?;
            writeln!(f, "<tr><th>Rate<th>Count<th>p50, ms<th>p95<th>p99<th>p99.9<th>max")?;
            for (rate, times) in points {
                write!(f, "<tr><td>{rate:.1}<td>{}", times.count)?;
                let row = [times.p50, times.p95, times.p99, times.p99_9, times.max];
                row.iter().try_for_each(|time| write!(f, "<td>{time:.2}"))?;
                writeln!(f)?;
            }
            writeln!(f, "</table>\n</section>")?;
        }
        writeln!(f, "<h2>Steps</h2>\n<table>")?;
        writeln!(f, "<tr><th>Rate<th>Server CPU, s<th>Generator CPU, s<th class=\"text\">Fault")?;
        for Step { rate, fault, server_cpu_seconds, generator_cpu_seconds, .. } in steps {
            let server = server_cpu_seconds.map_or("-".into(), |seconds| format!("{seconds:.2}"));
            let fault = escape(fault.as_deref().unwrap_or(""));
            writeln!(f, "<tr><td>{rate:.1}<td>{server}<td>{generator_cpu_seconds:.2}<td class=\"text fault\">{fault}")?;
        }
        writeln!(f, "</table>\n</html>")
    }
}
