//! A set from the platform, in which each rejected policy keeps the last form that loaded.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{bail, ensure};
use serde_json::Value;

use crate::policy::{FileLimits, Loader, Policies, Policy};

/// With the old forms that it keeps, a set may be this many times the size limits of a fetched set.
pub(super) const GROWTH: usize = 2;

/// A policy as it was written and as it was compiled. A rejected one has its stand-in.
#[derive(Clone)]
struct Entry {
    written: Arc<Value>,
    policy: Policy,
    /// This is an old form, kept in place of a rejected one. The platform may no longer serve it.
    is_kept: bool,
}

/// As much of a policy's id and name as can be read.
type Identity<'a> = (Option<i64>, Option<&'a str>);
type OldKey = for<'a> fn(Identity<'a>) -> Option<Identity<'a>>;
type NewKey = for<'a> fn(Identity<'a>) -> Identity<'a>;

/// The ways to find a policy again, surest first: the key of its old form, and that of its new entry.
/// Two ids that differ are two policies, whatever their names.
const MATCHES: [(OldKey, NewKey); 6] = [
    // The same id and name, and then the same id.
    (|(id, name)| Some((Some(id?), name)), |both| both),
    (|(id, _)| Some((Some(id?), None)), |(id, _)| (id, None)),
    // The same name, where the old form has no id, and then where the new entry has none.
    (|(id, name)| id.is_none().then_some((None, name)), |(_, name)| (None, name)),
    (|(_, name)| Some((None, name)), |both| both),
    // Likewise for an entry with no name, which could be any policy.
    (|(id, _)| id.is_none().then_some((None, None)), |(_, name)| (None, name)),
    (|_| Some((None, None)), |both| both),
];

impl Entry {
    fn loads(&self) -> bool {
        self.policy.rejected.is_none()
    }

    fn identity(&self) -> Identity<'_> {
        let listing = &self.policy.listing;
        let id_as_text = || self.written.get("id")?.as_str()?.trim().parse().ok();
        // A stand-in makes a name up.
        let is_name = |name: &Value| name.is_number() || name.as_str().is_some_and(|name| !name.is_empty());
        let name = self.written.get("name").is_some_and(is_name).then_some(&*listing.name);
        (listing.id.or_else(id_as_text), name)
    }
}

/// In load order, with each kept form before the rejected entry that it is kept for.
pub(super) struct Set(Vec<Entry>);

impl Set {
    /// Fails if there are policies and none of them loads. It blocks.
    pub fn load(loader: &Loader, source: &str, written: Vec<Value>) -> anyhow::Result<Self> {
        let policies = loader.load_fetched(source, &written);
        if let Some((first, error)) = policies.rejected().next()
            && policies.listings().next().is_none()
        {
            bail!("no policy in the set loads; the first is `{}`: {error}", first.name);
        }
        let entry = |(written, policy)| Entry { written: Arc::new(written), policy, is_kept: false };
        Ok(Self(written.into_iter().zip(policies.paths).map(entry).collect()))
    }

    /// The disk cache does not say which of its forms were kept ones, so any may be.
    pub fn cached(mut self) -> Self {
        self.0.iter_mut().for_each(|entry| entry.is_kept = true);
        self
    }

    /// Whether this is the set that came of fetching `written`.
    pub fn came_from(&self, written: &[Value]) -> bool {
        // Without this, a set from the cache would pass for the empty one.
        let is_cached = self.0.last().is_some_and(|entry| entry.is_kept);
        !is_cached && self.0.iter().filter(|entry| !entry.is_kept).map(|entry| &*entry.written).eq(written)
    }

    pub fn has_rejected(&self) -> bool {
        !self.0.iter().all(Entry::loads)
    }

    pub fn policies(&self) -> Policies {
        Policies { paths: self.0.iter().map(|entry| entry.policy.clone()).collect(), ..Policies::default() }
    }

    /// Loaded again, these give the same policies and the same rejections.
    pub fn written(&self) -> Vec<Value> {
        self.0.iter().map(|entry| Value::clone(&entry.written)).collect()
    }

