//! A fetch that is yet to be sent: for which object, on whose behalf, and with what request.

use std::sync::Arc;

use http::Method;

use crate::cache::lookup::{Arrival, Lookup};
use crate::cache::shared::Shared;
use crate::cache::visit::Visit;
use crate::metrics::Purpose;
use crate::semantics::cookies::cookie_line;
use crate::semantics::fields::{Fields, Lines, is_any};
use crate::semantics::forwarding::Sender;
use crate::semantics::read::Read;
use crate::semantics::request::{Request, is_reader_condition};
use crate::semantics::vary::{Vary, spelled_languages};
use crate::state::RouteState;
use crate::store::{Object, StoredCopy};

pub struct FetchContext {
    pub route: Arc<RouteState>,
    pub object: Arc<Object>,
    pub read: Read,
    /// For the origin, without our conditions.
    pub request: Request,
    /// The copy that the answer will replace.
    pub old: Option<Arc<StoredCopy>>,
    pub purpose: Purpose,
    /// The request keeps the reader's method, conditions and range, as the answer is not expected
    /// to suit anyone else.
    pub as_asked: bool,
    /// It may wait only for fills and peers of a lower rank. See [`crate::cluster::Ask`].
    pub below_rank: u8,
}

impl FetchContext {
    pub fn lookup<'a>(&'a self, shared: &'a Shared, arrival: Arrival) -> Lookup<'a, Lines> {
        Lookup {
            policy: shared.policy(&self.route),
            object: &self.object,
            read: &self.read,
            arrival,
        }
    }

    pub fn for_reader(
        shared: &Shared,
        visit: &Visit,
        object: &Arc<Object>,
        old: Option<Arc<StoredCopy>>,
        as_asked: bool,
    ) -> Self {
        let cookies = &visit.route.config.cache.cookies;
        let mut request = visit.request.onward(visit.sender, &shared.node.pseudonym);
        // The origin sees what the key and the variant cover, and nothing more.
        request.respell_as_key(object.key.target());
        if as_asked {
            request.fields = visit.lookup(shared, object).doubts(None).strip(&request.fields);
        }
        request.fields = Lines::select(&request.fields, |name| {
            (as_asked || !is_reader_condition(name))
                && !is_any(name, &["cookie", "expect", "accept-language"])
        });
        request.fields.extend(
            cookie_line(&visit.request.fields, |name| cookies.forwards(name))
                .map(|line| ("Cookie", line)),
        );
        let languages = Lines::over(spelled_languages(&visit.request.fields));
        request.fields.extend(languages.pairs().map(|(_, value)| ("Accept-Language", value)));
        if !as_asked {
            request.method = Method::GET;
        }
        let (route, object, read) = (visit.route.clone(), object.clone(), visit.read.clone());
        Self {
            route,
            object,
            read,
            request,
            old,
            purpose: Purpose::Reader,
            as_asked,
            below_rank: u8::MAX,
        }
    }

    /// A fetch of `copy`'s variant that carries nothing else of any visitor's.
    pub fn for_copy(
        shared: &Shared,
        object: &Arc<Object>,
        copy: &Arc<StoredCopy>,
        purpose: Purpose,
    ) -> Self {
        Self {
            old: Some(copy.clone()),
            ..Self::anonymous(shared, object, &copy.meta.variant, &copy.meta.vary, purpose)
        }
    }

    /// `variant` is header lines, and a name in `vary` that they lack is left out on purpose.
    pub fn anonymous(
        shared: &Shared,
        object: &Arc<Object>,
        variant: &[u8],
        vary: &Vary,
        purpose: Purpose,
    ) -> Self {
        let route = shared.node.config.load().route_of(&object.key).clone();
        let variant = Lines::over(variant);
        let mut fields: Lines = variant.pairs().collect();
        let usual =
            [("accept", "*/*"), ("user-agent", concat!("Freshet/", env!("CARGO_PKG_VERSION")))];
        fields.extend(
            usual.into_iter().filter(|(name, _)| {
                !variant.has(name) && vary.names().all(|varied| varied != *name)
            }),
        );
        let (host, target) = (object.key.host(), object.key.target());
        let read = Read::new(host, target, fields.clone(), Sender::SELF, &route.config.cache);
        let request = Request::new(Method::GET, host, target, fields);
        let request = request.onward(Sender::SELF, &shared.node.pseudonym);
        Self {
            route,
            object: object.clone(),
            read,
            request,
            old: None,
            purpose,
            as_asked: false,
            below_rank: u8::MAX,
        }
    }
}
