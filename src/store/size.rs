//! What memory really costs, for the weights that the store evicts by.

/// What an allocation of this size really takes: allocators have four sizes to each doubling.
pub fn allocated(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
}
