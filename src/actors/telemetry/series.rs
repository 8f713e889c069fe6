//! Counters and gauges by name and labels.

use std::collections::HashMap;

use prometheus_client::metrics::family::Family;
use prometheus_client::registry::{Metric, Registry};

use super::{Counter, Gauge};

pub(super) type Labels<'a> = &'a [(&'static str, &'a str)];
type Labelled<M> = Family<Vec<(&'static str, String)>, M>;

pub(super) struct Series {
    pub registry: Registry,
    counters: HashMap<&'static str, Labelled<Counter>>,
    gauges: HashMap<&'static str, Labelled<Gauge>>,
}

impl Default for Series {
    fn default() -> Self {
        Self {
            registry: Registry::with_prefix("pathwarden"),
            counters: HashMap::new(),
            gauges: HashMap::new(),
        }
    }
}

impl Series {
    pub fn counter(&mut self, name: &'static str, help: &str, labels: Labels<'_>) -> Counter {
        find(&mut self.registry, &mut self.counters, (name, help), labels)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str, labels: Labels<'_>) -> Gauge {
        find(&mut self.registry, &mut self.gauges, (name, help), labels)
    }
}

fn find<M: Metric + Clone + Default>(
    registry: &mut Registry,
    families: &mut HashMap<&'static str, Labelled<M>>,
    (name, help): (&'static str, &str),
    labels: Labels<'_>,
) -> M
where
    Labelled<M>: Metric,
{
    let is_new = !families.contains_key(name);
    let family = families.entry(name).or_default();
    let metric =
        family.get_or_create_owned(&labels.iter().map(|&(key, value)| (key, value.into())).collect());
    match (is_new, labels) {
        // A family would write an empty pair of braces after the name.
        (true, []) => registry.register(name, help, metric.clone()),
        (true, _) => registry.register(name, help, family.clone()),
        (false, _) => {}
    }
    metric
}
