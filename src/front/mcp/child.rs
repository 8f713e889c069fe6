//! An MCP server as a child process, which ends with the proxy whatever ends the proxy.

use std::ffi::OsString;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::process::{ChildStdin, ChildStdout, Command};

/// How long the server has to exit before it is killed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Program {
    pub name: OsString,
    pub arguments: Vec<OsString>,
    /// The variables that it must not inherit.
    pub hidden_variables: Vec<OsString>,
}

pub(super) struct Child {
    process: tokio::process::Child,
    #[cfg(unix)]
    group: Option<Group>,
}

impl Program {
    pub(super) fn start(&self) -> io::Result<(Child, ChildStdout, ChildStdin)> {
        let mut command = Command::new(&self.name);
        command.args(&self.arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        for variable in &self.hidden_variables {
            command.env_remove(variable);
        }
        #[cfg(unix)]
        command.process_group(0);
        let mut process = command.spawn()?;
        let (output, input) =
            process.stdout.take().zip(process.stdin.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let child = Child {
            #[cfg(unix)]
            group: process.id().and_then(Group::watch),
            process,
        };
        Ok((child, output, input))
    }
}

impl Child {
    pub async fn exited(&mut self) -> Option<ExitStatus> {
        self.process.wait().await.ok()
    }

    /// Ends the server and all that it started.
    pub async fn end(mut self) {
        #[cfg(unix)]
        if let Some(group) = self.group.take() {
            group.signal(nix::sys::signal::SIGTERM);
            let _ = tokio::time::timeout(EXIT_TIMEOUT, self.process.wait()).await;
            group.signal(nix::sys::signal::SIGKILL);
            if let Some(mut watchdog) = group.watchdog {
                let _ = watchdog.wait().await;
            }
        }
        let _ = tokio::time::timeout(EXIT_TIMEOUT, self.process.kill()).await;
    }
}

#[cfg(unix)]
struct Group {
    id: nix::unistd::Pid,
    /// A shell that kills the process group when its input closes, which happens even if the proxy is
    /// killed. It also keeps the group's id from being reused. Some images have no shell.
    watchdog: Option<tokio::process::Child>,
}

#[cfg(unix)]
impl Group {
    fn watch(leader: u32) -> Option<Self> {
        let id = i32::try_from(leader).ok()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", "trap '' TERM; read -r _; kill -s TERM 0; sleep 1; kill -s KILL 0"]);
        shell.env_clear().env("PATH", "/usr/bin:/bin").process_group(id);
        let watchdog = shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok();
        Some(Self { id: nix::unistd::Pid::from_raw(id), watchdog })
    }

    fn signal(&self, signal: nix::sys::signal::Signal) {
        // It fails only if the group is empty.
        let _ = nix::sys::signal::killpg(self.id, signal);
    }
}
