//! A host's endpoint: a relay whose address can move to another server, and whose paths can die.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use bstr::ByteSlice;

#[derive(Default)]
struct Settings {
    /// New connections take turns among these.
    servers: Vec<String>,
    accepted: usize,
    /// The connections up to this number pass nothing more, and are not closed.
    silenced: usize,
    /// So do the connections on which a request has held this text, once `silences_marked`.
    marker: Option<String>,
    silences_marked: bool,
    held_back: Option<String>,
    has_held_one: bool,
    delay: Duration,
    request_delay: Duration,
    rewrites: Vec<(String, String)>,
    pause_before: Option<String>,
    is_stopped: bool,
}

pub struct Endpoint {
    pub address: String,
    settings: Arc<Mutex<Settings>>,
}

impl Endpoint {
    pub fn to(server: &str) -> Endpoint {
        Endpoint::on("127.0.0.1:0", server)
    }

    pub fn on(address: &str, server: &str) -> Endpoint {
        let listener = TcpListener::bind(address).unwrap();
        let endpoint = Endpoint {
            address: listener.local_addr().unwrap().to_string(),
            settings: Arc::default(),
        };
        endpoint.lead_to(&[server]);
        let settings = endpoint.settings.clone();
        spawn(move || {
            while let Ok((client, _)) = listener.accept()
                && !settings.lock().unwrap().is_stopped
            {
                let settings = settings.clone();
                spawn(move || relay(client, settings));
            }
        });
        endpoint
    }

    /// Open connections stay where they are.
    pub fn lead_to(&self, servers: &[&str]) {
        self.settings.lock().unwrap().servers = servers.iter().map(|&one| one.into()).collect();
    }

    pub fn silence_open_connections(&self) {
        let mut settings = self.settings.lock().unwrap();
        settings.silenced = settings.accepted;
    }

    /// Silences the connection on which `send` makes a request with `text`.
    pub fn silence_connection_of(&self, text: &str, send: impl FnOnce()) {
        self.settings.lock().unwrap().marker = Some(text.into());
        send();
        self.settings.lock().unwrap().silences_marked = true;
    }

    /// Requests with `text` wait until this is called again.
    pub fn hold_back(&self, text: Option<&str>) {
        self.settings.lock().unwrap().held_back = text.map(Into::into);
    }

    pub fn is_holding_one(&self) -> bool {
        self.settings.lock().unwrap().has_held_one
    }

    pub fn delay_new_connections(&self, delay: Duration) {
        self.settings.lock().unwrap().delay = delay;
    }

    pub fn delay_requests(&self, delay: Duration) {
        self.settings.lock().unwrap().request_delay = delay;
    }

    /// In requests that come in one piece.
    pub fn rewrite(&self, from: &str, to: &str) {
        (self.settings.lock().unwrap().rewrites).push((from.into(), to.into()));
    }

    /// Replies that hold `text` are passed on in two parts.
    pub fn pause_before(&self, text: &str) {
        self.settings.lock().unwrap().pause_before = Some(text.into());
    }

    pub fn accepted(&self) -> usize {
        self.settings.lock().unwrap().accepted
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.settings.lock().unwrap().is_stopped = true;
        let _ = TcpStream::connect(&self.address);
    }
}

fn relay(client: TcpStream, settings: Arc<Mutex<Settings>>) {
    let (number, server, delay) = {
        let mut now = settings.lock().unwrap();
        now.accepted += 1;
        let server = now.servers[now.accepted % now.servers.len()].clone();
        (now.accepted, server, now.delay)
    };
    sleep(delay);
    let Ok(server) = TcpStream::connect(server) else {
        return;
    };
    let pump = |mut from: &TcpStream, mut to: &TcpStream, is_request: bool| {
        let _ = to.set_nodelay(true);
        let (mut buffer, mut is_marked) = (vec![0; 1 << 16], false);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let holds = |text: &Option<String>| {
                is_request
                    && (text.as_ref()).is_some_and(|text| buffer[..length].contains_str(text))
            };
            while holds(&settings.lock().unwrap().held_back) {
                settings.lock().unwrap().has_held_one = true;
                sleep(Duration::from_millis(5));
            }
            let now = settings.lock().unwrap();
            let rewrites = now.rewrites.iter().filter(|_| is_request);
            let bytes = rewrites.fold(buffer[..length].to_vec(), |bytes, (from, to)| {
                bytes.replace(from, to)
            });
            is_marked |= holds(&now.marker);
            let is_silent = number <= now.silenced || (is_marked && now.silences_marked);
            let delay = now.request_delay * u32::from(is_request);
            let cut = (now.pause_before.as_ref()).and_then(|text| bytes.find(text));
            drop(now);
            sleep(delay);
            let (first, rest) = bytes.split_at(cut.filter(|_| !is_request).unwrap_or(0));
            if !is_silent && !first.is_empty() && to.write_all(first).is_ok() {
                sleep(Duration::from_millis(300));
            }
            if !is_silent && to.write_all(rest).is_err() {
                break;
            }
        }
        if number > settings.lock().unwrap().silenced {
            let _ = to.shutdown(Shutdown::Write);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| pump(&client, &server, true));
        pump(&server, &client, false);
    });
}
