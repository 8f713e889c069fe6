//! TLS and mutual TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use tokio::io::AsyncReadExt;

use super::*;
use crate::support::{PATIENCE, eventually};

const TLS: [&str; 4] = ["--tls-cert", "server.pem", "--tls-key", "server.key"];

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Writes its own certificate to `NAME.pem`.
    fn new(scratch: &Scratch, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        scratch.write(&format!("{name}.pem"), issuer.pem());
        Self(issuer)
    }

    /// Writes `FILE.pem` and `FILE.key`.
    fn issue(&self, scratch: &Scratch, file: &str, fill: impl FnOnce(&mut CertificateParams)) {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        fill(&mut params);
        scratch.write(&format!("{file}.pem"), params.signed_by(&key, &self.0).unwrap().pem());
        scratch.write(&format!("{file}.key"), key.serialize_pem());
    }

    fn issue_for_server(&self, scratch: &Scratch) {
        let address = SanType::IpAddress([127, 0, 0, 1].into());
        self.issue(scratch, "server", |params| params.subject_alt_names.push(address));
    }
}

fn spiffe(id: &str) -> impl FnOnce(&mut CertificateParams) {
    move |params| params.subject_alt_names.push(SanType::URI(id.try_into().unwrap()))
}

async fn serve_tls(flags: &[&str]) -> (Server, Authority) {
    let scratch = scratch();
    let authority = Authority::new(&scratch, "ca");
    authority.issue_for_server(&scratch);
    (serve(scratch, &[&TLS, flags].concat()).await, authority)
}

fn client(server: &Server, authority: &str, identity: Option<&str>) -> reqwest::ClientBuilder {
    let read = |name: String| std::fs::read(server.scratch.path(&name)).unwrap();
    let root = reqwest::Certificate::from_pem(&read(format!("{authority}.pem"))).unwrap();
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([root]).timeout(PATIENCE);
    let Some(file) = identity else { return builder };
    let pem = [read(format!("{file}.pem")), read(format!("{file}.key"))].concat();
    builder.identity(reqwest::Identity::from_pem(&pem).unwrap())
}

async fn ready(server: &Server, client: reqwest::ClientBuilder) -> reqwest::Result<reqwest::Response> {
    client.build().unwrap().get(format!("https://{}/ready", server.http)).send().await?.error_for_status()
}

/// The status of an evaluation for `agent`; `None` if the connection is refused.
async fn status_as(server: &Server, identity: Option<&str>, agent: &str) -> Option<u16> {
    let request =
        client(server, "ca", identity).build().unwrap().post(format!("https://{}/evaluate", server.http));
    request.json(&evaluation_for(agent)).send().await.ok().map(|response| response.status().as_u16())
}

#[tokio::test]
async fn both_ports_speak_tls_and_nothing_else() {
    let (server, _) = serve_tls(&[]).await;
    let version = async |client| ready(&server, client).await.unwrap().version();
    assert_eq!(version(client(&server, "ca", None)).await, reqwest::Version::HTTP_2);
    assert_eq!(version(client(&server, "ca", None).http1_only()).await, reqwest::Version::HTTP_11);
    assert!(server.client.get(server.url("/ready")).send().await.is_err());

    assert_replayed(&replay(&server.scratch, &server.grpc, &["--ca-cert", "ca.pem"]));
    assert_eq!(replay(&server.scratch, &server.grpc, &[]).code, Some(2));
    Authority::new(&server.scratch, "other");
    assert_failed(&replay(&server.scratch, &server.grpc, &["--ca-cert", "other.pem"]), "UnknownIssuer");
}

#[tokio::test]
async fn a_certificate_is_bound_by_its_spiffe_id_dns_name_or_common_name() {
    let (server, authority) = serve_tls(&["--tls-client-ca", "ca.pem", "--auth", "auth.yaml"]).await;
    let scratch = &server.scratch;
    authority.issue(scratch, "spiffe", spiffe("spiffe://test/a"));
    authority
        .issue(scratch, "dns", |p| p.subject_alt_names.push(SanType::DnsName("a.Test".try_into().unwrap())));
    authority.issue(scratch, "common", |p| p.distinguished_name.push(DnType::CommonName, "Agent A"));
    for file in ["spiffe", "dns", "common"] {
        assert_eq!(status_as(&server, Some(file), "a").await, Some(200), "{file}");
        assert_eq!(status_as(&server, Some(file), "b").await, Some(403), "{file}");
    }

    authority.issue(scratch, "unlisted", spiffe("spiffe://test/c"));
    authority
        .issue(scratch, "other-kind", |p| p.distinguished_name.push(DnType::CommonName, "spiffe://test/a"));
    for identity in [Some("unlisted"), Some("other-kind"), None] {
        assert_eq!(status_as(&server, identity, "a").await, Some(401), "{identity:?}");
    }

    Authority::new(scratch, "other").issue(scratch, "foreign", spiffe("spiffe://test/a"));
    authority.issue(scratch, "expired", |params| {
        spiffe("spiffe://test/a")(params);
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    });
    for file in ["foreign", "expired"] {
        assert_eq!(status_as(&server, Some(file), "a").await, None, "{file}");
    }

    ready(&server, client(&server, "ca", None)).await.unwrap();
    let flags = ["--ca-cert", "ca.pem", "--client-cert", "spiffe.pem", "--client-key", "spiffe.key"];
    assert_replayed(&replay(scratch, &server.grpc, &flags));
    assert_replayed(&replay(scratch, &server.grpc, &["--ca-cert", "ca.pem", "--token", "a"]));
    assert_failed(&replay(scratch, &server.grpc, &["--ca-cert", "ca.pem"]), "certificate is required");
}

