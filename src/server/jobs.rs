//! Runs the jobs that sessions hand out.

use std::sync::Arc;
use std::time::SystemTime;

use super::mail::{Mail, Mailboxes, Receipt};
use super::shared::Shared;
use crate::acl::Edit;
use crate::client::Job;
use crate::resp::Value;

impl Shared {
    /// Returns the client's reply.
    pub async fn run(self: Arc<Self>, job: Job) -> Value {
        self.try_run(job).await.unwrap_or_else(Value::Error)
    }

    async fn try_run(&self, job: Job) -> Result<Value, Vec<u8>> {
        let log = &self.gateway.services.audit.log;
        match job {
            Job::Edit(edit, actor) => {
                let deletes = matches!(edit, Edit::DeleteUsers(_) | Edit::DeleteRoles(_));
                let deleted = self.writer.edit(edit, &actor).await?;
                if deletes {
                    return Ok(Value::count(deleted));
                }
            }
            Job::Load(actor) => self.writer.load(&actor).await?,
            Job::Save(actor) => self.writer.save(&actor).await?,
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
            }
            Job::ReadLog(count) => {
                self.upstream.import_script_denials(&self.gateway).await;
                return Ok(log.entries(count, SystemTime::now()));
            }
            Job::ResetLog => {
                self.upstream.import_script_denials(&self.gateway).await;
                log.reset();
            }
            Job::Kill(clients, reply) => {
                let kill = |boxes: &Mailboxes, receipt: &Receipt| {
                    for client in clients {
                        boxes.send(client.worker as usize, Mail::Kill(client, receipt.clone()));
                    }
                };
                self.mailboxes.confirmed(kill).await;
                return Ok(reply);
            }
            Job::Unblock(client, how) => {
                let answer = self
                    .mailboxes
                    .ask(client, |answer| Mail::Unblock(client, how, answer));
                return Ok(answer.await.unwrap_or(Value::Integer(0)));
            }
            Job::Pin(client) => {
                let answer = self
                    .mailboxes
                    .ask(client, |answer| Mail::Pin(client, answer));
                return Ok(answer.await.unwrap_or(Value::Null));
            }
            Job::Survey => self.upstream.ensure_surveyed().await?,
        }
        Ok(Value::OK)
    }
}
