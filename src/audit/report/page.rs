//! The page around the chart and the timelines. It has no script and loads nothing.

use std::fmt;

use super::Report;
use crate::audit::text::{grouped, html};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Pathwarden audit report</title>"#;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEAD}\n<style>\n{}</style>\n<main>", include_str!("style.css"))?;
        self.write_totals(f)?;
        writeln!(f, "<h2>Decisions over time <small>per {}, UTC</small></h2>", self.chart.unit())?;
        writeln!(f, "<section>{}</section>", self.chart)?;
        self.write_policies(f)?;
        self.write_tasks(f)?;
        writeln!(f, "</main>\n</html>")
    }
}

impl Report {
    fn write_totals(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = &self.survey.stats;
        write!(f, "<h1>Audit report <small>{}", html(&self.title))?;
        if let Some((first, last)) = stats.period {
            write!(f, " · {} to {} UTC", first.format("%F %R"), last.format("%F %R"))?;
        }
        writeln!(f, "</small></h1>")?;
        if stats.dropped > 0 {
            writeln!(
                f,
                r#"<p class="notice">{} events were dropped from this log.</p>"#,
                grouped(stats.dropped)
            )?;
        }
        writeln!(f, r#"<dl><div><dt>Decisions</dt><dd>{}</dd></div>"#, grouped(stats.decisions()))?;
        for (outcome, count) in stats.outcomes() {
            writeln!(
                f,
                r#"<div class="{outcome}"><dt>{}</dt><dd>{}</dd></div>"#,
                outcome.title(),
                grouped(count)
            )?;
        }
        writeln!(f, "</dl>")
    }

    fn write_policies(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (enforced, shadow) = (self.survey.stats.policies.top(), self.survey.stats.shadow_policies.top());
        let most = enforced.iter().chain(&shadow).map(|(_, count)| *count).max();
        writeln!(f, "<h2>Policies that fire most</h2>")?;
        let Some(most) = most else { return writeln!(f, "<section>No policy was violated.</section>") };
        writeln!(f, "<section><table>")?;
        for (rows, class, note) in [(enforced, "enforced", ""), (shadow, "shadow", " <small>shadow</small>")]
        {
            for (name, count) in rows {
                let share = 100.0 * count as f64 / most as f64;
                write!(
                    f,
                    r#"<tr class="{class}"><th scope="row">{}{note}</th><td>{}</td>"#,
                    html(name),
                    grouped(count)
                )?;
                writeln!(f, r#"<td><div style="width:{share:.1}%"></div></td></tr>"#)?;
            }
        }
        writeln!(f, "</table></section>")
    }

    fn write_tasks(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tasks: Vec<_> = self.survey.tasks.iter().collect();
        tasks.sort_by_key(|(_, timeline)| timeline.order);
        writeln!(f, "<h2>Blocked tasks <small>{}</small></h2>", grouped(tasks.len() as u64))?;
        if self.survey.unshown > 0 {
            let (unshown, advice) = (grouped(self.survey.unshown), "Narrow the report, or raise --max-tasks");
            writeln!(
                f,
                r#"<p class="notice">Blocks in further tasks are left out: {unshown}. {advice}.</p>"#
            )?;
        } else if tasks.is_empty() {
            writeln!(f, "<section>No step was blocked.</section>")?;
        }
        for ((agent, task), timeline) in tasks {
            write!(f, "<details open><summary><b>{}</b> <code>{}</code> <small>", html(agent), html(task))?;
            timeline.began().map_or(Ok(()), |began| write!(f, "{} · ", began.format("%F")))?;
            writeln!(f, "{} blocked</small></summary>\n{timeline}</details>", grouped(timeline.blocks))?;
        }
        Ok(())
    }
}
