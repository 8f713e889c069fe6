//! Policies from the platform that do not load.

use super::platform::{Platform, SECRET};
use super::*;
use crate::support::Scratch;

const CLOSED: (&str, &str) = ("KV_POLICY_FAIL_MODE", "closed");

fn broken(policy: Value) -> Value {
    with(policy, json!({"rule_type": "of_a_newer_engine"}))
}

fn numbered(id: i64, name: &str) -> Value {
    with(marker(name), json!({"id": id}))
}

fn edited(policy: Value, edit: u32) -> Value {
    with(policy, json!({"description": format!("edit {edit}")}))
}

async fn serve(platform: &Platform, server: &Server, set: &Value) -> pb::PolicyStatus {
    platform.serve(&set.to_string());
    reload(server).await
}

#[tokio::test]
async fn a_set_in_which_nothing_loads_is_a_failed_fetch() {
    let (platform, disk) = (Platform::serving(&markers(&["one"])).await, Scratch::new());
    let path = disk.path("cache.json");
    let env = [("KV_POLICY_CACHE_PATH", path.as_str())];
    let server = platform.client(&[], &env).await;
    let cache = std::fs::read(&path).unwrap();
    let status = serve(&platform, &server, &json!([broken(marker("two")), null])).await;
    assert!(errors(&status).contains("of_a_newer_engine") && status.ttl_remaining_seconds <= 2.0);
    assert_eq!(in_force(&server).await, ["one"]);
    drop(server);
    assert_eq!(std::fs::read(&path).unwrap(), cache);

    let server = platform.client(&[], &env).await;
    assert_eq!(health(&server).await["source"], "disk_cache");
    assert_eq!(in_force(&server).await, ["one"]);
    let status = serve(&platform, &server, &json!([])).await;
    assert_eq!((status.policy_count, errors(&status).as_str()), (0, ""));
}

#[tokio::test]
async fn a_cache_in_which_nothing_loads_is_not_adopted() {
    let (platform, disk) = (Platform::start().await, Scratch::new());
    let cache = json!({"written_at": 1_700_000_000, "policy_count": 1, "policies": [broken(marker("one"))]});
    let path = disk.write("cache.json", cache.to_string());
    let server = platform.client(&["--policy-cache-path", &path], &[CLOSED]).await;
    let status = reload(&server).await;
    assert!(!status.loaded && errors(&status).contains("no policy in the set loads"), "{status:?}");
    assert_eq!(in_force(&server).await, ["no_policies_available"]);
}

#[tokio::test]
async fn a_rejected_policy_keeps_its_last_good_form() {
    let (a, b, twin) = (|| numbered(1, "a"), || numbered(2, "b"), |edit| edited(marker("twin"), edit));
    let disabled = |policy| with(policy, json!({"enabled": false}));
    // Each is a run of sets, with what is in force after the last.
    let cases: &[(&[Value], &[&str])] = &[
        (&[json!([a(), b()]), json!([broken(a()), b()]), json!([edited(broken(a()), 1), b()])], &["a", "b"]),
        (&[json!([a()]), json!([numbered(1, "a2")]), json!([broken(numbered(1, "a3")), b()])], &["a2", "b"]),
        (&[json!([a()]), json!([broken(a()), b()]), json!([numbered(1, "mended"), b()])], &["mended", "b"]),
        (&[json!([a()]), json!([broken(a()), b()]), json!([b()]), json!([broken(a()), b()])], &["b"]),
        (&[json!([a()]), json!([broken(a()), b()]), json!([disabled(broken(a())), b()])], &["b"]),
        (&[json!([a()]), json!([disabled(a())]), json!([broken(a()), b()])], &["b"]),
        (&[json!([a()]), json!([broken(numbered(3, "a")), b()])], &["b"]),
        (&[json!([a()]), json!([broken(marker("a")), b()])], &["a", "b"]),
        (&[json!([marker("a")]), json!([broken(a()), b()])], &["a", "b"]),
        (&[json!([a()]), json!([with(marker("renamed"), json!({"id": "1"})), b()])], &["a", "b"]),
        (&[json!([a(), numbered(1, "c")]), json!([edited(a(), 1), broken(numbered(1, "c"))])], &["a", "c"]),
        (&[json!([twin(1), twin(1)]), json!([twin(1), broken(twin(1))])], &["twin", "twin"]),
        (
            &[
                json!([twin(1), twin(2)]),
                json!([twin(1), broken(twin(2))]),
                json!([twin(3), broken(twin(2))]),
            ],
            &["twin", "twin"],
        ),
        (&[json!([a(), b()]), json!([7, edited(b(), 1)]), json!([7, edited(b(), 2)])], &["a", "b"]),
        (&[json!([a(), b(), {}]), json!([b(), {}])], &["b"]),
        (&[json!([a(), b(), {}]), json!([{}, b(), {}])], &["b", "a"]),
        (&[json!([twin(1), twin(2)]), json!([twin(3), null])], &["twin", "twin", "twin"]),
    ];
    let platform = Platform::serving("[]").await;
    let server = platform.client(&[], &[]).await;
    for (sets, wanted) in cases {
        for set in [json!([])].iter().chain(*sets) {
            assert_eq!(errors(&serve(&platform, &server, set).await), "");
        }
        assert_eq!(in_force(&server).await, *wanted, "{}", json!(sets));
    }
}

#[tokio::test]
async fn the_last_good_form_outlasts_restarts() {
    let (platform, disk) = (Platform::serving(&markers(&["one", "two"])).await, Scratch::new());
    let path = disk.path("cache.json");
    let env = [("KV_POLICY_CACHE_PATH", path.as_str()), ("KV_POLICY_HMAC_SECRET", SECRET)];
    let flags = ["--max-policies", "2"];
    drop(platform.client(&flags, &env).await);
    for is_up in [true, true, false, true] {
        match is_up {
            true => platform.serve(&json!([broken(marker("one")), marker("two")]).to_string()),
            false => platform.reply(500, ""),
        }
        let server = platform.client(&flags, &env).await;
        assert_eq!(in_force(&server).await, ["one", "two"]);
        let status = reload(&server).await;
        assert_eq!((status.policy_count, status.rejected.len()), (2, 1));
    }
    platform.serve(&json!([broken(marker("three")), marker("two")]).to_string());
    assert_eq!(in_force(&platform.client(&flags, &env).await).await, ["two"]);
}

#[tokio::test]
async fn under_closed_both_forms_count() {
    let gate = policy("step_requires_gate", json!({"target_step_types": ["step.exec"]}));
    let other = policy("field_not_empty", json!({"field": "step_name"}));
    let platform = Platform::serving(&json!([gate, other]).to_string()).await;
    let server = platform.client(&[], &[CLOSED]).await;
    serve(&platform, &server, &json!([with(broken(gate), json!({"severity": "low"})), other])).await;
    assert_eq!(server.evaluate(step("step.exec", json!({}))).await["action"], "block");
    assert_eq!(server.evaluate(step("step.model", json!({}))).await["action"], "warn");
}

#[tokio::test]
async fn kept_forms_have_a_limit() {
    let platform = Platform::serving(&markers(&["0"])).await;
    let server = platform.client(&["--max-policies", "2"], &[]).await;
    for round in 1..=3 {
        let status = serve(&platform, &server, &json!([round, marker(&round.to_string())])).await;
        assert_eq!(errors(&status).contains("--max-policies"), round == 3, "{status:?}");
    }
    assert_eq!(in_force(&server).await, ["0", "1", "2"]);
}
