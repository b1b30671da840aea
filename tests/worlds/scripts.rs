//! The ways in which real scripts come by the words of a call.

use fastrand::Rng;

use crate::conversation::Request;
use crate::sha1_of;
use crate::vocabulary::{CALLER, PEER};

/// Each takes a command's name, its first argument as a declared key, and the rest.
const WITH_DECLARED_KEY: [&str; 2] = [
    "return redis.pcall(ARGV[1], KEYS[1], unpack(ARGV, 2))",
    "return {KEYS[1], #KEYS, #ARGV, redis.pcall(ARGV[1], KEYS[1], unpack(ARGV, 2))}",
];
const WITH_ARGUMENTS: [&str; 4] = [
    CALLER,
    "return redis.call(unpack(ARGV))",
    "local name = table.remove(ARGV, 1)\n\nlocal reply = redis.call(name:upper(), unpack(ARGV))\nreturn reply",
    "if redis.setresp then redis.setresp(3) end return redis.pcall(unpack(ARGV))",
];

/// Requests that have a script make this one.
pub fn through_script(request: Request, random: &mut Rng) -> Vec<Request> {
    let Request {
        mut words,
        exception,
    } = request;
    let (script, keys) = match random.u8(..4) {
        // A client's id would make the two texts differ.
        0 if !words.iter().any(|word| word == PEER) => {
            let literals: Vec<_> = words.drain(..).map(|word| literal(&word)).collect();
            (format!("return redis.pcall({})", literals.join(", ")), "0")
        }
        1 if words.len() > 1 => {
            words.swap(0, 1);
            // An exception looks at the whole reply, so it must not be wrapped.
            let shape = usize::from(exception.is_none() && random.bool());
            (WITH_DECLARED_KEY[shape].into(), "1")
        }
        _ => (random.choice(WITH_ARGUMENTS).unwrap().into(), "0"),
    };
    let running = |command: &str, script: String| Request {
        words: [vec![command.into(), script, keys.into()], words].concat(),
        exception,
    };
    if random.u8(..3) > 0 {
        return vec![running("eval", script)];
    }
    let by_digest = running("evalsha", sha1_of(&script));
    let load = Request {
        words: vec!["script".into(), "load".into(), script],
        exception: None,
    };
    vec![load, by_digest]
}

fn literal(word: &str) -> String {
    match word.parse::<u8>() {
        Ok(number) => number.to_string(),
        Err(_) => format!("{word:?}"),
    }
}
