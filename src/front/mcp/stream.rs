//! JSON-RPC as lines, over standard input and output or over TCP.

use std::pin::pin;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::codec::FramedRead;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::child::{Child, Program};
use super::lines::{Line, Lines};
use super::listing::SharedLine;
use super::message::{self, Frame, Malformed, join};
use super::relay::{Disposition, FrameContext, Relay, WaitingCall};
use super::results::{FrameEdit, Source, too_long};
use super::{GRACE, Proxy};

const MAX_CONNECTIONS: usize = 256;
/// Lines that wait for a slow reader. Past this, the writer is made to wait.
const QUEUED_LINES: usize = 4;
/// How long a server has to answer the open requests, once the client has finished sending.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server has to exit once its input is closed, or to be read out once it has exited.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

type Reader = Box<dyn AsyncRead + Send + Unpin>;
type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub(crate) enum Upstream {
    /// Started for each client.
    Program(Program),
    /// `HOST:PORT`.
    Tcp(String),
}

impl Upstream {
    async fn open(&self) -> Result<(Option<Child>, Reader, Writer), String> {
        match self {
            Self::Program(program) => {
                let failed =
                    |error| format!("the upstream server {:?} cannot be started: {error}", program.name);
                let (child, output, input) = program.start().map_err(failed)?;
                Ok((Some(child), Box::new(output), Box::new(input)))
            }
            Self::Tcp(address) => {
                let connected =
                    timeout(GRACE, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into()));
                let failed = |error| format!("the upstream server at {address} cannot be reached: {error}");
                let (output, input) = halves(connected.map_err(failed)?);
                Ok((None, output, input))
            }
        }
    }
}

fn halves(socket: TcpStream) -> (Reader, Writer) {
    let _ = socket.set_nodelay(true);
    let (reader, writer) = socket.into_split();
    (Box::new(reader), Box::new(writer))
}

/// Serves the one client on standard input and output. An error says how the server failed.
pub(crate) async fn serve_stdio(proxy: &Arc<Proxy>, upstream: &Upstream) -> Result<(), String> {
    serve_one(proxy, upstream, (Box::new(tokio::io::stdin()), Box::new(tokio::io::stdout()))).await
}

