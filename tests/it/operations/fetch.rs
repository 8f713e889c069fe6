//! Fetching policies from the platform.

use axum::response::{IntoResponse, Redirect};
use serde_json::{Value, json};

use super::platform::{API_KEY, Platform, SECRET, signature, signed, signed_as};
use super::*;

const CLOSED: (&str, &str) = ("KV_POLICY_FAIL_MODE", "closed");
const SIGNED: (&str, &str) = ("KV_POLICY_HMAC_SECRET", SECRET);

#[tokio::test]
async fn the_request_and_the_status_are_those_of_the_reference() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let url = format!("{}/base/", platform.url);
    let server = platform.client(&["--api-url", &url], &[("KV_INSTANCE_ID", "worker-3")]).await;
    assert_eq!(in_force(&server).await, ["one"]);

    let status = health(&server).await;
    let wanted = json!({"loaded": true, "stale": false, "source": "api", "policy_count": 1, "last_fetch_succeeded": true});
    assert_eq!(with(status.clone(), wanted), status);
    assert!(status["last_success"].is_string() && status["last_fetch_at"] == status["last_attempt"]);
    assert!((100.0..=300.0).contains(&status["ttl_remaining_seconds"].as_f64().unwrap()));
    let instance = status["instance_id"].as_str().unwrap();
    assert_eq!(instance.strip_prefix("worker-3-").unwrap().len(), 5);

    let [asked] = &platform.asked()[..] else { panic!("not one request") };
    assert_eq!(asked.path, "/base/api/v1/policies");
    assert_eq!(
        json!(asked.query),
        json!({"agent_key": "desk", "enabled": "true", "limit": "1000", "policy_ttl": "300", "instance": instance})
    );
    assert_eq!(asked.headers["authorization"], format!("Bearer {API_KEY}"));
    assert_eq!(asked.headers["x-kyvvu-instance-id"], instance);
}

#[tokio::test]
async fn the_set_is_refreshed_at_its_ttl_and_is_stale_while_that_fails() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let server = platform.client(&[], &[("KV_POLICY_TTL_SECONDS", "0.1")]).await;
    platform.reply(500, "");
    eventually("it is stale", async || (health(&server).await["stale"] == true).then_some(())).await;
    assert_eq!(in_force(&server).await, ["one"]);
    platform.serve(&markers(&["two"]));
    until_in_force(&server, &["two"]).await;
    eventually("it is fresh", async || (health(&server).await["stale"] == false).then_some(())).await;
}

#[tokio::test]
async fn a_tampered_or_unsigned_set_is_refused_and_the_old_one_kept() {
    let (good, evil) = (markers(&["one"]), "[]");
    let platform = Platform::serving(&good).await;
    let server = platform.client(&[], &[SIGNED, ("KV_LOG_LEVEL", "DEBUG")]).await;
    for wrong in [signature(&good), signature(evil)[..32].into(), String::new(), "not hex".into()] {
        platform.answer(move |_| signed_as(&wrong, evil));
        assert!(errors(&reload(&server).await).contains("signature does not verify"));
        assert_eq!(in_force(&server).await, ["one"]);
    }
    platform.reply(200, evil);
    assert!(errors(&reload(&server).await).contains("no signature"));
    assert_eq!(in_force(&server).await, ["one"]);

    until_logged(&server, "no signature").await;
    let shown = format!("{}{}", server.stderr(), health(&server).await);
    assert!(!shown.contains(API_KEY) && !shown.contains(SECRET));
}

