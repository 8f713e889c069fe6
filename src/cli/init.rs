//! `pathwarden init`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::PossibleValuesParser;

use crate::files::output;
use crate::policy::kvlar::templates;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The template to start from
    #[arg(short, long, default_value = "default", value_parser = PossibleValuesParser::new(templates::names()))]
    template: String,
    /// Where to write policy.yaml; ~/.kvlar by default
    #[arg(short, long, value_name = "PATH")]
    dir: Option<PathBuf>,
    /// Replace a policy.yaml that is there
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let at_home = || std::env::home_dir().map(|home| home.join(".kvlar"));
    let path = args
        .dir
        .clone()
        .or_else(at_home)
        .context("there is no home directory; use --dir")?
        .join("policy.yaml");
    anyhow::ensure!(
        args.force || !path.exists(),
        "{} already exists; use --force to replace it",
        path.display()
    );
    output::save(&path, templates::text(&args.template).context("there is no such template")?, args.force)?;
    let (path, template) = (path.display(), &args.template);
    writeln!(io::stdout(), "Wrote {path} from the template `{template}`. Enforce it with --policies {path}")?;
    Ok(ExitCode::SUCCESS)
}
