//! What is redacted.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};

use super::policies::Configured;
use crate::actors::endpoint::Endpoint;
use crate::actors::scrubber::{Presidio, Scrubber};
use crate::document::{Node, Problem};
use crate::model::{Named, named};
use crate::privacy::{Detectors, Entity, Part, Redactor};

named! {
    enum Engine as "engine" {
        Off = "off",
        Regex = "regex",
        Presidio = "presidio",
    }
}

fn scan_field(name: &str) -> Result<Part, String> {
    let field = Part::parse(name.trim()).filter(|part| Part::FIELDS.contains(part));
    field.ok_or_else(|| "use tool_args, tool_result or final_response".into())
}

#[derive(clap::Args, Default)]
#[group(skip)]
#[command(next_help_heading = "Privacy")]
pub(crate) struct Args {
    /// Keys whose values are masked, besides the built-in ones
    #[arg(
        long,
        alias = "redact-key",
        env = "PATHWARDEN_REDACT_KEYS",
        value_name = "KEY",
        value_delimiter = ','
    )]
    redact_keys: Vec<String>,
    /// Look for personal data in values: off (the default), regex or presidio
    #[arg(long, env = "PATHWARDEN_PII_ENGINE", value_name = "NAME")]
    pii_engine: Option<Engine>,
    /// The kinds of personal data to look for, such as CREDIT_CARD; all by default
    #[arg(long, env = "PATHWARDEN_PII_ENTITIES", value_name = "NAME", value_delimiter = ',')]
    pii_entities: Vec<String>,
    /// Where to look: tool_args, tool_result or final_response; all by default
    #[arg(long, env = "PATHWARDEN_PII_SCAN_FIELDS", value_name = "FIELD", value_delimiter = ',')]
    #[arg(value_parser = scan_field)]
    pii_scan_fields: Vec<Part>,
    /// The languages that Presidio is asked for; en by default
    #[arg(long, env = "PATHWARDEN_PII_LANGUAGES", value_name = "CODE", value_delimiter = ',')]
    pii_languages: Vec<String>,
    /// The address of a Presidio analyzer
    #[arg(long, env = "PATHWARDEN_PRESIDIO_URL", value_name = "URL", hide_env_values = true)]
    presidio_url: Option<String>,
    /// How long the analyzer has to answer
    #[arg(long, env = "PATHWARDEN_PRESIDIO_TIMEOUT_SECONDS", value_name = "N")]
    #[arg(default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    presidio_timeout_seconds: u64,
}

/// What the flags and the configuration come to. A list that is empty has its default.
#[derive(Default)]
struct Choices {
    keys: Vec<String>,
    engine: Option<Engine>,
    entities: Vec<String>,
    scan_fields: Vec<Part>,
    languages: Vec<String>,
}

impl Args {
    /// For a command that asks no analyzer.
    pub fn redactor(&self, configured: &Configured) -> anyhow::Result<Arc<Redactor>> {
        self.choices(configured)?.redactor()
    }

    pub fn scrubber(&self, configured: &Configured) -> anyhow::Result<Scrubber> {
        let choices = self.choices(configured)?;
        let redactor = choices.redactor()?;
        if choices.engine != Some(Engine::Presidio) {
            return Ok(Scrubber { redactor, analyzer: None });
        }
        let url = self.url().context("the engine `presidio` needs --presidio-url")?;
        let analyzer = Presidio::new(
            Endpoint::new("--presidio-url", url)?,
            Duration::from_secs(self.presidio_timeout_seconds),
            given_or(choices.languages, vec!["en".into()]),
            choices.entities,
        );
        Ok(Scrubber { redactor, analyzer: Some(analyzer) })
    }

    fn url(&self) -> Option<&str> {
        self.presidio_url.as_deref().filter(|url| !url.is_empty())
    }

    /// Keys add up. Otherwise a flag wins over the configuration.
    fn choices(&self, configured: &Configured) -> anyhow::Result<Choices> {
        let read =
            |(file, section): &(String, Node)| Choices::read(section).map_err(|p| p.in_file(file, None));
        let file = configured.privacy.as_ref().map(read).transpose()?.unwrap_or_default();
        let tidy = |names: &[String]| -> Vec<String> {
            names.iter().map(|name| name.trim().to_string()).filter(|name| !name.is_empty()).collect()
        };
        let entities = tidy(&self.pii_entities);
        // Whoever says what to look for, or where, wants it looked for.
        let asks_for_scan = !entities.is_empty() || !self.pii_scan_fields.is_empty();
        let engine = (self.pii_engine.or(self.url().map(|_| Engine::Presidio)))
            .or(file.engine)
            .or(asks_for_scan.then_some(Engine::Regex));
        Ok(Choices {
            keys: [tidy(&self.redact_keys), file.keys].concat(),
            engine: engine.filter(|engine| *engine != Engine::Off),
            entities: given_or(entities, file.entities),
            scan_fields: given_or(self.pii_scan_fields.clone(), file.scan_fields),
            languages: given_or(tidy(&self.pii_languages), file.languages),
        })
    }
}

fn given_or<T>(given: Vec<T>, otherwise: Vec<T>) -> Vec<T> {
    if given.is_empty() { otherwise } else { given }
}

impl Choices {
    /// Reads the `privacy` section of an openagentpolicy configuration.
    fn read(section: &Node) -> Result<Self, Problem> {
        let mut section = section.clone();
        section.reread_as_yaml_1_1();
        let privacy = section.table("privacy")?;
        privacy.only("privacy setting", &["redact_keys", "pii_detection"])?;
        let keys = privacy.each("redact_keys", Node::label)?.unwrap_or_default();
        let Some(detection) = privacy.optional("pii_detection", Node::table)? else {
            return Ok(Self { keys, ..Self::default() });
        };
        detection
            .only("pii_detection setting", &["enabled", "engine", "languages", "entities", "scan_fields"])?;
        let engine = detection.optional("engine", Node::word)?.unwrap_or(Engine::Regex);
        let entity = |node: &Node, key: &str| match engine {
            Engine::Regex => node.word::<Entity>(key).map(|entity| entity.to_string()),
            _ => node.label(key),
        };
        let field = |node: &Node, key: &str| {
            let name = node.text(key)?;
            scan_field(name)
                .map_err(|_| Problem::unknown(node.at, "field", name, &Part::FIELDS.map(Part::name)))
        };
        Ok(Self {
            keys,
            engine: detection.optional("enabled", Node::flag)?.unwrap_or(false).then_some(engine),
            entities: detection.each("entities", entity)?.unwrap_or_default(),
            scan_fields: detection.each("scan_fields", field)?.unwrap_or_default(),
            languages: detection.each("languages", Node::label)?.unwrap_or_default(),
        })
    }

    /// Under `presidio` the built-in detectors run too, since nothing may wait for it while deciding.
    fn redactor(&self) -> anyhow::Result<Arc<Redactor>> {
        let known = self.entities.iter().map(|name| name.parse::<Entity>());
        let entities = match self.engine {
            None => return Ok(Arc::new(Redactor::new(&self.keys, Detectors::default(), Vec::new()))),
            _ if self.entities.is_empty() => Entity::ALL.to_vec(),
            Some(Engine::Presidio) => known.flatten().collect(),
            _ => known.collect::<Result<_, _>>().map_err(|unknown| anyhow!("--pii-entities: {unknown}"))?,
        };
        let scanned = given_or(self.scan_fields.clone(), Part::FIELDS.to_vec());
        Ok(Arc::new(Redactor::new(&self.keys, Detectors(entities), scanned)))
    }
}
