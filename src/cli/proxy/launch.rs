//! Names one launch of the MCP client, alike in every proxy that it starts.

/// The client's process id, and a digest that tells it from any other process that has had that id.
#[cfg(unix)]
pub(super) fn task_id() -> anyhow::Result<String> {
    use anyhow::Context;
    use sha2::{Digest, Sha256};

    let parent = std::os::unix::process::parent_id();
    let (client, birth) = from_proc(parent)
        .or_else(|| from_ps(parent))
        .context("--task-per-launch cannot tell which process started the proxy; give --task-id")?;
    Ok(format!("launch-{client}-{:.16}", hex::encode(Sha256::digest(birth))))
}

#[cfg(not(unix))]
pub(super) fn task_id() -> anyhow::Result<String> {
    anyhow::bail!("--task-per-launch is not available on this system; give --task-id")
}

#[cfg(unix)]
fn from_proc(process: u32) -> Option<(u32, String)> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    // The start time is field 22. The name is field 2, and may hold spaces and brackets.
    let started = stat.rsplit_once(')')?.1.split_whitespace().nth(19)?;
    Some((process, std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()? + started))
}

#[cfg(unix)]
fn from_ps(process: u32) -> Option<(u32, String)> {
    let ask = |process: u32, field: &str| {
        let mut ps = std::process::Command::new("/bin/ps");
        // A server's own TZ or LANG would give its proxy another text.
        let output = ps.env_clear().args(["-o", field, "-p", &process.to_string()]).output().ok()?;
        Some(String::from_utf8(output.stdout).ok()?.trim().to_string()).filter(|text| !text.is_empty())
    };
    // Claude Desktop on macOS starts each server through a helper of its own.
    let is_helper = ask(process, "comm=")?.ends_with("/disclaimer");
    let client = if is_helper { ask(process, "ppid=")?.parse().ok()? } else { process };
    Some((client, ask(client, "lstart=")?))
}
