//! The npm release of the public HTTP cache tests (http-tests/cache-tests), on default settings.
//! `make conformance` installs it and runs this.

use std::collections::BTreeMap;
use std::process::Command;

use serde::Deserialize;

use crate::support::Freshet;
use crate::support::process::{Process, free_address, run};

const SUITE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/target/cache-tests/node_modules/http-cache-tests");
const DOCS: &str = include_str!("../../docs/http.md");

/// The suite's origin would listen on every interface.
const SERVER: &str = "
    import net from 'net'
    const listen = net.Server.prototype.listen
    net.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }
    await import('./server/server.mjs')";

/// Takes the proxy's URL, and then the tests to run if not all.
const CLIENT: &str = "
    import fetch from 'node-fetch'
    import { runTests, getResults } from './client/runner.mjs'
    import general from './tests/index.mjs'
    import surrogate from './tests/surrogate-control.mjs'
    const [base, ...only] = process.argv.slice(1)
    const tests = [...general, surrogate].flatMap(suite => suite.tests)
        .filter(test => !test.browser_only && (only.length === 0 || only.includes(test.id)))
    await runTests([{ tests }], fetch, false, base)
    const outcome = test => [test.id, { kind: test.kind ?? 'required', result: getResults()[test.id] }]
    console.log(JSON.stringify(Object.fromEntries(tests.map(outcome))))";

#[derive(Debug, Deserialize)]
struct Outcome {
    kind: String,
    result: serde_json::Value,
}

fn node(script: &str) -> Command {
    assert!(std::fs::exists(SUITE).unwrap(), "the suite is not installed; run `make conformance`");
    let mut node = Command::new("node");
    node.current_dir(SUITE).args(["--no-warnings", "--input-type=module", "--eval", script]);
    node
}

async fn run_suite(freshet: &Freshet, only: &[String]) -> BTreeMap<String, Outcome> {
    let (_, output) = run(tokio::process::Command::from(node(CLIENT))
        .arg(format!("http://{}", freshet.address))
        .args(only))
    .await;
    let results = output
        .lines()
        .find(|line| line.starts_with('{'))
        .and_then(|line| serde_json::from_str(line).ok());
    results.unwrap_or_else(|| panic!("the suite did not run: {output}"))
}

/// Whether the docs have a row that names this test and gives a reason.
fn is_listed(id: &str) -> bool {
    let mut rows = DOCS.lines().filter_map(|line| line.strip_prefix("| ")?.split_once(" | "));
    rows.any(|(tests, reason)| tests.contains(&format!("`{id}`")) && reason.len() > 20)
}

#[tokio::test]
async fn every_test_passes_or_is_listed_with_its_reason() {
    let origin = free_address();
    let settings = [
        ("protocol", "http".into()),
        ("port", origin.port().to_string()),
        ("pidfile", "/dev/null".into()),
    ];
    let _server = Process::serve(
        node(SERVER).envs(settings.map(|(name, value)| (format!("npm_config_{name}"), value))),
        origin,
    )
    .await;
    let freshet = Freshet::start(&format!("origin: {origin}")).await;

    let mut outcomes = run_suite(&freshet, &[]).await;
    let surprises = |outcomes: &BTreeMap<String, Outcome>| {
        let scored = outcomes.iter().filter(|(_, outcome)| outcome.kind != "check");
        scored
            .filter(|(id, outcome)| (outcome.result == true) == is_listed(id))
            .map(|(id, _)| id.clone())
            .collect::<Vec<_>>()
    };
    // The audit asks the origin about one hit in a hundred, which a test may take for a miss.
    if let again @ [_, ..] = &surprises(&outcomes)[..] {
        outcomes.extend(run_suite(&freshet, again).await);
    }
    for kind in ["required", "optimal"] {
        let results: Vec<_> = outcomes
            .values()
            .filter(|outcome| outcome.kind == kind)
            .map(|outcome| outcome.result == true)
            .collect();
        println!(
            "{kind}: {} of {}",
            results.iter().filter(|&&passed| passed).count(),
            results.len()
        );
    }
    let surprises: Vec<_> =
        surprises(&outcomes).iter().map(|id| format!("{id}: {:?}", outcomes[id])).collect();
    assert!(
        surprises.is_empty(),
        "docs/http.md must list exactly the tests that fail:\n{}",
        surprises.join("\n")
    );
}
