//! Watches the upstream in the background: whether it is up, and what it has become.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::changes::report_survey;
use super::endpoint::Endpoint;
use super::plain_url::refuse_cluster_node;
use super::survey::{ask, identity};
use crate::catalog::Catalog;
use crate::client::{Gateway, UpstreamFacts};
use crate::net::{Control, Layout, NetError};
use crate::upstream::handle::Health;
use crate::upstream::{Survey, Upstream};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// Commands and limits are asked for with one heartbeat in this many.
const THOROUGH_EVERY: u64 = 5;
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
            let mut next_import = Instant::now();
            loop {
                sleep(MIRROR_UPKEEP).await;
                if Instant::now() >= next_import {
                    next_import = Instant::now() + self.import_script_denials(gateway).await;
                }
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
        let mut endpoint = match &self.options.target.layout {
            Layout::Single(address) => Some(Endpoint::new(self, address)),
            Layout::Sentinel(_) | Layout::Cluster(_) => None,
        };
        loop {
            let watched = async {
                let mut control = match &mut endpoint {
                    Some(endpoint) => endpoint.connect().await?,
                    None => self.control().await?,
                };
                let heard = (self.watch(&mut control, endpoint.as_mut(), &mut last, &adopt)).await;
                if let Some(endpoint) = &mut endpoint {
                    endpoint.leave(matches!(&heard, Ok(Some(facts)) if facts.is_replica()));
                }
                heard.map(drop)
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

    /// Surveys the server, and stays until that may be out of date. Returns the facts that it
    /// has given since, if they are the reason.
    async fn watch(
        &self,
        control: &mut Control,
        endpoint: Option<&mut Endpoint<'_>>,
        last: &mut Option<Survey>,
        adopt: &impl Fn(Survey) -> BoxFuture<'static, ()>,
    ) -> Result<Option<UpstreamFacts>, NetError> {
        let known = last
            .as_ref()
            .map_or_else(Catalog::built_in, |last| Arc::clone(&last.catalog));
        let survey = self.survey_over(control, &known, last.as_ref()).await?;
        if last.as_ref() != Some(&survey) {
            adopt(survey.clone()).await;
            report_survey(last.as_ref(), &survey, &self.audit.stats);
        }
        let survey = last.insert(survey);
        self.report(None);
        if survey.mirrors.is_ok() {
            self.remove_abandoned_mirrors().await;
        }
        let moved = async {
            match endpoint {
                Some(endpoint) => {
                    endpoint.note_role(survey.facts.is_replica());
                    endpoint.wait_for_move().await
                }
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            heard = self.wait_for_change(control, survey) => heard,
            () = moved => Ok(None),
        }
    }

    /// Returns when the server may have restarted, or changed its role, commands or limits.
    async fn wait_for_change(
        &self,
        control: &mut Control,
        survey: &Survey,
    ) -> Result<Option<UpstreamFacts>, NetError> {
        let known = &survey.facts;
        let count: &[&[u8]] = &[b"COMMAND", b"COUNT"];
        let commands = ask(control, count).await?;
        for beat in 1_u64.. {
            tokio::select! {
                _ = control.message() => break,
                () = self.wants_survey.notified() => break,
                () = sleep(HEARTBEAT) => {}
            }
            let facts = UpstreamFacts {
                has_resp3: known.has_resp3,
                databases: known.databases,
                ..identity(control).await?
            };
            if facts != *known {
                return Ok(Some(facts));
            }
            let releases = self.other_releases(known).await;
            if !releases.keys().eq(&survey.other_releases)
                || (beat % THOROUGH_EVERY == 0
                    && (ask(control, count).await? != commands
                        || self.separation(control).await?.is_some() != self.shares_within_users()))
            {
                break;
            } else if beat % THOROUGH_EVERY == 0 {
                // A Cluster may be made after its nodes have started.
                refuse_cluster_node(control, &self.options.target.layout, known).await?;
            }
        }
        Ok(None)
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