/// Gives each client a connection of its own to the server, until the proxy stops.
pub(crate) async fn serve_tcp(proxy: &Arc<Proxy>, upstream: Upstream, listener: TcpListener) {
    let (upstream, permits) = (Arc::new(upstream), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let next = || async { (Arc::clone(&permits).acquire_owned().await, listener.accept().await) };
    while let Some((permit, accepted)) = proxy.stop.run_until_cancelled(next()).await {
        let accepted = accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"));
        let Ok((socket, _)) = accepted else {
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (own, upstream, client) = (Arc::clone(proxy), Arc::clone(&upstream), halves(socket));
        proxy.governor.work.spawn(async move {
            if let Err(failure) = serve_one(&own, &upstream, client).await {
                tracing::warn!("{failure}");
            }
            drop(permit);
        });
    }
}

/// The sending end of a stream.
#[derive(Clone)]
struct LineSender {
    lines: mpsc::Sender<Bytes>,
    /// Once cancelled, nobody waits for a reader that has stalled.
    over: CancellationToken,
}

impl LineSender {
    /// The stream is closed when the last clone is dropped.
    fn new(mut writer: Writer, over: &CancellationToken) -> (Self, tokio::task::JoinHandle<()>) {
        let (lines, mut queue) = mpsc::channel::<Bytes>(QUEUED_LINES);
        let writing = tokio::spawn(async move {
            while let Some(line) = queue.recv().await {
                if writer.write_all(&line).await.is_err() || writer.flush().await.is_err() {
                    return;
                }
            }
            let _ = writer.shutdown().await;
        });
        (Self { lines, over: over.clone() }, writing)
    }

    async fn send(&self, line: Bytes) {
        self.over.run_until_cancelled(self.lines.send(line)).await;
    }

    async fn send_all(&self, frames: impl IntoIterator<Item = String>) {
        for frame in frames {
            self.send((frame + "\n").into()).await;
        }
    }
}

/// What carries the client's lines to the server.
#[derive(Clone)]
struct Inbound {
    relay: Arc<Relay>,
    to_client: LineSender,
    to_server: LineSender,
    waits: TaskTracker,
    /// No more is taken from the client, and no approval is waited for.
    closing: CancellationToken,
}

impl Inbound {
    async fn run(self, client: Reader) {
        let (limit, task) = (self.relay.proxy.settings.message_bytes, &self.relay.proxy.tasks.own);
        let context = FrameContext { task: Arc::clone(task), revision: None, traceparent: None };
        let mut lines = FramedRead::new(client, Lines::new(limit));
        while let Some(Some(Ok(line))) = self.closing.run_until_cancelled(lines.next()).await {
            let refusal = match line {
                Line::Whole(line) if line.trim_ascii().is_empty() => continue,
                // A web page can post to a local port, and the body would be taken for messages.
                Line::Whole(line) if line.ends_with(b" HTTP/1.1\r\n") => break,
                Line::Whole(line) => match message::parse_line(&line).and_then(Frame::answerable) {
                    Ok(frame) => {
                        let mut dispositions = Vec::new();
                        for message in frame.messages {
                            let mut server =
                                SharedLine { relay: &self.relay, to_server: &self.to_server.lines };
                            self.relay.list_for(&message, &mut server).await;
                            dispositions.push(self.relay.admit(message, &context).await);
                        }
                        self.deliver(frame.batch, dispositions, Some(line)).await;
                        continue;
                    }
                    Err(malformed) => malformed,
                },
                Line::TooLong(envelope) => {
                    Malformed { id: envelope.request_id(), ..Malformed::too_long(limit) }
                }
            };
            tracing::warn!("a message from the client was refused: {refusal}");
            self.to_client.send_all([refusal.reply()]).await;
        }
        self.waits.close();
        let _ = timeout(GRACE, self.waits.wait()).await;
        self.closing.cancel();
        self.waits.wait().await;
    }

    /// `line` is what the server gets if every message passes unchanged.
    async fn deliver(&self, batch: bool, dispositions: Vec<Disposition>, line: Option<Bytes>) {
        let is_intact =
            dispositions.iter().all(|one| matches!(one, Disposition::Forward { is_changed: false, .. }));
        if let Some(line) = line.filter(|line| is_intact && line.ends_with(b"\n")) {
            return self.to_server.send(line).await;
        }
        let (mut forwarded, mut replies) = (Vec::new(), Vec::new());
        for disposition in dispositions {
            match disposition {
                Disposition::Forward { text, .. } => forwarded.push(text),
                Disposition::Refuse(reply) => replies.extend(reply),
                Disposition::Wait(waiting) => self.wait_in_background(batch, *waiting),
            }
        }
        self.to_client.send_all(join(batch, replies)).await;
        self.to_server.send_all(join(batch, forwarded)).await;
    }

    fn wait_in_background(&self, batch: bool, waiting: WaitingCall) {
        let own = self.clone();
        self.waits.spawn(async move {
            let disposition = own.relay.wait(waiting, &own.closing).await;
            own.deliver(batch, vec![disposition], None).await;
        });
    }
}

/// Carries the server's lines to the client.
async fn outbound(relay: Arc<Relay>, server: Reader, to_client: LineSender) {
    let limit = relay.proxy.settings.message_bytes;
    let mut lines = FramedRead::new(server, Lines::new(limit));
    while let Some(Some(Ok(line))) = to_client.over.run_until_cancelled(lines.next()).await {
        match line {
            Line::Whole(line) => match relay.receive(&line, Source::Lines).await {
                FrameEdit::Unchanged if line.ends_with(b"\n") => to_client.send(line).await,
                // The server died in mid-line, and the error that follows needs a line of its own.
                FrameEdit::Unchanged => to_client.send([&line, &b"\n"[..]].concat().into()).await,
                FrameEdit::Replaced(frames) => to_client.send_all(frames).await,
            },
            Line::TooLong(envelope) => {
                to_client.send_all(relay.drop_frame(&envelope, Source::Lines, &too_long(limit)).await).await;
            }
        }
    }
}

async fn exit_of(child: &mut Option<Child>) -> Option<ExitStatus> {
    match child {
        Some(child) => child.exited().await,
        None => std::future::pending().await,
    }
}

async fn serve_one(proxy: &Arc<Proxy>, upstream: &Upstream, client: (Reader, Writer)) -> Result<(), String> {
    let (mut child, server, server_writer) = upstream.open().await?;
    // Each connection may have a server of its own, which numbers its MCP tasks as the others do.
    let relay = Relay::new(proxy, &uuid::Uuid::new_v4().to_string());
    let (over, closing) = (CancellationToken::new(), proxy.stop.child_token());
    let (to_client, writing_to_client) = LineSender::new(client.1, &over);
    let (to_server, writing_to_server) = LineSender::new(server_writer, &over);
    let inbound = Inbound {
        relay: Arc::clone(&relay),
        to_client: to_client.clone(),
        to_server,
        waits: TaskTracker::new(),
        closing: closing.clone(),
    };
    // Both run to their ends as tasks, because a step that is being recorded must not be dropped.
    let (reading_client, reading_server) = (TaskTracker::new(), TaskTracker::new());
    reading_client.spawn(inbound.run(client.0));
    reading_server.spawn(outbound(Arc::clone(&relay), server, to_client.clone()));
    reading_client.close();
    reading_server.close();

    let mut client_has_left = pin!(async {
        reading_client.wait().await;
        let time = if relay.requests.lock().awaits_answers() { ANSWER_TIMEOUT } else { EXIT_TIMEOUT };
        sleep(time).await;
    });
    let (server_left, status) = tokio::select! {
        () = proxy.stop.cancelled() => (false, None),
        () = to_client.lines.closed() => (false, None),
        () = &mut client_has_left => (false, None),
        status = exit_of(&mut child) => (true, status),
        () = reading_server.wait() => match &mut child {
            Some(child) => (true, timeout(EXIT_TIMEOUT, child.exited()).await.ok().flatten()),
            None => (true, None),
        },
    };
    let was_closing = closing.is_cancelled();
    closing.cancel();
    if let Some(child) = child {
        child.end().await;
    }
    if server_left {
        proxy.stop.run_until_cancelled(timeout(ANSWER_TIMEOUT, reading_server.wait())).await;
    }
    writing_to_server.abort();
    let _ = timeout(EXIT_TIMEOUT, reading_client.wait()).await;
    over.cancel();
    tokio::join!(reading_client.wait(), reading_server.wait());

    let why = match (server_left, status) {
        (true, Some(status)) => format!("the upstream server exited ({status})"),
        (true, None) => "the upstream server closed the connection".into(),
        (false, _) => "the connection closed before the server answered".into(),
    };
    let unanswered = relay.fail_all(&why).await;
    let is_clean =
        status.map_or(was_closing, |status| status.success() && (was_closing || unanswered.is_empty()));
    let flush = async move {
        LineSender { over: CancellationToken::new(), lines: to_client.lines }.send_all(unanswered).await;
        let _ = writing_to_client.await;
    };
    let _ = timeout(if proxy.stop.is_cancelled() { EXIT_TIMEOUT } else { ANSWER_TIMEOUT }, flush).await;
    if server_left && !is_clean { Err(why) } else { Ok(()) }
}
