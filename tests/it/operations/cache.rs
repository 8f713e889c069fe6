//! The disk cache of the platform's policies.

use super::platform::{Platform, SECRET, signed};
use super::*;
use crate::support::Scratch;

fn read(path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

#[tokio::test]
async fn a_cold_start_uses_the_cache_until_the_platform_is_back() {
    let (platform, disk) = (Platform::serving(&markers(&["one"])).await, Scratch::new());
    let path = disk.path("new/cache.json");
    let env = [("KV_POLICY_CACHE_PATH", path.as_str()), ("KV_POLICY_HMAC_SECRET", SECRET)];
    drop(platform.client(&[], &env).await);
    let cache = read(&path);
    assert_eq!((&cache["policy_count"], &cache["policies"]), (&json!(1), &json!([marker("one")])));
    assert!(cache["written_at"].as_f64().unwrap() > 1.7e9);

    platform.reply(500, "");
    let server = platform.client(&[], &env).await;
    assert_eq!(in_force(&server).await, ["one"]);
    assert_eq!(health(&server).await["source"], "disk_cache");
    assert_eq!(read(&path), cache);

    platform.serve(&markers(&["two"]));
    until_in_force(&server, &["two"]).await;
    assert_eq!(reload(&server).await.source, "api");
    assert_eq!(read(&path)["policies"][0]["name"], "two");
}

#[tokio::test]
async fn a_cache_that_does_not_verify_is_not_loaded() {
    let (platform, disk) = (Platform::serving(&markers(&["one"])).await, Scratch::new());
    let path = disk.path("cache.json");
    let env = [("KV_POLICY_CACHE_PATH", path.as_str()), ("KV_POLICY_HMAC_SECRET", SECRET)];
    drop(platform.client(&[], &env).await);
    let good = read(&path);
    platform.reply(500, "");
    disk.write("cache.json", "{\"written_at\": 1");
    let server = platform.client(&[], &env).await;
    assert!(errors(&reload(&server).await).contains("damaged"));
    for (change, error) in [
        (json!({"policies": [marker("other")]}), "does not verify"),
        (json!({"written_at": 2e9}), "does not verify"),
        (json!({"signature": null}), "no signature"),
        (json!({"policy_count": 2}), "policy_count"),
    ] {
        disk.write("cache.json", with(good.clone(), change).to_string());
        let status = reload(&server).await;
        assert!(!status.loaded && errors(&status).contains(error), "{status:?}");
    }
    for (change, error) in
        [(json!({}), "another agent key"), (json!({"agent_key_sha256": null}), "does not verify")]
    {
        disk.write("other.json", with(good.clone(), change).to_string());
        let flags = ["--agent-key", "other", "--policy-cache-path", &disk.path("other.json")];
        let status = reload(&platform.client(&flags, &env).await).await;
        assert!(!status.loaded && errors(&status).contains(error), "{status:?}");
    }
    disk.write("cache.json", format!("{good:#}"));
    assert!(reload(&server).await.loaded);
}

#[tokio::test]
async fn an_old_cache_of_another_engine_is_used_with_a_warning() {
    let (platform, disk) = (Platform::start().await, Scratch::new());
    let cache = json!({"written_at": 1_700_000_000, "policy_count": 1, "policies": [marker("one")]});
    let path = disk.write("cache.json", cache.to_string());
    let server = platform.client(&["--policy-cache-path", &path, "--log-format", "json"], &[]).await;
    assert_eq!(in_force(&server).await, ["one"]);
    assert_eq!(health(&server).await["stale"], true);
    until_logged(&server, "is stale").await;
    until_logged(&server, &format!("\"path\":{}", json!(path))).await;
}

#[tokio::test]
async fn each_agent_key_has_a_cache_of_its_own() {
    let (platform, disk) = (Platform::start().await, Scratch::new());
    platform.answer(|asked| signed(&markers(&[&asked.query["agent_key"]])));
    let flags = ["--policy-cache-path", &disk.path("cache.json")];
    drop(platform.client(&flags, &[("KV_AGENT_KEY", "a=first,all,b=../second")]).await);
    platform.reply(500, "");
    let server = platform.client(&flags, &[("KV_AGENT_KEY", "all,b=../second,a=first")]).await;
    assert_eq!(in_force_for(&server, "a").await, ["all", "first"]);
    assert_eq!(in_force_for(&server, "b").await, ["all", "../second"]);
}

#[tokio::test]
async fn a_cache_that_cannot_be_written_does_not_hold_the_policies_back() {
    let (platform, disk) = (Platform::serving(&markers(&["one"])).await, Scratch::new());
    let below_a_file = format!("{}/cache.json", disk.write("file", ""));
    let server = platform.client(&["--policy-cache-path", &below_a_file], &[]).await;
    assert_eq!(in_force(&server).await, ["one"]);
    until_logged(&server, "cache cannot be written").await;
}
