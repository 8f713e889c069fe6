use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Runs the actors, and waits for them at shutdown.
#[derive(Clone, Default)]
pub(crate) struct Background {
    early: Stage,
    rest: Stage,
}

#[derive(Clone, Default)]
struct Stage {
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Stage {
    async fn finish(&self, deadline: Duration) -> bool {
        self.stop.cancel();
        self.tasks.close();
        tokio::time::timeout(deadline, self.tasks.wait()).await.is_ok()
    }
}

impl Background {
    /// Starts an actor. Its token is cancelled once the last call has been answered; it should
    /// then flush what it holds, and return.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, actor: impl FnOnce(CancellationToken) -> F) {
        self.rest.tasks.spawn(actor(self.rest.stop.clone()));
    }

    /// Starts an actor that is stopped before the others, because it still needs the store and the logs.
    pub fn spawn_early<F: Future<Output = ()> + Send + 'static>(
        &self,
        actor: impl FnOnce(CancellationToken) -> F,
    ) {
        self.early.tasks.spawn(actor(self.early.stop.clone()));
    }

    /// Says whether every actor finished within `deadline` of being told to.
    pub async fn finish(&self, deadline: Duration) -> bool {
        self.early.finish(deadline).await & self.rest.finish(deadline).await
    }
}
