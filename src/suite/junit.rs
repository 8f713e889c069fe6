//! The results of a run as JUnit XML.

use super::report::{CaseReport, Report, SuiteReport};
use crate::model::json::printable;

pub(crate) fn render(report: &Report) -> String {
    let suites: String = report.suites.iter().map(suite).collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <testsuites name=\"pathwarden\" tests=\"{}\" failures=\"{}\" errors=\"0\">\n{suites}</testsuites>\n",
        report.total(),
        report.failed()
    )
}

fn suite(suite: &SuiteReport) -> String {
    let cases: String = suite.cases.iter().map(|one| case(suite, one)).collect();
    format!(
        "  <testsuite name=\"{}\" tests=\"{}\" failures=\"{}\" errors=\"0\">\n{cases}  </testsuite>\n",
        escape(&suite.name),
        suite.cases.len(),
        suite.failed()
    )
}

fn case(suite: &SuiteReport, case: &CaseReport) -> String {
    let (name, class, file) = (escape(&case.id), escape(&suite.name), escape(&suite.file));
    let start =
        format!("    <testcase name=\"{name}\" classname=\"{class}\" file=\"{file}\" line=\"{}\"", case.line);
    match case.failure.as_deref().map(escape) {
        Some(why) => format!("{start}>\n      <failure message=\"{why}\">{why}</failure>\n    </testcase>\n"),
        None => format!("{start}/>\n"),
    }
}

/// XML cannot hold control characters, U+FFFE or U+FFFF even as references, so they are spelled out.
fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    let escapes = entities.into_iter().chain([('\u{fffe}', r"\u{fffe}"), ('\u{ffff}', r"\u{ffff}")]);
    escapes.fold(printable(text).into_owned(), |text, (c, escaped)| text.replace(c, escaped))
}
