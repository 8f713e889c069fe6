//! `pathwarden test`.
