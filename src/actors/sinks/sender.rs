//! A sink's actor.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::message::Payload;
use super::queue::{Inbox, Permit};
use super::retry::Retry;
use super::spool::Spool;
use super::target::Blame;
use super::{Encoder, Message, Meters, Target};

/// How long a stopping service goes on delivering.
const FLUSH: Duration = Duration::from_secs(5);
/// What is in the spool is safe, so it is left there rather than cut off in mid-request.
const SPOOL_FLUSH: Duration = Duration::from_secs(3);
const WAIT_WHILE_STOPPING: Duration = Duration::from_millis(250);
/// The messages that share one sync of the spool.
const BATCH: usize = 256;

type Messages = UnboundedReceiver<(Message, Permit)>;
/// The batches of one task share its permit.
type Held = VecDeque<(Payload, Arc<Permit>)>;

pub(super) struct Sender {
    pub target: Target,
    pub encoder: Encoder,
    pub spool: Option<Spool>,
    pub meters: Arc<Meters>,
    pub stop: CancellationToken,
}

impl Sender {
    pub async fn run(self, Inbox { messages, unfinished }: Inbox) {
        let (all_taken_in, closing) = (CancellationToken::new(), CancellationToken::new());
        let take_in = async {
            self.take_in(messages).await;
            all_taken_in.cancel();
        };
        let mut work =
            std::pin::pin!(async { tokio::join!(take_in, self.empty_spool(&all_taken_in, &closing)) });
        let out_of_time = async {
            self.stop.cancelled().await;
            sleep(SPOOL_FLUSH).await;
            closing.cancel();
            sleep(FLUSH - SPOOL_FLUSH).await;
        };
        tokio::select! {
            _ = &mut work => {}
            () = out_of_time => {}
        }
        let count = unfinished.count();
        if count > 0 {
            self.meters.shutdown.inc_by(count as u64);
            tracing::error!(
                sink = self.meters.sink,
                count,
                "dropped the messages still undelivered at shutdown"
            );
        }
    }

    /// Moves each message to the spool or, where there is none or it takes no more, to the target.
    async fn take_in(&self, mut messages: Messages) {
        let (mut held, mut retry) = (Held::new(), Retry::default());
        loop {
            if held.is_empty() {
                let Some(next) = self.next(&mut messages).await else { return };
                self.hold(next, &mut held).await;
            }
            if let Some(spool) = &self.spool {
                self.gather(&mut messages, &mut held, BATCH).await;
                let payloads = held.iter().take(BATCH).map(|(payload, _)| payload.clone());
                if held.drain(..spool.append(payloads.collect()).await).count() > 0 {
                    retry = Retry::default();
                    continue;
                }
            }
            let Some((payload, _)) = held.front() else { continue };
            if self.attempt(payload, &mut retry).await {
                held.pop_front();
            } else if retry.should_give_way() && held.len() + messages.len() > 1 {
                self.gather(&mut messages, &mut held, usize::MAX).await;
                held.rotate_left(1);
                retry = Retry::default();
            } else {
                self.pause(&retry).await;
            }
        }
    }

    /// `None` once the service is stopping and nothing is left.
    async fn next(&self, messages: &mut Messages) -> Option<(Message, Permit)> {
        tokio::select! {
            biased;
            next = messages.recv() => next,
            () = self.stop.cancelled() => {
                messages.close();
                messages.recv().await
            }
        }
    }

    async fn gather(&self, messages: &mut Messages, held: &mut Held, most: usize) {
        while held.len() < most
            && let Ok(next) = messages.try_recv()
        {
            self.hold(next, held).await;
        }
    }

    async fn hold(&self, (message, permit): (Message, Permit), held: &mut Held) {
        match self.encoder.encode(message).await {
            Ok(payloads) => held.extend(payloads.into_iter().zip(std::iter::repeat(Arc::new(permit)))),
            Err(error) => {
                self.meters.damaged.inc();
                tracing::error!(sink = self.meters.sink, "dropped a message: {error:#}");
            }
        }
    }

    async fn empty_spool(&self, all_taken_in: &CancellationToken, closing: &CancellationToken) {
        let Some(spool) = &self.spool else { return };
        let mut retry = Retry::default();
        while !closing.is_cancelled() {
            let is_last_look = all_taken_in.is_cancelled();
            let Some(payload) = spool.first().await else {
                if is_last_look {
                    return;
                }
                all_taken_in.run_until_cancelled(spool.worth_another_look()).await;
                continue;
            };
            let is_last_attempt = self.stop.is_cancelled();
            if self.attempt(&payload, &mut retry).await {
                spool.remove_first().await;
            } else if is_last_attempt {
                return;
            } else if retry.should_give_way() && spool.move_first_to_back(payload).await {
                retry = Retry::default();
            } else {
                self.pause(&retry).await;
            }
        }
    }

    /// Returns whether the payload needs no further attempt.
    async fn attempt(&self, payload: &Payload, retry: &mut Retry) -> bool {
        let sink = self.meters.sink;
        match self.target.send(payload).await {
            Ok(()) => _ = self.meters.delivered.inc(),
            Err(failure) if failure.blame == Blame::Message => {
                let kept_in = match &self.spool {
                    Some(spool) => spool.set_aside(payload.clone()).await,
                    None => None,
                };
                self.meters.failures.inc();
                self.meters.rejected.inc();
                tracing::error!(sink, id = payload.id, kept_in, "dropped a message: {}", failure.reason);
            }
            Err(failure) => {
                self.meters.failures.inc();
                retry.note(&failure);
                tracing::warn!(sink, "cannot deliver, and will try again: {}", failure.reason);
                return false;
            }
        }
        *retry = Retry::default();
        true
    }

    async fn pause(&self, retry: &Retry) {
        if self.stop.run_until_cancelled(sleep(retry.wait)).await.is_none() {
            sleep(WAIT_WHILE_STOPPING).await;
        }
    }
}
