/// Why a call was refused. A refused step must not run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is malformed.
    #[error("{field}: {message}")]
    #[non_exhaustive]
    Invalid {
        /// The path of the field at fault.
        field: String,
        /// What is wrong with it.
        message: String,
    },
    /// A part of the request is past a limit, so sending it again cannot help.
    #[error("{field}: {message}")]
    #[non_exhaustive]
    TooLarge {
        /// The path of the field at fault.
        field: String,
        /// The limit that it is past.
        message: String,
    },
    /// The task, or the service, has no room for more.
    #[error("{0}")]
    Full(String),
    /// The caller is not known.
    #[error("{0}")]
    Unauthenticated(String),
    /// The caller may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// What the request names does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The request does not fit the present state.
    #[error("{0}")]
    Conflict(String),
    /// The store or the audit log cannot answer now.
    #[error("{0}")]
    Unavailable(String),
}

impl Error {
    pub(crate) fn invalid(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self::Invalid { field: field.into(), message: message.into() }
    }

    pub(crate) fn too_large(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self::TooLarge { field: field.into(), message: message.into() }
    }

    /// Places the field at fault inside `parent`.
    pub(crate) fn within(mut self, parent: &str) -> Self {
        if let Self::Invalid { field, .. } | Self::TooLarge { field, .. } = &mut self {
            *field = format!("{parent}.{field}");
        }
        self
    }

    /// The path of the field at fault, if there is one.
    pub fn field(&self) -> Option<&str> {
        match self {
            Self::Invalid { field, .. } | Self::TooLarge { field, .. } => Some(field),
            _ => None,
        }
    }

    /// One of a fixed set of words, for replies, metrics and logs.
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::Invalid { .. } => "invalid_argument",
            Self::TooLarge { .. } | Self::Full(_) => "resource_exhausted",
            Self::Unauthenticated(_) => "unauthenticated",
            Self::Forbidden(_) => "permission_denied",
            Self::NotFound(_) => "not_found",
            Self::Conflict(_) => "failed_precondition",
            Self::Unavailable(_) => "unavailable",
        }
    }
}
