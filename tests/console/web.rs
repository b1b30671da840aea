//! An HTTP client that can choose its source address and every header.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::support::PATIENCE;

#[derive(Clone)]
pub struct Web {
    address: SocketAddr,
    source: IpAddr,
    headers: Vec<(&'static str, String)>,
    tls: Option<Arc<ClientConfig>>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Web {
    pub fn to(address: &str) -> Web {
        let address: SocketAddr = address.trim_start_matches("tls://").parse().unwrap();
        let web = Web {
            address,
            source: address.ip(),
            headers: Vec::new(),
            tls: None,
        };
        web.with("host", &address.to_string())
            .with("content-type", "application/json")
    }

    pub fn with(&self, name: &'static str, value: &str) -> Web {
        let mut web = self.clone();
        web.headers.retain(|(other, _)| *other != name);
        web.headers.push((name, value.to_owned()));
        web
    }

    pub fn coming_from(&self, source: &str) -> Web {
        Web {
            source: source.parse().unwrap(),
            ..self.clone()
        }
    }

    pub fn over_tls(self, config: Arc<ClientConfig>) -> Web {
        Web {
            tls: Some(config),
            ..self
        }
    }

    pub fn try_log_in(&self, user: &str, password: &str) -> Response {
        self.send(
            "POST /api/login",
            json!({"user": user, "password": password}),
        )
    }

    #[track_caller]
    pub fn log_in(&self, user: &str, password: &str) -> Web {
        let answer = self.try_log_in(user, password).json();
        self.with(
            "authorization",
            &format!("Bearer {}", answer["token"].as_str().unwrap()),
        )
    }

    pub fn get(&self, path: &str) -> Response {
        self.send(&format!("GET {path}"), Value::Null)
    }

    /// `line` is a method and a path.
    pub fn send(&self, line: &str, body: Value) -> Response {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        let (headers, length) = (headers.concat(), body.len());
        let request = format!(
            "{line} HTTP/1.1\r\n{headers}connection: close\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        let text = match self.tls.clone() {
            None => exchange(self.connect(), &request),
            Some(config) => {
                let session = ClientConnection::new(config, "localhost".try_into().unwrap());
                exchange(StreamOwned::new(session.unwrap(), self.connect()), &request)
            }
        };
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.get(9..12).map_or(0, |code| code.parse().unwrap());
        Response {
            status,
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    pub fn connect(&self) -> Socket {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::new(self.source, 0).into())
            .unwrap();
        socket.connect(&self.address.into()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }
}

/// The server may answer and close before it has read everything.
fn exchange(mut stream: impl Read + Write, request: &str) -> String {
    let mut response = Vec::new();
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_end(&mut response);
    String::from_utf8_lossy(&response).into_owned()
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn is(&self, status: u16, text: &str) {
        assert!(
            self.status == status && self.body.contains(text),
            "{self:?}"
        );
    }
}
