//! Metrics, spans and logs of a real service.

pub mod collector;
mod logs;
mod metrics;
mod spans;

use crate::support::{Server, eventually};

pub async fn scrape(server: &Server) -> String {
    server.client.get(server.url("/metrics")).send().await.unwrap().text().await.unwrap()
}

/// `series` is a name without its `pathwarden_`, and its labels.
pub async fn metric(server: &Server, series: &str) -> f64 {
    let (text, start) = (scrape(server).await, format!("pathwarden_{series} "));
    let value = text.lines().find_map(|line| line.strip_prefix(&start));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

pub async fn metric_reaches(server: &Server, series: &str, value: f64) {
    eventually(&format!("{series} is {value}"), async || {
        (metric(server, series).await == value).then_some(())
    })
    .await;
}
