//! An origin's own certificate as `origin_tls.ca_file`.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa};
use tempfile::TempDir;

use crate::support::tls::Issued;
use crate::support::{Reply, Site};

/// As `openssl req -x509 -subj /CN=app.test` makes it.
fn like_openssl(alternative_names: &[&str]) -> CertificateParams {
    let names: Vec<_> = alternative_names.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(names).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::OrganizationName, "org.test");
    params.distinguished_name.push(DnType::CommonName, "app.test");
    params
}

async fn status(site: &Site, shown: &Issued, trusted: &Issued, name: &str) -> u16 {
    site.origin.reply("/", Reply::bare("page"));
    let address = shown.front(site.origin.address).await;
    let tls = format!("server_name: {name}, ca_file: {:?}", trusted.cert_file);
    site.freshet.reload(&format!("origin: https://{address}\norigin_tls: {{ {tls} }}")).await;
    site.get("/").await.status
}

#[tokio::test]
async fn it_is_trusted_for_its_own_names_only() {
    let (site, folder) = (Site::start().await, TempDir::new().unwrap());
    for (alternative_names, name, expected) in [
        (&[][..], "app.test", 200),
        (&[], "other.test", 502),
        (&[], "org.test", 502),
        (&[], "127.0.0.1", 502),
        (&["www.test"], "www.test", 200),
        (&["www.test"], "app.test", 502),
    ] {
        let own = Issued::self_signed(&like_openssl(alternative_names), &folder);
        assert_eq!(status(&site, &own, &own, name).await, expected, "{alternative_names:?} {name}");
    }
}

#[tokio::test]
async fn a_lookalike_a_copy_without_the_key_and_an_expired_one_are_refused() {
    let (site, folder) = (Site::start().await, TempDir::new().unwrap());
    let mut params = like_openssl(&[]);
    let [own, mut other] = [(); 2].map(|()| Issued::self_signed(&params, &folder));
    assert_eq!(status(&site, &other, &own, "app.test").await, 502);
    other.certificate = own.certificate.clone();
    assert_eq!(status(&site, &other, &own, "app.test").await, 502);

    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let expired = Issued::self_signed(&params, &folder);
    assert_eq!(status(&site, &expired, &expired, "app.test").await, 502);
    assert_eq!(site.origin.fetches("*"), 0);
}
