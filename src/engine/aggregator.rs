//! How the violated policies' weights become one score.

use std::collections::HashMap;

use crate::model::{Error, PolicyResult, named};

/// Turns the violated policies into a risk score: 0 allows, 1 blocks, anything between warns.
///
/// A score that is not a number blocks. A tool policy's denial, and the service's own violations,
/// block whatever the score.
///
/// ```
/// use pathwarden::{Aggregator, Engine, Loader, PolicyResult};
///
/// /// Any two violations block.
/// struct TwoStrikes;
///
/// impl Aggregator for TwoStrikes {
///     fn score(&self, violated: &[&PolicyResult]) -> f64 {
///         if violated.len() >= 2 { 1.0 } else { pathwarden::Max.score(violated) }
///     }
/// }
///
/// let engine = Engine::with_aggregator(Loader::new().pack("starter")?, TwoStrikes);
/// # use pathwarden::{Behavior, StepType, Verb};
/// let delete = Behavior::new("desk", "t1", StepType::Resource, "delete_customer")
///     .with_verb(Verb::Delete)
///     .with_input("ssn", "123-45-6789");
/// assert!(engine.evaluate(&delete, &Default::default())?.blocked);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Aggregator: Send + Sync + 'static {
    /// `violated` is never empty: with no violation the score is 0.
    fn score(&self, violated: &[&PolicyResult]) -> f64;
}

named! {
    pub(crate) enum AggregatorName as "aggregator" {
        Max = "max",
        Mean = "mean",
        WeightedSum = "weighted_sum",
    }
}

impl AggregatorName {
    pub fn build(self, weights: &[(i64, f64)]) -> Result<Box<dyn Aggregator>, String> {
        Ok(match self {
            Self::WeightedSum => {
                Box::new(WeightedSum::new(weights.iter().copied()).map_err(|e| e.to_string())?)
            }
            _ if !weights.is_empty() => return Err("--weight needs --aggregator weighted_sum".into()),
            Self::Max => Box::new(Max),
            Self::Mean => Box::new(Mean),
        })
    }
}

/// The heaviest severity. This is the default.
#[derive(Debug, Clone, Copy, Default)]
pub struct Max;

impl Aggregator for Max {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        violated.iter().map(|policy| policy.severity.weight()).fold(0.0, f64::max)
    }
}

/// The mean severity. **A critical violation beside a lighter one only warns.**
#[derive(Debug, Clone, Copy, Default)]
pub struct Mean;

impl Aggregator for Mean {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        violated.iter().map(|policy| policy.severity.weight()).sum::<f64>() / violated.len().max(1) as f64
    }
}

/// The sum of the weights, capped at 1. A policy with no weight of its own has its severity's.
#[derive(Debug, Clone, Default)]
pub struct WeightedSum(HashMap<i64, f64>);

impl WeightedSum {
    /// Takes weights by policy id.
    ///
    /// # Errors
    ///
    /// If a weight is negative or not finite, since it could cancel another violation.
    pub fn new(weights: impl IntoIterator<Item = (i64, f64)>) -> Result<Self, Error> {
        let checked = |(id, weight): (i64, f64)| match weight.is_finite() && weight >= 0.0 {
            true => Ok((id, weight)),
            false => Err(Error::invalid(format!("the weight of policy {id}"), "must be a number, 0 or more")),
        };
        weights.into_iter().map(checked).collect::<Result<_, _>>().map(Self)
    }
}

impl Aggregator for WeightedSum {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        let own_weight = |policy: &PolicyResult| self.0.get(&policy.policy_id?).copied();
        let sum: f64 =
            violated.iter().map(|policy| own_weight(policy).unwrap_or(policy.severity.weight())).sum();
        // Ten weights of 0.1 add up to a hair under 1, and must block.
        if sum >= 1.0 - 1e-9 { 1.0 } else { sum }
    }
}
