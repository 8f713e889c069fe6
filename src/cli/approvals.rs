//! `pathwarden approvals`.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{anyhow, bail};
use chrono::SecondsFormat;
use serde_json::Value;

use super::{block_on, exit_code, remote};
use crate::front::grpc::client::Connection;
use crate::front::grpc::convert::read_approval;
use crate::front::grpc::{error_of, pb};
use crate::model::json::printable;
use crate::model::{Approval, ApprovalState, Error};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the pending approvals, oldest first
    List {
        /// Also those that are approved, denied or used, until they expire
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Print the pending approvals, and then each one that is new or changes
    Watch(Common),
    /// Let a pending call pass once; exits with 1 if it is not pending
    Approve(Answer),
    /// Keep a pending call blocked until its approval expires; exits with 1 if it is not pending
    Deny(Answer),
}

#[derive(clap::Args)]
struct Answer {
    /// The approval's id
    id: String,
    /// Why, for the agent and the audit log
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Only this agent's approvals
    #[arg(long, alias = "agent-id", value_name = "ID")]
    agent: Option<String>,
    /// Print JSON: a list for `list`, and otherwise one approval a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: remote::Args,
}

impl Common {
    async fn connect(&self) -> anyhow::Result<(Connection, String)> {
        Ok((self.remote.connect().await?, self.agent.clone().unwrap_or_default()))
    }

    fn print(&self, approval: &Approval) -> anyhow::Result<()> {
        let text = if self.json { json_line(&serde_json::to_value(approval)?) } else { describe(approval) };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    block_on(async {
        match &args.command {
            Command::List { all, common } => list(common, *all).await,
            Command::Watch(common) => watch(common).await,
            Command::Approve(answer) => resolve(answer, true).await,
            Command::Deny(answer) => resolve(answer, false).await,
        }
    })
}

fn refused(status: tonic::Status) -> anyhow::Error {
    anyhow!("{}", printable(status.message()))
}

async fn list(common: &Common, include_settled: bool) -> anyhow::Result<ExitCode> {
    let (connection, agent_id) = common.connect().await?;
    let request = connection.request(pb::ListApprovalsRequest { agent_id, include_settled });
    let listed = connection.admin().list_approvals(request).await.map_err(refused)?.into_inner().approvals;
    let approvals = listed.into_iter().map(Some).map(read_approval).collect::<Result<Vec<_>, _>>()?;
    if common.json {
        writeln!(io::stdout(), "{}", json_line(&serde_json::to_value(approvals)?))?;
    } else if approvals.is_empty() {
        writeln!(io::stdout(), "no approval is pending")?;
    } else {
        approvals.iter().try_for_each(|approval| common.print(approval))?;
    }
    Ok(ExitCode::SUCCESS)
}

async fn watch(common: &Common) -> anyhow::Result<ExitCode> {
    let (connection, agent_id) = common.connect().await?;
    let request = connection.request_without_deadline(pb::WatchApprovalsRequest { agent_id });
    let mut changes = connection.admin().watch_approvals(request).await.map_err(refused)?.into_inner();
    while let Some(change) = changes.message().await.map_err(refused)? {
        common.print(&read_approval(change.approval)?)?;
    }
    bail!("the service ended the watch")
}

async fn resolve(answer: &Answer, approve: bool) -> anyhow::Result<ExitCode> {
    let (connection, agent_id) = answer.common.connect().await?;
    let (approval_id, reason) = (answer.id.clone(), answer.reason.clone().unwrap_or_default());
    let request = connection.request(pb::ResolveApprovalRequest { approval_id, approve, reason, agent_id });
    match connection.admin().resolve_approval(request).await {
        Ok(reply) => answer.common.print(&read_approval(reply.into_inner().approval)?)?,
        Err(status) if matches!(error_of(&status), Error::Conflict(_) | Error::NotFound(_)) => {
            writeln!(io::stderr(), "{}", refused(status))?;
            return Ok(exit_code(true));
        }
        Err(status) => return Err(refused(status)),
    }
    Ok(ExitCode::SUCCESS)
}

/// The arguments are shown whole: what was cut off would be approved unseen.
fn describe(approval: &Approval) -> String {
    let is_open = matches!(approval.state, ApprovalState::Pending | ApprovalState::Approved);
    let fields = [
        ("agent", Some(approval.agent_id.clone())),
        ("task", Some(approval.task_id.clone())),
        ("tool", Some(approval.step_name.clone())),
        ("arguments", Some(json_line(&approval.input.clone().into()))),
        ("rule", Some(format!("{}: {}", approval.policy, approval.reason))),
        ("expires", is_open.then(|| approval.expires_at.to_rfc3339_opts(SecondsFormat::Secs, true))),
        ("settled by", approval.resolved_by.clone()),
        ("because", approval.resolution.clone()),
    ];
    let lines = fields
        .iter()
        .filter_map(|(name, text)| Some(format!("\n  {name:<10}  {}", printable(text.as_ref()?))));
    format!("{}  {}{}", printable(&approval.id), approval.state, lines.collect::<String>())
}

/// JSON in which whatever a terminal would obey or hide is an escape.
fn json_line(value: &Value) -> String {
    let is_invisible = |c| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}'..='\u{2064}' | '\u{feff}' | '\u{e0000}'..='\u{e007f}');
    let mut line = String::new();
    for c in value.to_string().chars() {
        if is_invisible(c) || printable(c.encode_utf8(&mut [0; 4])).len() != c.len_utf8() {
            line.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            line.push(c);
        }
    }
    line
}
