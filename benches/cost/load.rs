//! Load from wrk on one core, against a server on the other, and what it cost that server.

use std::time::Duration;

use crate::peers::{Server, on_core, scratch};
use crate::support::process::run;

pub const SERVER_CORE: Option<usize> = Some(0);
pub const CLIENT_CORE: Option<usize> = Some(1);
const CONNECTIONS: &str = "64";

/// What Chromium sends for a page, less its cookies.
pub const BROWSER: [(&str, &str); 12] = [
    ("Host", "site.test"),
    ("Connection", "keep-alive"),
    ("sec-ch-ua", "\"Chromium\";v=\"130\", \"Not?A_Brand\";v=\"99\""),
    ("sec-ch-ua-mobile", "?0"),
    ("sec-ch-ua-platform", "\"Linux\""),
    ("Upgrade-Insecure-Requests", "1"),
    (
        "User-Agent",
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0.0.0 Safari/537.36",
    ),
    (
        "Accept",
        "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    ),
    ("Sec-Fetch-Site", "same-origin"),
    ("Sec-Fetch-Mode", "navigate"),
    ("Accept-Encoding", "gzip, deflate, br, zstd"),
    ("Accept-Language", "en-US,en;q=0.9"),
];

/// The targets that a run asks for: `{prefix}{n}`.
#[derive(Clone)]
pub struct Keys {
    pub prefix: String,
    /// `None` for a new one each time.
    pub count: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub requests: f64,
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

fn script(keys: &Keys) -> String {
    let headers = BROWSER.map(|(name, value)| format!("{name}: {value}\\r\\n")).concat();
    let text = format!("'GET {}' .. n .. ' HTTP/1.1\\r\\n{headers}\\r\\n'", keys.prefix);
    let request = match keys.count {
        Some(count) => format!(
            "local all = {{}}\nfor n = 0, {count} - 1 do all[n] = {text} end\nfunction request() return all[math.random({count}) - 1] end"
        ),
        None => format!(
            "local n = {}000000\nfunction request() n = n + 1; return {text} end",
            fastrand::u32(1..1_000_000)
        ),
    };
    let report = "function done(run, latency) local e = run.errors
        print(string.format('RESULT %d %d %d %d', run.requests, run.duration, latency:percentile(99), e.connect + e.read + e.write + e.status)) end";
    format!("{request}\n{report}")
}

pub async fn wrk(server: &Server, scheme: &str, keys: &Keys, time: Duration) -> Sample {
    let folder = scratch();
    let file = folder.path().join("load.lua");
    std::fs::write(&file, script(keys)).unwrap();
    let mut command = tokio::process::Command::from(on_core(CLIENT_CORE, "wrk"));
    command
        .args(["-t1", "-c", CONNECTIONS, "-d", &time.as_secs().to_string(), "-s"])
        .arg(file)
        .arg(format!("{scheme}://{}/", server.address()));

    let before = server.process().cpu_time();
    let (_, output) = run(&mut command).await;
    let cpu = server.process().cpu_time().saturating_sub(before);
    let result = output.split("RESULT").nth(1).unwrap_or_else(|| panic!("wrk failed: {output}"));
    let [requests, micros, p99, errors] =
        result.split_whitespace().map(|number| number.parse().unwrap()).collect::<Vec<f64>>()[..]
    else {
        panic!("wrk failed: {output}")
    };
    assert_eq!(errors, 0.0, "{output}");
    Sample {
        requests,
        cpu_micros: cpu.as_secs_f64() * 1e6 / requests,
        per_second: requests * 1e6 / micros,
        p99_millis: p99 / 1e3,
    }
}
