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

impl Findings {
    pub fn to_svg(&self) -> String {
        const LEFT: f64 = 390.0;
        const UNIT: f64 = 200.0;
        let (height, line) = (28 * self.0.len() + 40, LEFT + UNIT);
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 840 {height}' font-family='sans-serif' font-size='13'>\n\
             <rect width='840' height='{height}' fill='white'/>\n\
             <text x='{line}' y='18' text-anchor='middle'>the target; a shorter bar is better</text>\n"
        );
        for (finding, top) in self.0.iter().zip((30..).step_by(28)) {
            let (width, colour) =
                (UNIT * finding.share().min(2.0), if finding.is_met() { "#2b7a4b" } else { "#b3402a" });
            let (middle, Finding { work, figure, .. }) = (top + 14, finding);
            let _ = writeln!(
                svg,
                "<text x='{}' y='{middle}' text-anchor='end'>{work}</text>\
                 <rect x='{LEFT}' y='{top}' width='{width:.0}' height='19' fill='{colour}'/>\
                 <text x='{:.0}' y='{middle}'>{figure:.2}</text>",
                LEFT - 8.0,
                LEFT + width.max(UNIT) + 6.0
            );
        }
        svg + &format!("<path d='M{line} 24V{}' stroke='black'/>\n</svg>\n", height - 8)
    }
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
