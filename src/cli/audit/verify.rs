//! `pathwarden audit verify`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;

use anyhow::{anyhow, bail};
use serde_json::json;

use super::LogArgs;
use crate::audit::{Break, Head, Verifier};
use crate::cli::exit_code;
use crate::cli::options::audit::SecretArgs;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    log: LogArgs,
    /// A head that this command printed earlier, and that the chain must still hold
    #[arg(long, alias = "expect-head", value_name = "SEQ:HASH")]
    head: Option<Head>,
    /// Accept a chain whose oldest files were deleted
    #[arg(long)]
    allow_pruned: bool,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    secret: SecretArgs,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (key, log) = (args.secret.key()?, args.log.open()?.with_progress(1)?);
    let (keyed, mut verifier) = (key.is_secret(), Verifier::new(key, args.head, args.allow_pruned));
    log.each_line(|place, line| {
        if line.is_torn {
            log.note_torn(&place);
        } else {
            verifier.check(place.clone(), line.bytes).map_err(|why| anyhow!("{place}: {why}"))?;
        }
        Ok(if verifier.wants_more() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    log.clear_progress();

    let mut out = io::stdout().lock();
    if let Some(Break { place, fault, message }) = verifier.finish(log.name()) {
        if args.json {
            let (file, line) = (place.file, place.line);
            let answer =
                json!({"verified": false, "file": file, "line": line, "fault": fault, "message": message});
            writeln!(out, "{answer}")?;
        } else {
            writeln!(out, "FAILED: {place}: {fault}: {message}")?;
        }
        return Ok(exit_code(true));
    }
    let Verifier { head, lines, lacks_secret, dropped, interruptions, unknown_outcomes, .. } = verifier;
    if lacks_secret {
        bail!("the log is keyed, so it cannot be checked without --audit-secret or --audit-secret-file");
    }
    let (files, pruned) = (log.files(), head.seq - lines);
    if args.json {
        let answer = json!({
            "verified": true, "head": head.to_string(), "lines": lines, "files": files, "keyed": keyed,
            "pruned": pruned, "dropped": dropped, "interruptions": interruptions,
            "unknown_outcomes": unknown_outcomes,
        });
        writeln!(out, "{answer}")?;
        return Ok(ExitCode::SUCCESS);
    }
    let (plural, keying) = (if files == 1 { "" } else { "s" }, if keyed { "keyed" } else { "not keyed" });
    writeln!(out, "OK: verified {lines} lines in {files} file{plural} ({keying})\nhead: {head}")?;
    let notes = [
        (pruned, "earlier lines that are not in these files"),
        (dropped, "events dropped while the disk was full or slow"),
        (interruptions, "runs that did not stop cleanly"),
        (unknown_outcomes, "calls of which the store never said whether they took effect"),
    ];
    for (count, what) in notes.into_iter().filter(|(count, _)| *count > 0) {
        writeln!(out, "note: {what}: {count}")?;
    }
    Ok(ExitCode::SUCCESS)
}
