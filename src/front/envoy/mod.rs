//! Envoy's external authorization service.
