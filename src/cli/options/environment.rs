//! Where settings come from: a flag, then the environment, then `.env`, then the default.

use std::ffi::OsStr;
use std::time::Duration;

use clap::error::{ContextKind, ContextValue};
use clap::{Arg, Command};

/// About 31 years, which any clock can add.
const MAX_SECONDS: f64 = 1e9;

/// An empty one of these switches its sink off.
const OFF_IF_EMPTY: [&str; 3] = ["KV_LOG_ENDPOINT", "KV_LOG_LOCATION", "KV_INCIDENT_LOCATION"];

/// Parses the command line. Call it before any thread is started: it sets process variables.
pub(crate) fn parse<T: clap::Parser>() -> anyhow::Result<T> {
    // The proxy's flag, for a working directory in which the agent itself can write.
    if !std::env::args_os().take_while(|word| word != "--").any(|word| word == "--no-dotenv") {
        crate::files::dotenv::load(is_set)?;
    }
    let matches = prepare(T::command()).try_get_matches();
    let parsed = matches.and_then(|mut matches| T::from_arg_matches_mut(&mut matches));
    Ok(parsed.unwrap_or_else(|error| name_the_setting(error, &T::command()).exit()))
}

/// Templates and compose files leave variables empty, and mean by it that they are not set.
fn is_set(variable: &OsStr) -> bool {
    std::env::var_os(variable)
        .is_some_and(|value| !value.is_empty() || OFF_IF_EMPTY.iter().any(|name| variable == *name))
}

/// Makes `--help` show no variable's value, and makes empty variables count as unset.
fn prepare(command: Command) -> Command {
    let is_blank = |variable: &OsStr| std::env::var_os(variable).is_some() && !is_set(variable);
    let prepare_arg = |arg: Arg| match arg.get_env() {
        Some(variable) if is_blank(variable) => arg.env(None),
        Some(_) => arg.hide_env_values(true),
        None => arg,
    };
    command.mut_args(prepare_arg).mut_subcommands(prepare)
}

/// clap names only the flag, and quotes the value. This adds the variable, and hides the value of
/// a setting that is declared with `hide_env_values`.
fn name_the_setting(mut error: clap::Error, command: &Command) -> clap::Error {
    let Some(ContextValue::String(shown)) = error.get(ContextKind::InvalidArg).cloned() else { return error };
    let long = shown.trim_start_matches('-').split([' ', '=', '[']).next();
    let invoked = std::env::args_os()
        .skip(1)
        .fold(command, |command, word| command.find_subcommand(word).unwrap_or(command));
    let Some(arg) = invoked.get_arguments().find(|arg| arg.get_long() == long) else { return error };
    if let Some(variable) = arg.get_env().filter(|variable| is_set(variable)) {
        error.insert(
            ContextKind::InvalidArg,
            ContextValue::String(format!("{shown} or {}", variable.display())),
        );
    }
    let is_given = |value: &ContextValue| !value.to_string().is_empty();
    if arg.is_hide_env_values_set() && error.get(ContextKind::InvalidValue).is_some_and(is_given) {
        error.insert(ContextKind::InvalidValue, ContextValue::String("(hidden)".into()));
    }
    error
}

/// Reads a setting that is a number of seconds, such as `0`, `300` or `0.5`.
pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.trim().parse().ok().filter(|number| (0.0..=MAX_SECONDS).contains(number));
    number
        .and_then(|number| Duration::try_from_secs_f64(number).ok())
        .ok_or("write a number of seconds, such as 30 or 0.5, that is not negative and at most 1000000000")
}

pub(crate) fn positive_seconds(text: &str) -> Result<Duration, &'static str> {
    Some(seconds(text)?).filter(|time| time.as_millis() > 0).ok_or("it must be at least 0.001 seconds")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_are_finite_and_not_negative() {
        assert_eq!(seconds(" 0.5 "), Ok(Duration::from_millis(500)));
        assert_eq!(seconds("0"), Ok(Duration::ZERO));
        for bad in ["-1", "NaN", "inf", "1e30", "5s", "1,5", ""] {
            assert!(seconds(bad).is_err(), "{bad}");
        }
        assert!(positive_seconds("0").is_err());
    }
}
