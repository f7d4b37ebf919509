//! The seed and the size of a run.

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub quick: bool,
}

impl Setup {
    /// The size of something, in a full run or a quick one.
    pub(super) fn size<T>(self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// For laying out a network, apart from the draws that make its traffic.
    pub(super) fn layout(self) -> fastrand::Rng {
        fastrand::Rng::with_seed(!self.seed)
    }
}
