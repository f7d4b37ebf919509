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

/// A site whose changes nobody announces: 200 pages with 300 reads a second by Zipf's law, of which
/// every fifth changes with a mean life of 4 to 20 s.
pub struct Unannounced {
    pub length: Duration,
    /// From then on another fifth of the pages changes, and the first no longer does.
    pub swap_at: Option<Duration>,
}

impl Unannounced {
    pub const PAGES: usize = 200;
    pub const RENDER: Duration = Duration::from_millis(60);
    pub const WARM_UP: Duration = Duration::from_secs(70);

    /// In order: the time, the page, and whether it is a change or a read.
    pub fn events(&self, seed: u64) -> Vec<(Duration, usize, bool)> {
        let (mut random, popularity) = (Rng::with_seed(seed), Weighted::zipf(Self::PAGES, 0.9));
        let times = |random: &mut Rng, mean: f64| {
            let times = std::iter::successors(Some(Duration::ZERO), |at| {
                Some(*at + exponential(random, mean))
            });
            times.skip(1).take_while(|&at| at < self.length).collect::<Vec<_>>()
        };
        let reads = times(&mut random, 1.0 / 300.0);
        let mut events: Vec<_> =
            reads.into_iter().map(|at| (at, popularity.draw(&mut random), false)).collect();
        for first in (0..Self::PAGES).step_by(5) {
            let life = 4.0 + 16.0 * random.f64();
            let page_at = |at| first + usize::from(self.swap_at.is_some_and(|swap| at >= swap));
            events.extend(times(&mut random, life).into_iter().map(|at| (at, page_at(at), true)));
        }
        events.sort();
        events
    }
}
