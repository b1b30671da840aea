//! Asks the upstream what it is and what it can do. Any of these commands may be disabled.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};
use serde_json::Value as Json;

use super::changes::report_survey;
use super::plain_url::refuse_cluster_node;
use super::releases::Tables;
use super::topology::{field, items};
use crate::acl::MirrorDialect;
use crate::catalog::Catalog;
use crate::client::UpstreamFacts;
use crate::net::{Control, Layout, NetError, Role, info_field};
use crate::resp::{FENCE_MARK, Value};
use crate::upstream::{LinkSharing, Upstream};

/// Redis's default, and so the best first guess.
const USUAL_DATABASES: u32 = 16;

/// What the upstream has said about itself.
#[derive(Clone, PartialEq)]
pub struct Survey {
    pub facts: UpstreamFacts,
    /// What a Cluster's nodes run, where it is not the release of `facts`.
    pub other_releases: Vec<String>,
    pub catalog: Arc<Catalog>,
    /// `Err` says why scripts cannot run as mirror users.
    pub mirrors: Result<Arc<MirrorDialect>, String>,
    /// A mirrored script can leave code behind that the next user's script runs.
    pub has_open_lua: bool,
    /// Why links are shared only within a user, if they are.
    pub separation: Option<&'static str>,
}

impl Upstream {
    /// Adds the upstream's commands to `known`, whose ids must stay as they are.
    pub async fn survey(&self, known: &Catalog) -> Result<Survey, NetError> {
        let mut control = self.control().await?;
        let survey = self.survey_over(&mut control, known, None).await?;
        report_survey(None, &survey, &self.audit.stats);
        Ok(survey)
    }

    pub(in crate::upstream) async fn control(&self) -> Result<Control, NetError> {
        self.control_dialer.connect(&*self.locate().await?).await
    }

    pub(in crate::upstream) async fn survey_over(
        &self,
        control: &mut Control,
        known: &Catalog,
        last: Option<&Survey>,
    ) -> Result<Survey, NetError> {
        // Some hosts take `HELLO 2` alone. `identity` goes back to it.
        let has_resp3 = control.accepts(&[b"HELLO", b"3"]).await?;
        let mut facts = identity(control).await?;
        facts.has_resp3 = has_resp3;
        refuse_cluster_node(control, &self.options.target.layout, &facts).await?;
        facts.databases = count_databases(control).await?;
        let (other_releases, others): (_, Vec<_>) =
            self.other_releases(&facts).await.into_iter().unzip();
        let others: Vec<_> = others.iter().map(Arc::as_ref).collect();
        let catalog = known.extended_among(&commands(control).await?, &others);
        let mirrors = match self.options.uses_mirrors {
            true => self.mirror_dialect(control, &facts.version).await?,
            false => Err("--script-mirrors is off".into()),
        };
        // Operators who watch which scripts run should see this one only once.
        let has_open_lua = match last {
            Some(last) if last.facts.version == facts.version && last.mirrors == mirrors => {
                last.has_open_lua
            }
            _ => mirrors.is_ok() && has_open_lua(control).await?,
        };
        let separation = self.separation(control).await?;
        self.shares_within_users
            .store(separation.is_some(), Relaxed);
        let echo = ask(control, &[b"ECHO", FENCE_MARK.as_bytes()]).await?;
        self.lacks_echo.store(echo.is_err(), Relaxed);
        Ok(Survey {
            separation,
            facts,
            other_releases,
            catalog: Arc::new(catalog),
            mirrors,
            has_open_lua,
        })
    }

    pub(super) async fn other_releases(&self, home: &UpstreamFacts) -> Tables {
        if !self.is_cluster() {
            return Tables::new();
        }
        let topology = self.topology.borrow().clone();
        let mut releases = self.releases.lock().await;
        releases.besides(&home.release(), &topology).await
    }

    /// An upstream that limits its clients' buffers closes a link for one user's large reply.
    /// `CLIENT NO-EVICT` is no way out: the server then evicts every other client in its place.
    pub(super) async fn separation(
        &self,
        control: &mut Control,
    ) -> Result<Option<&'static str>, NetError> {
        match self.options.sharing {
            LinkSharing::All => return Ok(None),
            LinkSharing::User => return Ok(Some("--share-links says so")),
            LinkSharing::Auto => {}
        }
        let mut setting = async |name: &str| {
            let reply = ask(control, &[b"CONFIG", b"GET", name.as_bytes()])
                .await?
                .ok();
            let value = reply
                .as_ref()
                .and_then(|reply| field(reply, name)?.as_str());
            Ok::<_, NetError>(value.map(str::to_owned))
        };
        let (buffers, memory) = (
            setting("client-output-buffer-limit").await?,
            setting("maxmemory-clients").await?,
        );
        Ok(match buffers {
            None => Some(
                "the upstream does not say whether it has a client-output-buffer-limit or \
                 maxmemory-clients; if it has neither, use --share-links all",
            ),
            Some(limits) if !limits.starts_with("normal 0 0 ") => {
                Some("the upstream has a client-output-buffer-limit for normal clients")
            }
            Some(_) if memory.is_some_and(|limit| limit != "0") => {
                Some("the upstream has maxmemory-clients")
            }
            Some(_) => None,
        })
    }

    async fn mirror_dialect(
        &self,
        control: &mut Control,
        version: &str,
    ) -> Result<Result<Arc<MirrorDialect>, String>, NetError> {
        let trial = format!("{}-0", self.options.instance);
        let questions: [&[&[u8]]; 4] = [
            &[b"ACL", b"CAT", b"fast"],
            &[b"ACL", b"CAT", b"slow"],
            &[b"ACL", b"SETUSER", trial.as_bytes(), b"off"],
            &[b"ACL", b"DELUSER", trial.as_bytes()],
        ];
        let mut commands = BTreeSet::new();
        for question in questions {
            match ask(control, question).await? {
                Ok(reply) => commands.extend(
                    items(&reply)
                        .iter()
                        .filter_map(|c| c.as_str().map(str::to_lowercase)),
                ),
                Err(_) => {
                    return Ok(Err(
                        "the upstream has no ACLs that the proxy may manage".into()
                    ));
                }
            }
        }
        let mut numbers = version.split('.').map(str::parse);
        Ok(match (numbers.next(), numbers.next()) {
            (Some(Ok(major)), Some(Ok(minor))) => Ok(Arc::new(MirrorDialect {
                version: (major, minor),
                commands,
                hides_nodes: !matches!(self.options.target.layout, Layout::Single(_)),
            })),
            _ => Err("the upstream's version is unknown".into()),
        })
    }
}

