//! Finds the links in a text, in time that is linear in its length.

use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use regex::{Match, Regex};
use unicode_normalization::UnicodeNormalization;

use super::link::{Link, is_emoji, is_in_name};
use super::{fold, pieces, stands_alone};

/// How many more times a link inside a link is percent-decoded.
const MAX_DECODINGS: usize = 3;

/// The links in a text that is not yet folded. For links nested in those, see [`links_inside`].
pub(in crate::rules) fn links_in(text: &str) -> Vec<Link> {
    let mut links = uncut_links(text);
    links.extend(pieces(&fold(text)).flat_map(links_in_piece));
    links
}

/// The links in a folded piece, which may begin with something else, as `--url=x.example/a` does.
pub(in crate::rules) fn links_in_piece(piece: &str) -> Vec<Link> {
    if !piece.contains(['.', ':']) {
        return Vec::new();
    }
    if let Some(link) = Link::parse(piece) {
        // An emoji may be a part of the name, or stand before it.
        let after_emoji = if piece.contains(is_emoji) { short_links(piece) } else { Vec::new() };
        return [link].into_iter().chain(after_emoji.into_iter().map(|(_, link)| link)).collect();
    }
    let found = short_links(piece);
    let to_the_end = found.first().and_then(|(head, _)| link_at(piece, head, piece.len()));
    to_the_end.map_or_else(|| found.into_iter().map(|(_, link)| link).collect(), |link| vec![link])
}

/// The links in a link's path and query, to which its host may redirect.
pub(in crate::rules) fn links_inside(link: &Link) -> Vec<Link> {
    let decode = |text: String, _| fold(&percent_decode_str(&text).decode_utf8_lossy());
    let rest = (0..MAX_DECODINGS).fold(link.rest.clone(), decode);
    let mut links = uncut_links(&rest);
    links.extend(pieces(&rest).flat_map(short_links).map(|(_, link)| link));
    links
}

/// The other links that `value` could be parsed as, since URL parsers disagree on where a host ends.
pub(in crate::rules) fn other_readings(value: &str) -> Vec<Link> {
    let first = value.split_whitespace().next().unwrap_or_default();
    if pieces(&fold(first)).next().and_then(Link::parse).is_none() {
        return uncut_links(value);
    }
    if first.contains("//") || first.to_ascii_lowercase().starts_with("http") {
        // Some parsers drop a tab or a line break, and some take a space for a part of the user's name.
        uncut_links(&value.trim().replace(char::is_whitespace, "\\"))
    } else {
        uncut_links(&format!("//{}", value.trim()))
    }
}

/// Each link in a piece, with the match of its head (scheme and host). A link ends by the next head.
fn short_links(piece: &str) -> Vec<(Match<'_>, Link)> {
    static HEAD: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?:[a-z][a-z0-9+]{0,15}://|https?:[/\\]*)[^/?#&]*|(?://)?[\w&&[^_]][\w-]*(?:\.[\w-]+)+")
            .ok()
    });
    let heads: Vec<_> = HEAD
        .iter()
        .flat_map(|head| head.find_iter(piece))
        .filter(|head| may_start_a_link(piece, head))
        .collect();
    let ends = heads.iter().skip(1).map(Match::start).chain([piece.len()]);
    let read = |(head, end): (&Match<'_>, usize)| {
        let end = piece.get(head.end()..end)?.find('&').map_or(end, |at| head.end() + at);
        link_at(piece, head, end).or_else(|| link_at(piece, head, head.end()))
    };
    heads.iter().zip(ends).filter_map(|(head, end)| Some((*head, read((head, end))?))).collect()
}

/// A bare name is no host if it is a part of a path or of a mail address, or names a setting.
fn may_start_a_link(piece: &str, head: &Match<'_>) -> bool {
    let (before, after) = (piece.get(..head.start()).unwrap_or(""), piece.get(head.end()..).unwrap_or(""));
    if head.as_str().contains([':', '/']) {
        true
    } else if let Some(user) = before.strip_suffix('@') {
        !user.ends_with('/') && after.starts_with([':', '/'])
    } else {
        head.as_str().starts_with("www.") || !(before.ends_with(['/', '\\']) || after.starts_with(['@', '=']))
    }
}

fn link_at(piece: &str, head: &Match<'_>, end: usize) -> Option<Link> {
    let text = piece.get(head.start()..end)?.trim_end_matches([':', '=', '?', '#']);
    let has_user = piece.get(..head.start())?.ends_with('@') && !head.as_str().contains([':', '/']);
    if has_user { Link::parse(&format!("//{text}")) } else { Link::parse(text) }
}

/// Whether URL parsers disagree on whether `c` ends a host, before or after Unicode normalisation.
fn is_disputed(c: char) -> bool {
    c == '\\' || (!c.is_ascii() && [c].into_iter().nfkc().any(|plain| "/?#@:\\".contains(plain)))
}

/// The links whose host [`fold`] or [`pieces`] would cut short, read with the host as long as it can be.
pub(in crate::rules) fn uncut_links(text: &str) -> Vec<Link> {
    static URL: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r#"(?:(?i-u:https?):[/\\]*|//)([^/?#<>"\s]+)([!-~&&[^<>"()\[\]{},;`|]]*)"#).ok()
    });
    let found = text.contains([':', '/']).then(|| URL.as_ref()).flatten();
    let found = found.into_iter().flat_map(|url| url.captures_iter(text));
    found.filter_map(|url| uncut_link(url.get(1)?.as_str(), url.get(2)?.as_str())).collect()
}

fn uncut_link(authority: &str, rest: &str) -> Option<Link> {
    let masked = fold(&authority.replace(is_disputed, "_"));
    let is_cut = authority.contains(is_disputed)
        || masked.contains(stands_alone)
        || (masked.contains('@') && pieces(&masked).nth(1).is_some());
    let host = masked.rsplit('@').next()?.replace('。', ".");
    let name = match host.split_inclusive(']').next() {
        Some(address) if address.starts_with('[') => address,
        _ if is_cut => leading_name(&host)?,
        _ => return None,
    };
    let port = host.strip_prefix(name)?;
    let is_port = port.trim_start_matches(':').bytes().all(|byte| byte.is_ascii_digit());
    let rest = if is_port {
        format!("{port}{}", rest.trim_end_matches(['.', ':', '!', '?', '\'']))
    } else {
        "".into()
    };
    Link::parse(&format!("http://{name}{}", fold(&rest)))
}

/// The domain name at the start of `text`, less any sentence that follows in a script without spaces.
fn leading_name(text: &str) -> Option<&str> {
    let name = text.split(|c| !is_in_name(c)).next()?;
    let before_sentence = name.trim_end_matches(|c| stands_alone(c) || c == '.');
    let name = if before_sentence.contains('.') { before_sentence } else { name };
    name.rsplit_once('.').filter(|(_, ending)| !ending.is_empty() && !ending.contains('_')).map(|_| name)
}
