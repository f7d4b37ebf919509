//! The random draws that only the simulator needs.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use crate::clock::seconds;
use crate::workload::exponential;

pub fn uniform(random: &mut Rng, range: &Range<f64>) -> f64 {
    range.start + (range.end - range.start) * random.f64()
}

/// A version's life (su-selective-update, Eq. 4). Shape 1 is the exponential distribution.
pub fn weibull(random: &mut Rng, mean_seconds: f64, shape: f64) -> Duration {
    let scale = mean_seconds / libm::tgamma(1.0 + shape.recip());
    seconds(scale * exponential(random, 1.0).as_secs_f64().powf(shape.recip()))
}

/// How many events of a Poisson process fall in a span where `mean` are expected.
pub fn poisson(random: &mut Rng, mean: f64) -> u32 {
    // Past this the normal distribution is as good, and takes constant time.
    const LARGE: f64 = 50.0;
    if mean > LARGE {
        let radius = exponential(random, 2.0).as_secs_f64().sqrt();
        let normal = radius * (std::f64::consts::TAU * random.f64()).cos();
        return (mean + mean.sqrt() * normal).round() as u32;
    }
    let floor = (-mean).exp();
    let products = std::iter::successors(Some(random.f64()), |so_far| Some(so_far * random.f64()));
    products.take_while(|&product| product > floor).count() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_have_the_mean_that_was_asked_for() {
        let mut random = Rng::with_seed(1);
        for mean in [0.5, 8.0, 400.0] {
            let counts: f64 = (0..20_000).map(|_| f64::from(poisson(&mut random, mean))).sum();
            let lives: Duration = (0..20_000).map(|_| weibull(&mut random, mean, 1.5)).sum();
            for total in [counts, lives.as_secs_f64()] {
                assert!((total / 20_000.0 / mean - 1.0).abs() < 0.03, "{mean}: {total}");
            }
        }
    }
}