/// The inner error is a refusal that will stand. One that may pass fails the whole survey.
pub(in crate::upstream) async fn ask(
    control: &mut Control,
    args: &[&[u8]],
) -> Result<Result<OwnedFrame, String>, NetError> {
    match control.call(args).await {
        Err(error) if error.is_lasting_refusal() => Ok(Err(error.to_string())),
        other => other.map(Ok),
    }
}

/// The reply to `COMMAND`, or null if it is refused.
pub(super) async fn commands(control: &mut Control) -> Result<Json, NetError> {
    let reply = ask(control, &[b"COMMAND"]).await?;
    Ok(reply.as_ref().map_or(Json::Null, to_json))
}

/// All facts but `has_resp3` and `databases`, which take more questions.
pub(super) async fn identity(control: &mut Control) -> Result<UpstreamFacts, NetError> {
    let hello = ask(control, &[b"HELLO", b"2"]).await?.ok();
    let info = match hello {
        Some(_) => None,
        None => ask(control, &[b"INFO"]).await?.ok(),
    };
    let fact = |in_hello: &str, in_info: &str, otherwise: &str| {
        let from_hello = hello
            .as_ref()
            .and_then(|hello| field(hello, in_hello)?.as_str());
        let from_info = (info.as_ref()).and_then(|info| info_field(info.as_str()?, in_info));
        from_hello.or(from_info).unwrap_or(otherwise).to_owned()
    };
    let role = match Role::named(&fact("role", "role", "")) {
        None => Role::of(control).await?,
        role => role,
    };
    let modules = hello.as_ref().and_then(|hello| field(hello, "modules"));
    let module = |module: &OwnedFrame| {
        let pairs = items(module).chunks_exact(2);
        Value::Map(
            pairs
                .map(|pair| (to_value(&pair[0]), to_value(&pair[1])))
                .collect(),
        )
    };
    Ok(UpstreamFacts {
        has_resp3: false,
        databases: 1,
        server: fact("server", "server_name", "redis"),
        version: fact("version", "redis_version", "0.0.0"),
        mode: fact("mode", "redis_mode", "standalone"),
        role: match role {
            Some(Role::Replica) => "replica".into(),
            Some(Role::Primary) | None => "master".into(),
        },
        modules: Value::Array(modules.map_or(&[][..], items).iter().map(module).collect()),
    })
}

/// The mend for CVE-2025-46818 also took `setfenv` away.
async fn has_open_lua(control: &mut Control) -> Result<bool, NetError> {
    let script = b"return rawget(_G, 'setfenv') ~= nil";
    Ok(ask(control, &[b"EVAL", script, b"0"]).await? == Ok(OwnedFrame::Integer(1)))
}

/// Bisects with `SELECT`, which works where `CONFIG` does not.
async fn count_databases(control: &mut Control) -> Result<u32, NetError> {
    let (mut exists, mut missing) = (0, 1_u32 << 31);
    let mut guesses = [USUAL_DATABASES, USUAL_DATABASES - 1].into_iter();
    while missing - exists > 1 {
        let guess = guesses.next().filter(|guess| *guess > exists);
        let db = guess.unwrap_or(exists.midpoint(missing));
        match ask(control, &[b"SELECT", db.to_string().as_bytes()]).await? {
            Ok(_) => exists = db,
            Err(_) => missing = db,
        }
    }
    Ok(missing)
}

fn to_json(frame: &OwnedFrame) -> Json {
    match frame {
        OwnedFrame::Array(items) => items.iter().map(to_json).collect(),
        OwnedFrame::Integer(number) => Json::from(*number),
        other => other.as_str().into(),
    }
}

fn to_value(frame: &OwnedFrame) -> Value {
    match frame {
        OwnedFrame::Array(items) => Value::Array(items.iter().map(to_value).collect()),
        OwnedFrame::Integer(number) => Value::Integer(*number),
        other => other.as_bytes().map_or(Value::Null, Value::bulk),
    }
}
