//! Today's platform, its policies in the current dialect, and the state of their load.

use super::platform::{API_KEY, Platform, signed};
use super::*;
use crate::support::Scratch;

/// As [`marker`], and as the platform serves it.
fn served(id: i64, name: &str) -> Value {
    let keys = json!({
        "id": id, "scope": null, "enforcement_point": "step_execution", "enabled": true, "agent_id": null,
        "risk_classification": null, "manifest_id": 4, "manifest_name": "Desk", "manifest_repo": "acme/rules",
        "manifest_path": "desk.yaml", "manifest_sha": "0a1b", "manifest_assigned_at": "2026-05-04T09:00:00Z",
        "manifest_assigned_by": 2, "user_id": 2, "created_at": "2026-05-04T09:00:00Z", "updated_at": null,
    });
    with(marker(name), keys)
}

fn broken(id: i64, name: &str) -> Value {
    with(served(id, name), json!({"params": {"field": "no_root"}}))
}

async fn judge_current(server: &Server) -> Value {
    server.evaluate(json!({"agent_id": "a", "task_id": "new", "kind": "task.start", "step_name": "s"})).await
}

async fn state(server: &Server) -> Value {
    let status = health(server).await;
    json!([status["load_state"], status["governed"], status["policies_offered"]])
}

#[tokio::test]
async fn a_fetch_says_who_asks_and_how_often() {
    let platform = Platform::serving("[]").await;
    let _server = platform.client(&[], &[("KV_POLICY_TTL_SECONDS", "89.5")]).await;
    let asked = platform.asked().remove(0);
    assert_eq!(asked.query["policy_ttl"], "90");
    assert_eq!(asked.headers["x-kyvvu-policy-schema"], "1");
    assert_eq!(asked.headers["x-kyvvu-client"], concat!("pathwarden/", env!("CARGO_PKG_VERSION")));
    assert!(!asked.headers.contains_key("x-kyvvu-engine-version"));
}

#[tokio::test]
async fn a_426_is_a_failed_fetch_that_says_what_the_platform_wants() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let server = platform.client(&[], &[]).await;
    let demands =
        json!({"detail": format!("update {API_KEY}"), "min_engine_version": "2.1.0", "min_policy_schema": 7});
    for body in [demands.clone(), json!({"detail": demands})] {
        platform.reply(426, &body.to_string());
        let error = errors(&reload(&server).await);
        assert!(
            error.ends_with("detail: update [REDACTED]; min_engine_version: 2.1.0; min_policy_schema: 7"),
            "{error}"
        );
    }
    until_logged(&server, "min_policy_schema: 7").await;
    platform.reply(426, "<html>");
    assert!(errors(&reload(&server).await).ends_with("too old for it"));
    assert_eq!(in_force(&server).await, ["one"]);
}

#[tokio::test]
async fn an_id_may_repeat_within_a_page_and_not_across_pages() {
    let platform = Platform::start().await;
    let server = platform.client(&[], &[]).await;
    for (last_id, fails) in [(json!(500), false), (json!(null), false), (json!(7), true)] {
        let first =
            (0..999).map(|id| served(id / 2, "many")).chain([marker("no id")]).collect::<Value>().to_string();
        let second = json!([with(marker("last"), json!({"id": last_id}))]).to_string();
        platform.answer(move |asked| signed(if asked.query.contains_key("skip") { &second } else { &first }));
        let status = reload(&server).await;
        assert_eq!((errors(&status).contains("`id` repeats"), status.policy_count), (fails, 1_001));
    }
}

#[tokio::test]
async fn a_rejected_current_policy_keeps_its_last_good_form_across_a_restart() {
    let platform = Platform::serving(&json!([served(1, "one"), served(2, "two")]).to_string()).await;
    let disk = Scratch::new();
    let flags = ["--policy-cache-path", &disk.path("cache.json")];
    let server = platform.client(&flags, &[]).await;
    let first = judge_current(&server).await["policies"][0].take();
    let provenance =
        json!({"policy_id": 1, "rule_type": "field_not_empty", "manifest_id": 4, "manifest_name": "Desk"});
    assert_eq!(with(first.clone(), provenance), first);

    platform.serve(&json!([broken(1, "edited"), served(2, "two"), broken(3, "new")]).to_string());
    assert_eq!(reload(&server).await.rejected.len(), 2);
    assert_eq!(state(&server).await, json!(["enforcing", true, 3]));
    platform.reply(500, "");
    for server in [server, platform.client(&flags, &[]).await] {
        // With no fail mode chosen, a rejected policy counts only against a current step.
        assert_eq!(in_force(&server).await, ["one", "two"]);
        let result = judge_current(&server).await;
        assert_eq!(violated(&result), ["one", "edited", "two", "new"]);
        assert_eq!(result["policies"][0], first);
    }
}

#[tokio::test]
async fn health_follows_the_state_of_the_load() {
    let platform = Platform::start().await;
    let server = platform.client(&[], &[]).await;
    assert_eq!(state(&server).await, json!(["unavailable", false, 0]));
    for (status, body, wanted) in [
        (200, json!([broken(1, "one")]), json!(["unavailable", false, 1])),
        (200, json!([]), json!(["none_configured", false, 0])),
        (500, json!([]), json!(["unavailable", false, 0])),
        (200, json!([served(1, "one")]), json!(["enforcing", true, 1])),
        (500, json!([]), json!(["stale_cache", true, 1])),
    ] {
        platform.reply(status, &body.to_string());
        reload(&server).await;
        assert_eq!(state(&server).await, wanted, "{status} {body}");
    }
    let local = Server::with_policies(json!([marker("one"), marker("two")]), &[]).await;
    assert_eq!(state(&local).await, json!(["enforcing", true, 2]));
}

#[tokio::test]
async fn the_status_and_the_log_give_the_fail_mode_of_each_dialect() {
    let platform = Platform::start().await;
    for (chosen, modes, logged) in [
        ("", ["open", "closed"], "current dialect is blocked"),
        ("open", ["open", "open"], "so every step is allowed\n"),
        ("closed", ["closed", "closed"], "so every step is blocked"),
    ] {
        let server = platform.client(&[], &[("KV_POLICY_FAIL_MODE", chosen)]).await;
        let status = health(&server).await;
        assert_eq!([&status["fail_mode"], &status["current_dialect_fail_mode"]], modes);
        let results = [server.evaluate(step("step.exec", json!({}))).await, judge_current(&server).await];
        assert_eq!(results.map(|result| result["blocked"] == true), modes.map(|mode| mode == "closed"));
        until_logged(&server, logged).await;
    }
}

#[tokio::test]
async fn a_registration_says_so_when_a_rejected_policy_bars_its_agent() {
    let policy =
        with(broken(1, "one"), json!({"enforcement_point": "agent_registration", "severity": "critical"}));
    let platform = Platform::serving(&json!([policy, served(2, "two")]).to_string()).await;
    let server = platform.client(&[], &[]).await;
    let reply = server.post("/register_agent", json!({"agent_data": {"agent_id": "a"}})).await.ok();
    assert_eq!((&reply["action"], violated(&reply)), (&json!("block"), vec!["one"]));
}
