//! Each figure against its target, as a table and as a plot.

use std::fmt::{self, Write};

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Finding {
    pub work: &'static str,
    pub figure: f64,
    pub target: Target,
    /// The same cost, as a multiple of the bare loop's.
    pub to_bare: Option<f64>,
}

#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Finding {
    /// How much of its allowance it takes.
    fn share(&self) -> f64 {
        match self.target {
            Target::AtMost(most) => self.figure / most,
            Target::AtLeast(least) => least / self.figure,
        }
    }

    pub fn is_met(&self) -> bool {
        self.share() <= 1.0
    }
}

/// One bar of a plot. Its `length` is 1 at the line.
struct Bar {
    work: &'static str,
    figure: f64,
    length: f64,
    colour: &'static str,
}

impl Findings {
    /// Two plots, one above the other.
    pub fn to_svg(&self) -> String {
        let to_target = self.0.iter().map(|finding| {
            let colour = if finding.is_met() { "#2b7a4b" } else { "#b3402a" };
            Bar { work: finding.work, figure: finding.figure, length: finding.share(), colour }
        });
        let to_bare = self.0.iter().filter_map(|finding| {
            let (work, figure) = (finding.work.split(" ÷").next()?, finding.to_bare?);
            Some(Bar { work, figure, length: figure, colour: "#3b6ea5" })
        });
        let mut plots = String::new();
        let middle = plot(&mut plots, 0, "the target; a shorter bar is better", 200.0, to_target);
        let height = plot(&mut plots, middle, "the bare loop", 40.0, to_bare);
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 840 {height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='840' height='{height}' fill='white'/>\n{plots}</svg>\n"
        )
    }
}

/// Draws `bars` from `start` down, with a line at `unit` pixels. Returns where the next plot may start.
fn plot(svg: &mut String, start: usize, line_name: &str, unit: f64, bars: impl Iterator<Item = Bar>) -> usize {
    const LEFT: f64 = 390.0;
    const WIDEST: f64 = 400.0;
    let (line, mut top) = (LEFT + unit, start + 30);
    let _ = writeln!(svg, "<text x='{line}' y='{}' text-anchor='middle'>{line_name}</text>", start + 18);
    for Bar { work, figure, length, colour } in bars {
        let (width, middle) = ((unit * length).min(WIDEST), top + 14);
        let _ = writeln!(
            svg,
            "<text x='{}' y='{middle}' text-anchor='end'>{work}</text>\
             <rect x='{LEFT}' y='{top}' width='{width:.0}' height='19' fill='{colour}'/>\
             <text x='{:.0}' y='{middle}'>{figure:.2}</text>",
            LEFT - 8.0,
            LEFT + width.max(unit) + 6.0
        );
        top += 28;
    }
    let _ = writeln!(svg, "<path d='M{line} {}V{}' stroke='black'/>", start + 24, top + 2);
    top + 10
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<56}{:>9}{:>16}{:>9}{:>16}", "Work", "measured", "target", "", "× the bare loop")?;
        for finding in &self.0 {
            let target = match finding.target {
                Target::AtMost(most) => format!("at most {most:.3}"),
                Target::AtLeast(least) => format!("at least {least:.3}"),
            };
            let outcome = if finding.is_met() { "met" } else { "MISSED" };
            let to_bare = finding.to_bare.map_or("-".into(), |ratio| format!("{ratio:.2}"));
            write!(f, "\n{:<56}{:>9.3}{target:>16}{outcome:>9}{to_bare:>16}", finding.work, finding.figure)?;
        }
        Ok(())
    }
}
