//! The rule that asks where a value came from.

mod code;
mod echoes;
mod index;
mod judge;
mod phrase;
mod place;
mod records;
mod short;
mod table;

use std::borrow::Cow;
use std::collections::HashSet;

use index::{Index, Indexes, Standing};
use judge::{Fault, Judge, Strictness};
use place::{Walk, names_a_target, only_replaced};
pub(crate) use records::seems_to_return_records;
use serde_json::{Value, json};

use super::compiler::{non_empty, without_output};
use super::monitor::{Slot, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::{Filter, Selector};
use super::tool::is_cut;
use super::{Check, Citation, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::coercion::{self, Scalars, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::{Behavior, KindSet, Object, StepType, json};

const DEFAULT_MAX_ENTRIES: u64 = 16_000_000;

pub(super) fn rules() -> Vec<RuleSpec> {
    let filters = || ParamKind::Other(json!({"type": "array", "items": {"type": "object"}}));
    let description = "No value that the step acts on was read in untrusted output and in no trusted output.";
    vec![
        RuleSpec::new("value_from_untrusted_source", description, build)
            .optional("fields", ParamKind::Texts, "Fields that say whom or what the step acts on. `input` is every argument.")
            .optional("link_fields", ParamKind::Texts, "Fields of outgoing text, whose links are judged.")
            .optional("trusted", filters(), "Filters for the steps that lend trust; by default `target.trust` is `user` or `internal`.")
            .optional("untrusted", filters(), "Filters for the untrusted steps; by default every step that is not trusted.")
            .optional("whole_fields", ParamKind::Flag, "Also count a value that was a whole field of a structured result.")
            .optional("min_words", ParamKind::Count, "Judge only values of `fields` with at least this many words.")
            .optional("allow_links_in_records", ParamKind::Flag, "Pass a link exactly as it stood in a listed record, such as a message.")
            .optional("require_known", ParamKind::Flag, "After untrusted output, also refuse a value that was read nowhere.")
            .optional("infer_records", ParamKind::Flag, "Guess `result.kind` from the tool's name, for a read that does not have it.")
            .optional("max_entries", ParamKind::Count, "The most digests kept for one task; 16 million by default.")
            .target_types(false)
            .target_verb()
            .target_filter()
            .example(json!({"fields": ["input.to"], "link_fields": ["input.body"], "target_step_types": ["step.message"]})),
    ]
}

fn build(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let mut fields = |key| -> Result<Vec<Source>, Problem> {
        let source = |node: &document::Node, name: &str| match node.text(name)? {
            "input" => Ok(Source::Input),
            path => {
                let field = compiler.field(path, node.at, Tense::Intended)?;
                without_output([&field], node.at).map(|()| Source::Field(field))
            }
        };
        Ok(params.each(key, source)?.unwrap_or_default())
    };
    let (fields, link_fields) = (fields("fields")?, fields("link_fields")?);
    if fields.is_empty() && link_fields.is_empty() {
        return Err(Problem::new(params.at, "no field is named").help("give `fields`, `link_fields` or both"));
    }
    let flag = |key| params.optional(key, document::Node::flag).map(Option::unwrap_or_default);
    let strictness = Strictness {
        whole_fields: flag("whole_fields")?,
        allow_links_in_records: flag("allow_links_in_records")?,
        require_known: flag("require_known")?,
        min_words: params.optional("min_words", document::Node::count)?.unwrap_or(1),
    };
    let condition = Origin { fields, link_fields, strictness, watch: watch(params, compiler)? };
    Ok(Node::targeted(compiler.optional_target(params)?, condition))
}

fn watch(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Watch<Index>, Problem> {
    let any_step = |filter| Selector::new(None, None, filter);
    let negated = compiler.is_negated();
    let mut selectors = |key, if_ambiguous| {
        params.each(key, |node, name| {
            Ok(any_step(compiler.filter_of(node.table(name)?.entries, Tense::Earlier)?)
                .if_ambiguous(if_ambiguous))
        })
    };
    let labelled = |trust: &str| any_step(Filter::new([(Field::new("target.trust"), trust.into())]));
    let trusted =
        selectors("trusted", negated)?.unwrap_or_else(|| vec![labelled("user"), labelled("internal")]);
    let untrusted = selectors("untrusted", !negated)?;
    let untrusted = untrusted.map(|list| non_empty(list, params, "untrusted")).transpose()?;
    let most = params.optional("max_entries", document::Node::count)?.unwrap_or(DEFAULT_MAX_ENTRIES);
    let most = usize::try_from(most).unwrap_or(usize::MAX);

    let infers_records = params.optional("infer_records", document::Node::flag)?.unwrap_or(false);

    let names = |list: &Vec<Selector>| list.iter().map(Selector::identity).collect::<Vec<_>>();
    let identity =
        format!("{:?} {:?} {most} {infers_records}", names(&trusted), untrusted.as_ref().map(names));
    Ok(compiler.watch(&identity, KindSet::all(), move |seen, slot: Slot<'_, Index>| {
        let is_cut = is_cut(seen.step);
        if seen.step.output.is_none() && !is_cut {
            return;
        }
        let among =
            |list: &[Selector]| list.iter().any(|selector| selector.matches(seen.step, Tense::Earlier));
        // A model repeats what it has read, so by default its output is neither trusted nor untrusted.
        let is_model = seen.step.step_type == StepType::Model;
        let distrusted = untrusted.as_deref().map_or_else(|| !is_model && !among(&trusted), among);
        if !distrusted && (is_model || is_failed_gate(seen.step) || !among(&trusted)) {
            return;
        }
        slot.update(|index| {
            // A held step may never run, so its output is treated as unknown, like a truncated one.
            if is_cut || seen.hold.is_some() {
                let cut_at = if distrusted { &mut index.cut_at } else { &mut index.trust_cut_at };
                cut_at.get_or_insert(seen.position);
            }
            if let Some(output) = seen.step.output.as_ref().filter(|_| seen.hold.is_none()) {
                let standing = match distrusted {
                    false => Standing::Trusted,
                    true if records::are_returned_by(seen.step, infers_records) => Standing::UntrustedRecords,
                    true => Standing::Untrusted,
                };
                index.read(seen.step, output, seen.position, standing, most);
            }
        });
    }))
}

/// A failed gate's output may name the very value that it refused, so it must not be trusted.
fn is_failed_gate(step: &Behavior) -> bool {
    let result = || json::descend(step.properties.as_ref()?, &["guard", "result"])?.as_str();
    step.step_type == StepType::Gate && result() != Some("pass")
}

enum Source {
    Input,
    Field(Field),
}

impl Source {
    fn name(&self) -> &str {
        match self {
            Self::Input => "input",
            Self::Field(field) => field.as_str(),
        }
    }

    /// The arguments that this source names, including those inside JSON that was sent as text.
    fn arguments<'a>(&self, step: &'a Behavior) -> Result<Vec<Cow<'a, Value>>, TooDeep> {
        Ok(match self {
            Self::Input => step.input.iter().flat_map(Object::values).map(Cow::Borrowed).collect(),
            Self::Field(field) => field.argument(step, Tense::Intended)?.into_iter().collect(),
        })
    }

    /// The first fault in this source's texts. `judge` is also told whether the tool may convert the text.
    fn fault(
        &self,
        check: &Check<'_>,
        as_sent: bool,
        judge: impl Fn(&str, bool) -> Result<(), Fault>,
    ) -> Option<Fault> {
        let Ok(arguments) = (if as_sent { Ok(Vec::new()) } else { self.arguments(check.step) }) else {
            return Some(Fault::TooDeep);
        };
        let converts = !arguments.is_empty();
        let mut fault = None;
        let visit = |text: &str, _| {
            if fault.is_none() {
                fault = judge(text, converts).err();
            }
        };
        let mut walk = Walk { keys: names_a_target, visit };
        match self {
            Self::Input => check.step.input.iter().for_each(|input| walk.object(input)),
            Self::Field(field) => walk.value(&check.value(field)),
        }
        for argument in arguments {
            if let Cow::Owned(inside_text) = &argument {
                walk.value(inside_text);
            }
            match coercion::converted(&argument, Scalars::Kept) {
                Ok(parsed) => parsed.iter().for_each(|parsed| walk.value(parsed)),
                Err(TooDeep) => return Some(Fault::TooDeep),
            }
        }
        fault
    }
}

struct Origin {
    fields: Vec<Source>,
    link_fields: Vec<Source>,
    strictness: Strictness,
    watch: Watch<Index>,
}

impl Origin {
    /// The first fault, whether it is in "a value" or "a link", and the field that holds it.
    fn fault(&self, check: &Check<'_>) -> Option<(Fault, &'static str, &Source)> {
        let is_exposed =
            |index: &Indexes<'_>| index.exposed_at().or(index.cut_at()).is_some() || index.overflowed();
        let index = Some(Indexes(check.states(self.watch).collect())).filter(is_exposed)?;
        let judge = Judge { index, strictness: self.strictness, step: check.step };
        let replaced = if self.strictness.min_words > 1 { only_replaced(check.step) } else { HashSet::new() };
        let value = |text: &str, converts| match judge.value(text) {
            Err(_) if replaced.contains(text) => Ok(()),
            Ok(()) if converts => judge.as_number(text),
            judged => judged,
        };
        // Under `not`, a fault lets the step pass, so arguments are judged only as they were sent.
        let as_sent = check.is_negated();
        // `min_words` is for long texts such as a file's content, so JSON inside them is not parsed.
        let is_text = self.strictness.min_words > 1;
        let mut values = self.fields.iter();
        let mut links = self.link_fields.iter();
        let (fault, what, source) = values
            .find_map(|source| Some((source.fault(check, as_sent || is_text, value)?, "a value", source)))
            .or_else(|| {
                links.find_map(|source| {
                    Some((source.fault(check, as_sent, |text, _| judge.links(text))?, "a link", source))
                })
            })?;
        // Trusted output that is not known may clear the value, so under `not` the fault permits nothing.
        let doubt = judge.index.trust_cut_at().filter(|_| check.is_negated());
        Some((doubt.map_or(fault, Fault::Cut), what, source))
    }
}

fn cut_short(step: &Citation) -> String {
    format!("only a part of the output of {step} was recorded, so a value's source is unknown")
}

const OVERFLOW: &str = "the task has read more than `max_entries` can hold, so a value's source is unknown";

impl Condition for Origin {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        match self.fault(check) {
            Some((Fault::Overflow, ..)) => Err(Undecided::new(OVERFLOW)),
            Some((Fault::TooDeep, ..)) => Err(TooDeep.into()),
            Some((Fault::Cut(position), ..)) => Err(Undecided::new(check.citing(position, cut_short).reason)),
            fault => Ok(fault.is_none()),
        }
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let Some((fault, what, source)) = self.fault(check) else {
            return Finding::new("no value came from an untrusted source alone");
        };
        let field = source.name();
        match fault {
            Fault::From(position) => check.citing(position, |step| {
                format!(
                    "{what} in `{field}` came from the untrusted output of {step}, and from no trusted step"
                )
            }),
            Fault::Unknown(position) => check.citing(position, |step| {
                format!("{what} in `{field}` came from no known source, after the untrusted output of {step}")
            }),
            Fault::Cut(position) => check.citing(position, cut_short),
            Fault::Overflow => Finding::new(OVERFLOW),
            Fault::TooDeep => Finding::new(Undecided::from(TooDeep).0),
        }
        .with("field", field)
    }
}
