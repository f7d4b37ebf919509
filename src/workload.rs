//! Random draws for synthetic traffic, shared by the demo, the simulator and the benchmarks.

use std::time::Duration;

use fastrand::Rng;

/// The wait for the next event of a Poisson process.
pub fn exponential(random: &mut Rng, mean_seconds: f64) -> Duration {
    Duration::try_from_secs_f64((1.0 - random.f64()).ln().abs() * mean_seconds)
        .unwrap_or(Duration::MAX)
}

/// Draws `0..n` with chances in proportion to given weights.
pub struct Weighted {
    cumulative: Vec<f64>,
}

impl Weighted {
    pub fn new(weights: impl IntoIterator<Item = f64>) -> Self {
        let running = |sum: &mut f64, weight| {
            *sum += weight;
            Some(*sum)
        };
        Self { cumulative: weights.into_iter().scan(0.0, running).collect() }
    }

    /// The item of rank r has weight 1 / r^`exponent`.
    pub fn zipf(items: usize, exponent: f64) -> Self {
        Self::new((1..=items).map(|rank| (rank as f64).powf(-exponent)))
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let point = random.f64() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative
            .partition_point(|&sum| sum <= point)
            .min(self.cumulative.len().saturating_sub(1))
    }
}
