//! Tokens, the `--auth` file, and the settings that stop the start.

use sha2::{Digest, Sha256};

use super::*;
use crate::support::eventually;

#[tokio::test]
async fn only_one_well_formed_known_token_passes() {
    let server = serve_callers(&[]).await;
    for (values, status) in [
        (&["Bearer a"][..], 200),
        (&["bearer   a"], 200),
        (&[], 401),
        (&["Bearer"], 401),
        (&["Bearer A"], 401),
        (&["Bearer aa"], 401),
        (&["a"], 401),
        (&["Basic a"], 401),
        (&["Bearer a", "Bearer admin"], 401),
    ] {
        let headers: Vec<_> = values.iter().map(|value| ("authorization", *value)).collect();
        assert_eq!(status_with(&server, "a", &headers).await, status, "{values:?}");
    }
}

#[tokio::test]
async fn a_token_may_be_a_digest_a_variable_or_a_file_and_is_never_logged() {
    let (scratch, digest) = (scratch(), hex::encode(Sha256::digest("s3cret-digested")));
    scratch.write("etc/token", "\u{feff}s3cret-filed\r\n");
    let caller = json!({
        "name": "a", "role": "agent", "agents": "*", "token": ["s3cret-old", "s3cret-new"],
        "token_sha256": digest, "token_env": "A_TOKEN", "token_file": "token",
    });
    scratch.write("etc/auth.json", json!({"callers": [caller]}).to_string());
    let env = [("A_TOKEN", "s3cret-set"), ("PATHWARDEN_AUTH", "etc/auth.json"), ("KV_LOG_LEVEL", "DEBUG")];
    let server = Server::start(scratch, &["--policies", "policies.json"], &env).await;
    for token in ["s3cret-old", "s3cret-new", "s3cret-digested", "s3cret-set", "s3cret-filed"] {
        post_as(&server, token, "/evaluate", evaluation_for("any")).await.ok();
    }
    for token in [&digest, "A_TOKEN", "token", "s3cret-wrong"] {
        assert_eq!(post_as(&server, token, "/evaluate", evaluation_for("any")).await.status, 401);
    }
    assert!(!server.stderr().contains("s3cret"), "{}", server.stderr());
}

#[tokio::test]
async fn an_edit_revokes_a_token_and_a_broken_edit_changes_nothing() {
    let server = serve_callers(&[]).await;
    let status = async |token| post_as(&server, token, "/evaluate", evaluation_for("a")).await.status;
    server.scratch.write("auth.yaml", "callers: [");
    eventually("the edit is refused", async || server.stderr().contains("stay in use").then_some(())).await;
    assert_eq!((status("a").await, status("next").await), (200, 401));

    server.scratch.write("auth.yaml", CALLERS.replace("token: a,", "token: next,"));
    eventually("the new token passes", async || (status("next").await == 200).then_some(())).await;
    assert_eq!(status("a").await, 401);
}

#[tokio::test]
async fn a_bad_file_stops_the_start_and_is_not_quoted() {
    let scratch = scratch();
    let one = |fields: &str| format!("callers:\n  - {{name: x, {fields}}}");
    for (content, reason) in [
        ("s3cret".into(), "bad.yaml:1:1: the file must be a mapping"),
        ("s3cret: agent".into(), "unknown key"),
        ("callers: [s3cret]".into(), "a caller must be a mapping"),
        (one("role: admin"), "has no credential"),
        (one("token: s3cret"), "`role` is missing"),
        (one("role: s3cret, token: t"), "`role` must be one of"),
        (one("role: agent, token: s3cret"), "`agents` is missing"),
        (one("role: admin, agent: a, token: s3cret"), "did you mean `agents`?"),
        (one("role: agent, agents: [team-*], token: s3cret"), "no pattern"),
        (one("role: admin, token: ''"), "`token` must be text"),
        (one("role: admin, token: 's3cret s3cret'"), "no spaces"),
        (one("role: admin, token: '${s3cret}'"), "token_env"),
        (one("role: admin, token_sha256: s3cret"), "64 hexadecimal digits"),
        (one("role: admin, token_env: s3cret"), "not set"),
        (one("role: admin, token_file: s3cret"), "cannot be read"),
        (one("role: admin, dns_name: '*.test'"), "matched exactly"),
        (
            one("role: admin, token: s3cret}\n  - {name: y, role: admin, token: s3cret"),
            "x has this credential too",
        ),
    ] {
        scratch.write("bad.yaml", &content);
        let said = refusal(&scratch, &["--auth", "bad.yaml"]).await;
        assert!(said.contains(reason) && !said.contains("s3cret"), "{content}: {said}");
    }
}

#[tokio::test]
async fn settings_that_would_protect_nothing_stop_the_start() {
    let scratch = scratch();
    for (flags, reason) in [
        (&["--host", "0.0.0.0"][..], "--allow-unauthenticated"),
        (&["--host", "[::]"], "--allow-unauthenticated"),
        (&["--gates-need-approver"], "--gates-need-approver needs --auth"),
        (&["--trust-forwarded-client-cert"], "needs --auth"),
        (&["--auth", "auth.yaml", "--trusted-proxy", "127.0.0.2"], "needs --trust-forwarded-client-cert"),
        (&["--auth", "missing.yaml"], "missing.yaml cannot be read"),
        (&["--no-tcp"], "needs --unix-socket"),
    ] {
        let said = refusal(&scratch, flags).await;
        assert!(said.contains(reason), "{flags:?}: {said}");
    }
}

#[tokio::test]
async fn listening_beyond_loopback_takes_authentication_or_the_flag() {
    // The start gets as far as a port that is taken, so nothing is ever open to the network.
    let (scratch, taken) = (scratch(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    for flag in ["--allow-unauthenticated", "--auth=auth.yaml"] {
        let flags = ["serve", "--policies=policies.json", "--host=0.0.0.0", "--grpc-port", &port, flag];
        assert_failed(&scratch.run(&flags), "cannot listen on 0.0.0.0");
    }
}

#[tokio::test]
async fn replay_presents_a_token() {
    let server = serve_callers(&[]).await;
    assert_failed(&replay(&server.scratch, &server.grpc, &[]), "a bearer token or a client certificate");
    assert_failed(&replay(&server.scratch, &server.grpc, &["--token", "b"]), "may not act for the agent");
    assert_replayed(&replay(&server.scratch, &server.grpc, &["--token", "a"]));
    server.scratch.write("token", "a\n");
    assert_replayed(&replay(&server.scratch, &server.grpc, &["--token-file", "token"]));
}
