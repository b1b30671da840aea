//! The parts that all workers share, and how they are joined up.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::mail::{Mail, Mailboxes};
use super::{Config, Failure};
use crate::acl::{Change, Settings, TokenKeys};
use crate::audit::{Audit, LoginThrottle};
use crate::catalog::Catalog;
use crate::client::{Gateway, Services};
use crate::memory::Budget;
use crate::net::NetError;
use crate::store::{Announce, PauseGate, PolicyWriter, WriterOptions};
use crate::upstream::{Survey, Upstream, UpstreamOptions};

/// What all workers share.
pub(super) struct Shared {
    pub gateway: Gateway,
    pub upstream: Arc<Upstream>,
    pub writer: PolicyWriter,
    pub mailboxes: Mailboxes,
    /// Listings take turns, so that together they take no more than one core.
    pub listing_turn: Semaphore,
}

/// Looks at the upstream, loads the policy, and joins the parts that workers share.
pub(super) async fn assemble(
    config: &Config,
    audit: Arc<Audit>,
    tokens: Arc<ArcSwapOption<TokenKeys>>,
    mailboxes: Mailboxes,
) -> Result<(Arc<Shared>, Option<Survey>), Failure> {
    let instance = format!(
        "respgate-{:016x}",
        getrandom::u64().map_err(|error| error.to_string())?
    );
    let options = UpstreamOptions {
        target: config.upstream.clone(),
        timeout: config.upstream_timeout,
        max_own_connections: config.max_own_connections,
        sharing: config.link_sharing,
        spare_connections: config.spare_connections,
        uses_mirrors: config.script_mirrors,
        instance: instance.clone(),
    };
    let upstream = Arc::new(Upstream::new(options, audit.clone()));
    let survey = match upstream.survey(&Catalog::built_in()).await {
        Err(NetError::Login(cause)) => {
            return Err(format!("upstream {cause}").into());
        }
        Err(error @ NetError::ClusterNode) => {
            return Err(format!("upstream {} cannot be used: {error}", config.upstream).into());
        }
        // The supervisor reports it, and keeps trying.
        survey => survey.ok(),
    };
    let catalog = survey
        .as_ref()
        .map_or_else(Catalog::built_in, |survey| survey.catalog.clone());
    let settings = Settings {
        isolation: config.isolation,
        all_channels_by_default: config.all_channels_by_default,
        mirrors: survey
            .as_ref()
            .and_then(|survey| survey.mirrors.clone().ok()),
    };
    let options = WriterOptions {
        file: config.acl_file.clone(),
        store: config.policy_store.clone(),
        upstream: config.upstream.clone(),
        max_size: config.max_policy_size,
    };
    if options.file.is_none() && options.store.is_none() {
        tracing::warn!(
            "there is no --acl-file: local clients are the open default user, with every right"
        );
    }
    let assembled = Arc::new(OnceLock::new());
    let writer = PolicyWriter::start(
        options,
        catalog,
        settings,
        audit.clone(),
        announcer(assembled.clone()),
    )
    .await?;
    let services = Services {
        policy: writer.cell().clone(),
        audit: audit.clone(),
        throttle: Arc::new(LoginThrottle::new(config.login_delay)),
        tokens,
        limits: config.limits,
        acl_file: config
            .acl_file
            .iter()
            .map(|path| path.display().to_string())
            .collect(),
        memory: Budget::new(config.max_client_memory, audit),
        abilities: upstream.abilities(),
        announcement: config.announcement.clone(),
        instance,
    };
    let gateway = Gateway::new(services, Instant::now());
    let shared = Arc::new(Shared {
        gateway,
        upstream,
        writer,
        mailboxes,
        listing_turn: Semaphore::new(1),
    });
    assembled.get_or_init(|| Arc::downgrade(&shared));
    survey
        .iter()
        .for_each(|survey| note_survey(&shared, survey));
    Ok((shared, survey))
}

/// A change is answered only when every connection that it affects has been checked against it.
fn announcer(shared: Arc<OnceLock<Weak<Shared>>>) -> Announce {
    Arc::new(move |change: Change| {
        let (shared, change) = (shared.get().and_then(Weak::upgrade), Arc::new(change));
        Box::pin(async move {
            let Some(shared) = shared else { return };
            // After a pause the workers wait for the writer to catch up, so it cannot wait for them.
            let standing = &shared.gateway.services.audit.stats.standing;
            tokio::select! {
                biased;
                () = shared.mailboxes.announce(&change) => {}
                () = PauseGate::default().wait_until_shut(standing) => {}
            }
            if !(change.deleted_users.is_empty() && change.abandoned_namespaces.is_empty()) {
                let _ = spawn_blocking(move || shared.gateway.forget_deleted(&change)).await;
            }
        })
    })
}

fn note_survey(shared: &Shared, survey: &Survey) {
    (shared.gateway.facts).store(Some(Arc::new(survey.facts.clone())));
}

pub(super) async fn supervise(shared: Arc<Shared>, first: Option<Survey>) {
    let adopt = |survey: Survey| -> BoxFuture<'static, ()> {
        let shared = shared.clone();
        Box::pin(async move {
            shared
                .writer
                .adopt_upstream(survey.catalog.clone(), survey.mirrors.clone().ok())
                .await;
            note_survey(&shared, &survey);
        })
    };
    tokio::join!(
        shared
            .upstream
            .report_topology_changes(|| shared.mailboxes.broadcast(|| Mail::TopologyChanged)),
        shared.upstream.supervise(first, &shared.gateway, adopt),
        shared.upstream.witness_scripts(&shared.gateway),
    );
}
