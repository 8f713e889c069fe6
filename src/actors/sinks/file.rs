//! A file of JSON lines as a target, and the permissions of all that a sink writes.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

use serde::Deserialize;
use serde_json::value::RawValue;

/// Steps hold private data, so only the owner may read them.
pub(super) fn private() -> OpenOptions {
    #[cfg_attr(not(unix), expect(unused_mut))]
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

pub(super) fn create_private_directory(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

pub(super) fn open(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), create_private_directory)?;
    private().create(true).append(true).open(path)
}

/// Adds all of a body, or nothing. The file is opened each time, so that it can be rotated.
pub(super) fn append(path: &Path, body: &[u8]) -> io::Result<()> {
    let mut file = open(path)?;
    // The other sink, or another process, may share the file. Not every file system has locks.
    let _ = file.lock();
    let before = file.metadata()?;
    let written = file.write_all(&lines(body));
    // A device or a pipe can be neither synced nor cut.
    if !before.is_file() {
        return written;
    }
    written.and_then(|()| file.sync_data()).inspect_err(|_| _ = file.set_len(before.len()))
}

/// A line for each step of a batch, with its agent and task. An incident is one line.
fn lines(body: &[u8]) -> Vec<u8> {
    #[derive(Deserialize)]
    struct Batch<'a> {
        #[serde(borrow)]
        agent_id: &'a RawValue,
        task_id: &'a RawValue,
        steps: Vec<&'a RawValue>,
    }
    let Ok(Batch { agent_id, task_id, steps }) = serde_json::from_slice(body) else {
        return [body, b"\n"].concat();
    };
    let ids = format!(r#"{{"agent_id":{agent_id},"task_id":{task_id},"#);
    let members = steps.iter().filter_map(|step| step.get().strip_prefix('{'));
    members.flat_map(|members| [ids.as_str(), members, "\n"]).collect::<String>().into_bytes()
}
