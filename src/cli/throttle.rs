//! Keeps a failure that every request meets from flooding the log.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

const WINDOW: Duration = Duration::from_secs(10);
/// For each place in the code that warns or reports an error.
const LINES_PER_WINDOW: u64 = 20;

#[derive(Clone, Default)]
pub struct Throttle(Arc<Mutex<HashMap<Identifier, (&'static Metadata<'static>, u64)>>>);

impl Throttle {
    /// Opens each new window, and says what the last one left out.
    pub async fn roll_windows(self) {
        loop {
            tokio::time::sleep(WINDOW).await;
            let counts = std::mem::take(&mut *self.0.lock());
            for (callsite, lines) in
                counts.into_values().filter(|(_, lines)| *lines > LINES_PER_WINDOW)
            {
                tracing::warn!(
                    from = callsite.target(),
                    "left out {} repeated lines in {WINDOW:?}",
                    lines - LINES_PER_WINDOW
                );
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let callsite = event.metadata();
        if *callsite.level() > Level::WARN {
            return true;
        }
        let mut counts = self.0.lock();
        let (_, lines) = counts.entry(callsite.callsite()).or_insert((callsite, 0));
        *lines += 1;
        *lines <= LINES_PER_WINDOW
    }
}
