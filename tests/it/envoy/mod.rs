//! Envoy's external authorization.
