//! Mirror users: upstream users that hold no more than a client's rights, so that the upstream
//! checks each call inside a script.
//!
//! A mirror never changes. New rights make a new one, and the old one goes with its last link.
//! Each link creates its mirror before logging in as it, which covers restarts and Cluster nodes.

pub(super) mod script_denials;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

use crate::acl::MirrorRules;
use crate::hash::sha256;
use crate::net::{Control, NetError};
use crate::resp::write_command;
use crate::upstream::Upstream;
use crate::upstream::discovery::topology::{Node, items};

/// What a link sends of its own accord. A script gains nothing by them.
const LINK_COMMANDS: [&[u8]; 5] = [
    b"+echo",
    b"+ping",
    b"+asking",
    b"+client|caching",
    b"+script|exists",
];

/// A script can leave a name of any length in the upstream's ACL LOG. This is more than the proxy's
/// own log keeps of one, with the prefix of a namespace before it.
const LONGEST_NAME: usize = 2048;

/// A reply, and how many bytes of its strings were left out.
type Answer = (OwnedFrame, usize);

/// One mirror user, with its password.
pub(super) struct Mirror {
    name: String,
    password: String,
    pub rules: Arc<MirrorRules>,
}

impl Mirror {
    pub fn write_creation(&self, out: &mut Vec<u8>) {
        let hash = format!("#{}", hex::encode(sha256(&self.password)));
        let mut args = vec![
            &b"ACL"[..],
            b"SETUSER",
            self.name.as_bytes(),
            b"reset",
            b"on",
            hash.as_bytes(),
        ];
        args.extend(self.rules.rules.iter().map(Vec::as_slice));
        args.extend(LINK_COMMANDS);
        write_command(out, &args);
    }

    pub fn write_login(&self, out: &mut Vec<u8>) {
        write_command(
            out,
            &[b"AUTH", self.name.as_bytes(), self.password.as_bytes()],
        );
    }
}

#[derive(Default)]
struct Known {
    by_rules: HashMap<Arc<MirrorRules>, Arc<Mirror>>,
    last_serial: u64,
}

/// This proxy's mirror users.
pub(super) struct Mirrors {
    instance: String,
    known: Mutex<Known>,
    controls: tokio::sync::Mutex<HashMap<Node, Control>>,
}

impl Mirrors {
    pub fn new(instance: String) -> Self {
        Self {
            instance,
            known: Mutex::default(),
            controls: Default::default(),
        }
    }

    pub fn get(&self, rules: &Arc<MirrorRules>) -> Result<Arc<Mirror>, getrandom::Error> {
        let mut known = self.known.lock();
        if let Some(mirror) = known.by_rules.get(rules) {
            return Ok(mirror.clone());
        }
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)?;
        known.last_serial += 1;
        let mirror = Arc::new(Mirror {
            name: format!("{}-{}", self.instance, known.last_serial),
            password: hex::encode(secret),
            rules: rules.clone(),
        });
        known.by_rules.insert(rules.clone(), mirror.clone());
        Ok(mirror)
    }

    /// For when the upstream's address has come to lead elsewhere.
    pub async fn hang_up(&self) {
        self.controls.lock().await.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.known.lock().by_rules.is_empty()
    }

    pub fn named(&self, name: &str) -> Option<Arc<Mirror>> {
        let known = self.known.lock();
        known
            .by_rules
            .values()
            .find(|mirror| mirror.name == name)
            .cloned()
    }

    /// Forgets the mirrors that match, and returns their names.
    fn take(&self, matches: impl Fn(&Arc<Mirror>) -> bool) -> Vec<String> {
        let mut known = self.known.lock();
        let taken = known.by_rules.extract_if(|_, mirror| matches(mirror));
        taken.map(|(_, mirror)| mirror.name.clone()).collect()
    }
}

/// Whether a name is `respgate-`, an instance's 16 digits, and a serial number.
fn is_mirror_name(name: &str) -> bool {
    let parts = name
        .strip_prefix("respgate-")
        .and_then(|rest| rest.split_once('-'));
    parts.is_some_and(|(instance, serial)| {
        instance.len() == 16 && hex::decode(instance).is_ok() && serial.parse::<u64>().is_ok()
    })
}

impl Upstream {
    /// Asks every primary the same, and returns the answers of those that gave one. Each string in
    /// them is taken for a name.
    pub(super) async fn ask_primaries(&self, args: &[&[u8]]) -> Vec<(Node, Answer)> {
        let primaries = self.topology.borrow().primaries.clone();
        let mut answers = Vec::new();
        for node in primaries {
            if let Ok(answer) = self.ask_about_mirrors(&node, args, LONGEST_NAME).await {
                answers.push((node, answer));
            }
        }
        answers
    }

    async fn ask_about_mirrors(
        &self,
        node: &Node,
        args: &[&[u8]],
        longest: usize,
    ) -> Result<Answer, NetError> {
        let mut controls = self.mirrors.controls.lock().await;
        // A connection that was kept may have gone stale, so it earns a second try.
        let mut kept = controls.remove(node);
        loop {
            let is_fresh = kept.is_none();
            let mut control = match kept.take() {
                Some(control) => control,
                None => self.control_dialer.connect(node).await?,
            };
            let answer = control.call_abridged(args, longest).await;
            if matches!(answer, Ok(_) | Err(NetError::Refused(_))) {
                controls.insert(node.clone(), control);
            } else if !is_fresh {
                continue;
            }
            return answer;
        }
    }

    pub(super) async fn remove_unused_mirrors(&self) {
        self.remove_mirrors(self.mirrors.take(|mirror| Arc::strong_count(mirror) == 1))
            .await;
    }

    /// For shutdown, once the workers have stopped.
    pub async fn remove_all_mirrors(&self) {
        self.remove_mirrors(self.mirrors.take(|_| true)).await;
    }

    async fn remove_mirrors(&self, names: Vec<String>) {
        if !names.is_empty() {
            self.ask_primaries(&deletion(names.iter().map(String::as_str)))
                .await;
        }
    }

    /// Removes the mirrors of any proxy that nobody is logged in as: what a crash leaves behind.
    /// A proxy that still wants one makes it again.
    pub(super) async fn remove_abandoned_mirrors(&self) {
        for (node, (users, _)) in self.ask_primaries(&[b"ACL", b"USERS"]).await {
            let names = items(&users).iter().filter_map(Resp2Frame::as_str);
            let is_foreign =
                |name: &&str| is_mirror_name(name) && self.mirrors.named(name).is_none();
            let mut names: Vec<_> = names.filter(is_foreign).collect();
            if !names.is_empty()
                && let Ok((clients, _)) = self
                    .ask_about_mirrors(&node, &[b"CLIENT", b"LIST"], usize::MAX)
                    .await
            {
                let clients = String::from_utf8_lossy(clients.as_bytes().unwrap_or_default());
                let in_use: Vec<_> = clients
                    .split_whitespace()
                    .filter_map(|f| f.strip_prefix("user="))
                    .collect();
                names.retain(|name| !in_use.contains(name));
                if !names.is_empty() {
                    let _ = self
                        .ask_about_mirrors(&node, &deletion(names.into_iter()), LONGEST_NAME)
                        .await;
                }
            }
        }
    }
}

fn deletion<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a [u8]> {
    ["ACL", "DELUSER"]
        .into_iter()
        .chain(names)
        .map(str::as_bytes)
        .collect()
}
