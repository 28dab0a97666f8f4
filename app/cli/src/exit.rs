//! How a command ends.

/// Scripts depend on these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// A gate that was asked for failed, or a verification or replay did not match.
    Failed = 1,
    /// Bad usage, bad input or a fault.
    Error = 2,
    /// A gate was asked for, and the evidence is too incomplete to decide it.
    Undecided = 3,
}
