//! Sweeps abandoned tasks.
