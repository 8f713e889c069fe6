use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Runs the actors, and waits for them at shutdown.
#[derive(Clone, Default)]
pub(crate) struct Background {
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Background {
    /// Starts an actor. Its token is cancelled once the last call has been answered; it should
    /// then flush what it holds, and return.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, actor: impl FnOnce(CancellationToken) -> F) {
        self.tasks.spawn(actor(self.stop.clone()));
    }

    /// Says whether every actor finished within `deadline`.
    pub async fn finish(&self, deadline: Duration) -> bool {
        self.stop.cancel();
        self.tasks.close();
        tokio::time::timeout(deadline, self.tasks.wait()).await.is_ok()
    }
}
