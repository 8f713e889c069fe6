use super::MASK;

/// A stretch of text, counted in characters.
pub(crate) type Span = std::ops::Range<usize>;

/// `text` with each span masked. Spans that overlap become one mask.
pub(crate) fn mask_spans(text: &str, mut spans: Vec<Span>) -> String {
    spans.sort_unstable_by_key(|span| span.start);
    let (mut spans, mut masked_until) = (spans.into_iter().filter(|span| !span.is_empty()).peekable(), 0);
    let mut shown = String::with_capacity(text.len());
    for (index, c) in text.chars().enumerate() {
        while let Some(span) = spans.next_if(|span| span.start == index) {
            if index >= masked_until {
                shown.push_str(MASK);
            }
            masked_until = masked_until.max(span.end);
        }
        if index >= masked_until {
            shown.push(c);
        }
    }
    shown
}
