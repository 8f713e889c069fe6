//! The conditions that policies are made of, and the monitors that remember a task for them.

mod check;
mod classification;
mod compiler;
mod condition;
mod content;
mod count;
mod current;
mod custom;
#[cfg(feature = "cel")]
mod expression;
mod field;
mod flow;
mod history;
mod location;
mod matching;
mod monitor;
mod origin;
mod pattern;
mod rate;
mod registry;
mod selector;
mod text;
mod timeline;
pub(crate) mod tool;
mod window;

pub(crate) use check::{Check, Finding, Screens, Undecided};
pub(crate) use compiler::{Compiler, FieldUse, Needs};
pub(crate) use condition::{Condition, Node, Reach, Trace};
pub use custom::{Rule, RuleInfo, Verdict};
pub(crate) use monitor::{Cells, Monitor, MonitorId, Seen, Span};
pub(crate) use origin::seems_to_return_records;
pub(crate) use registry::RuleSpec;
pub use registry::Rules;
pub(crate) use timeline::{Citation, History, Segment, Steps, Timeline};

/// Every built-in rule, by family.
fn built_in() -> impl Iterator<Item = RuleSpec> {
    let families = [
        field::rules(),
        history::rules(),
        count::rules(),
        rate::rules(),
        classification::rules(),
        content::rules(),
        location::rules(),
        flow::rules(),
        origin::rules(),
        matching::rules(),
        window::rules(),
        #[cfg(feature = "cel")]
        expression::rules(),
        compiler::compound_rules(),
    ];
    families.into_iter().flatten()
}
