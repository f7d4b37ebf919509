//! Seeded property tests of the binary. `FRESHET_SEEDS=100..200` runs other seeds.

mod address;
mod interleaving;
mod own_requests;
mod promise;
mod purges;

use std::ops::Range;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("FRESHET_SEEDS") else { return usual };
    let (start, end) = text.split_once("..").expect("FRESHET_SEEDS is a range");
    start.parse().unwrap()..end.parse().unwrap()
}

fn pick<T: Clone>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    random.choice(choices).unwrap().clone()
}
