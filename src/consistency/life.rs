//! Su's prediction of how long a version will live: the mean of a Weibull distribution fitted to
//! recent lives (su-selective-update, Eq. 5), corrected by an autoregressive term (§4.4).

/// The clock's resolution in seconds, and so the shortest life.
pub const SHORTEST: f64 = 1e-6;

/// Fewer lives than this say nothing of shape or trend, so their plain mean stands.
const ENOUGH_TO_FIT: usize = 4;

/// With a handful of samples, a shape outside this range is noise, and Γ would magnify it.
const SHAPES: (f64, f64) = (0.7, 10.0);

/// The expected life, in seconds, of the version after `lives`, which are oldest first.
pub fn predict(lives: &[f64]) -> Option<f64> {
    let last = *lives.last()?;
    if lives.len() < ENOUGH_TO_FIT {
        return Some(mean(lives.iter().copied()));
    }
    let expected = weibull_mean(lives);
    Some(expected + autocorrelation(lives) * (last - expected))
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

/// The shape `b` follows from the spread of the logarithms, which is π / (b·√6); the scale is then
/// the most likely one for that shape.
fn weibull_mean(lives: &[f64]) -> f64 {
    let logs = || lives.iter().map(|life| life.max(SHORTEST).ln());
    let centre = mean(logs());
    let variance = logs().map(|log| (log - centre).powi(2)).sum::<f64>() / (lives.len() - 1) as f64;
    let shape = (std::f64::consts::PI / (6.0 * variance).sqrt()).clamp(SHAPES.0, SHAPES.1);
    let scale = mean(lives.iter().map(|life| life.powf(shape))).powf(shape.recip());
    scale * libm::tgamma(1.0 + shape.recip())
}

/// The AR(1) coefficient, by Yule and Walker. A negative one is taken for chance.
fn autocorrelation(lives: &[f64]) -> f64 {
    let centre = mean(lives.iter().copied());
    let spread: f64 = lives.iter().map(|life| (life - centre).powi(2)).sum();
    let lagged: f64 = lives.windows(2).map(|pair| (pair[0] - centre) * (pair[1] - centre)).sum();
    if spread > 0.0 { (lagged / spread).clamp(0.0, 1.0) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn little_history_gives_its_mean() {
        assert_eq!(predict(&[]), None);
        assert_eq!(predict(&[2.0, 4.0]), Some(3.0));
    }

    #[test]
    fn the_prediction_is_near_the_true_mean_for_any_shape() {
        let mut random = fastrand::Rng::with_seed(1);
        for shape in [0.8, 1.0, 2.0, 5.0_f64] {
            let truth = 10.0 * libm::tgamma(1.0 + shape.recip());
            let mut draw = |_| 10.0 * (-(1.0 - random.f64()).ln()).powf(shape.recip());
            let predictions =
                (0..4000).map(|_| predict(&std::array::from_fn::<_, 8, _>(&mut draw)).unwrap());
            let ratio = mean(predictions) / truth;
            assert!((0.93..1.07).contains(&ratio), "shape {shape}: {ratio}");
        }
    }

    #[test]
    fn a_trend_pulls_the_prediction_towards_the_latest_lives() {
        let quickening = predict(&[60.0, 60.0, 60.0, 60.0, 2.0, 2.0, 2.0, 2.0]).unwrap();
        let slowing = predict(&[2.0, 2.0, 2.0, 2.0, 60.0, 60.0, 60.0, 60.0]).unwrap();
        assert!(quickening < 16.0 && slowing > 46.0, "{quickening} {slowing}");
    }
}
