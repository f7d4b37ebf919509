//! `freshet simulate`: the experiments at their quick sizes, and logs as operators have them.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::freshet::{BINARY, command};
use crate::support::{Reply, Site, until};

/// Standard output, or if the command fails, standard error.
fn simulate(arguments: &[&str], input: &[u8]) -> Result<String, String> {
    let mut child = Command::new(BINARY);
    child.arg("simulate").args(arguments);
    let mut child =
        child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It may refuse its arguments before it reads.
    _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    if !output.status.success() {
        return Err(error);
    }
    assert_eq!(error, "", "a progress bar is for terminals");
    Ok(out)
}

fn json_of(arguments: &[&str], input: &[u8]) -> Value {
    serde_json::from_str(&simulate(&[arguments, &["--json"]].concat(), input).unwrap()).unwrap()
}

fn replayed(log: impl AsRef<[u8]>) -> Value {
    json_of(&["--log", "-"], log.as_ref())
}

fn rows(experiment: &str, table: &str) -> Vec<Value> {
    json_of(&[experiment, "--quick"], b"")["tables"][table].as_array().unwrap().clone()
}

/// `measure` in the rows whose `key` is each of `names`.
fn figures<const N: usize>(rows: &[Value], key: &str, names: [&str; N], measure: &str) -> [f64; N] {
    names.map(|name| rows.iter().find(|row| row[key] == name).unwrap()[measure].as_f64().unwrap())
}

