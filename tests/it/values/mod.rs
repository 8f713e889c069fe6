//! The rules that follow values, and the packs.
