//! Runs the jobs that sessions hand out.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::mail::{Mail, Mailboxes, Receipt};
use super::shared::Shared;
use crate::acl::Edit;
use crate::client::{Job, Listing};
use crate::resp::Value;

/// What has come of a job.
pub(super) enum Yield {
    /// The client's reply, or the end of it.
    Reply(Value),
    /// A part of the reply, and the job that makes the rest.
    Part(Vec<u8>, Box<Job>),
}

impl Shared {
    pub async fn run(self: Arc<Self>, job: Job) -> Yield {
        (self.try_run(job).await).unwrap_or_else(|error| Yield::Reply(Value::Error(error)))
    }

    async fn continue_listing(&self, listing: Listing) -> Result<Yield, Vec<u8>> {
        let _turn = self.listing_turn.acquire().await;
        let made = spawn_blocking(move || listing.next_part()).await;
        Ok(match made.map_err(|_| "ERR the proxy is shutting down")? {
            (part, Some(rest)) => Yield::Part(part, Job::List(rest).into()),
            (end, None) => Yield::Reply(Value::Encoded(end)),
        })
    }

    async fn try_run(&self, job: Job) -> Result<Yield, Vec<u8>> {
        let log = &self.gateway.services.audit.log;
        let reply = match job {
            Job::Edit(edit, actor) => {
                let deletes = matches!(edit, Edit::DeleteUsers(_) | Edit::DeleteRoles(_));
                let deleted = self.writer.edit(edit, &actor).await?;
                deletes.then(|| Value::count(deleted))
            }
            Job::Load(actor) => self.writer.load(&actor).await.map(|()| None)?,
            Job::Save(actor) => self.writer.save(&actor).await.map(|()| None)?,
            Job::List(listing) => return self.continue_listing(listing).await,
            Job::Configure {
                default_password,
                all_channels_by_default,
            } => {
                if let Some((edit, actor)) = default_password {
                    self.writer.edit(edit, &actor).await?;
                }
                if let Some(is_all) = all_channels_by_default {
                    self.writer.set_all_channels_by_default(is_all).await;
                }
                None
            }
            Job::ReadLog(count) => {
                self.upstream.import_script_denials(&self.gateway).await;
                Some(log.entries(count, SystemTime::now()))
            }
            Job::ResetLog => {
                self.upstream.import_script_denials(&self.gateway).await;
                log.reset();
                None
            }
            Job::Kill(clients, reply) => {
                let kill = |boxes: &Mailboxes, receipt: &Receipt| {
                    for client in clients {
                        boxes.send(client.worker as usize, Mail::Kill(client, receipt.clone()));
                    }
                };
                self.mailboxes.confirmed(kill).await;
                Some(reply)
            }
            Job::Unblock(client, how) => {
                let (sender, answer) = oneshot::channel();
                let unblock = |boxes: &Mailboxes, receipt: &Receipt| {
                    let mail = Mail::Unblock(client, how, sender, receipt.clone());
                    boxes.send(client.worker as usize, mail);
                };
                self.mailboxes.confirmed(unblock).await;
                Some(answer.await.unwrap_or(Value::Integer(0)))
            }
            Job::Pin(client) => {
                let answer = self
                    .mailboxes
                    .ask(client, |answer| Mail::Pin(client, answer));
                answer.await.or(Some(Value::Null))
            }
            Job::AttendScripts => {
                self.upstream.attend_scripts(&self.gateway).await;
                None
            }
            Job::Suggest { user, is_verbose } => {
                let hint = b"' has recorded nothing: give it the 'learn' rule and run its workload";
                let nothing = [b"ERR User '", &user[..], hint].concat();
                let (learner, policy) =
                    (&self.gateway.learner, self.gateway.services.policy.load());
                let suggestion = self.upstream.suggest(user, learner, policy).await;
                Some(match (suggestion.ok_or(nothing)?, is_verbose) {
                    (suggestion, true) => suggestion.verbose(SystemTime::now()),
                    (suggestion, false) => suggestion.plain(),
                })
            }
            Job::Survey => self.upstream.ensure_surveyed().await.map(|()| None)?,
        };
        Ok(Yield::Reply(reply.unwrap_or(Value::OK)))
    }
}
