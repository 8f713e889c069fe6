//! What a condition is given, and what it gives back.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::collections::HashMap;
use std::sync::LazyLock;

use regex::RegexSet;
use serde_json::Value;

use super::monitor::{Cells, State, Tally, Watch};
use super::pattern::{Pattern, Run};
use super::timeline::{Citation, History, Segment, Timeline};
use crate::model::coercion::{self, Scalars, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, EvalContext, Kind, Object, StepType, Time};

/// A condition could not be decided, and why. Its policy counts as violated, whatever `not`
/// surrounds it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Undecided(pub Box<str>);

impl Undecided {
    pub fn new(reason: impl Into<Box<str>>) -> Self {
        Self(reason.into())
    }
}

impl From<TooDeep> for Undecided {
    fn from(_: TooDeep) -> Self {
        Self::new("an argument holds JSON as text that nests too deeply to be checked")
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

/// A prefilter for each text that several patterns read: all of the patterns in one regex set. Usually none
/// matches, which a single pass shows.
#[derive(Default)]
pub(crate) struct Screens(Vec<(u64, Screen)>);

/// A check keeps one bit for each screen. Patterns on any further text run one by one.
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
    pub now: Time,
    /// A condition on history must pass on each of these. See [`Self::at_worst`].
    pub timelines: &'a [Timeline<'a>],
    /// The monitors that span the agent's tasks.
    pub agent_cells: &'a Cells,
    /// This step's own hold among `agent_cells`, when it is being judged again.
    pub own_hold: Option<u64>,
    /// The step is one that a policy put in place of the caller's.
    pub rewritten: bool,
    /// Under an odd number of `not`s, where a pass counts against the step.
    negated: Cell<bool>,
    /// The index of the timeline being read, and whether its inherited steps are included.
    reading: Cell<(usize, bool)>,
    has_read_history: Cell<bool>,
    /// That of the condition which is being tested.
    pub(super) history: Cell<History>,
    screens: &'a Screens,
    /// Two bit sets: the screens that have run, and those that found no match.
    screened: Cell<(u64, u64)>,
    input_text: OnceCell<String>,
    parsed_input_text: OnceCell<Result<Option<String>, TooDeep>>,
}

impl<'a> Check<'a> {
    /// A check of `step` with no history.
    #[inline]
    pub fn new(step: &'a Behavior, context: &'a EvalContext, now: Time, screens: &'a Screens) -> Self {
        Self {
            step,
            kind: step.kind(),
            agent_data: None,
            context,
            now,
            timelines: &[],
            agent_cells: Cells::EMPTY,
            own_hold: None,
            rewritten: false,
            negated: Cell::default(),
            reading: Cell::default(),
            has_read_history: Cell::default(),
            history: Cell::default(),
            screens,
            screened: Cell::default(),
            input_text: OnceCell::new(),
            parsed_input_text: OnceCell::new(),
        }
    }

    pub fn registration(
        agent_data: &'a Object,
        context: &'a EvalContext,
        now: Time,
        screens: &'a Screens,
    ) -> Self {
        static BLANK: LazyLock<Behavior> = LazyLock::new(|| Behavior::new("", "", StepType::Unknown, ""));
        Self { agent_data: Some(agent_data), ..Self::new(&BLANK, context, now, screens) }
    }

