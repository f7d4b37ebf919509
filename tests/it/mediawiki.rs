//! Debian's MediaWiki behind Freshet, with the shipped config and the wiki's own purges.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::freshet::BINARY;
use crate::support::process::{Process, free_address};
use crate::support::{Freshet, Message, request};

const ROOT: &str = "/usr/share/mediawiki";
const PAGE: &str = "/index.php/Scores";
const PASSWORD: &str = "only-for-this-test";

struct Wiki {
    freshet: Freshet,
    _php: Process,
    folder: TempDir,
}

fn php(folder: &TempDir) -> Command {
    let mut php = Command::new("php");
    php.current_dir(ROOT).env("MW_CONFIG_FILE", folder.path().join("LocalSettings.php"));
    php
}

async fn maintain(folder: &TempDir, arguments: &[&str], input: Option<PathBuf>) {
    let mut command = tokio::process::Command::from(php(folder));
    let output = command
        .args(arguments)
        .stdin(input.map_or(Stdio::null(), |file| std::fs::File::open(file).unwrap().into()))
        .output()
        .await;
    let output = output.expect("PHP and MediaWiki are installed");
    assert!(output.status.success(), "{arguments:?}: {output:?}");
}

impl Wiki {
    async fn start() -> Self {
        let (folder, origin, public) = (TempDir::new().unwrap(), free_address(), free_address());
        let path = folder.path().display();
        let install = format!(
            "maintenance/install.php --dbtype=sqlite --dbpath={path} --confpath={path} --server=http://{public} \
             --scriptpath= --skins=Vector --pass={PASSWORD} Wiki Admin"
        );
        maintain(&folder, &install.split(' ').collect::<Vec<_>>(), None).await;
        // The wiki itself notes each time that it renders a page for a reader.
        let settings = format!(
            "{}\n$wgUseCdn = true;\n$wgCdnServers = ['{public}'];\n$wgUsePathInfo = true;\n$wgArticlePath = '/index.php/$1';\n\
             $wgCacheDirectory = '{path}/cache';\n$wgJobRunRate = 0;\n\
             $wgHooks['BeforePageDisplay'][] = function () {{ file_put_contents('{path}/renders', '.', FILE_APPEND); }};\n",
            std::fs::read_to_string(folder.path().join("LocalSettings.php")).unwrap()
        );
        std::fs::write(folder.path().join("LocalSettings.php"), settings).unwrap();

        let mut server = php(&folder);
        server
            .args(["-S", &origin.to_string()])
            .env("PHP_CLI_SERVER_WORKERS", "4")
            .stderr(Stdio::null());
        let php = Process::serve(&mut server, origin).await;
        let flags = [
            "--origin",
            &origin.to_string(),
            "--listen",
            &public.to_string(),
            "--admin",
            "127.0.0.1:0",
        ];
        let config =
            format!("{}\naudit: {{ sample: 0 }}", include_str!("../../config/mediawiki.yaml"));
        Self {
            freshet: Freshet::start_as(Command::new(BINARY), &config, &flags).await,
            _php: php,
            folder,
        }
    }

    /// Returns when the wiki has sent its purges.
    async fn edit(&self, text: &str) {
        let file = self.folder.path().join("text");
        std::fs::write(&file, text).unwrap();
        maintain(&self.folder, &["maintenance/edit.php", "--user=Admin", "Scores"], Some(file))
            .await;
    }

    fn address(&self) -> SocketAddr {
        self.freshet.address
    }

    async fn read(&self, headers: &str) -> Message {
        request(self.address(), &format!("GET {PAGE}{headers}")).await
    }

    fn renders(&self) -> usize {
        std::fs::read(self.folder.path().join("renders")).unwrap_or_default().len()
    }

    /// Logs in through Freshet, and returns the `Cookie` line that a browser would then send.
    async fn log_in(&self) -> String {
        let mut jar = std::collections::BTreeMap::new();
        let mut keep = |answer: &Message| {
            let set =
                answer.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("set-cookie"));
            jar.extend(
                set.filter_map(|(_, value)| value.split(';').next()?.split_once('='))
                    .map(|(name, value)| (name.to_owned(), value.to_owned())),
            );
            format!(
                "\nCookie: {}",
                jar.iter()
                    .map(|(name, value)| format!("{name}={value}"))
                    .collect::<Vec<_>>()
                    .join("; ")
            )
        };
        let tokens =
            request(self.address(), "GET /api.php?action=query&meta=tokens&type=login&format=json")
                .await;
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([
                ("action", "clientlogin"),
                ("format", "json"),
                ("username", "Admin"),
                ("password", PASSWORD),
            ])
            .append_pair("loginreturnurl", &format!("http://{}/", self.address()))
            .append_pair(
                "logintoken",
                tokens.json()["query"]["tokens"]["logintoken"].as_str().unwrap(),
            )
            .finish();
        let login = format!(
            "POST /api.php\nContent-Type: application/x-www-form-urlencoded{}\n\n{form}",
            keep(&tokens)
        );
        let answer = request(self.address(), &login).await;
        assert_eq!(answer.json()["clientlogin"]["status"], "PASS", "{answer:?}");
        keep(&answer)
    }
}

#[tokio::test]
async fn each_edit_shows_at_once_and_is_rendered_at_most_twice() {
    let wiki = Wiki::start().await;
    for edit in 1..=5 {
        let (text, renders_before) = (format!("The score is {edit} to nil."), wiki.renders());
        wiki.edit(&text).await;
        for _ in 0..40 {
            let page = wiki.read("").await;
            assert!(page.body.contains(&text), "edit {edit}: {}", page.cache_status());
        }
        let renders = wiki.renders() - renders_before;
        assert!((1..=2).contains(&renders), "edit {edit} was rendered {renders} times");
    }
    assert_eq!(
        wiki.freshet.explain(&format!("http://{}{PAGE}", wiki.address())).await["mode"],
        "push"
    );
}

#[tokio::test]
async fn logged_in_and_anonymous_pages_never_mix_and_an_analytics_cookie_still_hits() {
    let wiki = Wiki::start().await;
    let is_personal = |page: &Message| page.body.contains("\"wgUserName\":\"Admin\"");
    let session = wiki.log_in().await;
    for (edit, session_first) in [("First.", true), ("Second.", false)] {
        wiki.edit(edit).await;
        for has_session in [session_first, !session_first, true, false] {
            let page = wiki.read(if has_session { &session } else { "" }).await;
            assert!(
                page.body.contains(edit) && is_personal(&page) == has_session,
                "{}",
                page.cache_status()
            );
            assert!(!(has_session && page.is_hit()));
        }
    }
    let tracked = wiki.read("\nCookie: _ga=GA1.2.3; _pk_id.1=4").await;
    assert!(tracked.is_hit() && !is_personal(&tracked), "{}", tracked.cache_status());
    assert!(!tracked.header("cache-control").unwrap().contains("s-maxage=18000"));
}
