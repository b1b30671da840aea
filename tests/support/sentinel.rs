//! A primary, its replica and a Sentinel that watches them.

use super::{Kind, Server, eventually};

pub struct Sentinel {
    pub primary: Server,
    pub replica: Server,
    pub sentinel: Server,
}

impl Sentinel {
    pub fn start(kind: Kind) -> Sentinel {
        Sentinel::with(kind, None, None)
    }

    pub fn with(kind: Kind, password: Option<&str>, sentinel_password: Option<&str>) -> Sentinel {
        let line = |start: &str, value: Option<&str>| {
            value.map_or(String::new(), |value| format!("{start} {value}\n"))
        };
        let primary = Server::with(
            kind,
            &(line("requirepass", password) + &line("masterauth", password)),
        );
        let replica = primary.replica();
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 5000\n{}{}",
            primary.port(),
            line("sentinel auth-pass main", password),
            line("requirepass", sentinel_password),
        );
        let sentinel = Server::with(kind, &config);
        eventually("the Sentinel knows the replica", || {
            let replicas = sentinel.call("SENTINEL SLAVES main");
            let is_up = |replica: &super::Reply| replica.field("master-link-status").text() == "ok";
            replicas.items().iter().any(is_up)
        });
        Sentinel {
            primary,
            replica,
            sentinel,
        }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://{}/main", self.sentinel.address())
    }

    /// Promotes the replica while the old primary stays up. The fields keep their names.
    pub fn fail_over(&self) {
        eventually("the Sentinel starts a failover", || {
            !self.sentinel.call("SENTINEL FAILOVER main").is_error()
        });
        self.wait_for_promotion();
    }

    pub fn wait_for_promotion(&self) {
        eventually("the Sentinel names the replica as the primary", || {
            let address = self.sentinel.call("SENTINEL GET-MASTER-ADDR-BY-NAME main");
            address.items()[1].text() == self.replica.port().to_string()
        });
    }
}
