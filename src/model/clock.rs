//! How the layers that do no I/O are told the time.

/// A point in time.
pub type Time = chrono::DateTime<chrono::Utc>;

/// The time of one call, the same however often it is asked for. Reading the system's clock is a
/// large part of a simple decision, so a caller may put it off until a rule asks.
pub(crate) trait Clock {
    fn now(&self) -> Time;
}

impl Clock for Time {
    fn now(&self) -> Time {
        *self
    }
}
