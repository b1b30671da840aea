//! Watches the upstream in the background: whether it is up, and what it has become.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::survey::ask;
use crate::catalog::Catalog;
use crate::client::Gateway;
use crate::net::{Control, NetError};
use crate::upstream::handle::Health;
use crate::upstream::{Survey, Upstream};

const HEARTBEAT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);
/// The least time between two surveys, however many faults ask for one.
const PAUSE: Duration = Duration::from_millis(20);
const MIRROR_UPKEEP: Duration = Duration::from_millis(500);

impl Upstream {
    /// Runs for as long as it is awaited. `adopt` gets each survey that differs from `last`.
    pub async fn supervise(
        &self,
        last: Option<Survey>,
        gateway: &Gateway,
        adopt: impl Fn(Survey) -> BoxFuture<'static, ()>,
    ) {
        self.health
            .send_modify(|health| health.has_been_surveyed = last.is_some());
        let upkeep = async {
            loop {
                sleep(MIRROR_UPKEEP).await;
                self.import_script_denials(gateway).await;
                self.remove_unused_mirrors().await;
                self.own_slots.forget_unused();
            }
        };
        tokio::join!(
            self.follow_topology(),
            self.keep_surveying(last, adopt),
            upkeep
        );
    }

    async fn keep_surveying(
        &self,
        mut last: Option<Survey>,
        adopt: impl Fn(Survey) -> BoxFuture<'static, ()>,
    ) {
        loop {
            let known = last
                .as_ref()
                .map_or_else(Catalog::built_in, |last| Arc::clone(&last.catalog));
            let watched = async {
                let mut control = self.control().await?;
                let survey = self
                    .survey_over(&mut control, &known, last.as_ref())
                    .await?;
                if last.as_ref() != Some(&survey) {
                    adopt(survey.clone()).await;
                }
                let has_mirrors = last.insert(survey).mirrors.is_ok();
                self.report(None);
                if has_mirrors {
                    self.remove_abandoned_mirrors().await;
                }
                self.wait_for_change(&mut control).await
            };
            match watched.await {
                Ok(()) => sleep(PAUSE).await,
                Err(error) => {
                    self.report(Some(error.to_string()));
                    sleep(PAUSE).await;
                    let _ = timeout(RETRY, self.wants_survey.notified()).await;
                }
            }
        }
    }

    /// Returns when the upstream may have restarted, moved, loaded a module or changed its limits.
    async fn wait_for_change(&self, control: &mut Control) -> Result<(), NetError> {
        let heartbeat: &[&[u8]] = &[b"COMMAND", b"COUNT"];
        let commands = ask(control, heartbeat).await?;
        loop {
            tokio::select! {
                _ = control.message() => return Ok(()),
                () = self.wants_survey.notified() => return Ok(()),
                () = sleep(HEARTBEAT) => {}
            }
            if ask(control, heartbeat).await? != commands
                || self.separation(control).await?.is_some() != self.shares_within_users()
            {
                return Ok(());
            }
        }
    }

    fn report(&self, fault: Option<String>) {
        let target = &self.options.target;
        self.health.send_modify(|health| {
            match &fault {
                _ if health.fault == fault => {}
                Some(fault) => tracing::error!("upstream {target} is unavailable: {fault}"),
                None => tracing::info!("upstream {target} is available"),
            }
            let has_been_surveyed = health.has_been_surveyed || fault.is_none();
            *health = Health {
                has_been_surveyed,
                fault,
            };
        });
    }
}
