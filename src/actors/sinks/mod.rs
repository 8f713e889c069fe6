//! Delivers incidents and step logs.
