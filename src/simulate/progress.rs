//! Progress bars on standard error. They draw nothing unless it is a terminal.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

/// For reading a log, whose length a pipe does not tell.
pub fn of_bytes(length: Option<u64>) -> ProgressBar {
    match length {
        Some(length) => {
            styled(ProgressBar::new(length), "replaying {wide_bar} {bytes}/{total_bytes}, {eta}")
        }
        None => styled(ProgressBar::no_length(), "replaying {spinner} {bytes}"),
    }
}

/// Does independent runs on every core. The results are in the order of `cases`.
pub fn run_each<C: Sync, R: Send>(
    name: &'static str,
    cases: &[C],
    run: impl Fn(&C) -> R + Sync,
) -> Vec<R> {
    let bar = styled(ProgressBar::new(cases.len() as u64), "{msg} {wide_bar} {pos}/{len} runs")
        .with_message(name);
    bar.tick();
    let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let work = || {
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(case) = cases.get(index) else { return };
            let result = run(case);
            results.lock().push((index, result));
            bar.inc(1);
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        // If a thread cannot start, the others do its share.
        (1..cores.min(cases.len()))
            .for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, work));
        work();
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