#[tokio::test]
async fn a_client_ca_alone_requires_a_certificate() {
    let (server, authority) = serve_tls(&["--tls-client-ca", "ca.pem"]).await;
    authority.issue(&server.scratch, "any", |_| {});
    assert_eq!(status_as(&server, Some("any"), "a").await, Some(200));
    assert_eq!(status_as(&server, None, "a").await, Some(401));
}

#[tokio::test]
async fn rotated_files_are_picked_up_and_broken_ones_are_not() {
    let (server, _) = serve_tls(&[]).await;
    server.scratch.write("server.key", "half a key");
    eventually("the key is refused", async || server.stderr().contains("stay in use").then_some(())).await;
    ready(&server, client(&server, "ca", None)).await.unwrap();

    Authority::new(&server.scratch, "next").issue_for_server(&server.scratch);
    eventually("the new certificate is served", async || {
        ready(&server, client(&server, "next", None)).await.ok()
    })
    .await;
    assert!(ready(&server, client(&server, "ca", None)).await.is_err());
}

#[tokio::test]
async fn a_stalled_handshake_holds_up_nobody_and_is_dropped() {
    let (server, _) = serve_tls(&[]).await;
    let mut silent = tokio::net::TcpStream::connect(&server.http).await.unwrap();
    ready(&server, client(&server, "ca", None)).await.unwrap();
    assert_eq!(tokio::time::timeout(PATIENCE, silent.read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn unusable_files_stop_the_start() {
    let scratch = scratch();
    let authority = Authority::new(&scratch, "ca");
    authority.issue_for_server(&scratch);
    authority.issue(&scratch, "other", |_| {});
    for (certificate, key, more, reason) in [
        ("server.pem", "other.key", "--host=127.0.0.1", "not a usable key"),
        (
            "server.key",
            "server.key",
            "--host=127.0.0.1",
            "--tls-cert server.key: it holds no PEM certificate",
        ),
        ("server.pem", "server.pem", "--host=127.0.0.1", "--tls-key server.pem: it holds no"),
        ("server.pem", "server.key", "--tls-client-ca=missing.pem", "--tls-client-ca missing.pem"),
        ("server.pem", "server.key", "--host=0.0.0.0", "not authenticated"),
    ] {
        let said = refusal(&scratch, &["--tls-cert", certificate, "--tls-key", key, more]).await;
        assert!(said.contains(reason), "{said}");
    }
}

#[tokio::test]
async fn a_tls_mistake_is_told_with_its_fix() {
    let assert_told = |server: &Server, address: &str, flags: &[&str], fix: &str| {
        let status = server.scratch.run(&[&["status", "--server", address], flags].concat());
        assert!(status.code == Some(1) && status.stdout.contains(fix), "{status:?}");
        assert_failed(&replay(&server.scratch, address, flags), fix);
    };
    let (server, _) = serve_tls(&[]).await;
    let trusting = ["--ca-cert", "ca.pem"];
    assert_told(&server, &server.grpc, &[], "if the service uses TLS, give --ca-cert");
    assert_told(&server, &server.grpc.replace("127.0.0.1", "localhost"), &trusting, "subjectAltName");
    Authority::new(&server.scratch, "other");
    assert_told(&server, &server.grpc, &["--ca-cert", "other.pem"], "the authority that signed");

    let plain = serve(scratch(), &[]).await;
    Authority::new(&plain.scratch, "ca");
    assert_told(&plain, &plain.grpc, &trusting, "seems not to use TLS");

    let scratch = scratch();
    scratch.write("ca.key", Authority::new(&scratch, "ca").0.key().serialize_pem());
    let own = serve(scratch, &["--tls-cert", "ca.pem", "--tls-key", "ca.key"]).await;
    assert_told(&own, &own.grpc, &trusting, "CA:FALSE");
}
