//! A proxy with the listeners and keys that the questions speak of, before a server of its own.

use jsonwebtoken::{EncodingKey, Header, get_current_timestamp as now};
use serde_json::json;

use crate::support::*;

pub const TOKEN_KEY: &str = "a secret of more than thirty-two bytes";
const LISTENERS: [&str; 4] = ["main", "side", "secure", "local"];

pub struct Site {
    pub proxy: Proxy,
    authority: Authority,
    /// Those of the conversations so far.
    connections: Vec<Client>,
    _upstream: Server,
}

impl Site {
    pub fn start(kind: Kind, configure: impl FnOnce(ProxyBuilder) -> ProxyBuilder) -> Site {
        let (upstream, authority) = (Server::start(kind), Authority::generate());
        let (identity, proxy) = (authority.issue("proxy"), Proxy::to(&upstream.address()));
        let listeners = format!(
            "main=127.0.0.1:0,side=127.0.0.1:0,secure=tls://127.0.0.1:0,local=unix:{}",
            proxy.path("socket").display()
        );
        let proxy = proxy
            .flag("listen", listeners)
            .flag("http", "127.0.0.1:0")
            .flag("tls-cert-file", &identity.cert_file)
            .flag("tls-key-file", &identity.key_file)
            .flag("login-delay", "0")
            .file_flag("jwt-key", TOKEN_KEY);
        let proxy = configure(proxy).start();
        proxy.wait_for_metric("ready", 1.0);
        Site {
            proxy,
            authority,
            connections: Vec::new(),
            _upstream: upstream,
        }
    }

    /// Plays `LISTENER SOURCE | REQUEST | …`. A request has no reply once the connection is closed.
    pub fn converse<'a>(&mut self, line: &'a str) -> Vec<(&'a str, Option<Reply>)> {
        let mut parts = line.split(" | ");
        let (listener, source) = parts.next().unwrap().split_once(' ').unwrap();
        let index = LISTENERS.iter().position(|name| *name == listener);
        let address = &self.proxy.listeners[index.expect(listener)];
        let mut client = Client::try_connect(address, source.parse().ok()).unwrap();
        if listener == "secure" {
            client = client.tls(self.authority.client_config(None));
        }
        let ask = |request: &'a str| {
            let words: Vec<_> = request.words().into_iter().map(expand).collect();
            (request, client.try_call(words).ok())
        };
        let replies = parts.map(ask).collect();
        self.connections.push(client);
        replies
    }
}

/// `token:USER` stands for a token of that user, and `bytes:N` for a value of that length.
fn expand(word: Vec<u8>) -> Vec<u8> {
    match String::from_utf8_lossy(&word).split_once(':') {
        Some(("bytes", length)) => vec![b'x'; length.parse().unwrap()],
        Some(("token", user)) => {
            let key = EncodingKey::from_secret(TOKEN_KEY.as_bytes()).unwrap();
            let claims = json!({"sub": user, "exp": now() + 3600});
            let token = jsonwebtoken::encode(&Header::default(), &claims, &key);
            token.unwrap().into()
        }
        _ => word.clone(),
    }
}
