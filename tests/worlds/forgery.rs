//! Bytes that pass for replies, or for parts of them.

use fastrand::Rng;

/// Each ends where a line does.
const LINES: [&str; 16] = [
    "-b", "-b", "*1", "*2", "*2", "*3", ">2", ">2", ">3", "%1", "+OK", "+QUEUED", ":1", "$-1",
    "$9", "",
];

const ERRORS: [&str; 8] = [
    "-BUSY Redis is busy running a script.",
    "-LOADING Redis is loading the dataset in memory",
    "-MOVED 1 ",
    "-NOAUTH Authentication required.",
    "-NOPERM this user has no permissions to run the 'echo' command",
    "-READONLY You can't write against a read only replica.",
    "-EXECABORT Transaction discarded because of previous errors.",
    "-ERR unknown command 'respgate'",
];

/// The channel that an attacker may use for a while.
pub const LOAN: &str = "loan";

/// Text that makes more replies of an error that quotes it.
pub fn lines(random: &mut Rng) -> String {
    let count = random.usize(1..=3);
    if random.u8(..3) == 0 {
        // Inside `EXEC`, the array swallows as many real replies as it takes for the sum to be right.
        return format!("a{}\r\n*{count}", "\r\n-b".repeat(count - 1));
    }
    let lines = (0..count).map(|_| random.choice(LINES).unwrap());
    lines.fold("a".into(), |text, line| text + "\r\n" + line)
}

/// A request that has the server quote such text.
pub fn script(random: &mut Rng) -> Vec<String> {
    let text = lines(random).replace("\r\n", "\\r\\n");
    let body = match random.u8(..10) {
        0 => format!("error({{err=\"{text}\"}})"),
        1 => format!("return {{1, {{err=\"{text}\"}}, {{ok=\"{text}\"}}}}"),
        2 => format!("return redis.error_reply(\"{text}\")"),
        3 => format!("return redis.call(\"{text}\")"),
        _ => format!("#!lua \"{text}\"\nreturn 1"),
    };
    let words: &[&str] = match random.u8(..5) {
        0 => &["function", "load", &body],
        1 | 2 => &["script", "load", &body],
        _ => &["eval", &body, "0"],
    };
    words.iter().map(|word| word.to_string()).collect()
}

/// Anything at all, in place of a reply. A redirection leads to `own_address`.
pub fn reply(random: &mut Rng, own_address: &str) -> Vec<u8> {
    let count = random.usize(..5);
    let mut bytes: Vec<_> = (0..count)
        .flat_map(|_| fragment(random, own_address))
        .collect();
    if random.u8(..5) == 0 {
        bytes.truncate(random.usize(..=bytes.len()));
    }
    bytes
}

fn fragment(random: &mut Rng, own_address: &str) -> Vec<u8> {
    let bulk = |text: &str| format!("${}\r\n{text}", text.len());
    let aggregate = random.choice(['>', '>', '*']).unwrap();
    let line = match random.u8(..12) {
        0 => return (0..random.usize(1..20)).map(|_| random.u8(..)).collect(),
        1 | 2 => match random.choice(ERRORS).unwrap() {
            error if error.ends_with(' ') => format!("{error}{own_address}"),
            error => error.into(),
        },
        3 => {
            let kind = random.choice(['*', '$', '>', '%', '~']).unwrap();
            let counts = ["0", "4", "40", "70", "1000000", "99999999999", "-2", "x"];
            format!("{kind}{}", random.choice(counts).unwrap())
        }
        4 | 5 => {
            let kinds = ["subscribe", "unsubscribe", "unsubscribe", "punsubscribe"];
            let (kind, count) = (bulk(random.choice(kinds).unwrap()), random.u8(..2));
            format!("{aggregate}3\r\n{kind}\r\n{}\r\n:{count}", bulk(LOAN))
        }
        6 => format!("{aggregate}3\r\n{}\r\n{}", bulk("message"), bulk("t:news")),
        7 => format!("{aggregate}2\r\n{}", bulk("invalidate")),
        _ => random.choice(LINES).unwrap().into(),
    };
    (line + "\r\n").into_bytes()
}
