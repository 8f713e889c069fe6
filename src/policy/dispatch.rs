//! Labels the call of a dispatcher, such as `call_tool{name, arguments}`, as the call that it carries.

use std::sync::Arc;

use serde_json::Value;

use super::{Classifier, LabelSource, infer};
use crate::model::names::{self, Words};
use crate::model::{Behavior, Event, Kind, Object, StepType, Verb, coercion, json};

const MAX_NESTING: usize = 4;

const VERBS: Words = Words("call invoke execute exec run use dispatch");
/// These three hold the names of arguments in lower case, without what parts their words.
const TOOLS: Words = Words("name tool toolname toolid");
const ARGUMENTS: Words = Words("arguments args parameters params input toolarguments toolargs toolinput");
const SERVERS: Words = Words("server servername serverid");

/// The arguments in which a tool is given the call of another.
#[derive(Clone, Default)]
pub(crate) struct Dispatcher {
    pub tool: String,
    pub arguments: String,
}

/// What a classifier knows of a dispatcher's call.
pub(crate) struct Dispatch {
    /// `None` if it is not clear which call it carries.
    pub by: Option<Dispatcher>,
    /// The caller's, and those that the inventory gives the dispatcher itself.
    pub properties: Option<Object>,
    /// No inventory says that this is a dispatcher.
    pub is_guessed: bool,
    /// An inner call that nothing labels gets guesses, even if inference is off.
    pub infers: bool,
}

impl Dispatch {
    /// Recognises the usual shape.
    pub fn guess(step: &Behavior) -> Option<Self> {
        let name = names::words(&step.step_name);
        let mut last = name.iter().rev().filter(|word| *word != "mcp");
        if last.next()? != "tool" || !VERBS.has(last.next()?) {
            return None;
        }
        let keys = |words: &Words| -> Vec<&String> {
            let all = step.input.iter().flat_map(|input| input.keys());
            all.filter(|key| words.has(&names::words(key).concat())).collect()
        };
        let (tools, arguments) = (keys(&TOOLS), keys(&ARGUMENTS));
        // Any other argument may be what the tool really acts on.
        let known = tools.len() + arguments.len() + keys(&SERVERS).len();
        let is_clear =
            tools.len() == 1 && arguments.len() <= 1 && step.input.as_ref().map(Object::len) == Some(known);
        let first = |keys: &[&String]| keys.first().map(|key| key.to_string()).unwrap_or_default();
        let by = is_clear.then(|| Dispatcher { tool: first(&tools), arguments: first(&arguments) });
        Some(Self { by, properties: step.properties.clone(), is_guessed: true, infers: true })
    }

    /// The inner call's name and arguments.
    fn read(&self, step: &Behavior) -> Option<(String, Object)> {
        let (by, input) = (self.by.as_ref()?, step.input.as_ref()?);
        let name = input.get(&by.tool)?.as_str()?;
        let arguments = match input.get(&by.arguments) {
            Some(Value::String(text)) => coercion::json_in(text).ok()??,
            other => other.cloned().unwrap_or_default(),
        };
        let is_plain = !name.is_empty() && name.trim() == name && !name.contains(char::is_control);
        match arguments {
            Value::Object(arguments) if is_plain => Some((name.into(), arguments)),
            Value::Null if is_plain => Some((name.into(), Object::new())),
            _ => None,
        }
    }
}

/// A classifier that labels the tool comes before a later one that takes it for a dispatcher.
fn dispatch_of(classifiers: &[Arc<dyn Classifier>], step: &Behavior) -> Option<Dispatch> {
    let (place, dispatch) =
        classifiers.iter().enumerate().find_map(|(place, own)| Some((place, own.dispatch(step)?)))?;
    classifiers.iter().take(place).all(|earlier| earlier.classify(step).is_none()).then_some(dispatch)
}

/// `step`, with its own name and input, and the labels of the call inside; `None` if it carries none.
pub(super) fn classify(
    classifiers: &[Arc<dyn Classifier>],
    step: &Behavior,
) -> Option<(Behavior, LabelSource)> {
    let mut dispatch = dispatch_of(classifiers, step)?;
    let (mut call, mut is_guessed, mut infers, mut depth) = (step.clone(), false, false, 0);
    let (mut labelled, source) = loop {
        (is_guessed, infers, depth) =
            (is_guessed || dispatch.is_guessed, infers || dispatch.infers, depth + 1);
        let inner = dispatch.read(&call).filter(|_| depth <= MAX_NESTING);
        call.properties = dispatch.properties;
        let Some((name, arguments)) = inner else { break (unreadable(&call), LabelSource::Guess) };
        (call.step_name, call.input) = (name, Some(arguments));
        // That a dispatcher can write says nothing of this call.
        call.properties.iter_mut().for_each(infer::forget_hint);
        match dispatch_of(classifiers, &call) {
            Some(next) => dispatch = next,
            None => {
                let listed = classifiers.iter().find_map(|own| Some((own.classify(&call)?, own.source())));
                let guessed = || infers.then(|| (infer::label(&call), LabelSource::Guess));
                break listed.or_else(guessed).unwrap_or((call, LabelSource::Inventory));
            }
        }
    };
    // The inner name may belong to another server's tool, and a guess lends no trust.
    let trust = step.properties.as_ref().and_then(|own| json::descend(own, &["target", "trust"]));
    let target = labelled.properties.as_mut().and_then(|own| own.get_mut("target")?.as_object_mut());
    if let Some(target) = target.filter(|_| is_guessed) {
        target.retain(|name, value| name != "trust" || *value == "external" || Some(&*value) == trust);
    }
    let (step_name, input) = (step.step_name.clone(), step.input.clone());
    Some((Behavior { step_name, input, event: Some(Event::ToolCall), ..labelled }, source))
}

/// It may do anything, anywhere.
fn unreadable(call: &Behavior) -> Behavior {
    let mut properties = call.properties.clone().unwrap_or_default();
    json::fill(&mut properties, &infer::outside());
    infer::complete(call, Some(Kind::of(StepType::Resource, Some(Verb::Post))), properties)
}
