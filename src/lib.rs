//! Decides, before an AI agent takes a step, whether to allow it, warn or block it, from the whole
//! path that its task has taken.
//!
//! Load policies with a [`Loader`], give them to an [`Engine`], then evaluate each step before it
//! runs and record it afterwards:
//!
//! ```
//! use pathwarden::{Action, Behavior, Engine, EvalContext, Loader, StepType, Verb};
//! use serde_json::json;
//!
//! let engine = Engine::new(Loader::new().load("policies.yaml", "
//! - name: no mail after a secret
//!   scope: step_execution
//!   severity: critical
//!   rule_type: tainted_path_block
//!   params:
//!     taint_step_type: step.resource
//!     taint_property_filter: {data.classification: secret}
//!     target_step_types: [step.message]
//! ")?);
//! let context = EvalContext::default();
//! let send = Behavior::new("desk", "t1", StepType::Message, "send_mail").with_verb(Verb::Post);
//! assert_eq!(engine.evaluate(&send, &context)?.action, Action::Allow);
//!
//! let read = Behavior::new("desk", "t1", StepType::Resource, "read_file")
//!     .with_verb(Verb::Get)
//!     .with_property("data", json!({"classification": "secret"}));
//! engine.record(&read)?;
//! let result = engine.evaluate(&send, &context)?;
//! assert_eq!(result.action, Action::Block);
//! assert!(result.policies[0].reason().is_some_and(|reason| reason.starts_with("step 1 (read_file)")));
//!
//! engine.end_task("desk", "t1")?;
//! assert_eq!(engine.evaluate(&send, &context)?.action, Action::Allow);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Engine::builder`] sets limits and the fail mode, and [`Loader::with_inventory`] labels tool calls.
//! You can add a [`Rule`] or an [`Aggregator`] of your own. With `default-features = false` the
//! crate is this engine alone, with no runtime and no network code.

// The engine's layers also hold what only the service calls.
#![cfg_attr(not(feature = "service"), allow(dead_code, unused_imports))]

mod decider;
mod document;
mod embedded;
mod engine;
mod model;
mod policy;
mod privacy;
mod rules;
mod store;

#[cfg(feature = "service")]
mod actors;
#[cfg(feature = "service")]
mod audit;
#[cfg(feature = "service")]
mod authoring;
#[cfg(feature = "service")]
mod backtest;
#[cfg(feature = "service")]
mod cli;
#[cfg(feature = "service")]
mod client_config;
#[cfg(feature = "service")]
mod files;
#[cfg(feature = "service")]
mod front;
#[cfg(feature = "service")]
mod governed;
#[cfg(feature = "service")]
mod offline;
#[cfg(test)]
#[cfg(feature = "service")]
mod simulation;
#[cfg(feature = "service")]
mod suite;

#[cfg(feature = "service")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use decider::Recorded;
pub use document::Diagnostic;
pub use embedded::{Engine, EngineBuilder};
pub use engine::{Aggregator, Max, Mean, WeightedSum};
pub use model::{
    Action, Approval, ApprovalState, Behavior, Error, EvalContext, EvalResult, Event, Object, Obligation,
    PolicyResult, PolicyResults, Severity, StepType, Verb,
};
pub use policy::{FailMode, LoadError, Loader, Policies};
pub use rules::{Rule, RuleInfo, Rules, Verdict};
