//! A sentence as words, and the inventory's terms as they would appear in one.

use serde_json::{Number, Value};

use crate::policy::inventory::Term;

/// Lower-case words. `approve_loan` and `approve-loan` are two; a comma that ends a word is one.
pub(super) fn split(text: &str) -> Vec<String> {
    let text = text.trim().trim_end_matches('.').to_lowercase().replace('’', "'");
    let mut words = Vec::new();
    for piece in text.split_whitespace() {
        let bare = piece.trim_end_matches(',');
        let word = bare.trim_matches(['"', '\'', '`', '“', '”']);
        match number(word) {
            Some(_) => words.push(word.into()),
            None => words.extend(word.split(['_', '-']).filter(|part| !part.is_empty()).map(String::from)),
        }
        words.extend((bare.len() < piece.len()).then(|| ",".into()));
    }
    words
}

/// `5000`, `$5,000` or `-0.5`. `5,00` and `5k` are not numbers: reading them would be a guess.
pub(super) fn number(word: &str) -> Option<Value> {
    let (sign, rest) = word.strip_prefix('-').map_or(("", word), |rest| ("-", rest));
    let rest = rest.strip_prefix(['$', '€', '£', '₹']).unwrap_or(rest);
    let (whole, fraction) =
        rest.split_once('.').map_or((rest, None), |(whole, fraction)| (whole, Some(fraction)));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped =
        |(place, group): (usize, &str)| if place == 0 { group.len() <= 3 } else { group.len() == 3 };
    let is_plain = whole.split(',').chain(fraction).all(is_digits)
        && (!whole.contains(',') || whole.split(',').enumerate().all(is_grouped));
    is_plain.then(|| format!("{sign}{}", rest.replace(',', "")).parse::<Number>().ok())?.map(Value::Number)
}

/// Every way of naming `term`.
pub(super) fn spellings(term: &Term) -> Vec<Vec<String>> {
    let texts = [&term.id].into_iter().chain(&term.name).chain(&term.aliases).chain(&term.description);
    texts.map(|text| split(text)).filter(|words| !words.is_empty()).collect()
}

/// Whether `words` are a name of `term`, with or without an article.
pub(super) fn name(words: &[&str], term: &Term) -> bool {
    spellings(term).iter().any(|own| {
        let own: Vec<_> = own.iter().map(String::as_str).collect();
        without_article(&own) == without_article(words)
    })
}

fn without_article<'a>(words: &'a [&'a str]) -> &'a [&'a str] {
    match words {
        ["the" | "a" | "an", rest @ ..] if !rest.is_empty() => rest,
        _ => words,
    }
}

/// Takes the first run of `phrase` out of `words`, and says whether there was one.
pub(super) fn remove(words: &mut Vec<&str>, phrase: &[impl AsRef<str>]) -> bool {
    let is_it = |run: &[&str]| run.iter().copied().eq(phrase.iter().map(AsRef::as_ref));
    let start = (!phrase.is_empty()).then(|| words.windows(phrase.len()).position(is_it)).flatten();
    start.map(|start| words.drain(start..start + phrase.len())).is_some()
}

pub(super) fn is_part_of_name(word: &str, term: &Term) -> bool {
    let names = [&term.id].into_iter().chain(&term.name).chain(&term.aliases);
    names.flat_map(|name| split(name)).any(|own| akin(&own, word))
}

/// Whether two words are forms of one, as `approve`, `approved` and `approval` are.
fn akin(left: &str, right: &str) -> bool {
    fn stem(word: &str) -> &str {
        let word = word.strip_suffix('s').unwrap_or(word);
        let cut = |ending| word.strip_suffix(ending).filter(|stem: &&str| stem.len() >= 3);
        ["ment", "ing", "ion", "al", "ed", "e"].into_iter().find_map(cut).unwrap_or(word)
    }
    stem(left) == stem(right)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_an_unmistakable_number_is_read() {
        for (word, value) in [("$5,000", json!(5000)), ("1,250,000.5", json!(1_250_000.5)), ("-3", json!(-3))]
        {
            assert_eq!(number(word), Some(value));
        }
        for word in ["5,00", "5k", "5%", "1e3", "5000,000", ".", "$"] {
            assert_eq!(number(word), None, "{word}");
        }
    }
}
