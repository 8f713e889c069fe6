//! Turns an English policy into a structured one, by a fixed grammar and the inventory's terms.

mod agreement;
mod grammar;
mod words;

pub(crate) use agreement::judge_draft;
use serde::Serialize;
use serde_json::{Value, json};

use self::grammar::{Grammar, Leaf, Reading};
use super::action::ActionType;
use crate::document::{Node, Position, Problem, Table};
use crate::model::{Named, Object, named};
use crate::policy::inventory::Tool;
use crate::policy::{Inventory, Trigger, reading};

/// Each word may be tried against each tool, so the length needs a bound.
const MAX_WORDS: usize = 120;

named! {
    pub(crate) enum Status as "status" {
        Compiled = "compiled",
        NeedsReview = "needs_review",
        NotEnforceable = "not_enforceable",
    }
}

#[derive(Clone, Serialize)]
pub(crate) struct Compilation {
    pub status: Status,
    /// Set only if the status is `compiled`.
    pub compiled_policy: Option<Value>,
    /// A model's draft that the grammar does not confirm. It does not load as it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub candidate_policy: Option<Value>,
    pub errors: Vec<String>,
    pub missing_terms: Vec<String>,
    pub suggested_fixes: Vec<String>,
}

impl Compilation {
    pub fn of(policy: Value) -> Self {
        Self { compiled_policy: Some(policy), ..Self::failed(Status::Compiled, Vec::new(), "") }
    }

    pub fn failed(status: Status, errors: Vec<String>, fix: &str) -> Self {
        let suggested_fixes = Some(fix).filter(|fix| !fix.is_empty()).map(String::from).into_iter().collect();
        Self {
            status,
            compiled_policy: None,
            candidate_policy: None,
            errors,
            missing_terms: Vec::new(),
            suggested_fixes,
        }
    }

    pub(super) fn into_policy(self, at: Position) -> Result<Value, Problem> {
        self.compiled_policy.ok_or_else(|| Problem {
            help: self.suggested_fixes.into_iter().next(),
            ..Problem::new(at, format!("{}: {}", self.status, self.errors.join("; ")))
        })
    }
}

/// What an English policy says beside its sentence.
struct Hints {
    trigger: Object,
    action: Object,
    action_type: Option<ActionType>,
}

impl Hints {
    fn read(policy: Table<'_>) -> Result<Self, Problem> {
        if let Some(conditions) = policy.get("conditions") {
            return Err(Problem::new(conditions.at, "an English policy has its conditions in its sentence"));
        }
        let hints = policy.optional("hints", Node::table)?.unwrap_or(Table { at: policy.at, entries: &[] });
        hints.only("hint", &["action", "trigger", "event", "tool_id", "agent_id"])?;
        let given = |key| hints.get(key).or(policy.get(key));
        let mut trigger = Object::from_iter([("event".into(), Trigger::BeforeCall.name().into())]);
        trigger.extend(
            given("trigger")
                .map(|node| node.table("trigger"))
                .transpose()?
                .map(Table::to_json)
                .unwrap_or_default(),
        );
        trigger.extend(
            ["event", "tool_id", "agent_id"]
                .into_iter()
                .filter_map(|key| Some((key.into(), hints.get(key)?.to_json()))),
        );
        trigger.retain(|_, value| !value.is_null());
        let (action, action_type) = match given("action") {
            None => (Object::new(), None),
            Some(word) if word.scalar().is_some() => (Object::new(), Some(word.word("action")?)),
            Some(node) => {
                (node.table("action")?.to_json(), node.table("action")?.optional("type", Node::word)?)
            }
        };
        Ok(Self { trigger, action, action_type })
    }
}

/// Fails only if `policy` is malformed. A sentence that does not compile is reported in the result.
pub(crate) fn compile(policy: Table<'_>, inventory: &Inventory) -> Result<Compilation, Problem> {
    policy.only("key", super::POLICY_KEYS)?;
    policy.required("id", reading::name)?;
    let (sentence, mut hints) = (policy.required("english", Node::text)?.trim(), Hints::read(policy)?);
    let (tool, reading) = match read(sentence, &hints, inventory) {
        Ok(found) => found,
        Err(failure) => return Ok(*failure),
    };
    let refuse = |status, error: &str, fix| Ok(Compilation::failed(status, vec![error.into()], fix));
    let Some(action_type) = hints.action_type.or(reading.intent) else {
        return refuse(
            Status::NotEnforceable,
            "the sentence names no action",
            "say `is not allowed` or `warn`, or give `hints.action`",
        );
    };
    if action_type == ActionType::Allow && reading.intent.is_some() {
        return refuse(
            Status::NeedsReview,
            "the sentence restricts, and `hints.action` allows",
            "make the two agree",
        );
    }
    if contradict(&reading.conditions) {
        return refuse(
            Status::NeedsReview,
            "the conditions cannot all hold, so the policy would never match",
            "write a policy for each case",
        );
    }
    hints.trigger.insert("tool_id".into(), tool.term.id.as_str().into());
    let mut action =
        Object::from_iter([("type".into(), action_type.name().into()), ("message".into(), sentence.into())]);
    action.extend(hints.action.into_iter().filter(|(key, value)| key != "type" && !value.is_null()));
    let conditions = match reading.conditions.as_slice() {
        [] => None,
        [only] => Some(only.to_json()),
        all => Some(json!({"all": all.iter().map(Leaf::to_json).collect::<Value>()})),
    };
    Ok(Compilation::of(compiled(policy, hints.trigger.into(), conditions, action.into(), "enforceable")))
}

