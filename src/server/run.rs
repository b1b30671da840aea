//! Starts the proxy, keeps it running, and stops it.

use std::error::Error;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;

use super::Config;
use super::accept::{accept, affordable_clients};
use super::jobs::Shared;
use super::mail::{Mail, Mailboxes};
use super::memory::Memory;
use super::tokens::TokenKeyFile;
use super::worker::Worker;
use crate::acl::Settings;
use crate::audit::{Audit, LoginThrottle};
use crate::catalog::Catalog;
use crate::client::{Gateway, Services};
use crate::http;
use crate::net::{Listener, NetError, ServerTls};
use crate::store::{Announce, AuditFile, Keeper, KeeperOptions};
use crate::upstream::{Survey, Upstream, UpstreamOptions};

/// How often certificates and token keys are looked at.
const FILE_POLL: Duration = Duration::from_millis(500);
/// How long removing the mirror users may delay the exit.
const CLEAN_UP: Duration = Duration::from_secs(1);

type Failure = Box<dyn Error + Send + Sync>;

/// Serves until SIGTERM or SIGINT. An error means that the proxy could not start, or go on.
pub fn run(config: Config) -> Result<(), Failure> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(config));
    runtime.shutdown_background();
    result
}

async fn serve(mut config: Config) -> Result<(), Failure> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let opened = config.audit_log.as_deref().map(|path| {
        AuditFile::open(path)
            .map_err(|error| format!("cannot open --audit-log {}: {error}", path.display()))
    });
    let (trail, audit_file) = opened.transpose()?.unzip();
    let audit = Arc::new(Audit::new(config.acllog_max_len, trail));
    let tokens = Arc::new(ArcSwapOption::empty());
    let token_file = config
        .tokens
        .take()
        .map(|options| TokenKeyFile::load(options, tokens.clone()));
    let mut token_file = token_file.transpose()?;
    let tls = config.tls.take().map(ServerTls::load).transpose()?;

    let (mailboxes, receivers) = Mailboxes::new(config.workers);
    let (shared, survey) = assemble(&config, audit, tokens, mailboxes).await?;
    let mut listening = listen(&config, tls.as_ref(), &shared).await?;
    let mut workers = JoinSet::new();
    for (index, mailbox) in receivers.into_iter().enumerate() {
        workers.spawn(start_worker(index as u32, shared.clone(), mailbox)?);
    }
    let background = tokio::spawn(supervise(shared.clone(), survey));
    tracing::info!("ready to accept connections");

    let mut file_poll = tokio::time::interval(FILE_POLL);
    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = workers.join_next() => return Err("a worker has stopped unexpectedly".into()),
            _ = hangup.recv() => {
                audit_file.iter().for_each(AuditFile::reopen);
                let keeper = shared.keeper.clone();
                tokio::spawn(async move { keeper.reload().await });
            }
            _ = file_poll.tick() => {}
        }
        tls.iter().for_each(|tls| tls.reload_if_changed());
        token_file
            .iter_mut()
            .for_each(TokenKeyFile::reload_if_changed);
    }

    tracing::info!("stopping: finishing the requests in flight");
    listening.shutdown().await;
    let deadline = Instant::now() + config.shutdown_timeout;
    shared.mailboxes.broadcast(|| Mail::Stop(deadline));
    workers.join_all().await;
    background.abort();
    let _ = background.await;
    let _ = tokio::time::timeout(CLEAN_UP, shared.upstream.remove_all_mirrors()).await;
    audit_file.into_iter().for_each(AuditFile::close);
    Ok(())
}

