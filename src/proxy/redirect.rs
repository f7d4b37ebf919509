//! `tls.redirect`: sending visitors from http to https.

use std::io;

use http::{Method, StatusCode};

use super::general::own_status;
use crate::config::Settings;
use crate::semantics::fields::{Fields, push_line};
use crate::semantics::forwarding::{Sender, is_secure};
use crate::semantics::key::split_port;
use crate::wire::Exchange;

/// The https port that this request is sent to, if it is.
pub fn port(settings: &Settings, request: &impl Fields, sender: Sender) -> Option<u16> {
    settings.tls.redirect.filter(|_| !is_secure(request, sender))
}

pub async fn send(exchange: &mut Exchange<'_>, port: u16) -> io::Result<()> {
    let request = &exchange.request;
    // RFC 9110 §15.4.2: after a 301 a client may turn a POST into a GET.
    let status = match request.method {
        Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
        _ => StatusCode::PERMANENT_REDIRECT,
    };
    let port = if port == 443 { String::new() } else { format!(":{port}") };
    let target = if request.target.starts_with(b"/") { &request.target[..] } else { b"/" };
    let location = [b"https://", split_port(&request.host).0, port.as_bytes(), target].concat();
    let mut lines = own_status("redirect");
    push_line(&mut lines, b"Location", &location);
    exchange.explain(status, &lines, "this site is served over https").await
}
