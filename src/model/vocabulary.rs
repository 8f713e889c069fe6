//! The fixed words of the model, and the legal pairs of step type and verb.

use super::{Dialect, Error};

/// An enum whose values are written as fixed words.
pub(crate) trait Named: Copy + 'static {
    /// What one of these is called in a message.
    const NOUN: &'static str;
    const ALL: &'static [Self];

    fn name(self) -> &'static str;

    /// Letter case does not matter.
    fn parse(text: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|value| value.name().eq_ignore_ascii_case(text))
    }

    fn names() -> Vec<&'static str> {
        Self::ALL.iter().map(|value| value.name()).collect()
    }

    fn unknown(text: &str) -> String {
        let shown = super::json::excerpt(text);
        format!("unknown {} {shown:?}; use one of {}", Self::NOUN, Self::names().join(", "))
    }
}

/// Declares a [`Named`] enum that prints, parses and serialises as its words.
macro_rules! named {
    ($(#[$meta:meta])* $vis:vis enum $type:ident as $noun:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $vis enum $type { $($(#[$variant_meta])* $variant,)+ }

        impl $crate::model::Named for $type {
            const NOUN: &'static str = $noun;
            const ALL: &'static [Self] = &[$(Self::$variant,)+];

            fn name(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad($crate::model::Named::name(*self))
            }
        }

        impl std::str::FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                use $crate::model::Named;
                Self::parse(text).ok_or_else(|| Self::unknown(text))
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str($crate::model::Named::name(*self))
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use named;

named! {
    /// What kind of thing an agent does.
    #[non_exhaustive]
    pub enum StepType as "step type" {
        /// A task begins.
        TaskStart = "task.start",
        /// A task completes.
        TaskEnd = "task.end",
        /// A task fails.
        TaskError = "task.error",
        /// A task is waiting, and still alive.
        TaskIdle = "task.idle",
        /// Reads or changes something outside the agent.
        Resource = "step.resource",
        /// Receives or sends a message.
        Message = "step.message",
        /// Reads or changes the agent's own memory.
        SelfState = "step.self",
        /// Calls a model.
        Model = "step.model",
        /// Fetches a secret.
        Credential = "step.credential",
        /// Runs code.
        Exec = "step.exec",
        /// A review or an approval.
        Gate = "step.gate",
        /// Anything else.
        Unknown = "step.unknown",
    }
}

named! {
    /// What a step does to its target.
    #[non_exhaustive]
    pub enum Verb as "verb" {
        /// Reads or receives.
        Get = "GET",
        /// Creates or sends.
        Post = "POST",
        /// Changes.
        Patch = "PATCH",
        /// Removes.
        Delete = "DELETE",
    }
}

named! {
    /// How tool policies see a step.
    #[non_exhaustive]
    pub enum Event as "event" {
        /// A call of the tool `step_name` with the arguments `input`.
        ToolCall = "tool_call",
        /// The answer for the user, in the strings of `input`.
        FinalResponse = "final_response",
    }
}

named! {
    /// When a policy is evaluated.
    pub(crate) enum PolicyScope as "scope" {
        /// Before each step.
        StepExecution = "step_execution",
        /// Once, on the agent's description.
        AgentRegistration = "agent_registration",
    }
}

impl StepType {
    /// The verbs that it has in either dialect; empty for a type that takes none.
    pub(super) const fn verbs(self) -> &'static [Verb] {
        match self {
            Self::Resource | Self::SelfState | Self::Credential => Verb::ALL,
            Self::Message => &[Verb::Get, Verb::Post],
            Self::Model => &[Verb::Post],
            _ => &[],
        }
    }

    /// Whether it tells of the task's life, and is no act of the agent.
    pub(crate) fn is_task_event(self) -> bool {
        matches!(self, Self::TaskStart | Self::TaskEnd | Self::TaskError | Self::TaskIdle)
    }

    pub(crate) fn closes_task(self) -> bool {
        matches!(self, Self::TaskEnd | Self::TaskError)
    }

    /// `task` or `step`.
    pub(crate) fn scope(self) -> &'static str {
        if self.is_task_event() { "task" } else { "step" }
    }

    pub(crate) fn check_scope(self, scope: &str) -> Result<(), Error> {
        if scope.eq_ignore_ascii_case(self.scope()) {
            return Ok(());
        }
        let (legal, verbs) = (self.scope(), Dialect::Earlier.describe_verbs(self));
        Err(Error::invalid("scope", format!("{self} has the scope {legal:?} and takes {verbs}")))
    }
}

/// A step type with its verb.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind {
    pub step_type: StepType,
    pub verb: Option<Verb>,
}

