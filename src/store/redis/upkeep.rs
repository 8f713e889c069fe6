//! Sweeping, and clearing up after keys that expired with no sweeper about.

use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::join_all;

use super::RedisStore;
use super::script::{self, Act, Failure, SHARDS};
use super::task_copy::{TaskCopy, Watermark};
use crate::model::Error;
use crate::store::Flush;
use crate::store::durable::in_time;

/// How many tasks are dealt with at once.
const BATCH: usize = 16;
const TIDY_EVERY: Duration = Duration::from_secs(60);
const AGE_CACHES_EVERY: Duration = Duration::from_secs(600);

impl RedisStore {
    /// Looks after the connection, the caches and the indexes. It never returns.
    pub async fn tend(&self) {
        let tidy = async {
            loop {
                for shard in 0..SHARDS {
                    // The connection reports an outage, and the next round makes up for this one.
                    let _ = self.tidy(shard).await;
                }
                tokio::time::sleep(TIDY_EVERY).await;
            }
        };
        let age_caches = async {
            loop {
                tokio::time::sleep(AGE_CACHES_EVERY).await;
                self.tasks.age();
                self.agents.age();
            }
        };
        tokio::join!(self.connection.watch(), tidy, age_caches);
    }

    async fn run<T: redis::FromRedisValue>(&self, act: &Act) -> Result<T, Error> {
        in_time(self.connection.timeout, act.run(&self.connection)).await
    }

    async fn idle(&self, shard: u8, age: TimeDelta, most: usize) -> Result<Vec<Vec<u8>>, Error> {
        let mut act = Act::on_shard("idle", shard, self.ages);
        act.command.arg(age.num_milliseconds()).arg(most);
        self.run(&act).await
    }

    async fn tidy(&self, shard: u8) -> Result<(), Error> {
        let mut old_tombstones = Act::on_shard("old_tombstones", shard, self.ages);
        old_tombstones.command.arg(BATCH);
        loop {
            let mut members: Vec<Vec<u8>> = self.run(&old_tombstones).await?;
            members.extend(self.idle(shard, self.ages.lifetime, BATCH).await?);
            let tidied = members.iter().map(|member| async {
                self.run(&Act::on_task("tidy", script::indexed(member)?, self.ages)).await
            });
            if !join_all(tidied).await.contains(&Ok(true)) {
                return Ok(());
            }
        }
    }

    /// Adds to `swept` until that is `most`, or the shard has no more abandoned tasks.
    pub(super) async fn sweep_shard(
        &self,
        shard: u8,
        max_age: TimeDelta,
        (swept, most): (&mut usize, usize),
        flush: Flush<'_>,
    ) -> Result<(), Error> {
        while *swept < most {
            let members = self.idle(shard, max_age, BATCH.min(most - *swept)).await?;
            let outcomes =
                join_all(members.iter().map(|member| self.sweep_task(member, max_age, flush))).await;
            let count = outcomes.iter().filter(|outcome| **outcome == Ok(true)).count();
            *swept += count;
            if count == 0 {
                // Either there are none, or another replica is at work here.
                return outcomes.into_iter().try_for_each(|outcome| outcome.map(drop));
            }
        }
        Ok(())
    }

    /// Several replicas may read an abandoned task, but only the one that writes its tombstone flushes it.
    async fn sweep_task(&self, member: &[u8], max_age: TimeDelta, flush: Flush<'_>) -> Result<bool, Error> {
        let (key, mut copy) = (script::indexed(member)?, TaskCopy::default());
        loop {
            let mut sync = Act::on_task("sync", key, self.ages);
            Watermark::default().describe(sync.command.arg(false).arg(""));
            copy.describe(&mut sync.command);
            let (.., news, _): super::Synced = self.run(&sync).await?;
            if copy.absorb(key, news)? {
                break;
            }
        }
        let mut sweep = Act::on_task("sweep", key, self.ages);
        sweep.command.arg(&copy.stamp).arg(max_age.num_milliseconds());
        match sweep.run_once(&self.connection).await {
            Ok(is_ours) => {
                if is_ours {
                    flush(key, Some(&copy.state));
                }
                Ok(is_ours)
            }
            Err(Failure::Refused(error)) => Err(error),
            Err(Failure::Unknown(error)) => {
                flush(key, None);
                Err(error)
            }
        }
    }
}