    /// The same step on other timelines.
    pub fn on<'b>(&'b self, timelines: &'b [Timeline<'b>]) -> Check<'b> {
        let Self { step, context, now, screens, agent_cells, own_hold, rewritten, .. } = *self;
        let screened = self.screened.clone();
        Check {
            timelines,
            agent_cells,
            own_hold,
            rewritten,
            screened,
            ..Check::new(step, context, now, screens)
        }
    }

    pub fn value(&self, field: &Field) -> Cow<'a, Value> {
        match self.agent_data {
            Some(agent_data) => Cow::Borrowed(field.of_agent(agent_data)),
            None => field.of_step(self.step, Tense::Intended),
        }
    }

    /// Whether a pass of the condition that is being tested counts against the step.
    pub fn is_negated(&self) -> bool {
        self.negated.get()
    }

    /// Runs `test` as if under one more `not`.
    pub fn negating<T>(&self, test: impl FnOnce() -> T) -> T {
        self.negated.set(!self.is_negated());
        let outcome = test();
        self.negated.set(!self.is_negated());
        outcome
    }

    /// Runs `test` on each timeline, with and without inherited steps, and returns the worst outcome for
    /// the step. So a step in flight, which may never run, can cause a violation but not prevent one.
    /// The deciding timeline stays selected, so that the condition can describe it.
    #[inline]
    pub(super) fn at_worst(&self, test: impl Fn() -> Result<bool, Undecided>) -> Result<bool, Undecided> {
        self.reading.set((0, false));
        let has_one_history = matches!(self.timelines, [only] if only.inherited.is_empty());
        if has_one_history { test() } else { self.on_each_history(&test) }
    }

    fn on_each_history(&self, test: &dyn Fn() -> Result<bool, Undecided>) -> Result<bool, Undecided> {
        let best = Ok(!self.is_negated());
        self.has_read_history.set(false);
        let mut outcome = test();
        if outcome != best || !self.has_read_history.get() {
            return outcome;
        }
        for (place, timeline) in self.timelines.iter().enumerate() {
            for (with_inherited, is_new) in [(false, place > 0), (true, !timeline.inherited.is_empty())] {
                if is_new && outcome == best {
                    self.reading.set((place, with_inherited));
                    outcome = test();
                }
            }
        }
        if outcome == best {
            self.reading.set((0, false));
        }
        outcome
    }

    /// The selected timeline, and those of its inherited segments that are read.
    #[inline]
    fn timeline(&self) -> Option<(&'a Timeline<'a>, &'a [Segment<'a>])> {
        self.has_read_history.set(true);
        let (place, with_inherited) = self.reading.get();
        let timeline = self.timelines.get(place)?;
        Some((timeline, if with_inherited { &timeline.inherited } else { &[] }))
    }

    fn segments(&self) -> impl Iterator<Item = &Segment<'a>> {
        self.timeline().into_iter().flat_map(|(timeline, inherited)| inherited.iter().chain([&timeline.own]))
    }

    /// How many steps came before this one.
    pub fn length(&self) -> u32 {
        self.segments().map(|segment| segment.length(self.history.get())).sum()
    }

    /// A monitor's state for each task that has one, oldest first, with the number of steps before
    /// that task's. Only a subtask has several, and never for a monitor that spans its lineage.
    #[inline]
    pub fn states<S: State>(&self, watch: Watch<S>) -> impl Iterator<Item = (u32, &S)> {
        let (mut inherited, mut last): (&[Segment<'a>], Option<&Cells>) = match self.timeline() {
            Some((timeline, [_, ..])) if watch.spans_lineage => (&[], Some(&timeline.lineage_cells)),
            Some((timeline, inherited)) => (inherited, Some(&timeline.own.cells)),
            None => (&[], None),
        };
        let mut length = 0;
        std::iter::from_fn(move || {
            while let Some(segment) = inherited.split_off_first() {
                let start = length;
                length += segment.length(self.history.get());
                if let Some(state) = segment.cells.get(watch) {
                    return Some((start, state));
                }
            }
            Some((length, last.take()?.get(watch)?))
        })
    }

    pub fn tally(&self, watch: Watch<Tally>) -> Tally {
        self.states(watch).fold(Tally::default(), Tally::followed_by)
    }

    /// A finding whose `reason` is built around the step at `position`.
    pub fn citing(&self, mut position: u32, reason: impl FnOnce(&Citation) -> String) -> Finding {
        let history = self.history.get();
        let within = |segment: &Segment<'_>| {
            let found = (position <= segment.length(history)).then(|| segment.cite(history, position));
            position = position.saturating_sub(segment.length(history));
            found
        };
        let cause = self.segments().find_map(within).unwrap_or_default();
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

    /// The values of `input` that hold JSON as text, parsed and written out again, so without escapes.
    pub(super) fn parsed_input_text(&self) -> Result<Option<&str>, TooDeep> {
        let text = self.parsed_input_text.get_or_init(|| {
            let mut text = None;
            for value in self.step.input.iter().flat_map(Object::values) {
                if let Some(parsed) = coercion::converted(value, Scalars::Kept)? {
                    let text: &mut String = text.get_or_insert_default();
                    text.extend((!text.is_empty()).then_some(' '));
                    json::write(&parsed, Style::Unescaped, text);
                }
            }
            Ok(text)
        });
        text.as_ref().map(Option::as_deref).map_err(|error| *error)
    }

    /// Runs `pattern`, unless the set of all patterns on this text has shown that none matches.
    pub(super) fn matches(&self, pattern: &Pattern, text: &str) -> Result<bool, Undecided> {
        if self.is_screened_out(pattern, |screen| screen.is_clear(text)) {
            Ok(false)
        } else {
            pattern.is_match(text)
        }
    }

    /// Like [`Self::matches`] on [`Self::input_text`], but usually avoids building that text.
    pub(super) fn matches_input(&self, pattern: &Pattern) -> Result<bool, Undecided> {
        let is_clear = |screen: &Screen| {
            let input = screen.run.as_ref().zip(self.step.input.as_ref());
            input.is_some_and(|(run, input)| run.is_absent_from(input.values()))
                || screen.is_clear(self.input_text())
        };
        if self.is_screened_out(pattern, is_clear) { Ok(false) } else { pattern.is_match(self.input_text()) }
    }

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
