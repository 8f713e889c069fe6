//! The two vocabularies in which steps and path policies are written. See docs/kyvvu.md.

use super::{Error, Kind, Named, StepType, Verb, named};

named! {
    #[derive(Default)]
    pub(crate) enum Dialect as "dialect" {
        /// Pathwarden's own, which is also that of kyvvu-engine up to 0.7.
        #[default]
        Earlier = "earlier",
        /// That of kyvvu-engine 0.13.
        Current = "current",
    }
}

impl Dialect {
    pub fn is_earlier(&self) -> bool {
        *self == Self::Earlier
    }

    /// The legal verbs; empty for a type that takes none.
    pub fn verbs(self, step_type: StepType) -> &'static [Verb] {
        match (self, step_type) {
            (Self::Current, StepType::Model) => &[],
            (Self::Earlier, StepType::Credential) => &[Verb::Get],
            _ => step_type.verbs(),
        }
    }

    /// The verb that a policy of this dialect sees on a step of either.
    pub fn verb_of(self, kind: Kind) -> Option<Verb> {
        kind.verb.filter(|_| !self.verbs(kind.step_type).is_empty())
    }

    /// The verb of a step that was sent with `verb`. Only the earlier dialect derives an omitted one.
    pub fn derived_verb(self, step_type: StepType, verb: Option<Verb>) -> Option<Verb> {
        if self.is_earlier() { Kind::of(step_type, verb).verb } else { verb }
    }

    pub fn check_verb(self, step_type: StepType, verb: Option<Verb>) -> Result<(), Error> {
        let legal = self.verbs(step_type);
        match self.derived_verb(step_type, verb).map_or(legal.is_empty(), |verb| legal.contains(&verb)) {
            true => Ok(()),
            false => {
                Err(Error::invalid("verb", format!("{step_type} takes {}", self.describe_verbs(step_type))))
            }
        }
    }

    pub(super) fn describe_verbs(self, step_type: StepType) -> String {
        match self.verbs(step_type) {
            [] => "no verb".into(),
            [only] => format!("the verb {only}"),
            verbs => {
                format!("one of the verbs {}", verbs.iter().map(|v| v.name()).collect::<Vec<_>>().join(", "))
            }
        }
    }

    /// The kinds that a step of this dialect can have.
    pub fn kinds(self) -> impl Iterator<Item = Kind> {
        Kind::all().filter(move |&kind| self.check_verb(kind.step_type, self.verb_of(kind)).is_ok())
    }

    /// Where a `step.exec` has its command, inside `properties`.
    pub fn command_path(self) -> &'static [&'static str] {
        if self.is_earlier() { &["exec", "command"] } else { &["command"] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_dialect_has_its_own_pairs_of_type_and_verb() {
        assert_eq!([Dialect::Earlier, Dialect::Current].map(|dialect| dialect.kinds().count()), [19, 22]);
        for (step_type, verb, earlier, current) in [
            (StepType::Model, None, true, true),
            (StepType::Model, Some(Verb::Post), true, false),
            (StepType::Credential, None, true, false),
            (StepType::Credential, Some(Verb::Delete), false, true),
            (StepType::Gate, Some(Verb::Get), false, false),
        ] {
            let is_legal = |dialect: Dialect| dialect.check_verb(step_type, verb).is_ok();
            assert_eq!((is_legal(Dialect::Earlier), is_legal(Dialect::Current)), (earlier, current));
        }
    }
}