/// A minute in which `/hot` is read four times a second, `/cold` once in 20 s, and both are purged
/// every other second.
fn combined_log() -> String {
    let mut log = String::new();
    for second in 0..60 {
        let purges = ["PURGE /hot", "PURGE /cold"].into_iter().filter(|_| second % 2 == 1);
        let cold = (second % 20 == 0).then_some("GET /cold");
        for request in purges.chain(["GET /hot"; 4]).chain(cold) {
            let time = format!("10/Oct/2025:13:55:{second:02} +0200");
            log += &format!("10.0.0.1 - - [{time}] \"{request} HTTP/1.1\" 200 9 \"-\" \"é\"\n");
        }
    }
    log
}

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn with_no_experiment_it_sweeps_a_live_site_and_says_what_else_there_is() {
    let output = simulate(&["--quick"], b"").unwrap();
    for expected in ["purges alone", "--log access.log", "su-short", "--plots"] {
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
fn the_seed_alone_decides_the_output() {
    for experiment in
        ["live", "unannounced", "su", "su-short", "mobile", "fei", "liu", "rules", "scale"]
    {
        let run = |seed| simulate(&[experiment, "--quick", "--seed", seed], b"").unwrap();
        let first = run("7");
        assert_eq!(first, run("7"));
        assert_ne!(first, run("8"));
    }
}

#[test]
fn each_of_sus_rules_lies_between_propagation_and_invalidation() {
    for (experiment, rule) in
        [("su", "proposal"), ("su-short", "proposal"), ("mobile", "residence, capacity")]
    {
        let (rows, names) = (rows(experiment, "policies"), ["propagation", rule, "invalidation"]);
        let [pushed, old, invalidated] = figures(&rows, "policy", names, "old_hits_percent");
        assert!(pushed == 0.0 && old < invalidated, "{rows:?}");
        let [pushed, traffic, _] = figures(&rows, "policy", names, "traffic");
        assert!(traffic < pushed, "{rows:?}");
    }
}

#[test]
fn feis_hybrid_is_fresher_than_invalidation_and_cheaper_than_propagation() {
    for row in &rows("fei", "50_replicas_1m")[..5] {
        let of = |key: &str| row[key].as_f64().unwrap();
        assert!(of("hybrid_fresh_percent") > of("invalidation_fresh_percent"), "{row}");
        assert!(of("hybrid_traffic") < of("propagation_traffic"), "{row}");
    }
}

#[test]
fn lius_tree_spares_the_provider() {
    let rows = rows("liu", "methods");
    assert_eq!(figures(&rows, "method", ["push", "HAT"], "from_provider"), [20.0 * 306.0, 306.0]);
    let stale = figures(&rows, "method", ["push", "invalidation", "TTL"], "stale_percent");
    assert!(stale[..2] == [0.0, 0.0] && stale[2] > 10.0, "{stale:?}");
}

#[test]
fn with_the_tree_a_change_costs_about_one_origin_fetch_at_any_size() {
    for pair in rows("scale", "per_change").chunks(2) {
        let [alone, tree] = figures(pair, "setup", ["separate caches", "tree"], "origin_fetches");
        assert!(tree < 1.2 && alone > pair[0]["nodes"].as_f64().unwrap() / 4.0, "{pair:?}");
    }
}

#[tokio::test]
async fn a_log_gives_its_counts_and_yaml_that_passes_check() {
    let found = replayed(combined_log());
    let counts =
        ["reads", "changes", "objects", "unreadable"].map(|name| found["log"][name].clone());
    assert_eq!(counts, [243, 60, 2, 0]);
    let table = &found["tables"]["thresholds"];
    assert_eq!((&table[0]["setup"], &table[0]["waits"]), (&json!("purges alone"), &json!(34)));
    assert_eq!((&table[4]["threshold"], &table[4]["waits"]), (&json!(1.0), &json!(4)));

    let text =
        simulate(&["--log", "-", "--thresholds", "2.5,900"], combined_log().as_bytes()).unwrap();
    let yaml = &text[text.find("consistency:").unwrap()..];
    let mut file = tempfile::NamedTempFile::new().unwrap();
    write!(file, "origin: localhost:3000\n{yaml}").unwrap();
    let (passed, output) = command(&["check", file.path().to_str().unwrap()]).await;
    assert!(passed && output.contains("threshold 2.5"), "{output}");
}

#[test]
fn the_result_is_the_same_however_the_log_was_saved() {
    let log = combined_log();
    let windows = format!("\u{FEFF}{}", log.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut shuffled: Vec<_> = log.lines().collect();
    shuffled.rotate_left(5);
    let expected = replayed(&log);
    for bytes in [gzipped(&log), wide, windows.into_bytes(), shuffled.join("\n").into_bytes()] {
        assert_eq!(replayed(bytes), expected);
    }
}

#[test]
fn rotated_files_are_merged_in_any_order_and_any_compression() {
    let (log, folder) = (combined_log(), tempfile::tempdir().unwrap());
    let cut = |second| log.find(&format!("10.0.0.1 - - [10/Oct/2025:13:55:{second}")).unwrap();
    let (oldest, older, newest) = (&log[..cut(20)], &log[cut(20)..cut(40)], &log[cut(40)..]);
    let write = |name: &str, bytes: &[u8]| {
        let file = folder.path().join(name);
        std::fs::write(&file, bytes).unwrap();
        file.to_str().unwrap().to_owned()
    };
    let a = &write("access.log", newest.as_bytes());
    let b = &write("access.log.1", &zstd::encode_all(older.as_bytes(), 1).unwrap());
    let c = &write("access.log.2.gz", &gzipped(oldest));
    let empty = &write("access.log.3", b"");
    let expected = &replayed(&log)["tables"];
    assert_eq!(&json_of(&["--log", a, b, c, empty], b"")["tables"], expected);
    assert_eq!(&json_of(&["--log", c, "--log", "-", b, c], newest.as_bytes())["tables"], expected);
    assert_eq!(&replayed([newest, older, oldest].concat())["tables"], expected);

    let (junk, short) = (&write("junk", b"\njunk"), &write("short", &gzipped(older)[..12]));
    let notes = json_of(&["--log", a, junk, short], b"")["notes"].to_string();
    assert!(notes.contains(&format!("line 2 of {junk}, as")), "{notes}");
    assert!(notes.contains(&format!("of {short} could be replayed")), "{notes}");
    let missing = simulate(&["--log", a, "no-such.log"], b"").unwrap_err();
    assert!(missing.starts_with("no-such.log: cannot read"), "{missing}");
}

#[test]
fn each_servers_default_format_is_read() {
    for format in ["caddy", "traefik", "traefik-json", "haproxy", "alb", "cloudfront", "nginx-json"]
    {
        let file = format!("{}/fuzz/seeds/access_log/{format}", env!("CARGO_MANIFEST_DIR"));
        let found = json_of(&["--log", &file], b"");
        let counts =
            ["reads", "changes", "ignored", "unreadable"].map(|name| found["log"][name].clone());
        assert_eq!(counts, [2, 1, 0, 0], "{format}");
        assert!(found["notes"].to_string().contains("the log's, 250ms on average"), "{found}");
        assert_eq!(found["tables"]["thresholds"][0]["origin_fetches"], 2, "{format}");
    }
}

#[test]
fn a_log_with_no_purges_gets_advice_for_an_assumed_rate() {
    let log = combined_log().replace("PURGE", "OPTIONS");
    assert!(replayed(&log)["notes"].to_string().contains("--change-every 10m"));

    let run =
        |seed| json_of(&["--log", "-", "--change-every", "2s", "--seed", seed], log.as_bytes());
    let found = run("1");
    assert!(found["recommended_threshold"].is_number() && found["log"]["changes"] == 0, "{found}");
    assert_eq!(found["assumed_changes"]["every_seconds"], 2.0);
    assert!((40..80).contains(&found["assumed_changes"]["changes"].as_u64().unwrap()), "{found}");
    assert_eq!(found, run("1"));
    assert_ne!(found["tables"], run("2")["tables"]);
    let text = simulate(&["--log", "-", "--change-every", "2s"], log.as_bytes()).unwrap();
    assert!(text.contains("The rate of change is assumed"), "{text}");

    let years = log.clone() + &log.replace("2025", "2035");
    let refusal = simulate(&["--log", "-", "--change-every", "2s"], years.as_bytes()).unwrap_err();
    assert!(refusal.contains("give at least 13s"), "{refusal}");
}

#[test]
fn purges_by_get_and_writes_are_changes() {
    let mut config = tempfile::NamedTempFile::new().unwrap();
    write!(config, "purge: {{ get_prefix: /purge/ }}").unwrap();
    let flags = ["--log", "-", "--config", config.path().to_str().unwrap()];
    let (log, expected) = (combined_log(), replayed(combined_log()));
    let by_get = log.replace("PURGE ", "GET /purge");
    assert_eq!(json_of(&flags, by_get.as_bytes()), expected);
    assert!(replayed(by_get)["notes"].to_string().contains("purge.get_prefix"));

    let by_put = replayed(log.replace("PURGE", "PUT"));
    assert_eq!(by_put["log"], expected["log"]);
    assert_eq!(by_put["tables"]["thresholds"][0], expected["tables"]["thresholds"][0]);
}

#[test]
fn the_flags_and_the_config_change_the_model() {
    let mut config = tempfile::NamedTempFile::new().unwrap();
    write!(config, "cache: {{ bypass: {{ paths: [/cold] }} }}").unwrap();
    let alone = |flags: &[&str], measure: &str| {
        let found = json_of(&[&["--log", "-"], flags].concat(), combined_log().as_bytes());
        found["tables"]["thresholds"][0][measure].as_u64().unwrap()
    };
    assert_eq!(alone(&["--config", config.path().to_str().unwrap()], "reads"), 240);
    assert_eq!(alone(&["--warm-up", "29900ms"], "reads"), 121);
    assert_eq!(alone(&["--wait", "200ms"], "waits"), 0);
    assert_eq!(alone(&["--lifetime", "0"], "waits"), 243);
    assert!(alone(&["--render", "500ms"], "waits") > 80);
}

#[test]
fn what_is_wrong_with_a_log_is_said() {
    let log = combined_log();
    let said = |input: &[u8]| {
        simulate(&["--log", "-"], input).unwrap_or_else(|error| error).replace('\n', " ")
    };
    let junk = said(format!("\n\x1B[2Jjunk\n{log}more junk").as_bytes());
    assert!(junk.contains("2 lines could not be read. The first is line 2,"), "{junk}");
    assert!(junk.contains("[2Jjunk`") && !junk.contains('\x1B'), "{junk}");
    let quiet = said(log.replace("PURGE", "OPTIONS").as_bytes());
    assert!(quiet.contains("The log has no changes") && !quiet.contains("consistency:"), "{quiet}");
    assert!(
        said(log.replace("PURGE /", "PURGE /x").as_bytes()).contains("No change in the log covers")
    );
    assert!(said(&gzipped(&log)[..9000]).contains("the gzip data is truncated"));
    assert_eq!(simulate(&["--log", "-"], b"").unwrap_err(), "standard input: the log is empty\n");
    assert!(simulate(&["--log", "-"], b"a,b\n").unwrap_err().contains("combined or common format"));
    let late = simulate(&["--log", "-", "--warm-up", "1h"], log.as_bytes()).unwrap_err();
    assert!(late.contains("no read after the --warm-up of 1h"), "{late}");
    assert!(simulate(&["--render", "1s"], b"").unwrap_err().contains("--log"));
}

#[test]
fn a_files_name_stays_text_in_its_plot() {
    let folder = tempfile::tempdir().unwrap();
    let (log, plots) = (folder.path().join("<script>&.log"), folder.path().join("plots"));
    std::fs::write(&log, combined_log()).unwrap();
    simulate(&["--log", log.to_str().unwrap(), "--plots", plots.to_str().unwrap()], b"").unwrap();
    let svg = std::fs::read_to_string(plots.join("log-thresholds-waits-percent.svg")).unwrap();
    assert!(svg.contains("&#60;script&#62;&#38;.log") && !svg.contains("<script"), "{svg}");
}

#[tokio::test]
async fn the_proxys_own_log_is_replayed_with_its_tags() {
    let site = Site::with("log: { access: access.log }").await;
    site.origin.serve("/a", |_| Reply::page("a").header("Surrogate-Key", "news"));
    site.read("/a", 2).await;
    site.purge_tag("news").await;
    site.get("/a").await;

    let log = || std::fs::read_to_string(site.freshet.file("access.log")).unwrap();
    until("four lines in the log", async || log().matches('\n').count() == 4).await;
    let found = json_of(&["--log", "-", "--render", "0"], log().as_bytes());
    assert_eq!(
        ["reads", "changes", "unreadable"].map(|name| found["log"][name].clone()),
        [3, 1, 0]
    );
    assert_eq!(found["tables"]["thresholds"][0]["origin_fetches"], 2);
}
