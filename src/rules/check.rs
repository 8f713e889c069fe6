//! What a condition is given, and what it gives back.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::collections::HashMap;
use std::sync::LazyLock;

use regex::RegexSet;
use serde_json::Value;

use super::monitor::{Cells, State, Tally, Watch};
use super::pattern::{Pattern, Run};
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, Clock, EvalContext, Kind, Object, StepType};

/// A condition could not be decided, and why. Its policy counts as violated, whatever `not`
/// surrounds it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Undecided(pub Box<str>);

impl Undecided {
    pub fn new(reason: impl Into<Box<str>>) -> Self {
        Self(reason.into())
    }
}

/// An earlier step, as a reason names it.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Citation {
    /// `None` while the step is in flight.
    pub step: Option<u32>,
    pub step_name: String,
    pub action_id: Option<String>,
    /// Set when the step is inherited from another task.
    pub task_id: Option<String>,
}

impl std::fmt::Display for Citation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = json::excerpt(&self.step_name);
        match self.step {
            Some(number) => write!(f, "step {number} ({name})")?,
            None => write!(f, "a step in flight ({name})")?,
        }
        self.task_id.as_ref().map_or(Ok(()), |task| write!(f, " of the parent task {task}"))
    }
}

/// Names the step at a position on the path.
pub(crate) trait Cite {
    fn cite(&self, position: u32) -> Citation;
}

/// The path of a decision that has none.
pub(crate) struct NoSteps;

impl Cite for NoSteps {
    fn cite(&self, _position: u32) -> Citation {
        Citation::default()
    }
}

/// Why a condition came out as it did. It names fields and patterns, and never quotes their values,
/// which may be personal data. A host name is the one exception.
#[derive(Debug, Clone, Default)]
pub(crate) struct Finding {
    pub reason: String,
    pub cause: Option<Citation>,
    pub facts: Object,
}

impl Finding {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), ..Self::default() }
    }

    pub fn with(mut self, key: &str, fact: impl Into<Value>) -> Self {
        self.facts.insert(key.into(), fact.into());
        self
    }

    /// As `violation_details`.
    pub fn into_details(self) -> Object {
        let mut details = Object::from_iter([("reason".into(), self.reason.into())]);
        if let Some(cause) = self.cause {
            match cause.step {
                Some(number) => details.insert("step".into(), number.into()),
                None => details.insert("in_flight".into(), cause.action_id.into()),
            };
            details.insert("step_name".into(), json::excerpt(&cause.step_name).into());
            details.extend(cause.task_id.map(|task| ("task_id".into(), task.into())));
        }
        details.extend(self.facts);
        details
    }
}

/// For each text that several patterns read, all of them as one set. Usually none matches, and one
/// pass shows it.
#[derive(Default)]
pub(crate) struct Screens(Vec<(u64, Screen)>);

/// A check notes what each screen said in one bit. Texts beyond these have their patterns run singly.
const MAX_SCREENS: usize = 64;

struct Screen {
    run: Option<Run>,
    set: RegexSet,
}

impl Screen {
    fn is_clear(&self, text: &str) -> bool {
        // Beyond ASCII a pattern may adjust the text first, which the set does not.
        text.is_ascii()
            && (self.run.as_ref().is_some_and(|run| !run.occurs_in(text.as_bytes()))
                || !self.set.is_match(text))
    }
}

impl Screens {
    pub fn build<'a>(patterns: impl Iterator<Item = &'a (u64, String)>) -> Self {
        let mut groups: HashMap<u64, Vec<&str>> = HashMap::new();
        patterns.for_each(|(text, pattern)| groups.entry(*text).or_default().push(pattern));
        let screen = |(text, mut patterns): (u64, Vec<&str>)| {
            patterns.sort_unstable();
            patterns.dedup();
            // A set too large to compile is no loss: its patterns run one by one.
            let set = (patterns.len() > 1).then(|| RegexSet::new(&patterns).ok())??;
            Some((text, Screen { run: Run::of(&patterns), set }))
        };
        let mut screens: Vec<_> = groups.into_iter().filter_map(screen).take(MAX_SCREENS).collect();
        screens.sort_by_key(|(text, _)| *text);
        Self(screens)
    }

    /// The screen for a text, and its bit.
    fn of(&self, text: u64) -> Option<(&Screen, u64)> {
        let place = self.0.binary_search_by_key(&text, |(id, _)| *id).ok()?;
        Some((&self.0.get(place)?.1, 1 << place))
    }
}

