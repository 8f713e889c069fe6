//! The place that a `*_LOCATION` setting names.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use url::Url;

pub(super) const LOG_ROUTE: &str = "/api/v1/logs/batch";
pub(super) const INCIDENT_ROUTE: &str = "/api/v1/incidents";

/// What a location's URL stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Format {
    /// A platform, which has a route for each sink.
    #[default]
    Platform,
    /// Exactly that address.
    Plain,
}

pub(super) fn format(word: &str) -> Result<Format, &'static str> {
    match word.trim().to_lowercase().as_str() {
        "kv" | "" => Ok(Format::Platform),
        "otlp" => Err("steps are not logged over OTLP; to export spans, set OTEL_EXPORTER_OTLP_ENDPOINT"),
        _ => Ok(Format::Plain),
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Location {
    Off,
    Stdout,
    Web(Url),
    File(PathBuf),
}

impl Location {
    /// `platform` is the one that policies are fetched from. No error quotes the text, which may be a secret.
    pub fn parse(text: &str, platform: Option<&Url>) -> anyhow::Result<Self> {
        let text = text.trim();
        Ok(match (text.to_lowercase().as_str(), web_url(text)) {
            ("" | "none" | "off", _) => Self::Off,
            // As a file, the device would write into the MCP messages of a stdio proxy.
            ("stdout" | "/dev/stdout", _) => Self::Stdout,
            ("auto", _) => platform.cloned().map_or(Self::Stdout, Self::Web),
            (_, Some(url)) => Self::Web(url),
            _ if resembles_url(text) => {
                bail!(
                    "it looks like a URL, and is not an http:// or https:// one; for a file, put `./` first"
                )
            }
            // No shell has expanded what comes from `.env`.
            _ => Self::File(match Path::new(text).strip_prefix("~") {
                Ok(rest) => std::env::home_dir().context("the home directory is not known")?.join(rest),
                Err(_) => text.into(),
            }),
        })
    }

    /// A URL with `route` at the end of its path, once.
    pub fn with_route(self, route: &str) -> Self {
        self.change_path(|path| Some(format!("{}{route}", path.strip_suffix(route).unwrap_or(path))))
    }

    pub fn without_route(self, route: &str) -> Self {
        self.change_path(|path| path.strip_suffix(route).map(String::from))
    }

    /// `change` gets the path without a final slash.
    fn change_path(mut self, change: impl FnOnce(&str) -> Option<String>) -> Self {
        if let Self::Web(url) = &mut self
            && let Some(path) = change(url.path().trim_end_matches('/'))
        {
            url.set_path(&path);
        }
        self
    }
}

pub(super) fn web_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// True of `htps://host`, `https//host` and `host:8000`, and not of a path that has a drive letter.
fn resembles_url(text: &str) -> bool {
    let (first, rest) = text.split_at(text.find(['/', '\\']).unwrap_or(text.len()));
    first.find(':').is_some_and(|place| place != 1)
        || (rest.starts_with("//") && first.to_lowercase().starts_with("ht"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_url_is_no_file() {
        for text in
            ["htps://logs.test", "https//logs.test", "://logs.test", "localhost:8000/x", "http://", "s3://b"]
        {
            assert!(Location::parse(text, None).is_err(), "{text}");
        }
        for text in ["steps.jsonl", "./10:00.jsonl", "/var/log/10:00", r"C:\logs\steps", "logs//steps"] {
            assert_eq!(Location::parse(text, None).unwrap(), Location::File(text.into()));
        }
    }

    #[test]
    fn a_route_is_added_once_and_the_query_stays() {
        let at = |text: &str| Location::parse(text, None).unwrap();
        for path in ["/base", "/base/", "/base/api/v1/logs/batch", "/base/api/v1/logs/batch/"] {
            let routed = at(&format!("https://logs.test{path}?team=1")).with_route(LOG_ROUTE);
            assert_eq!(routed, at("https://logs.test/base/api/v1/logs/batch?team=1"));
            assert_eq!(routed.without_route(LOG_ROUTE), at("https://logs.test/base?team=1"));
        }
    }
}
