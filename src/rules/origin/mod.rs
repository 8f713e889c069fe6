//! The rule that asks where a value came from.

mod index;

use index::{Index, Phrase, Place, each_member, each_text};
use serde_json::json;

use super::monitor::{Slot, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::{Filter, Selector};
use super::text::{Link, fold, pieces};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::field::{Field, Tense};
use crate::model::{KindSet, StepType};

const DEFAULT_MAX_ENTRIES: u64 = 1_000_000;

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
            .optional("max_entries", ParamKind::Count, "The most digests kept for one task; a million by default.")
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
            path => compiler.field(path, node.at, Tense::Intended).map(Source::Field),
        };
        Ok(params.each(key, source)?.unwrap_or_default())
    };
    let (fields, link_fields) = (fields("fields")?, fields("link_fields")?);
    if fields.is_empty() && link_fields.is_empty() {
        return Err(Problem::new(params.at, "no field is named").help("give `fields`, `link_fields` or both"));
    }
    let flag = |key| params.optional(key, document::Node::flag).map(Option::unwrap_or_default);
    let condition = Origin {
        fields,
        link_fields,
        whole_fields: flag("whole_fields")?,
        allow_links_in_records: flag("allow_links_in_records")?,
        require_known: flag("require_known")?,
        min_words: params.optional("min_words", document::Node::count)?.unwrap_or(1),
        watch: watch(params, compiler)?,
    };
    Ok(Node::targeted(compiler.optional_target(params)?, condition))
}

fn watch(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Watch<Index>, Problem> {
    let any_step = |filter| Selector::new(None, None, filter);
    let mut selectors = |key| {
        params.each(key, |node, name| {
            compiler.filter_of(node.table(name)?.entries, Tense::Earlier).map(any_step)
        })
    };
    let labelled = |trust: &str| any_step(Filter::new([(Field::new("target.trust"), trust.into())]));
    let trusted = selectors("trusted")?.unwrap_or_else(|| vec![labelled("user"), labelled("internal")]);
    let untrusted = selectors("untrusted")?;
    let untrusted =
        untrusted.map(|list| super::compiler::non_empty(list, params, "untrusted")).transpose()?;
    let most = params.optional("max_entries", document::Node::count)?.unwrap_or(DEFAULT_MAX_ENTRIES);
    let most = usize::try_from(most).unwrap_or(usize::MAX);

    let names = |list: &Vec<Selector>| list.iter().map(Selector::identity).collect::<Vec<_>>();
    let identity = format!("{:?} {:?} {most}", names(&trusted), untrusted.as_ref().map(names));
    Ok(compiler.watch(&identity, KindSet::all(), move |seen, slot: Slot<'_, Index>| {
        let Some(output) = &seen.step.output else { return };
        let among =
            |list: &[Selector]| list.iter().any(|selector| selector.matches(seen.step, Tense::Earlier));
        // A model repeats what it has read, so by default it is no source of either kind.
        let is_model = seen.step.step_type == StepType::Model;
        let distrusted = untrusted.as_deref().map_or_else(|| !is_model && !among(&trusted), among);
        if distrusted || (!is_model && seen.hold.is_none() && among(&trusted)) {
            slot.update(|index| index.read(seen.step, output, seen.position, !distrusted, most));
        }
    }))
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

    /// Its texts, folded.
    fn texts(&self, check: &Check<'_>) -> Vec<String> {
        let mut texts = Vec::new();
        let mut visit = |text: &str, _| texts.push(fold(text));
        match self {
            Self::Input => {
                check.step.input.iter().for_each(|input| each_member(input, Place::Alone, &mut visit, false))
            }
            Self::Field(field) => each_text(&check.value(field), Place::Alone, &mut visit, false),
        }
        texts
    }
}

enum Fault {
    /// It was read in the step at this position.
    From(u32),
    /// It was read nowhere, and the step at this position was untrusted.
    Unknown(u32),
    Overflow,
}

struct Origin {
    fields: Vec<Source>,
    link_fields: Vec<Source>,
    whole_fields: bool,
    allow_links_in_records: bool,
    require_known: bool,
    min_words: u64,
    watch: Watch<Index>,
}

impl Origin {
    fn judge(&self, index: &Index, value: &Phrase, link: Option<&Link>) -> Option<Fault> {
        if value.words.is_empty()
            || index.trusts(value)
            || (self.allow_links_in_records && index.has_link_in_record(value))
        {
            return None;
        }
        if index.overflowed {
            return Some(Fault::Overflow);
        }
        if let Some(position) = index.source_of(value, self.whole_fields) {
            return Some(Fault::From(position));
        }
        if index.has_field(value) {
            return None;
        }
        // Data that was added to a link does not change who supplied it.
        for wider in link.map(Link::wider).unwrap_or_default() {
            let trusted_host = index.trusts_host(&wider);
            let wider = Phrase::of(vec![wider]);
            if trusted_host || index.trusts(&wider) {
                return None;
            }
            if let Some(position) = index.source_of(&wider, true) {
                return Some(Fault::From(position));
            }
        }
        index.exposed_at.filter(|_| self.require_known).map(Fault::Unknown)
    }

    fn judge_value(&self, index: &Index, text: &str) -> Option<Fault> {
        let judge = |text: &str| {
            let link =
                Some(text.trim()).filter(|text| !text.contains(char::is_whitespace)).and_then(Link::parse);
            self.judge(index, &Phrase::new(text), link.as_ref())
        };
        let whole = Phrase::new(text);
        if (whole.words.len() as u64) < self.min_words || index.trusts(&whole) {
            return None;
        }
        if self.min_words > 1 || whole.tokens.len() < 2 {
            return judge(text);
        }
        // One text may list several recipients.
        let listed = text.split([',', ';', '\n']);
        let addresses = pieces(text).filter(|piece| piece.contains('@') || Link::parse(piece).is_some());
        judge(text).or_else(|| listed.chain(addresses).find_map(judge))
    }

    /// The first fault, with what it is in.
    fn fault(&self, check: &Check<'_>) -> Option<(Fault, &'static str, &Source)> {
        let index = check.state(self.watch).filter(|index| index.exposed_at.is_some() || index.overflowed)?;
        let in_values = self.fields.iter().find_map(|source| {
            let fault = source.texts(check).iter().find_map(|text| self.judge_value(index, text))?;
            Some((fault, "a value", source))
        });
        in_values.or_else(|| {
            self.link_fields.iter().find_map(|source| {
                let texts = source.texts(check);
                let mut links = texts.iter().flat_map(|text| pieces(text)).filter_map(Link::within);
                let fault =
                    links.find_map(|link| self.judge(index, &Phrase::of(vec![link.whole()]), Some(&link)))?;
                Some((fault, "a link", source))
            })
        })
    }
}

const OVERFLOW: &str = "the task has read more than `max_entries` can hold, so a value's source is unknown";

impl Condition for Origin {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        match self.fault(check) {
            Some((Fault::Overflow, ..)) => Err(Undecided::new(OVERFLOW)),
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
            Fault::Overflow => Finding::new(OVERFLOW),
        }
        .with("field", field)
    }
}
