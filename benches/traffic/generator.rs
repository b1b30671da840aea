//! A closed-loop load generator for `scripts/bench traffic`, and a server that does nothing.
//!
//! `traffic WORKLOAD PORT OPERATIONS PASSWORD` sets up, prints a line, waits for one, and then
//! prints the seconds that the operations took. `traffic floor PORT` answers `+OK` to everything.

mod floor;
mod socket;
mod workloads;

use std::io::{self, BufRead};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};

use socket::Socket;
use workloads::{Role, Workload};

const PATIENCE: Duration = Duration::from_secs(20);

/// A connection, and how far it has got with its role.
struct Client<'a> {
    role: &'a Role,
    socket: Socket<'a>,
    step: usize,
    awaited: usize,
    passes: u64,
}

impl<'a> Client<'a> {
    fn connect(role: &'a Role, address: SocketAddr, poll: &Poll, token: Token) -> io::Result<Self> {
        let mut stream = std::net::TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        socket::converse(&mut stream, &role.greeting)?;
        stream.set_nonblocking(true)?;
        let stream = mio::net::TcpStream::from_std(stream);
        Ok(Self {
            role,
            socket: Socket::new(stream, poll, token)?,
            step: 0,
            awaited: 0,
            passes: 0,
        })
    }

    fn send_step(&mut self) -> io::Result<()> {
        let step = &self.role.steps[self.step];
        self.awaited += step.replies;
        self.socket.send(&step.bytes)
    }
}

fn run(workload: &Workload, address: SocketAddr, operations: u64) -> io::Result<Duration> {
    let mut poll = Poll::new()?;
    let mut clients = Vec::new();
    for role in &workload.roles {
        for _ in 0..role.clients {
            clients.push(Client::connect(role, address, &poll, Token(clients.len()))?);
        }
    }
    let counted = clients.iter().filter(|one| one.role.counts).count() as u64;
    let per_operation = if workload.is_broadcast { counted } else { 1 };
    println!("ready");
    io::stdin().lock().lines().next();

    let (mut events, mut scratch) = (Events::with_capacity(2048), vec![0; 256 << 10]);
    let (start, mut done) = (Instant::now(), 0);
    clients.iter_mut().try_for_each(Client::send_step)?;
    while done < operations * per_operation {
        poll.poll(&mut events, Some(PATIENCE))?;
        if events.is_empty() {
            return Err(io::Error::other("no reply came"));
        }
        for event in &events {
            let client = &mut clients[event.token().0];
            let mut replies = client.socket.serve(event, &mut scratch)?;
            while client.awaited > 0 && replies >= client.awaited {
                replies -= std::mem::take(&mut client.awaited);
                client.step = (client.step + 1) % client.role.steps.len();
                if client.step == 0 {
                    client.passes += 1;
                    done += u64::from(client.role.counts);
                }
                if client.step == 0 && client.role.reconnects {
                    client.socket.reconnect(address, &poll, event.token())?;
                }
                if client.role.counts || !workload.is_broadcast {
                    client.send_step()?;
                }
            }
            client.awaited -= replies;
        }
        // The publisher goes on when everyone has its message.
        if let Some(publisher) = clients.last_mut().filter(|_| workload.is_broadcast)
            && publisher.awaited == 0
            && done == publisher.passes * counted
        {
            publisher.send_step()?;
        }
    }
    Ok(start.elapsed())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let loopback = |port: &str| port.parse().map(|port| ([127, 0, 0, 1], port).into());
    match &args[..] {
        [name, port] if name == "floor" => floor::serve(loopback(port)?)?,
        [name, port, operations, password] => {
            let operations = operations.parse()?;
            let workload = Workload::named(name, operations, password).ok_or("no such workload")?;
            println!(
                "{}",
                run(&workload, loopback(port)?, operations)?.as_secs_f64()
            );
        }
        _ => return Err("usage: traffic WORKLOAD PORT OPERATIONS PASSWORD | floor PORT".into()),
    }
    Ok(())
}
