//! Whatever Freshet fetches by itself, no reader gets a response that the origin would not have
//! given to that reader.
//!
//! The origin answers by the request's fields, and mostly forgets `Vary`. No cache could serve that
//! rightly if the readers differed, so they differ only in what the origin declares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::json;

use super::{pick, seeds};
use crate::support::{Message, Reply, Site};

const PAGES: usize = 6;
const READERS: usize = 6;
/// Each with two values that readers may send.
const FIELDS: [(&str, [&str; 2]); 8] = [
    ("Accept", ["application/json", "text/html"]),
    ("Accept-Language", ["de", "fr"]),
    ("Origin", ["https://app.test", "https://shop.test"]),
    ("User-Agent", ["Mozilla/5.0 (iPhone)", "Mozilla/5.0 (X11)"]),
    ("X-Api-Version", ["1", "2"]),
    ("X-Requested-With", ["XMLHttpRequest", "fetch"]),
    ("Sec-Fetch-Dest", ["document", "iframe"]),
    ("Referer", ["https://site.test/", "https://search.test/"]),
];

/// What a page does about who is asking.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Gate {
    Open,
    SetsCookieForStrangers,
    RedirectsStrangers,
    RefusesStrangers,
    /// Whoever has no key gets a page too, with only a date to go by.
    PersonalByKey,
    PrivateForTheFirstReader,
}

#[derive(Debug)]
struct Page {
    gate: Gate,
    /// The fields that shape it, each with whether `Vary` names it.
    shaped_by: Vec<(usize, bool)>,
    lifetime: &'static str,
    version: AtomicU64,
}

/// What a reader would notice of a response.
#[derive(Debug, PartialEq)]
struct Seen {
    status: u16,
    body: String,
    cookie: Option<String>,
}

impl Page {
    fn any(random: &mut Rng) -> Self {
        use Gate::*;
        let gates = [
            Open,
            Open,
            SetsCookieForStrangers,
            RedirectsStrangers,
            RefusesStrangers,
            PersonalByKey,
            PrivateForTheFirstReader,
        ];
        let fields = random.choose_multiple(0..FIELDS.len(), 3);
        Self {
            gate: pick(random, &gates),
            shaped_by: fields.into_iter().map(|field| (field, random.u8(..3) == 0)).collect(),
            lifetime: pick(
                random,
                &["max-age=600", "max-age=1", "max-age=0, stale-while-revalidate=600"],
            ),
            version: AtomicU64::new(0),
        }
    }

    fn fields_of(&self, reader: usize) -> Message {
        let mut headers: Vec<(String, String)> = vec![("X-Request-Id".into(), reader.to_string())];
        for &(field, is_declared) in &self.shaped_by {
            let (name, values) = FIELDS[field];
            headers.push((name.into(), values[usize::from(is_declared) * (reader % 2)].into()));
        }
        headers.extend(match self.gate {
            Gate::Open => None,
            Gate::PersonalByKey => {
                (reader > 0).then(|| ("X-Api-Key".into(), format!("key-{reader}")))
            }
            _ => Some(("Cookie".into(), format!("id={reader}"))),
        });
        Message { headers, ..Message::default() }
    }

    fn render(&self, request: &Message, version: u64) -> Seen {
        let shape: Vec<_> =
            self.shaped_by.iter().map(|&(field, _)| request.header(FIELDS[field].0)).collect();
        let page = Seen { status: 200, body: format!("{version} {shape:?}"), cookie: None };
        match (self.gate, request.header("cookie").or(request.header("x-api-key"))) {
            (Gate::SetsCookieForStrangers, None) => Seen { cookie: Some("id=new".into()), ..page },
            (Gate::RedirectsStrangers, None) => Seen { status: 302, ..page },
            (Gate::RefusesStrangers, None) => Seen { status: 403, ..page },
            (Gate::PersonalByKey, Some(key)) => Seen { body: key, ..page },
            (Gate::PrivateForTheFirstReader, Some(id)) if id == "id=0" => {
                Seen { body: "private".into(), ..page }
            }
            _ => page,
        }
    }