    /// This set, and the forms in `old` of the policies that it rejects.
    pub fn keeping_from(self, old: &Self, limits: FileLimits) -> anyhow::Result<Self> {
        let mut kept = forms_to_keep(&old.0, &self.0);
        if kept.is_empty() {
            return Ok(self);
        }
        let mut entries = Vec::new();
        for (place, entry) in self.0.into_iter().enumerate() {
            let forms = kept.remove(&place).unwrap_or_default();
            entries.extend(forms.into_iter().map(|form| Entry { is_kept: true, ..form.clone() }));
            entries.push(entry);
        }
        let bytes: usize = entries.iter().map(|entry| entry.written.to_string().len()).sum();
        ensure!(
            entries.len() <= limits.policies.saturating_mul(GROWTH)
                && bytes <= limits.bytes.saturating_mul(GROWTH),
            "with the last good forms of its rejected policies, the set is past {GROWTH} times \
             --max-policies or --max-policy-file-bytes"
        );
        Ok(Self(entries))
    }
}

/// The new entries that share a key.
#[derive(Default)]
struct Group {
    /// The places of those that load or are disabled, and so end an old form.
    successors: Vec<usize>,
    /// The place of one that is rejected.
    rejected: Option<usize>,
    /// The place of one that is rejected and that the old set did not have.
    newly_rejected: Option<usize>,
}

/// The old forms to keep, by the index of the rejected new entry that each replaces. If that entry
/// could be any of several old policies, all of them are kept.
fn forms_to_keep<'a>(old: &'a [Entry], new: &[Entry]) -> HashMap<usize, Vec<&'a Entry>> {
    let (mut missing, mut is_matched) = set_aside_unchanged(old, new);
    let mut kept: HashMap<_, Vec<_>> = HashMap::new();
    for (old_key, new_key) in MATCHES {
        let mut groups: HashMap<_, Group> = HashMap::new();
        for ((place, entry), &is_matched) in new.iter().enumerate().zip(&is_matched) {
            let group = groups.entry(Some(new_key(entry.identity()))).or_default();
            if entry.loads() || !entry.policy.listing.enabled {
                group.successors.extend((!is_matched).then_some(place));
            } else {
                group.rejected.get_or_insert(place);
                group.newly_rejected = group.newly_rejected.or((!is_matched).then_some(place));
            }
        }
        let key_of = |form: &'a Entry| old_key(form.identity());
        let mut unclaimed: HashMap<_, usize> = HashMap::new();
        missing.retain(|&form| {
            let Some(group) = groups.get(&key_of(form)) else { return true };
            // An entry that was already rejected while this form was served is another policy.
            let place = if form.is_kept { group.rejected } else { group.newly_rejected };
            match place {
                Some(place) => kept.entry(place).or_default().push(form),
                None => *unclaimed.entry(key_of(form)).or_default() += 1,
            }
            place.is_none()
        });
        // If old forms outnumber their successors, one may still match a nameless entry in a later round.
        groups.retain(|key, group| unclaimed.get(key).is_some_and(|&forms| forms <= group.successors.len()));
        missing.retain(|&form| !groups.contains_key(&key_of(form)));
        for &place in groups.values().flat_map(|group| &group.successors) {
            is_matched.get_mut(place).into_iter().for_each(|is_matched| *is_matched = true);
        }
    }
    kept
}

/// The good forms in `old` that are not in `new`, and for each entry of `new` whether it is in `old`.
fn set_aside_unchanged<'a>(old: &'a [Entry], new: &[Entry]) -> (Vec<&'a Entry>, Vec<bool>) {
    fn is_among(these: &[Entry], others: &[Entry]) -> Vec<bool> {
        let mut copies: HashMap<&Value, usize> = HashMap::new();
        others.iter().for_each(|other| *copies.entry(&other.written).or_default() += 1);
        let take = |entry: &Entry| {
            copies.get_mut(&*entry.written).filter(|left| **left > 0).map(|left| *left -= 1).is_some()
        };
        these.iter().map(take).collect()
    }
    let missing = old.iter().zip(is_among(old, new)).filter(|(form, is_served)| form.loads() && !is_served);
    (missing.map(|(form, _)| form).collect(), is_among(new, old))
}
