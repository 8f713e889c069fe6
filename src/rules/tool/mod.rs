//! The conditions that tool policies are lowered to.
