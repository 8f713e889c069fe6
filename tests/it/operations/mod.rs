//! Settings, policy sources, the sweeper and shutdown.
