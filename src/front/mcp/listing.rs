//! Keeps a relay's catalog up to date: from the client's lists, and by asking where a pin needs one.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;
use tokio::sync::oneshot;

use super::ask::{self, Ask};
use super::definition::Page;
use super::message::{Id, Message, strict_value};
use super::raw::Members;
use super::relay::Relay;
use super::requests::State;
use crate::governed::Pins;
use crate::model::Object;

/// The client's later messages wait meanwhile.
const LISTING_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_WARNINGS: usize = 100;

impl Relay {
    /// Whether the tool is pinned here, or may be at the service.
    pub fn may_be_pinned(&self, tool: &str) -> bool {
        match self.proxy.governor.decisions.pins() {
            Pins::In(inventory) => inventory.is_some_and(|own| own.pin_of(tool).is_some()),
            Pins::Elsewhere => true,
        }
    }

    /// Notes the server's answer to the client's `tools/list`.
    pub fn note_page(&self, result: Option<&str>, is_first: bool) {
        let Some(page) = result.and_then(Page::read) else { return };
        let inventory = self.proxy.governor.decisions.pins().inventory();
        let mismatches = self.catalog.lock().show(&page, is_first, inventory.as_deref());
        self.warn_once(mismatches);
    }

    /// Asks the server for its tools if `message` calls a pinned one whose definition is not known. After a
    /// failure it is still not known, so the call is blocked.
    pub async fn list_for(&self, message: &Message, server: &mut dyn Ask) {
        let Some(call) = &message.call else { return };
        let inventory = self.proxy.governor.decisions.pins().inventory();
        let Some(inventory) = inventory.filter(|own| own.pin_of(&call.name).is_some()) else { return };
        if !self.catalog.lock().digests(&call.name).is_empty() {
            return;
        }
        let meta = protocol_meta(message);
        let listing = async {
            loop {
                let changes = self.catalog.lock().changes;
                let tools = ask::all_tools(server, &meta).await?;
                // A list is of no use if the tools changed while it was on its way.
                let mut catalog = self.catalog.lock();
                if catalog.changes == changes {
                    return anyhow::Ok(catalog.fetch(&tools, Some(&*inventory)));
                }
            }
        };
        match self.proxy.stop.run_until_cancelled(tokio::time::timeout(LISTING_TIMEOUT, listing)).await {
            Some(Ok(Ok(mismatches))) => self.warn_once(mismatches),
            Some(Ok(Err(error))) => tracing::warn!("the server's tools cannot be listed: {error:#}"),
            Some(Err(_)) => tracing::warn!("the server did not list its tools within {LISTING_TIMEOUT:?}"),
            None => {}
        }
    }

    fn warn_once(&self, lines: Vec<String>) {
        let mut warned = self.proxy.warned.lock();
        for line in lines {
            if warned.len() < MAX_WARNINGS && warned.insert(line.clone()) {
                tracing::warn!("{line}");
            }
        }
    }
}

/// What the client says of itself in every request, in a revision that has no handshake.
fn protocol_meta(message: &Message) -> Object {
    let meta = Members::of(&message.text).and_then(|all| all.object("params")?.get("_meta"));
    let Some(Ok(Value::Object(mut meta))) = meta.map(strict_value) else { return Object::new() };
    meta.retain(|key, _| ask::PROTOCOL_META.iter().any(|(own, _)| own == key));
    meta
}

/// Asks on a client's own connection, and keeps the answer from that client.
pub(super) struct SharedLine<'a> {
    pub relay: &'a Arc<Relay>,
    pub to_server: &'a tokio::sync::mpsc::Sender<bytes::Bytes>,
}

#[async_trait]
impl Ask for SharedLine<'_> {
    async fn ask(&mut self, id: &Id, _method: &str, request: String) -> anyhow::Result<String> {
        let (answered, answer) = oneshot::channel();
        self.relay.requests.lock().open(id, State::Own(answered)).map_err(anyhow::Error::msg)?;
        self.to_server.send((request + "\n").into()).await.map_err(|_| anyhow::anyhow!(ask::NO_ANSWER))?;
        answer.await.map_err(|_| anyhow::anyhow!(ask::NO_ANSWER))
    }
}