/// Everything that a condition may read.
pub(crate) struct Check<'a> {
    /// The intended step. At registration it is a blank that no rule of that scope reads.
    pub step: &'a Behavior,
    pub kind: Kind,
    pub agent_data: Option<&'a Object>,
    pub context: &'a EvalContext,
    pub clock: &'a dyn Clock,
    /// The task's monitors, after `length` steps.
    pub cells: Cow<'a, Cells>,
    pub length: u32,
    pub path: &'a dyn Cite,
    /// The monitors that span the agent's tasks.
    pub agent_cells: &'a Cells,
    /// This step's own hold among `agent_cells`, when it is being judged again.
    pub own_hold: Option<u64>,
    /// The step is one that a policy put in place of the caller's.
    pub rewritten: bool,
    screens: &'a Screens,
    /// The screens that have run, and those of them that found nothing.
    screened: Cell<(u64, u64)>,
    input_text: OnceCell<String>,
}

impl<'a> Check<'a> {
    /// A check of `step` with no history.
    #[inline]
    pub fn new(
        step: &'a Behavior,
        context: &'a EvalContext,
        clock: &'a dyn Clock,
        screens: &'a Screens,
    ) -> Self {
        Self {
            step,
            kind: step.kind(),
            agent_data: None,
            context,
            clock,
            cells: Cow::Borrowed(Cells::EMPTY),
            length: 0,
            path: &NoSteps,
            agent_cells: Cells::EMPTY,
            own_hold: None,
            rewritten: false,
            screens,
            screened: Cell::default(),
            input_text: OnceCell::new(),
        }
    }

    pub fn registration(
        agent_data: &'a Object,
        context: &'a EvalContext,
        clock: &'a dyn Clock,
        screens: &'a Screens,
    ) -> Self {
        static BLANK: LazyLock<Behavior> = LazyLock::new(|| Behavior::new("", "", StepType::Unknown, ""));
        Self { agent_data: Some(agent_data), ..Self::new(&BLANK, context, clock, screens) }
    }

    #[inline]
    pub fn value(&self, field: &Field) -> Cow<'a, Value> {
        match self.agent_data {
            Some(agent_data) => Cow::Borrowed(field.of_agent(agent_data)),
            None => field.of_step(self.step, Tense::Intended),
        }
    }

    pub fn state<S: State>(&self, watch: Watch<S>) -> Option<&S> {
        self.cells.get(watch)
    }

    pub fn tally(&self, watch: Watch<Tally>) -> Tally {
        self.state(watch).copied().unwrap_or_default()
    }

    /// A finding whose `reason` is built around the step at `position`.
    pub fn citing(&self, position: u32, reason: impl FnOnce(&Citation) -> String) -> Finding {
        let cause = self.path.cite(position);
        Finding { reason: reason(&cause), cause: Some(cause), facts: Object::new() }
    }

    /// The values of `input`, as patterns search them.
    pub fn input_text(&self) -> &str {
        self.input_text.get_or_init(|| {
            let mut text = String::with_capacity(512);
            for value in self.step.input.iter().flat_map(Object::values) {
                if !text.is_empty() {
                    text.push(' ');
                }
                json::write(value, Style::Unescaped, &mut text);
            }
            text
        })
    }

    /// Runs `pattern`, unless the set of all patterns on this text has shown that none matches.
    pub(super) fn matches(&self, pattern: &Pattern, text: &str) -> Result<bool, Undecided> {
        if self.is_screened_out(pattern, |screen| screen.is_clear(text)) {
            Ok(false)
        } else {
            pattern.is_match(text)
        }
    }

    /// As [`Self::matches`] on [`Self::input_text`], which it seldom has to put together.
    pub(super) fn matches_input(&self, pattern: &Pattern) -> Result<bool, Undecided> {
        let is_clear = |screen: &Screen| {
            let input = screen.run.as_ref().zip(self.step.input.as_ref());
            input.is_some_and(|(run, input)| run.is_absent_from(input.values()))
                || screen.is_clear(self.input_text())
        };
        if self.is_screened_out(pattern, is_clear) { Ok(false) } else { pattern.is_match(self.input_text()) }
    }

    #[inline(always)]
    fn is_screened_out(&self, pattern: &Pattern, is_clear: impl FnOnce(&Screen) -> bool) -> bool {
        let Some((screen, bit)) = pattern.screen().and_then(|id| self.screens.of(id)) else { return false };
        let (ran, mut clear) = self.screened.get();
        if ran & bit == 0 {
            clear |= if is_clear(screen) { bit } else { 0 };
            self.screened.set((ran | bit, clear));
        }
        clear & bit != 0
    }
}