/// A compiled policy with the identity of its `source`.
fn compiled(
    source: Table<'_>,
    trigger: Value,
    conditions: Option<Value>,
    action: Value,
    enforceability: &str,
) -> Value {
    let kept = ["id", "name", "description", "enabled", "mode", "version", "tags", "metadata"];
    let mut policy: Object =
        kept.into_iter().filter_map(|key| Some((key.into(), source.get(key)?.to_json()))).collect();
    let english = source.get("english").and_then(|node| node.text("english").ok()).map(str::trim);
    policy.extend([("policy_type".into(), "compiled".into()), ("trigger".into(), trigger)]);
    policy.extend(conditions.map(|conditions| ("conditions".into(), conditions)));
    policy.extend([
        ("action".into(), action),
        ("source".into(), json!({"english": english, "compiler_version": "1.0"})),
        ("validation".into(), json!({"enforceability": enforceability})),
    ]);
    policy.into()
}

/// Reads the sentence as being about each tool in turn. Exactly one reading must work.
fn read<'a>(
    sentence: &str,
    hints: &Hints,
    inventory: &'a Inventory,
) -> Result<(&'a Tool, Reading), Box<Compilation>> {
    let refuse = |status, error: String, fix| Box::new(Compilation::failed(status, vec![error], fix));
    let words = words::split(sentence);
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    if words.is_empty() || words.len() > MAX_WORDS {
        return Err(refuse(
            Status::NotEnforceable,
            format!("a sentence has from 1 to {MAX_WORDS} words"),
            "",
        ));
    }
    let hinted_tool = hints.trigger.get("tool_id").map(crate::model::json::text);
    let tools =
        inventory.tools.values().filter(|tool| hinted_tool.as_ref().is_none_or(|id| tool.term.id == *id));
    let readings =
        tools.map(|tool| (tool, Grammar { inventory, tool, hinted: hints.action_type }.read(&words)));
    let (mut sound, unsound): (Vec<_>, Vec<_>) = readings.partition(|(_, reading)| reading.errors.is_empty());
    if sound.iter().any(|(_, reading)| reading.names_tool) {
        sound.retain(|(_, reading)| reading.names_tool);
    }
    if sound.iter().any(|(_, reading)| reading.conditions.is_empty() && !reading.names_tool) {
        return Err(refuse(
            Status::NotEnforceable,
            "the sentence names neither a condition nor a tool".into(),
            "",
        ));
    }
    if sound.len() > 1 {
        let ids: Vec<_> = sound.iter().take(10).map(|(tool, _)| tool.term.id.as_str()).collect();
        let error = format!("the sentence fits more than one tool: {}", ids.join(", "));
        return Err(refuse(
            Status::NeedsReview,
            error,
            "name the tool in the sentence, or give `hints.tool_id`",
        ));
    }
    sound.pop().ok_or_else(|| {
        let nearest = unsound
            .into_iter()
            .map(|(_, reading)| reading)
            .min_by_key(|own| (own.errors.len(), usize::MAX - own.conditions.len()));
        let Reading { errors, missing_terms, .. } = nearest.unwrap_or_else(|| Reading {
            errors: vec!["the inventory has no such tool".into()],
            missing_terms: hinted_tool.map(String::from).into_iter().collect(),
            ..Reading::default()
        });
        let fix = match missing_terms.is_empty() {
            true => "reword it in the grammar, or write a structured policy",
            false => "add the term to the inventory, or as an alias of what is there",
        };
        Box::new(Compilation { missing_terms, ..Compilation::failed(Status::NotEnforceable, errors, fix) })
    })
}

fn contradict(conditions: &[Leaf]) -> bool {
    let clash = |a: &Leaf, b: &Leaf| {
        let number = |leaf: &Leaf| leaf.value.as_ref().and_then(Value::as_f64);
        match (a.operator, b.operator) {
            ("==", "==") | ("not_exists", _) => true,
            (">", "<" | "==") | ("==", "<") => number(a) >= number(b),
            _ => false,
        }
    };
    conditions.iter().any(|a| conditions.iter().any(|b| a != b && a.field == b.field && clash(a, b)))
}
