//! The admin API's answers, for a terminal.

use std::time::Duration;

use super::output::say;
use crate::cache::{Explanation, StaleReport};

/// Visitors choose URLs, so none may move the cursor.
fn plain(text: &str) -> String {
    text.replace(char::is_control, "?")
}

pub fn explanation(it: &Explanation) {
    let row = |label: &str, text: String| say(format_args!("{label:<8} {}", plain(&text)));
    row("url", format!("{} (route {})", it.url, it.route));
    row("mode", it.mode.clone());
    row("reason", it.reason.clone());
    row("reads", format!("{:.3}/s ({} seen)", it.read_rate, it.reads));
    row(
        "changes",
        format!(
            "{:.3}/s ({} seen); a version lives about {:.1} s",
            it.change_rate, it.changes, it.version_life
        ),
    );
    row("Su", format!("R_ij {:.2}, threshold {}", it.r_ij, it.threshold));
    row("Fei", format!("U·N^(1+ε) {:.3}/s, R {:.3}/s", it.fei.left, it.fei.right));
    for copy in &it.copies {
        let mut text = format!(
            "{}, status {}, {} bytes, {:.0} s of {:.0} s",
            copy.state, copy.status, copy.bytes, copy.age, copy.lifetime
        );
        text.extend(copy.pushed.then_some(", pushed"));
        text.extend((!copy.tags.is_empty()).then(|| format!(", tags {}", copy.tags.join(" "))));
        text.extend(
            (!copy.variant.is_empty()).then(|| format!(", for {}", copy.variant.join("; "))),
        );
        row("copy", text + &format!(", from {}", copy.from));
    }
    it.check.iter().for_each(|check| row("check", check.reason.clone()));
    it.ignored.iter().for_each(|ignored| row("ignored", ignored.clone()));
    if let Some(reason) = &it.unverifiable {
        row("audit", format!("It cannot be verified: {reason}."));
    }
    if it.validator_lies {
        row("ETag", "It has changed under one validator, so it is always fetched whole.".into());
    }
    if let Some(source) = &it.source {
        row("source", source.reason.clone());
        for peer in &source.candidates {
            row(
                "peer",
                format!(
                    "{} in zone {}, {}, {:.1} ms, score {:.4}",
                    peer.node,
                    peer.zone,
                    peer.role,
                    peer.cost * 1000.0,
                    peer.score
                ),
            );
        }
    }
}

pub fn stale(report: &StaleReport) {
    if report.groups.is_empty() {
        return say("No page has been found outdated since this node started.");
    }
    say(format_args!("{:>10} {:>6} {:>9}  pages", "stale hits", "found", "last"));
    for group in &report.groups {
        let ago =
            humantime::format_duration(Duration::from_secs(group.seconds_ago as u64)).to_string();
        let ago = ago.split(' ').next().unwrap_or_default();
        let count = if group.page_count > 1 {
            format!(" ({} pages)", group.page_count)
        } else {
            String::new()
        };
        say(format_args!(
            "{:>10.0} {:>6} {ago:>5} ago  {}{count}",
            group.stale_hits,
            group.times_found,
            plain(&group.path)
        ));
        let below = |text: String| say(format_args!("{:31}{}", "", plain(&text)));
        for page in group.pages.iter().take(3).filter(|_| group.page_count > 1) {
            below(format!("{} ({:.0})", page.url, page.stale_hits));
        }
        group.write.iter().for_each(|write| below(format!("after {write}")));
        group.purge.iter().for_each(|purge| below(format!("after a purge of {purge}")));
    }
    if let Some(yaml) = &report.yaml {
        say("\n# This would have covered them. Add it to the blocks that your file has.");
        yaml.lines().for_each(|line| say(plain(line)));
    }
}
