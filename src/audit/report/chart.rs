//! Decisions over time, as stacked bars in SVG.

use std::fmt;

use crate::audit::Outcome;
use crate::audit::text::grouped;
use crate::model::{Named, Time};

const MAX_BARS: i64 = 72;
const DAY: i64 = 86_400;
/// The seconds that one bar may stand for, short of several days.
const SPANS: [i64; 13] = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200];
/// The plot's place in the picture.
const LEFT: f64 = 56.0;
const WIDTH: f64 = 904.0;
const BASE: f64 = 150.0;
const HEIGHT: f64 = 140.0;

pub(super) struct Chart {
    start: i64,
    span: i64,
    bars: Vec<[u64; Outcome::ALL.len()]>,
}

impl Chart {
    pub fn new((first, last): (Time, Time)) -> Self {
        let least = (last.timestamp() - first.timestamp()) / MAX_BARS + 1;
        let span = SPANS.into_iter().find(|&span| span >= least).unwrap_or((least + DAY - 1) / DAY * DAY);
        let start = first.timestamp().div_euclid(span) * span;
        let bars = ((last.timestamp() - start) / span + 1).max(12);
        Self { start, span, bars: vec![Default::default(); bars as usize] }
    }

    pub fn add(&mut self, at: Time, outcome: Outcome) {
        let index = usize::try_from((at.timestamp() - self.start).div_euclid(self.span));
        if let Some(count) = index.ok().and_then(|index| self.bars.get_mut(index)?.get_mut(outcome as usize))
        {
            *count += 1;
        }
    }

    /// What one bar stands for, such as `5 min`.
    pub fn unit(&self) -> String {
        let units = [(DAY, "d"), (3600, "h"), (60, "min")];
        let (seconds, unit) =
            units.into_iter().find(|(seconds, _)| self.span >= *seconds).unwrap_or((1, "s"));
        format!("{} {unit}", self.span / seconds)
    }

    fn label(&self, index: usize) -> String {
        let form = match self.span {
            ..60 => "%T",
            60..DAY => "%b %-d %R",
            _ => "%F",
        };
        let time = Time::from_timestamp(self.start + index as i64 * self.span, 0);
        time.unwrap_or_default().format(form).to_string()
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tallest = self.bars.iter().map(|bar| bar.iter().sum::<u64>()).fold(2, u64::max);
        let top = tallest.next_multiple_of(10_u64.pow(tallest.ilog10())).next_multiple_of(2);
        writeln!(f, r#"<svg viewBox="0 0 960 174" role="img" aria-label="Decisions over time">"#)?;
        for (share, count) in [(0.0, 0), (0.5, top / 2), (1.0, top)] {
            let (y, count) = (BASE - share * HEIGHT, grouped(count));
            write!(f, r#"<line x1="{LEFT}" x2="960" y1="{y}" y2="{y}"/>"#)?;
            writeln!(f, r#"<text x="48" y="{y}" dy="4" text-anchor="end">{count}</text>"#)?;
        }
        let slot = WIDTH / self.bars.len() as f64;
        for (index, bar) in self.bars.iter().enumerate() {
            let (x, width, label) = (LEFT + (index as f64 + 0.1) * slot, slot * 0.8, self.label(index));
            if index % self.bars.len().div_ceil(6) == 0 && x < 870.0 {
                writeln!(f, r#"<text x="{x:.1}" y="168">{label}</text>"#)?;
            }
            // Denials lie on the axis, where they compare best, and a single one stays visible.
            let mut y = BASE;
            for (outcome, &count) in Outcome::ALL.iter().zip(bar).rev().filter(|(_, count)| **count > 0) {
                let height = (count as f64 / top as f64 * HEIGHT).max(1.5);
                y -= height;
                write!(
                    f,
                    r#"<rect class="{outcome}" x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}">"#
                )?;
                writeln!(f, "<title>{label}: {} {}</title></rect>", grouped(count), outcome.title())?;
            }
        }
        writeln!(f, "</svg>")
    }
}
