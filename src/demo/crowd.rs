//! The demo's players and readers. Both go through Freshet's real listeners.

use std::sync::Arc;

use fastrand::Rng;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

use super::site::{MATCHES, Scores, tag};
use crate::admin::PurgeRequest;
use crate::origin::Client;
use crate::semantics::fields::Lines;
use crate::workload::{Weighted, exponential};

const READS_PER_SECOND: f64 = 300.0;
const POPULARITY: f64 = 1.2;
const SECONDS_BETWEEN_GOALS: f64 = 8.0;
const MAX_WAITING_READERS: usize = 256;

/// Scores goals, and announces each one to any node.
pub async fn play(scores: Arc<Scores>, admins: Vec<Client>) {
    let mut random = Rng::new();
    loop {
        sleep(exponential(&mut random, SECONDS_BETWEEN_GOALS / MATCHES as f64)).await;
        let number = random.usize(1..=MATCHES);
        scores.score(number, random.usize(..2));
        let purge =
            serde_json::json!(PurgeRequest { tags: vec![tag(number)], ..PurgeRequest::default() });
        let Some(admin) = random.choice(&admins) else { return };
        _ = admin.post_json("/v1/purge", Lines::default(), purge.to_string().as_bytes()).await;
    }
}

pub async fn read(nodes: Vec<Client>) {
    let (mut random, popularity) = (Rng::new(), Weighted::zipf(MATCHES, POPULARITY));
    let (readers, mut next) = (Arc::new(Semaphore::new(MAX_WAITING_READERS)), Instant::now());
    while let Ok(reader) = readers.clone().acquire_owned().await {
        next += exponential(&mut random, READS_PER_SECOND.recip());
        sleep_until(next).await;
        let Some(site) = random.choice(&nodes) else { return };
        let (site, target) = (site.clone(), format!("/match/{}", popularity.draw(&mut random) + 1));
        tokio::spawn(async move { drop((site.get(&target, Lines::default()).await, reader)) });
    }
}