/// Looks at the upstream, loads the policy, and joins the parts that workers share.
async fn assemble(
    config: &Config,
    audit: Arc<Audit>,
    tokens: Arc<ArcSwapOption<crate::acl::TokenKeys>>,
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
        max_reply: config.limits.output,
        uses_mirrors: config.script_mirrors,
        instance: instance.clone(),
    };
    let upstream = Arc::new(Upstream::new(options, audit.clone()));
    let survey = match upstream.survey(&Catalog::built_in()).await {
        Err(NetError::Login(cause)) => {
            return Err(format!("upstream {}: {cause}", config.upstream).into());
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
    let options = KeeperOptions {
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
    let keeper = Keeper::start(
        options,
        catalog,
        settings,
        audit.clone(),
        announcer(assembled.clone()),
    )
    .await?;
    let services = Services {
        policy: keeper.cell().clone(),
        audit: audit.clone(),
        throttle: Arc::new(LoginThrottle::new(config.login_delay)),
        tokens,
        limits: config.limits,
        acl_file: config
            .acl_file
            .iter()
            .map(|path| path.display().to_string())
            .collect(),
        is_cluster: upstream.is_cluster(),
        instance,
    };
    let gateway = Gateway::new(services, Instant::now());
    let memory = Memory::new(config.max_client_memory, audit);
    let shared = Arc::new(Shared {
        gateway,
        upstream,
        keeper,
        mailboxes,
        memory,
    });
    assembled.get_or_init(|| Arc::downgrade(&shared));
    survey
        .iter()
        .for_each(|survey| note_survey(&shared, survey));
    Ok((shared, survey))
}

/// A change is answered only when every open connection has been checked against it.
fn announcer(shared: Arc<OnceLock<Weak<Shared>>>) -> Announce {
    Arc::new(move || {
        let shared = shared.get().and_then(Weak::upgrade);
        Box::pin(async move {
            let Some(shared) = shared else { return };
            let announced = shared.mailboxes.confirmed(|mailboxes, receipt| {
                mailboxes.broadcast(|| Mail::PolicyChanged(receipt.clone()));
            });
            announced.await;
            shared.gateway.forget_deleted_users();
        })
    })
}

fn note_survey(shared: &Shared, survey: &Survey) {
    let facts = &survey.facts;
    tracing::info!("the upstream is {} {}", facts.server, facts.version);
    match &survey.mirrors {
        Ok(_) => {
            tracing::info!("restricted users' scripts run as mirror users, unless they are vetted")
        }
        Err(why) => {
            tracing::info!("restricted users' scripts are refused unless they are vetted: {why}")
        }
    }
    shared.gateway.facts.store(Some(Arc::new(facts.clone())));
}

async fn supervise(shared: Arc<Shared>, first: Option<Survey>) {
    let adopt = |survey: Survey| -> futures_util::future::BoxFuture<'static, ()> {
        let shared = shared.clone();
        Box::pin(async move {
            shared
                .keeper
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
    );
}

/// Binds every address, and returns the tasks that accept on them.
async fn listen(
    config: &Config,
    tls: Option<&Arc<ServerTls>>,
    shared: &Arc<Shared>,
) -> Result<JoinSet<()>, Failure> {
    let max_clients = affordable_clients(config.max_clients);
    let services = &shared.gateway.services;
    let mut tasks = JoinSet::new();
    for spec in &config.listen {
        let listener = Listener::bind(spec, tls.cloned(), config.balancers.clone()).await?;
        tracing::info!("listening on {listener}");
        tasks.spawn(accept(
            listener,
            max_clients,
            services.audit.clone(),
            shared.mailboxes.clone(),
        ));
    }
    if let Some(spec) = &config.http {
        let listener = Listener::bind(spec, tls.cloned(), None).await?;
        tracing::info!("serving HTTP on {listener}");
        let upstream = shared.upstream.clone();
        let context = http::Context {
            keeper: shared.keeper.clone(),
            audit: services.audit.clone(),
            throttle: services.throttle.clone(),
            tokens: services.tokens.clone(),
            registry: shared.gateway.registry.clone(),
            learner: shared.gateway.learner.clone(),
            ready: Arc::new(move || upstream.is_ready()),
            hosts: config
                .http_hosts
                .iter()
                .cloned()
                .chain(spec.host().map(Into::into))
                .collect(),
        };
        tasks.spawn(http::serve(listener, context));
    }
    Ok(tasks)
}

/// Returns a future that is ready when the worker has stopped.
fn start_worker(
    index: u32,
    shared: Arc<Shared>,
    mailbox: UnboundedReceiver<Mail>,
) -> std::io::Result<impl Future<Output = ()>> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    // As a task, the worker is woken without the system call that `block_on` would cost.
    let task = runtime.spawn(tokio::task::unconstrained(
        Worker::new(index, shared).run(mailbox),
    ));
    let (running, stopped) = tokio::sync::oneshot::channel::<()>();
    std::thread::Builder::new()
        .name(format!("worker-{index}"))
        .spawn(move || {
            let _ = runtime.block_on(task);
            drop(running);
        })?;
    Ok(async move { _ = stopped.await })
}
