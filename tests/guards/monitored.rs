//! Reads the lines of `MONITOR`.

use crate::support::*;

/// A request as the upstream saw it. No argument may hold a quote.
#[derive(Debug)]
pub struct Seen {
    /// The address that it came from, or `lua`.
    pub link: String,
    pub words: Vec<String>,
}

impl Seen {
    pub fn parse(line: &str) -> Seen {
        let (origin, request) = line.split_once("] ").unwrap();
        let words = request.split('"').skip(1).step_by(2);
        Seen {
            link: origin.rsplit(' ').next().unwrap().into(),
            words: words.map(str::to_owned).collect(),
        }
    }

    pub fn is(&self, command: &str) -> bool {
        self.words[0].eq_ignore_ascii_case(command)
    }

    /// The word after an option's name.
    pub fn option(&self, name: &str) -> Option<&str> {
        let mut rest = self
            .words
            .iter()
            .skip_while(|word| !word.eq_ignore_ascii_case(name));
        rest.nth(1).map(String::as_str)
    }
}

/// All that the server runs during `action`.
pub fn seen_during(server: &Server, action: impl FnOnce()) -> Vec<Seen> {
    let lines = server.watch(action);
    lines.iter().map(|line| Seen::parse(line)).collect()
}

/// The link that carries the first `command` of `action`.
#[track_caller]
pub fn link_of(server: &Server, command: &str, action: impl FnOnce()) -> String {
    let mut requests = seen_during(server, action).into_iter();
    let found = requests.find(|seen| seen.is(command));
    found.expect("the upstream has not seen the request").link
}

/// What a monitoring client is shown from now until the end of `action`.
pub fn shown_during(server: &Server, monitor: &mut Client, action: impl FnOnce()) -> Vec<Seen> {
    const END: &str = "end-of-action";
    monitor.ok("MONITOR");
    action();
    server.call(["EXISTS", END]).is("0");
    let lines = std::iter::repeat_with(|| monitor.read().text());
    let lines = lines.take_while(|line| !line.contains(END));
    lines.map(|line| Seen::parse(&line)).collect()
}
