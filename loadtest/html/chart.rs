//! Latency against rate, as SVG. Latency has a logarithmic axis, since it grows a thousandfold at the knee.

use std::fmt::{self, Display, Formatter};

use crate::findings::Percentiles;

const LEFT: f64 = 64.0;
const RIGHT: f64 = 540.0;
const TOP: f64 = 30.0;
const BOTTOM: f64 = 270.0;
/// The histograms count microseconds, and zero has no logarithm.
const SHORTEST: f64 = 0.001;

pub struct Chart<'a> {
    /// In the order of their rates.
    pub points: &'a [(f64, Percentiles)],
    pub goal: Option<f64>,
    pub best_rate: Option<f64>,
}

/// A round interval of which five or fewer reach `most`.
fn tick(most: f64) -> f64 {
    let unit = 10_f64.powf((most / 5.0).log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|times| times * unit).find(|tick| 5.0 * tick >= most).unwrap_or(10.0 * unit)
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let fastest = self.points.iter().map(|(rate, _)| *rate).fold(1.0, f64::max);
        let (tick, level) = (tick(fastest), |time: f64| time.max(SHORTEST).log10());
        let ticks = (fastest / tick).ceil();
        let levels = self.points.iter().flat_map(|(_, times)| [times.p50, times.p99]).chain(self.goal).map(level);
        let lowest = levels.clone().reduce(f64::min).unwrap_or(0.0).floor();
        let highest = levels.fold(lowest + 1.0, f64::max).ceil();
        let x = |rate: f64| LEFT + (RIGHT - LEFT) * rate / (ticks * tick);
        let y = |level: f64| BOTTOM - (BOTTOM - TOP) * (level - lowest) / (highest - lowest);

        writeln!(f, r#"<svg viewBox="0 0 570 315" role="img" aria-label="Latency against rate">"#)?;
        for decade in lowest as i32..=highest as i32 {
            let (y, time) = (y(decade.into()), 10_f64.powi(decade));
            writeln!(f, r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/>"#)?;
            writeln!(f, r#"<text x="{}" y="{y:.1}" dy="4" text-anchor="end">{time} ms</text>"#, LEFT - 6.0)?;
        }
        for rate in (0..=ticks as u32).map(|number| f64::from(number) * tick) {
            let (x, decimals) = (x(rate), usize::from(tick < 1.0));
            writeln!(f, r#"<path class="grid" d="M{x:.1} {TOP}V{BOTTOM}"/>"#)?;
            writeln!(f, r#"<text x="{x:.1}" y="{BOTTOM}" dy="17" text-anchor="middle">{rate:.decimals$}</text>"#)?;
        }
        writeln!(f, r#"<text x="{}" y="308" text-anchor="middle">offered in a second</text>"#, LEFT.midpoint(RIGHT))?;
        if let Some(y) = self.goal.map(level).map(y) {
            writeln!(f, r#"<path class="goal" d="M{LEFT} {y:.1}H{RIGHT}"/>"#)?;
            writeln!(f, r#"<text x="{LEFT}" y="{y:.1}" dx="4" dy="-4">goal</text>"#)?;
        }
        if let Some(x) = self.best_rate.map(x) {
            writeln!(f, r#"<path class="goal" d="M{x:.1} {TOP}V{BOTTOM}"/>"#)?;
        }
        for (line, name) in ["p50", "p95", "p99"].into_iter().enumerate() {
            let place = |(rate, it): &(f64, Percentiles)| (x(*rate), y(level([it.p50, it.p95, it.p99][line])));
            let places: Vec<_> = self.points.iter().map(place).collect();
            let path: Vec<_> = places.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
            writeln!(f, r#"<g class="{name}"><text x="{}" y="18">● {name}</text>"#, LEFT + 60.0 * line as f64)?;
            writeln!(f, r#"<polyline points="{}"/>"#, path.join(" "))?;
            places.iter().try_for_each(|(x, y)| write!(f, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3"/>"#))?;
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_lie_on_a_linear_rate_and_a_logarithmic_latency() {
        let flat = |time| Percentiles { count: 1, p50: time, p95: time, p99: time, p99_9: time, max: time };
        let points = [(0.0, flat(1.0)), (250.0, flat(10.0)), (500.0, flat(100.0))];
        let chart = Chart { points: &points, goal: None, best_rate: None }.to_string();
        assert!(chart.contains(r#"points="64.0,270.0 302.0,150.0 540.0,30.0""#), "{chart}");
        let chart = Chart { points: &[(0.0, flat(0.0))], goal: None, best_rate: None }.to_string();
        assert!(chart.contains(r#"points="64.0,270.0""#) && chart.contains(">0.001 ms<"), "{chart}");
    }
}
