//! The flags that say how the proxy presents itself to clients that discover their server.

use std::net::IpAddr;

use crate::client::Announcement;
use crate::net::{Address, Layout, ListenSpec};

/// The name in Sentinel's own sample configuration.
const USUAL_NAME: &str = "mymaster";

/// The `--announce` flags.
#[derive(clap::Args)]
#[command(next_help_heading = "Discovery")]
pub(super) struct AnnounceArgs {
    /// Where clients reach the proxy, for the replies to SENTINEL and CLUSTER SLOTS, SHARDS and NODES
    #[arg(long, env = "RESPGATE_ANNOUNCE", value_name = "HOST:PORT", value_parser = reachable)]
    announce: Option<(String, u16)>,
    /// The primary's name in SENTINEL [default: that in the upstream's URL, else mymaster; none over a Cluster]
    #[arg(
        long,
        env = "RESPGATE_ANNOUNCE_NAME",
        value_name = "NAME",
        value_delimiter = ',',
        value_parser = name,
        requires = "announce"
    )]
    announce_name: Vec<String>,
    /// The listener that is a Sentinel and nothing else [default: each is a Sentinel too]
    #[arg(
        long,
        env = "RESPGATE_ANNOUNCE_LISTENER",
        value_name = "NAME",
        requires = "announce"
    )]
    announce_listener: Option<String>,
}

impl AnnounceArgs {
    pub fn announcement(
        self,
        upstream: &Layout,
        listeners: &[ListenSpec],
    ) -> Result<Announcement, String> {
        if let Some(name) = self.announce_listener.as_deref() {
            let named = listeners.iter().filter(|one| one.name() == Some(name));
            match named.count() {
                0 => {
                    return Err(format!(
                        "--announce-listener: there is no --listen {name}=ADDR"
                    ));
                }
                count if count == listeners.len() => {
                    return Err(
                        "--announce-listener: no other --listen is left for the data".into(),
                    );
                }
                _ => {}
            }
        }
        let names = match upstream {
            _ if self.announce.is_none() || !self.announce_name.is_empty() => self.announce_name,
            Layout::Sentinel(sentinels) => vec![sentinels.name.clone()],
            Layout::Cluster(_) if self.announce_listener.is_none() => Vec::new(),
            Layout::Single(_) | Layout::Cluster(_) => vec![USUAL_NAME.into()],
        };
        Ok(Announcement {
            hides_replicas: self.announce.is_some() || !matches!(upstream, Layout::Single(_)),
            address: self.announce,
            names,
            sentinel_listener: self.announce_listener,
        })
    }
}

fn reachable(text: &str) -> Result<(String, u16), String> {
    let is_any = |host: &str| host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    match Address::tcp(text, None).map_err(|error| error.to_string())? {
        Address::Tcp { host, port } if port != 0 && !is_any(&host) => Ok((host, port)),
        _ => Err("no client can connect there: give the host and the port that clients use".into()),
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    match !text.is_empty() && !text.contains(char::is_control) {
        true => Ok(text.into()),
        false => Err("expected a name, such as mymaster"),
    }
}
