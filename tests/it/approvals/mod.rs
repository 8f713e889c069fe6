//! Approvals, their webhook and their commands.
