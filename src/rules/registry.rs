//! The rules that a policy can name, with their parameters.

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::{Compiler, Node};
use crate::document::{Problem, Table};
use crate::model::{Dialect, Named, Object, PolicyScope, StepType, Verb};

type Build = dyn Fn(Table<'_>, &mut Compiler<'_>) -> Result<Node, Problem> + Send + Sync;

/// One rule: its manual, and how it compiles.
#[derive(Clone)]
pub(crate) struct RuleSpec {
    pub name: String,
    pub description: String,
    pub scopes: &'static [PolicyScope],
    pub params: Vec<Param>,
    pub example: Value,
    pub(super) reads: Option<&'static [&'static str]>,
    pub(super) build: Arc<Build>,
}

impl RuleSpec {
    /// A rule for steps only. `description` says when it passes.
    pub(super) fn new(
        name: &str,
        description: &str,
        build: impl Fn(Table<'_>, &mut Compiler<'_>) -> Result<Node, Problem> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            description: description.into(),
            scopes: &[PolicyScope::StepExecution],
            params: Vec::new(),
            example: json!({}),
            reads: None,
            build: Arc::new(build),
        }
    }

    pub(super) fn in_both_scopes(self) -> Self {
        Self { scopes: PolicyScope::ALL, ..self }
    }

    /// Declares that the rule reads only the fields that it has the [`Compiler`] parse, and `paths`,
    /// written as in [`Node::reads`]. Without this it counts as reading everything.
    pub(super) fn reads_its_fields_and(self, paths: &'static [&'static str]) -> Self {
        Self { reads: Some(paths), ..self }
    }

    pub(super) fn required(self, name: &str, kind: ParamKind, description: &str) -> Self {
        self.param(name, kind, description, true)
    }

    pub(super) fn optional(self, name: &str, kind: ParamKind, description: &str) -> Self {
        self.param(name, kind, description, false)
    }

    /// Adds a parameter, or replaces the one of this name.
    pub(super) fn param(mut self, name: &str, kind: ParamKind, description: &str, required: bool) -> Self {
        let param = Param { name: name.into(), kind, description: description.into(), required };
        match self.params.iter_mut().find(|known| known.name == name) {
            Some(known) => *known = param,
            None => self.params.push(param),
        }
        self
    }

    pub(super) fn described(self, description: &str) -> Self {
        Self { description: description.into(), ..self }
    }

    pub(super) fn target_types(self, required: bool) -> Self {
        self.param(
            "target_step_types",
            ParamKind::StepTypes,
            "The types of step that the rule guards.",
            required,
        )
    }

    pub(super) fn target_verb(self) -> Self {
        self.optional("target_verb", ParamKind::Verb, "Guard only steps with this verb.")
    }

    pub(super) fn target_filter(self) -> Self {
        self.optional("target_property_filter", ParamKind::Filter, "Guard only steps with these values.")
    }

    pub(super) fn example(self, example: Value) -> Self {
        Self { example, ..self }
    }

    /// A JSON Schema of the parameters. A nested condition is described by `condition`.
    pub fn params_schema(&self, condition: &Value) -> Value {
        let property = |param: &Param| {
            let mut schema = param.kind.schema(condition);
            if let Some(schema) = schema.as_object_mut() {
                schema.insert("description".into(), param.description.as_str().into());
            }
            (param.name.clone(), schema)
        };
        json!({
            "type": "object",
            "properties": self.params.iter().map(property).collect::<Object>(),
            "required": self.params.iter().filter(|p| p.required).map(|p| p.name.as_str()).collect::<Vec<_>>(),
            "additionalProperties": false,
        })
    }

    /// [`Self::params_schema`] with no reference to any other schema.
    pub fn standalone_schema(&self) -> Value {
        self.params_schema(&json!({
            "type": "object",
            "properties": {"rule_type": {"type": "string"}, "params": {"type": "object"}},
            "required": ["rule_type"],
        }))
    }
}

#[derive(Clone)]
pub(crate) struct Param {
    pub name: String,
    pub kind: ParamKind,
    pub description: String,
    pub required: bool,
}

#[derive(Clone)]
pub(crate) enum ParamKind {
    Text,
    Texts,
    Flag,
    Count,
    Number,
    StepType,
    StepTypes,
    Verb,
    Verbs,
    Filter,
    Condition,
    Conditions,
    /// Anything else, by its JSON Schema.
    Other(Value),
}

impl ParamKind {
    fn schema(&self, condition: &Value) -> Value {
        let list = |items: Self| json!({"type": "array", "items": items.schema(condition)});
        match self {
            Self::Text => json!({"type": "string"}),
            Self::Texts => list(Self::Text),
            Self::Flag => json!({"type": "boolean"}),
            Self::Count => json!({"type": "integer", "minimum": 0}),
            Self::Number => json!({"type": "number"}),
            Self::StepType => json!({"enum": StepType::names()}),
            Self::StepTypes => list(Self::StepType),
            Self::Verb => json!({"enum": Verb::names()}),
            Self::Verbs => list(Self::Verb),
            Self::Filter => json!({"type": "object"}),
            Self::Condition => condition.clone(),
            Self::Conditions => list(Self::Condition),
            Self::Other(schema) => schema.clone(),
        }
    }
}

/// The rules that policies may use: the built-in ones, and any that you [register](Rules::register).
#[derive(Clone)]
pub struct Rules(pub(super) Arc<Vec<RuleSpec>>);

impl Default for Rules {
    fn default() -> Self {
        static BUILT_IN: LazyLock<Rules> = LazyLock::new(|| Rules(Arc::new(super::built_in().collect())));
        BUILT_IN.clone()
    }
}

impl std::fmt::Debug for Rules {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter().map(|rule| &rule.name)).finish()
    }
}

impl Rules {
    /// The current dialect has a fixed set, and no custom rules.
    pub(crate) fn in_dialect(&self, dialect: Dialect) -> &Self {
        static CURRENT: LazyLock<Rules> = LazyLock::new(|| Rules(Arc::new(super::current::rules())));
        if dialect.is_earlier() { self } else { &CURRENT }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &RuleSpec> {
        self.0.iter()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&RuleSpec> {
        self.iter().find(|rule| rule.name == name)
    }
}
