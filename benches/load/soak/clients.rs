//! The soak's clients: those that check every answer, and those that misbehave.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::stream;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::callers::{self, Grpc, Http, behavior};
use crate::{Fallible, pb};

pub const JOB_LIMIT: usize = 3;
/// The secret read, and each job that was admitted.
pub const STEPS_PER_TASK: usize = 1 + JOB_LIMIT;
pub const CHECKED_AGENT: &str = "steady";

#[derive(Default)]
pub struct Tally {
    pub tasks: usize,
    pub calls: usize,
    pub blocks: usize,
    pub versions: BTreeSet<String>,
}

impl Tally {
    pub fn and(mut self, other: Self) -> Self {
        self.versions.extend(other.versions);
        Self {
            tasks: self.tasks + other.tasks,
            calls: self.calls + other.calls,
            blocks: self.blocks + other.blocks,
            ..self
        }
    }
}

fn step(agent: &str, step_type: &str, verb: &str) -> Value {
    let (input, properties) = (json!({"text": "x".repeat(200)}), json!({"data": {"label": "secret"}}));
    json!({"agent_id": agent, "step_type": step_type, "verb": verb, "step_name": "tool", "input": input, "properties": properties})
}

fn require(holds: bool, task: &str, what: &str) -> Fallible<()> {
    if holds { Ok(()) } else { Err(format!("{task}: {what}").into()) }
}

/// Runs one task after another until `end`, a `gap` apart.
pub async fn work(mut client: Grpc, worker: u32, gap: Duration, end: Instant) -> Fallible<Tally> {
    let [send, read, job] = [("step.message", "POST"), ("step.resource", "GET"), ("step.exec", "")]
        .map(|(kind, verb)| step(CHECKED_AGENT, kind, verb));
    let (mut tally, mut pace, asker) = (Tally::default(), tokio::time::interval(gap), client.clone());
    pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while pace.tick().await.into_std() < end {
        let (agent_id, task_id) = (CHECKED_AGENT.to_string(), format!("task-{worker}-{}", tally.tasks));
        let ask = async |step: &Value, hold| {
            let request =
                pb::EvaluateRequest { intended: behavior(step, &task_id), hold, ..Default::default() };
            let reply = asker.clone().evaluate(request).await?.into_inner();
            Fallible::Ok((reply.result.ok_or("no result")?, reply.action_id))
        };
        require(!ask(&send, false).await?.0.blocked, &task_id, "a clean send was blocked")?;
        client.record(pb::RecordRequest { step: behavior(&read, &task_id), context: None }).await?;
        let mut jobs = try_join_all((0..2 * JOB_LIMIT).map(|_| ask(&job, true))).await?;
        jobs.retain(|(result, _)| !result.blocked);
        require(jobs.len() == JOB_LIMIT, &task_id, "the wrong number of jobs was admitted")?;
        for (_, action_id) in jobs {
            let step = behavior(&job, &task_id).map(|step| pb::Behavior { action_id, ..step });
            client.record(pb::RecordRequest { step, context: None }).await?;
        }
        let (tainted, _) = ask(&send, false).await?;
        require(tainted.blocked, &task_id, "a tainted send was allowed")?;
        let history = pb::GetHistoryRequest {
            agent_id: agent_id.clone(),
            task_id: task_id.clone(),
            ..Default::default()
        };
        require(
            client.get_history(history).await?.get_ref().steps.len() == STEPS_PER_TASK,
            &task_id,
            "a record was lost or doubled",
        )?;
        client.end_task(pb::EndTaskRequest { agent_id, task_id: task_id.clone() }).await?;
        let versions = [tainted.policy_set_version].into();
        tally = tally.and(Tally { tasks: 1, calls: 5 + 3 * JOB_LIMIT, blocks: 1 + JOB_LIMIT, versions });
    }
    Ok(tally)
}

/// Each second three clients turn up, hang on for a while, and go without a word.
pub async fn misbehave(grpc: u16, http: u16, end: Instant) -> Fallible<usize> {
    let mut visits = Vec::new();
    while Instant::now() < end {
        let task = format!("abandoned-{}", visits.len());
        // On a runtime of their own: only dropping it is sure to close a connection that is stalled.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        visits.push(tokio::task::spawn_blocking(move || runtime.block_on(visit(grpc, http, &task))));
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    let outcomes = try_join_all(visits).await?;
    Ok(3 * outcomes.into_iter().collect::<Fallible<Vec<()>>>()?.len())
}

/// Leaves a step in flight, floods a stream and reads no reply, and sends half a request.
async fn visit(grpc: u16, http: u16, task: &str) -> Fallible<()> {
    let intended = behavior(&step("flaky", "step.resource", "GET"), task);
    let request = pb::EvaluateRequest { intended, ..Default::default() };
    let mut client = callers::grpc(grpc).await?;
    client.evaluate(pb::EvaluateRequest { hold: true, ..request.clone() }).await?;
    let call = Some(pb::pipeline_request::Call::Evaluate(request));
    let message = pb::PipelineRequest { id: "x".repeat(16 << 10), call, ..Default::default() };
    let _unread = client.pipeline(stream::repeat(message)).await?;

    let mut socket = TcpStream::connect(("127.0.0.1", http)).await?;
    let whole = Http::request("/record", &json!("x".repeat(200_000)));
    socket.write_all(whole.get(..whole.len() / 2).unwrap_or_default()).await?;
    tokio::time::sleep(Duration::from_secs(10)).await;
    Ok(())
}
