//! Identities that a mesh sidecar forwards.

use super::*;

const HEADER: &str = "x-forwarded-client-cert";
const AS_A: &str = r#"By=spiffe://test/b;Hash=00;Subject="";URI=spiffe://test/a"#;

#[tokio::test]
async fn the_header_counts_for_nothing_unless_switched_on() {
    assert_eq!(status_with(&serve_callers(&[]).await, "a", &[(HEADER, AS_A)]).await, 401);
}

#[tokio::test]
async fn the_nearest_proxy_names_the_caller() {
    let server = serve_callers(&["--trust-forwarded-client-cert"]).await;
    for (value, status) in [
        (AS_A, 200),
        ("Hash=00;DNS=other.test;DNS=a.TEST", 200),
        (r#"Subject="CN=Agent A,O=Test""#, 200),
        ("URI=spiffe://test/a,Hash=00;URI=spiffe://test/b", 403),
        ("URI=spiffe://test/a,Hash=00", 401),
        ("By=spiffe://test/a", 401),
        (r#"Subject="CN=a.test""#, 401),
        ("URI=spiffe://test/a;URI=spiffe://test/b", 401),
        (r#"URI=spiffe://test/a;By=",Hash=00;URI=spiffe://test/b"#, 401),
        ("", 401),
    ] {
        assert_eq!(status_with(&server, "a", &[(HEADER, value)]).await, status, "{value}");
    }
    assert_eq!(status_with(&server, "a", &[(HEADER, AS_A), (HEADER, AS_A)]).await, 401);
    assert_eq!(status_with(&server, "a", &[(HEADER, AS_A), ("authorization", "Bearer wrong")]).await, 401);
}
