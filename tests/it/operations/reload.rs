//! Reloading policy files.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use super::platform::{Platform, signed};
use super::*;
use crate::support::{Scratch, grpc, secret_read, send, taint_policy};

async fn until_error(server: &Server, text: &str) {
    let shows = async || health(server).await["sources"].to_string().contains(text).then_some(());
    eventually(&format!("the status says {text}"), shows).await;
}

#[tokio::test]
async fn a_file_is_followed_through_edits_renames_and_deletion() {
    let server = Server::with_policies(json!([marker("one")]), &[]).await;
    let file = server.scratch.write("policies.json", markers(&["two"]));
    until_in_force(&server, &["two"]).await;

    // The same size and time, as an image builder leaves them.
    let modified = fs::metadata(&file).unwrap().modified().unwrap();
    let replacement = server.scratch.write("policies.json.tmp", markers(&["owt"]));
    fs::File::options().write(true).open(&replacement).unwrap().set_modified(modified).unwrap();
    fs::rename(replacement, &file).unwrap();
    until_in_force(&server, &["owt"]).await;

    server.scratch.write("policies.json", "[\n{\"name\": ");
    until_error(&server, "policies.json:2:").await;
    assert_eq!(health(&server).await["stale"], true);
    server.scratch.write("policies.json", "");
    until_error(&server, "the file is empty").await;
    fs::remove_file(&file).unwrap();
    until_error(&server, "cannot be read").await;
    assert_eq!(in_force(&server).await, ["owt"]);

    server.scratch.write("policies.json", markers(&["back"]));
    until_in_force(&server, &["back"]).await;
    assert!(!reload(&server).await.stale);
}

#[tokio::test]
async fn a_directory_gains_and_loses_files_but_not_its_last() {
    let scratch = Scratch::new();
    let first = scratch.write("set/a.json", markers(&["a"]));
    let server = Server::start(scratch, &["--policies", "set"], &[]).await;
    let second = server.scratch.write("set/below/b.json", markers(&["b"]));
    until_in_force(&server, &["a", "b"]).await;
    fs::remove_file(first).unwrap();
    until_in_force(&server, &["b"]).await;
    fs::remove_file(second).unwrap();
    until_error(&server, "no policy file is left").await;
    assert_eq!(in_force(&server).await, ["b"]);
    server.scratch.write("set/none.json", "[]");
    until_in_force(&server, &[]).await;
}

#[tokio::test]
async fn a_config_map_is_swapped_whole_and_loads_once() {
    let publish = |scratch: &Scratch, version: &str| {
        for name in ["a", "b"] {
            scratch.write(&format!("map/..{version}/{name}.json"), markers(&[&format!("{name}{version}")]));
        }
        symlink(format!("..{version}"), scratch.path("map/..data_tmp")).unwrap();
        fs::rename(scratch.path("map/..data_tmp"), scratch.path("map/..data")).unwrap();
    };
    let scratch = Scratch::new();
    publish(&scratch, "1");
    for name in ["a.json", "b.json"] {
        symlink(format!("..data/{name}"), scratch.path(&format!("map/{name}"))).unwrap();
    }
    let server = Server::start(scratch, &["--policies", "map"], &[]).await;
    assert_eq!(in_force(&server).await, ["a1", "b1"]);
    publish(&server.scratch, "2");
    fs::remove_dir_all(server.scratch.path("map/..1")).unwrap();
    let changed = async || Some(in_force(&server).await).filter(|names| *names != ["a1", "b1"]);
    assert_eq!(eventually("the set changes", changed).await, ["a2", "b2"]);
}

#[tokio::test]
async fn a_policy_that_moves_into_a_broken_file_is_not_lost() {
    let scratch = Scratch::new();
    for name in ["from", "to", "shadow"] {
        scratch.write(name, markers(if name == "from" { &["moved"] } else { &[] }));
    }
    let server =
        Server::start(scratch, &["--policies", "from", "--policies", "to", "--shadow", "shadow"], &[]).await;
    server.scratch.write("to", "[");
    server.scratch.write("from", "[]");
    assert!(errors(&reload(&server).await).contains("not reloaded until to loads"));
    assert_eq!(in_force(&server).await, ["moved"]);

    // A broken shadow holds nothing back.
    server.scratch.write("shadow", "[");
    server.scratch.write("to", markers(&["moved", "new"]));
    reload(&server).await;
    assert_eq!(in_force(&server).await, ["moved", "new"]);
}

#[tokio::test]
async fn each_url_is_retried_and_keeps_its_own_last_set() {
    let web = Platform::start().await;
    let (a, b) = (format!("{}/p?set=a", web.url), format!("{}/p?set=b", web.url));
    let flags = ["--policies", &a, "--policies", &b, "--fail-mode", "closed", "--policy-ttl-seconds", "0.2"];
    let server = Server::start(Scratch::new(), &flags, &[]).await;
    assert_eq!(in_force(&server).await, ["no_policies_available"]);
    web.answer(|asked| signed(&markers(&[&asked.query["set"]])));
    until_in_force(&server, &["a", "b"]).await;
    web.answer(|asked| signed(&if asked.query["set"] == "a" { markers(&["new"]) } else { "<html>".into() }));
    until_in_force(&server, &["new", "b"]).await;
}

#[tokio::test]
async fn sighup_reloads_every_source() {
    let (platform, files) = (Platform::serving(&markers(&["one"])).await, Scratch::new());
    let server = platform.client(&["--policies", &files.write("none.json", "[]")], &[]).await;
    let file_loaded = async || health(&server).await["sources"][0]["last_success"].clone();
    let at_start = file_loaded().await;
    platform.serve(&markers(&["two"]));
    server.signal(Signal::SIGHUP);
    until_in_force(&server, &["two"]).await;
    eventually("the file is read again", async || (file_loaded().await != at_start).then_some(())).await;
}

#[tokio::test]
async fn two_hundred_reloads_under_load_fail_no_call_and_lose_no_history() {
    let set = |round: usize| {
        json!([marker(&format!("first {round}")), taint_policy(), marker(&format!("last {round}"))])
    };
    let server = Server::with_policies(set(0), &[]).await;
    let (done, calls) = (Cell::new(false), Cell::new(0));
    let caller = async |task: &str| {
        let in_task = |step| with(step, json!({"task_id": task}));
        let mut client = server.decisions().await;
        client.record(grpc::record(&in_task(secret_read()))).await.unwrap();
        let mut steps = 1;
        while !done.get() {
            let result = server.evaluate(in_task(send())).await;
            let [first, "tainted_path_block", last] = violated(&result)[..] else { panic!("{result}") };
            assert_eq!(first.strip_prefix("first"), last.strip_prefix("last"));
            steps += 1;
            let recorded = client.record(grpc::record(&in_task(step("step.exec", json!({}))))).await.unwrap();
            assert_eq!(recorded.into_inner().step, steps);
            calls.set(calls.get() + 1);
        }
    };
    let reloader = async {
        for round in 1..=200 {
            fs::rename(
                server.scratch.write("next", set(round).to_string()),
                server.scratch.path("policies.json"),
            )
            .unwrap();
            assert_eq!(errors(&reload(&server).await), "");
            assert_eq!(in_force(&server).await[0], format!("first {round}"));
        }
        done.set(true);
    };
    tokio::join!(reloader, caller("t1"), caller("t2"), caller("t3"));
    assert!(calls.get() >= 3);
}