#[tokio::test]
async fn an_answer_that_is_no_set_keeps_the_old_one() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let server = platform.client(&["--max-policy-file-bytes", "5000", "--max-policies", "3"], &[]).await;
    for (status, body, error) in [
        (500, "[]", "answered 500"),
        (401, "[]", "KV_API_KEY"),
        (204, "", "answered 204"),
        (200, "", "is empty"),
        (200, "<html>Sign in</html>", "not JSON"),
        (200, r#"[{"name": "cut"#, "not JSON"),
        (200, r#"{"detail": "busy"}"#, "not a list"),
        (200, r#"["busy"]"#, "not a list"),
        (200, "null", "not a list"),
        (200, &format!("[{}]", " ".repeat(5000)), "5000 bytes"),
        (200, &markers(&["a", "b", "c", "d"]), "3 policies"),
    ] {
        platform.reply(status, body);
        let errors = errors(&reload(&server).await);
        assert!(errors.contains(error), "{body}: {errors}");
        assert_eq!(in_force(&server).await, ["one"], "{body}");
    }
    assert_eq!(health(&server).await["last_fetch_succeeded"], false);
}

#[tokio::test]
async fn an_empty_list_is_the_platforms_word_and_is_said_loudly() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let (open, closed) = (platform.client(&[], &[]).await, platform.client(&[], &[CLOSED]).await);
    platform.serve("[]");
    assert!(reload(&open).await.enforcing_nothing);
    assert!(in_force(&open).await.is_empty());
    until_logged(&open, "enforcing nothing").await;
    assert!(!reload(&closed).await.enforcing_nothing);
    assert_eq!(in_force(&closed).await, ["no_policies_available"]);
}

/// The fetch outlasts the test's patience, so a decision or a reload that waited for it would fail.
#[tokio::test]
async fn a_platform_that_hangs_delays_no_decision_and_no_other_source() {
    let (platform, files) = (Platform::serving(&markers(&["one"])).await, crate::support::Scratch::new());
    let file = files.write("local.json", markers(&["local"]));
    let server = platform.client(&["--policies", &file], &[("KV_POLICY_TTL_SECONDS", "0.1")]).await;
    platform.answer(|_| None);
    let answered = platform.asked().len();
    eventually("a fetch hangs", async || (platform.asked().len() > answered).then_some(())).await;
    assert_eq!(in_force(&server).await, ["local", "one"]);
    assert_eq!(health(&server).await["policy_count"], 2);
    files.write("local.json", markers(&["edited"]));
    until_in_force(&server, &["edited", "one"]).await;
}

#[tokio::test]
async fn with_nothing_loaded_the_fail_mode_decides_until_a_retry_works() {
    let platform = Platform::start().await;
    platform.answer(|_| None);
    let open = platform.client(&[], &[("KV_HTTP_TIMEOUT_SECONDS", "0.2")]).await;
    assert_eq!(open.evaluate(step("step.exec", json!({}))).await["action"], "allow");
    let status = health(&open).await;
    assert_eq!(
        with(status.clone(), json!({"loaded": false, "source": "none", "enforcing_nothing": true})),
        status
    );
    assert_eq!(open.get("/ready").await.status, 200);
    let metrics = open.client.get(open.url("/metrics")).send().await.unwrap().text().await.unwrap();
    assert!(metrics.contains("enforcing_nothing 1"), "{metrics}");
    until_logged(&open, "enforcing nothing").await;

    // Another source that has loaded does not make up for the one that has not.
    platform.reply(503, "");
    let closed = platform.client(&["--pack", "starter"], &[CLOSED]).await;
    assert!(in_force(&closed).await.contains(&"no_policies_available".into()));
    assert_eq!(closed.get("/ready").await.status, 503);
    platform.serve(&markers(&["one"]));
    eventually("it is ready", async || (closed.get("/ready").await.status == 200).then_some(())).await;
    let names = in_force(&closed).await;
    assert!(names.contains(&"one".into()) && !names.contains(&"no_policies_available".into()));
}

#[tokio::test]
async fn each_agent_key_has_a_set_of_its_own() {
    let platform = Platform::start().await;
    platform.answer(|asked| match asked.query["agent_key"].as_str() {
        "down" => signed("down"),
        key => signed(&markers(&[key])),
    });
    let flags = ["--agent-key", "a=first", "--agent-key", "b=second=", "--agent-key", "c=down"];
    let server = platform.client(&flags, &[CLOSED]).await;
    assert_eq!(in_force_for(&server, "a").await, ["first"]);
    assert_eq!(in_force_for(&server, "b").await, ["second="]);
    assert_eq!(in_force_for(&server, "c").await, ["no_policies_available"]);
    assert_eq!(in_force_for(&server, "stranger").await, ["no_policies_available"]);
    assert_eq!(server.get("/ready").await.status, 200);
}

#[tokio::test]
async fn a_rejected_policy_is_listed_and_counts_only_when_closed() {
    let unknown = with(policy("of_a_newer_engine", json!({})), json!({"name": "new"}));
    let platform =
        Platform::serving(&json!([with(marker("one"), json!({"owner": 7})), unknown]).to_string()).await;
    let open = platform.client(&[], &[]).await;
    assert_eq!(in_force(&open).await, ["one"]);
    assert_eq!(health(&open).await["rejected"][0]["name"], "new");
    until_logged(&open, "of_a_newer_engine").await;
    assert_eq!(in_force(&platform.client(&[], &[CLOSED]).await).await, ["one", "new"]);
}

#[tokio::test]
async fn a_set_of_several_pages_is_taken_whole_or_not_at_all() {
    let full = (0..1000).map(|id| with(marker("many"), json!({"id": id}))).collect::<Value>().to_string();
    let platform = Platform::start().await;
    let then = |second: Option<String>| {
        let full = full.clone();
        platform.answer(move |asked| match (asked.query.get("skip").map(String::as_str), &second) {
            (None, _) => signed(&full),
            (Some("1000"), Some(second)) => signed(second),
            _ => Some("[]".into_response()),
        });
    };
    then(Some(markers(&["last"])));
    let server = platform.client(&[], &[SIGNED]).await;
    assert_eq!(in_force(&server).await.last().unwrap(), "last");
    for (second, error) in
        [(Some(String::new()), "is empty"), (None, "no signature"), (Some(full.clone()), "`skip`")]
    {
        then(second);
        let status = reload(&server).await;
        assert!(errors(&status).contains(error), "{status:?}");
        assert_eq!(status.policy_count, 1001);
    }
    then(Some("[]".into()));
    assert_eq!(reload(&server).await.policy_count, 1000);
}

#[tokio::test]
async fn the_api_key_follows_a_redirect_only_within_its_origin() {
    let (platform, other) = (Platform::start().await, Platform::start().await);
    let elsewhere = format!("{}/first", other.url);
    platform.answer(move |asked| {
        Some(Redirect::temporary(if asked.path == "/moved" { &elsewhere } else { "/moved" }).into_response())
    });
    other.answer(|asked| match asked.path.as_str() {
        "/first" => Some(Redirect::temporary("/second").into_response()),
        _ => signed(&markers(&["one"])),
    });
    let server = platform.client(&[], &[]).await;
    assert_eq!(in_force(&server).await, ["one"]);
    let keyed = |at: &Platform| {
        at.asked().iter().map(|asked| asked.headers.contains_key("authorization")).collect::<Vec<_>>()
    };
    assert_eq!((keyed(&platform), keyed(&other)), (vec![true, true], vec![false, false]));

    platform.answer(|_| Some(Redirect::to("/again").into_response()));
    assert!(errors(&reload(&server).await).contains("redirects more than"));
}