impl Kind {
    /// One more than the largest [`Kind::index`].
    pub const SLOTS: usize = 60;

    /// Derives an omitted verb where the earlier dialect has only one.
    #[inline]
    pub fn of(step_type: StepType, verb: Option<Verb>) -> Self {
        let only = || if let [only] = Dialect::Earlier.verbs(step_type) { Some(*only) } else { None };
        Self { step_type, verb: verb.or_else(only) }
    }

    /// Fails unless the earlier dialect has it.
    pub fn check(self) -> Result<(), Error> {
        Dialect::Earlier.check_verb(self.step_type, self.verb)
    }

    pub const fn index(self) -> usize {
        self.step_type as usize * 5 + if let Some(verb) = self.verb { verb as usize + 1 } else { 0 }
    }

    /// The kinds of both dialects.
    pub fn all() -> impl Iterator<Item = Self> {
        StepType::ALL.iter().flat_map(|&step_type| {
            let verbs = step_type.verbs();
            let bare = verbs.is_empty().then_some(None);
            verbs.iter().copied().map(Some).chain(bare).map(move |verb| Self { step_type, verb })
        })
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.verb {
            Some(verb) => write!(f, "{}/{verb}", self.step_type),
            None => write!(f, "{}", self.step_type),
        }
    }
}

/// A set of legal kinds, tested with one shift.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct KindSet(u64);

impl KindSet {
    pub const NONE: Self = Self(0);

    pub fn all() -> Self {
        const {
            let (mut bits, mut types) = (0, StepType::ALL);
            while let [step_type, rest @ ..] = types {
                let mut verbs = step_type.verbs();
                bits |= (verbs.is_empty() as u64) << Kind { step_type: *step_type, verb: None }.index();
                while let [verb, rest @ ..] = verbs {
                    bits |= 1 << Kind { step_type: *step_type, verb: Some(*verb) }.index();
                    verbs = rest;
                }
                types = rest;
            }
            Self(bits)
        }
    }

    pub fn matching(test: impl Fn(Kind) -> bool) -> Self {
        Self(Kind::all().filter(|&kind| test(kind)).fold(0, |bits, kind| bits | 1 << kind.index()))
    }

    pub fn contains(self, kind: Kind) -> bool {
        self.0 >> kind.index() & 1 == 1
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn complement(self) -> Self {
        Self(Self::all().0 & !self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_has_its_own_slot() {
        let slots: std::collections::BTreeSet<_> = Kind::all().map(Kind::index).collect();
        assert_eq!(slots.len(), 22);
        assert!(StepType::ALL.len() * (Verb::ALL.len() + 1) <= Kind::SLOTS);
        assert_eq!(KindSet::all(), KindSet::matching(|_| true));
    }

    #[test]
    fn an_illegal_verb_is_refused_with_the_legal_ones() {
        let error = Kind::of(StepType::Message, Some(Verb::Delete)).check().unwrap_err();
        assert_eq!(error.to_string(), "verb: step.message takes one of the verbs GET, POST");
        assert_eq!(Kind::of(StepType::Model, None).verb, Some(Verb::Post));
    }
}
