//! Starts the proxy, keeps it running, and stops it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;

use super::accept::affordable_clients;
use super::listening::Listening;
use super::mail::{Mail, Mailboxes};
use super::shared::{Shared, assemble, supervise};
use super::tokens::TokenKeyFile;
use super::worker::Worker;
use super::{Config, Failure};
use crate::audit::Audit;
use crate::net::{Inherited, ServerTls};
use crate::store::AuditFile;

/// How long removing the mirror users may delay the exit.
const CLEAN_UP: Duration = Duration::from_secs(1);

/// Serves until SIGTERM or SIGINT. An error means that the proxy could not start, or go on.
pub fn run(config: Config) -> Result<(), Failure> {
    let inherited = Inherited::take()?;
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(config, inherited));
    runtime.shutdown_background();
    result
}

async fn serve(mut config: Config, inherited: Inherited) -> Result<(), Failure> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let opened = config.audit_log.as_deref().map(|path| {
        AuditFile::open(path)
            .map_err(|error| format!("cannot open --audit-log {}: {error}", path.display()))
    });
    let (trail, audit_file) = opened.transpose()?.unzip();
    let audit = Arc::new(Audit::new(config.acllog_max_len, trail));
    audit.stats.users.name_at_most(config.metrics_max_users);
    let tokens = Arc::new(ArcSwapOption::empty());
    if let Some(options) = config.tokens.take() {
        let keys = tokens.clone();
        config.files.follow(TokenKeyFile { options, keys })?;
    }
    let load_tls = |options| ServerTls::load(options, &config.files);
    let tls = config.tls.take().map(load_tls).transpose()?;
    tokio::spawn(config.files.clone().poll());

    super::allocator::fit_to(config.max_client_memory / config.workers as u64);
    let (mailboxes, receivers) = Mailboxes::new(config.workers);
    let (shared, survey) = assemble(&config, audit, tokens, mailboxes).await?;
    config.max_clients = affordable_clients(config.max_clients);
    let (mut workers, mut runtimes) = (JoinSet::new(), Vec::new());
    for (index, mailbox) in receivers.into_iter().enumerate() {
        let (runtime, stopped) = start_worker(index as u32, shared.clone(), mailbox)?;
        runtimes.push(runtime);
        workers.spawn(stopped);
    }
    let mut listening =
        Listening::start(&config, inherited, tls.as_ref(), &shared, &runtimes).await?;
    let background = tokio::spawn(supervise(shared.clone(), survey));
    tracing::info!("ready to accept connections");

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = workers.join_next() => return Err("a worker has stopped unexpectedly".into()),
            _ = hangup.recv() => {
                audit_file.iter().for_each(AuditFile::reopen);
                let writer = shared.writer.clone();
                tokio::spawn(async move { writer.reload().await });
                tokio::spawn(config.files.clone().look_now());
            }
        }
    }

    tracing::info!("stopping: finishing the requests in flight");
    let deadline = Instant::now() + config.shutdown_timeout;
    listening.stop_accepting(config.shutdown_timeout).await;
    shared.mailboxes.broadcast(|| Mail::Stop(deadline));
    tokio::join!(workers.join_all(), listening.finish_http());
    background.abort();
    let _ = background.await;
    let _ = tokio::time::timeout(CLEAN_UP, shared.upstream.remove_all_mirrors()).await;
    audit_file.into_iter().for_each(AuditFile::close);
    Ok(())
}

/// Returns the worker's runtime, and a future that is ready when it has stopped.
fn start_worker(
    index: u32,
    shared: Arc<Shared>,
    mailbox: UnboundedReceiver<Mail>,
) -> std::io::Result<(Handle, impl Future<Output = ()>)> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    // As a task, the worker is woken without the system call that `block_on` would cost.
    let task = runtime.spawn(tokio::task::unconstrained(
        Worker::new(index, shared).run(mailbox),
    ));
    let handle = runtime.handle().clone();
    let (running, stopped) = tokio::sync::oneshot::channel::<()>();
    std::thread::Builder::new()
        .name(format!("worker-{index}"))
        .spawn(move || {
            let _ = runtime.block_on(task);
            drop(running);
        })?;
    Ok((handle, async move { _ = stopped.await }))
}
