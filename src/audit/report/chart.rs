//! Decisions over time, as stacked bars in SVG.

use maud::{Markup, Render, html};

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

impl Render for Chart {
    fn render(&self) -> Markup {
        let tallest = self.bars.iter().map(|bar| bar.iter().sum::<u64>()).fold(2, u64::max);
        let top = tallest.next_multiple_of(10_u64.pow(tallest.ilog10())).next_multiple_of(2);
        let slot = WIDTH / self.bars.len() as f64;
        let height = |count: u64| (count as f64 / top as f64 * HEIGHT).max(1.5);
        let round = |length: f64| format!("{length:.1}");
        html! {
            svg viewBox="0 0 960 174" role="img" aria-label="Decisions over time" {
                @for (y, count) in [(BASE, 0), (BASE - HEIGHT / 2.0, top / 2), (BASE - HEIGHT, top)] {
                    line x1=(LEFT) x2="960" y1=(y) y2=(y) {}
                    text x="48" y=(y) dy="4" text-anchor="end" { (grouped(count)) }
                }
                @for (index, bar) in self.bars.iter().enumerate() {
                    @let (x, label) = (LEFT + (index as f64 + 0.1) * slot, self.label(index));
                    @if index % self.bars.len().div_ceil(6) == 0 && x < 870.0 {
                        text x=(round(x)) y="168" { (label) }
                    }
                    // Denials lie on the axis, where they compare best, and a single one stays visible.
                    @let parts = Outcome::ALL.iter().zip(*bar).rev().filter(|(_, count)| *count > 0);
                    @let mut y = BASE;
                    @for (outcome, count) in parts {
                        rect class=(outcome) x=(round(x)) y=({ y -= height(count); round(y) })
                            width=(round(slot * 0.8)) height=(round(height(count))) {
                            title { (label) ": " (grouped(count)) " " (outcome.title()) }
                        }
                    }
                }
            }
        }
    }
}
