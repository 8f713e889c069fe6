//! Throughput and latency. Every reply is checked, so a fast refusal cannot pass for a fast decision.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::callers::{self, Grpc, Http, behavior};
use crate::pb::{pipeline_request, pipeline_response};
use crate::workload::Workload;
use crate::{Fallible, pb};

const HISTORY: usize = 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Mode {
    /// POST /evaluate, a connection for each caller
    Http,
    /// Unary Evaluate, all callers on one connection
    Unary,
    /// Unary Record, all callers on one connection
    Record,
    /// Evaluate on one Pipeline stream, sent without waiting
    Pipeline,
}

#[derive(clap::Args)]
pub struct Args {
    mode: Mode,
    port: u16,
    #[arg(long, default_value_t = 32)]
    callers: usize,
    #[arg(long, default_value_t = 2.0)]
    seconds: f64,
    /// Start this many calls a second, whether or not earlier ones have been answered
    #[arg(long)]
    rate: Option<u32>,
}

fn check(response: &pb::EvaluateResponse) -> Fallible<()> {
    match response.result.as_ref().map(pb::EvalResult::action) {
        Some(pb::Action::Allow) => Ok(()),
        _ => Err(format!("not allowed: {response:?}").into()),
    }
}

/// One caller, with a task of its own that has a history.
enum Caller {
    Http(Http, Vec<u8>),
    Evaluate(Grpc, Box<pb::EvaluateRequest>),
    Record(Grpc, Box<pb::RecordRequest>),
}

impl Caller {
    async fn new(args: &Args, workload: &Workload, shared: Option<Grpc>) -> Fallible<Self> {
        let task = uuid::Uuid::new_v4().to_string();
        let history = workload.history_cycle.iter().cycle().take(HISTORY);
        let Some(mut client) = shared else {
            let in_task = |step: &Value| {
                let mut step = step.clone();
                step.as_object_mut().map(|step| step.insert("task_id".into(), task.as_str().into()));
                step
            };
            let mut http = Http::connect(args.port).await?;
            for step in history {
                http.send(&Http::request("/record", &json!({"step": in_task(step)}))).await?;
            }
            let body = json!({"intended": in_task(&workload.intended), "context": workload.context});
            return Ok(Self::Http(http, Http::request("/evaluate", &body)));
        };
        for step in history {
            client.record(pb::RecordRequest { step: behavior(step, &task), context: None }).await?;
        }
        let (step, context) = (behavior(&workload.intended, &task), callers::context(&workload.context));
        Ok(match args.mode {
            Mode::Record => Self::Record(client, Box::new(pb::RecordRequest { step, context })),
            _ => Self::Evaluate(
                client,
                Box::new(pb::EvaluateRequest { intended: step, context, ..Default::default() }),
            ),
        })
    }

    async fn call(&mut self) -> Fallible<()> {
        match self {
            Self::Http(http, request) => match http.send(request).await? {
                body if body.contains(r#""action":"allow""#) => Ok(()),
                body => Err(format!("not allowed: {body}").into()),
            },
            Self::Evaluate(client, request) => {
                check(client.evaluate(request.as_ref().clone()).await?.get_ref())
            }
            Self::Record(client, request) => Ok(client.record(request.as_ref().clone()).await.map(drop)?),
        }
    }
}

pub async fn run(args: Args) -> Fallible<Value> {
    let workload = Workload::load()?;
    let shared = if args.mode == Mode::Http { None } else { Some(callers::grpc(args.port).await?) };
    let mut callers =
        try_join_all((0..args.callers).map(|_| Caller::new(&args, &workload, shared.clone()))).await?;
    let (started, length) = (Instant::now(), Duration::from_secs_f64(args.seconds));
    let mut latencies: Vec<Duration> = match (args.mode, args.rate, callers.first_mut()) {
        (Mode::Pipeline, _, Some(Caller::Evaluate(client, request))) => {
            let message = pb::PipelineRequest {
                call: Some(pipeline_request::Call::Evaluate(request.as_ref().clone())),
                ..Default::default()
            };
            let count =
                pipeline(client, std::iter::repeat(message).take_while(move |_| started.elapsed() < length))
                    .await?;
            return Ok(json!({"per_second": count as f64 / started.elapsed().as_secs_f64()}));
        }
        (_, Some(rate), Some(Caller::Evaluate(client, request))) => {
            open_loop(client, request, rate, length).await?
        }
        (_, Some(_), _) => return Err("--rate works with the mode `unary`".into()),
        _ => {
            let closed_loop = async |caller: &mut Caller| {
                let mut latencies = Vec::new();
                while started.elapsed() < length {
                    let sent = Instant::now();
                    caller.call().await?;
                    latencies.push(sent.elapsed());
                }
                Fallible::Ok(latencies)
            };
            try_join_all(callers.iter_mut().map(closed_loop)).await?.concat()
        }
    };
    let per_second = latencies.len() as f64 / started.elapsed().as_secs_f64();
    latencies.sort();
    let micros = |percent| {
        latencies.get(latencies.len() * percent / 100).map(|time: &Duration| time.as_secs_f64() * 1e6)
    };
    Ok(json!({"per_second": per_second, "p50_us": micros(50), "p99_us": micros(99)}))
}

/// Latency runs from when a call was due, so a stall counts against every call that it delays.
async fn open_loop(
    client: &Grpc,
    request: &pb::EvaluateRequest,
    rate: u32,
    length: Duration,
) -> Fallible<Vec<Duration>> {
    let (ticks, mut due) = tokio::sync::mpsc::channel(1 << 16);
    // A thread keeps the time, because the runtime's timers are only good to a millisecond.
    std::thread::spawn(move || {
        let (started, gap) = (Instant::now(), Duration::from_secs(1) / rate);
        (0..).map(|tick| gap * tick).take_while(|&offset| offset < length).try_for_each(|offset| {
            std::thread::sleep(offset.saturating_sub(started.elapsed()));
            ticks.blocking_send(started + offset)
        })
    });
    let call = |due: Instant| {
        let (mut client, request) = (client.clone(), request.clone());
        async move { check(client.evaluate(request).await?.get_ref()).map(|()| due.elapsed()) }
    };
    stream::poll_fn(|context| due.poll_recv(context)).map(call).buffer_unordered(1 << 16).try_collect().await
}

/// Returns how many replies came.
async fn pipeline(
    client: &mut Grpc,
    messages: impl Iterator<Item = pb::PipelineRequest> + Send + 'static,
) -> Fallible<u64> {
    let (mut replies, mut count) = (client.pipeline(stream::iter(messages)).await?.into_inner(), 0);
    while let Some(reply) = replies.message().await? {
        match reply.outcome {
            Some(pipeline_response::Outcome::Evaluate(response)) => check(&response)?,
            Some(pipeline_response::Outcome::Record(_)) => {}
            other => return Err(format!("refused: {other:?}").into()),
        }
        count += 1;
    }
    Ok(count)
}

pub async fn fill(port: u16, tasks: usize, steps: usize) -> Fallible<Value> {
    let cycle = Workload::load()?.history_cycle;
    let records = (0..tasks * steps).map(move |number| {
        let step = cycle
            .get(number % steps % cycle.len())
            .and_then(|step| behavior(step, &format!("task-{}", number / steps)));
        pb::PipelineRequest {
            call: Some(pipeline_request::Call::Record(pb::RecordRequest { step, context: None })),
            ..Default::default()
        }
    });
    Ok(json!({"recorded": pipeline(&mut callers::grpc(port).await?, records).await?}))
}
