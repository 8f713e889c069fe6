//! Asks a Presidio analyzer where text holds personal data.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;

use crate::actors::endpoint::{Endpoint, Failure};
use crate::privacy::{MASK, Span, mask_spans};

/// Texts are joined into requests of about this size; a longer one goes by itself.
const BATCH_BYTES: usize = 100_000;
const SEPARATOR: &str = "\n\n";
const MAX_REPLY_BYTES: usize = 32 << 20;
/// After a time-out, the analyzer is skipped for this multiple of the time-out, so that the queues drain.
const REST: u32 = 3;

pub(crate) struct Presidio {
    endpoint: Endpoint,
    timeout: Duration,
    languages: Vec<String>,
    /// Empty means all that the analyzer knows.
    entities: Vec<String>,
    resting_until: Mutex<Instant>,
    failing: AtomicBool,
}

impl Presidio {
    /// `endpoint` is the analyzer's root, or its `/analyze`.
    pub fn new(endpoint: Endpoint, timeout: Duration, languages: Vec<String>, entities: Vec<String>) -> Self {
        Self {
            endpoint: endpoint.ending_in("analyze"),
            timeout,
            languages,
            entities,
            resting_until: Mutex::new(Instant::now()),
            failing: AtomicBool::new(false),
        }
    }

    /// Masks what the analyzer finds in each text, and all of a text for which it has no answer.
    pub(super) async fn mask(&self, mut texts: &mut [&mut String]) {
        while !texts.is_empty() {
            let sizes = texts.iter().scan(0, |size, text| {
                *size += text.len() + SEPARATOR.len();
                Some(*size)
            });
            let count = sizes.take_while(|size| *size <= BATCH_BYTES).count().max(1);
            let (batch, rest) = texts.split_at_mut(count);
            let joined = batch.iter().map(|text| text.as_str()).collect::<Vec<_>>().join(SEPARATOR);
            match self.find(&joined).await {
                Some(spans) => mask_each(batch, spans),
                None => batch.iter_mut().for_each(|text| **text = MASK.into()),
            }
            texts = rest;
        }
    }

    async fn find(&self, text: &str) -> Option<Vec<Span>> {
        if Instant::now() < *self.resting_until.lock() {
            return None;
        }
        let outcome = self.ask(text).await;
        if let Err(Failure::TimedOut) = outcome {
            *self.resting_until.lock() = Instant::now() + self.timeout * REST;
        }
        match (&outcome, self.failing.swap(outcome.is_err(), Ordering::Relaxed)) {
            (Err(failure), false) => tracing::warn!("the Presidio analyzer {failure}, so text is withheld"),
            (Ok(_), true) => tracing::info!("the Presidio analyzer answers again"),
            _ => {}
        }
        outcome.ok()
    }

    async fn ask(&self, text: &str) -> Result<Vec<Span>, Failure> {
        let (mut all, length) = (Vec::new(), text.chars().count());
        for language in &self.languages {
            let request = match self.entities.as_slice() {
                [] => json!({"text": text, "language": language}),
                entities => json!({"text": text, "language": language, "entities": entities}),
            };
            let reply = self.endpoint.post(&request, self.timeout, MAX_REPLY_BYTES).await?;
            let found: Vec<Found> = serde_json::from_slice(&reply).map_err(|_| Failure::Unreadable)?;
            if found.iter().any(|found| found.start > found.end || found.end > length) {
                return Err(Failure::Unreadable);
            }
            all.extend(found.into_iter().map(|found| found.start..found.end));
        }
        Ok(all)
    }
}

/// The analyzer is written in Python, so it counts characters.
#[derive(serde::Deserialize)]
struct Found {
    start: usize,
    end: usize,
}

/// Masks `spans` of the joined texts in the texts themselves. A span may run over several.
fn mask_each(texts: &mut [&mut String], mut spans: Vec<Span>) {
    spans.sort_unstable_by_key(|span| span.start);
    let (mut spans, mut start, mut reach) = (spans.into_iter().peekable(), 0, 0_usize);
    for text in texts {
        let end = start + text.chars().count();
        let mut own = Vec::from_iter((reach > start).then_some(0..reach.saturating_sub(start)));
        while let Some(span) = spans.next_if(|span| span.start < end) {
            own.push(span.start.saturating_sub(start)..span.end.saturating_sub(start));
            reach = reach.max(span.end);
        }
        if !own.is_empty() {
            **text = mask_spans(text, own);
        }
        start = end + SEPARATOR.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_that_runs_over_several_texts_is_masked_in_each() {
        let mut texts = ["é Ann", "B", "Lee ok", "Bo!"].map(String::from);
        mask_each(&mut texts.each_mut(), vec![17..20, 2..13]);
        assert_eq!(texts, ["é [REDACTED]", "[REDACTED]", "[REDACTED] ok", "[REDACTED]!"]);
    }
}
