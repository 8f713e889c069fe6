//! A Unix socket, and its file from creation to removal.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::Router;
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio_util::sync::CancellationToken;

use super::{Connections, WatchedSocket};
use crate::front::auth::Peer;

const BACKLOG: u32 = 1024;

pub(crate) struct SocketFile {
    // Dropped before `socket`, so the file is removed before another process could think it stale.
    file: Owned,
    socket: UnixListener,
}

/// Removes the file when dropped, unless another has taken its place.
struct Owned {
    path: PathBuf,
    inode: u64,
}

impl Drop for Owned {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl SocketFile {
    pub async fn create(path: &Path, mode: u32) -> io::Result<Self> {
        remove_if_stale(path).await?;
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        let file = Owned { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
        // Nobody can connect before `listen`, so the mode that the umask gave lets nobody in.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        Ok(Self { file, socket: socket.listen(BACKLOG)? })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    /// Serves until `stop`, and then until the calls under way have finished.
    pub async fn serve(self, router: Router, stall_limit: Duration, stop: CancellationToken) {
        let connections = Connections::new(router, stall_limit);
        while let Some(((stream, _), connection)) = connections.accept(&stop, || self.socket.accept()).await {
            tokio::spawn(connection.serve(WatchedSocket::new(stream, stall_limit), Peer::new(None, None)));
        }
        drop(self);
        connections.finish().await;
    }
}

/// Removes a socket that a dead process left, and nothing else.
async fn remove_if_stale(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(found) if !found.file_type().is_socket() => Err(io::Error::other("it exists and is not a socket")),
        Ok(_) => match UnixStream::connect(path).await {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
            Err(error) => Err(error),
            Ok(_) => Err(io::Error::other("another process is listening there")),
        },
    }
}
