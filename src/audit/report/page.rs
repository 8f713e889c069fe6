//! The page around the chart and the timelines. It has no script and loads nothing.

use std::fmt;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::Report;
use crate::audit::text::grouped;
use crate::model::json::printable;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Pathwarden audit report" }
                style { (PreEscaped(include_str!("style.css"))) }
                main {
                    (self.totals())
                    h2 { "Decisions over time " small { "per " (self.chart.unit()) ", UTC" } }
                    section { (self.chart) }
                    h2 { "Policies that fire most" }
                    section { (self.policies()) }
                    (self.tasks())
                }
            }
        };
        writeln!(f, "{}", page.into_string())
    }
}

impl Report {
    fn totals(&self) -> Markup {
        let stats = &self.survey.stats;
        html! {
            h1 { "Audit report " small {
                (printable(&self.title))
                @if let Some((first, last)) = stats.period {
                    " · " (first.format("%F %R")) " to " (last.format("%F %R")) " UTC"
                }
            } }
            @if stats.dropped > 0 { p.notice { (grouped(stats.dropped)) " events were dropped from this log." } }
            dl {
                div { dt { "Decisions" } dd { (grouped(stats.decisions())) } }
                @for (outcome, count) in stats.outcomes() {
                    div class=(outcome) { dt { (outcome.title()) } dd { (grouped(count)) } }
                }
            }
        }
    }

    fn policies(&self) -> Markup {
        let (enforced, shadow) = (self.survey.stats.policies.top(), self.survey.stats.shadow_policies.top());
        let most = enforced.iter().chain(&shadow).map(|(_, count)| *count).max();
        let Some(most) = most else { return html! { "No policy was violated." } };
        html! {
            table {
                @for (rows, class) in [(enforced, "enforced"), (shadow, "shadow")] {
                    @for (name, count) in rows {
                        tr class=(class) {
                            th scope="row" { (printable(name)) @if class == "shadow" { " " small { "shadow" } } }
                            td { (grouped(count)) }
                            td { div style=(format!("width:{:.1}%", 100.0 * count as f64 / most as f64)) {} }
                        }
                    }
                }
            }
        }
    }

    fn tasks(&self) -> Markup {
        let mut tasks: Vec<_> = self.survey.tasks.iter().collect();
        tasks.sort_by_key(|(_, timeline)| timeline.order);
        html! {
            h2 { "Blocked tasks " small { (grouped(tasks.len() as u64)) } }
            @if self.survey.unshown > 0 {
                p.notice {
                    "Blocks in further tasks are left out: " (grouped(self.survey.unshown))
                    ". Narrow the report, or raise --max-tasks."
                }
            } @else if tasks.is_empty() {
                section { "No step was blocked." }
            }
            @for ((agent, task), timeline) in tasks {
                details open {
                    summary { b { (printable(agent)) } " " code { (printable(task)) } " " small {
                        @if let Some(began) = timeline.began() { (began.format("%F")) " · " }
                        (grouped(timeline.blocks)) " blocked"
                    } }
                    (timeline)
                }
            }
        }
    }
}