    fn reply(&self, request: &Message) -> Reply {
        let Seen { status, body, cookie } = self.render(request, self.version.load(SeqCst));
        let mut reply = Reply::bare(&body).status(status).header("Location", "/login");
        reply = match self.gate {
            Gate::PersonalByKey if request.header("x-api-key").is_some() => {
                reply.header("Last-Modified", "Sun, 06 Nov 1994 08:49:37 GMT")
            }
            Gate::PersonalByKey => reply.cache_control("no-cache"),
            _ if body == "private" => reply.cache_control("private"),
            _ => reply.cache_control(&format!("public, {}", self.lifetime)),
        };
        for &(field, _) in self.shaped_by.iter().filter(|(_, is_declared)| *is_declared) {
            reply = reply.header("Vary", FIELDS[field].0);
        }
        if self.gate == Gate::PrivateForTheFirstReader {
            reply = reply.header("Vary", "Cookie");
        }
        if let Some(cookie) = cookie {
            reply = reply.header("Set-Cookie", cookie);
        }
        reply.header("X-For-Reader", request.header("x-request-id").is_some())
    }
}

/// Returns how many of the answers Freshet had fetched by itself.
async fn read(site: &Site, pages: &[Page], reader: usize, mut random: Rng, seed: u64) -> usize {
    let mut from_background = 0;
    for _ in 0..120 {
        let index = random.usize(..PAGES);
        let (page, fields) = (&pages[index], pages[index].fields_of(reader));
        let lines: String =
            fields.headers.iter().map(|(name, value)| format!("\n{name}: {value}")).collect();
        let answer = site.get(&format!("/{index}{lines}")).await;
        let seen = Seen {
            status: answer.status,
            body: answer.body.clone(),
            cookie: answer.header("set-cookie"),
        };
        let could_have =
            (0..=page.version.load(SeqCst)).any(|version| page.render(&fields, version) == seen);
        assert!(could_have, "seed {seed}: {page:?}{lines}\n{answer:?}");
        from_background += usize::from(answer.header("x-for-reader").unwrap() == "false");
        tokio::time::sleep(Duration::from_millis(random.u64(..12))).await;
    }
    from_background
}

async fn write(site: &Site, pages: &[Page], mut random: Rng) {
    loop {
        let index = random.usize(..PAGES);
        // Some purges come with no change, and some changes with no purge.
        pages[index].version.fetch_add(u64::from(random.u8(..4) > 0), SeqCst);
        if random.u8(..4) > 0 {
            site.freshet
                .purge(json!({ "urls": [format!("/{index}")], "soft": random.u8(..5) == 0 }))
                .await;
        }
        tokio::time::sleep(Duration::from_millis(random.u64(..30))).await;
    }
}

#[tokio::test]
async fn no_reader_gets_what_the_origin_would_not_have_given_them() {
    let mut from_background = 0;
    for seed in seeds(0..8) {
        let mut random = Rng::with_seed(seed);
        let config = format!(
            "threads: 1\naudit: {{ sample: 0.2, max_per_second: 100 }}\n\
             consistency: {{ mode: {}, swap_within: {}, watch: {}, rebound: 30ms }}",
            pick(&mut random, &["auto", "push"]),
            pick(&mut random, &["0s", "200ms"]),
            pick(&mut random, &["off", "50ms"]),
        );
        let site = Site::with(&config).await;
        let pages: Arc<[Page]> = (0..PAGES).map(|_| Page::any(&mut random)).collect();
        let served = pages.clone();
        site.origin.serve("*", move |request| {
            served[request.target()[1..].parse::<usize>().unwrap()].reply(request)
        });
        let readers =
            join_all((0..READERS).map(|reader| read(&site, &pages, reader, random.fork(), seed)));
        tokio::select! {
            counts = readers => from_background += counts.iter().sum::<usize>(),
            () = write(&site, &pages, random.fork()) => {}
        }
    }
    assert!(from_background > 100, "{from_background} answers prove little");
}
