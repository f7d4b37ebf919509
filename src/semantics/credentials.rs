//! What in a request may tell the origin who sent it.

/// What in a request may identify its sender to the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// A cookie that the origin sees and that the route does not key on.
    pub cookie: bool,
    pub authorization: bool,
}

impl Credentials {
    pub fn is_anonymous(self) -> bool {
        self == Self::default()
    }
}
