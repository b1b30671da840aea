//! Ways to make much of little. The proxy may close any of these clients.

use crate::support::*;

/// What a number of clients all send, and to what.
pub struct Load {
    pub upstream: Upstream,
    /// Requests that fill the upstream first.
    pub data: Vec<String>,
    pub policy: String,
    /// The rules of the clients' user. Without any, they never log in.
    pub rules: Option<&'static str>,
    pub clients: usize,
    pub input: Vec<u8>,
    pub reads_replies: bool,
}

/// What stands behind the proxy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upstream {
    Server,
    /// It thaws once the proxy takes no more input.
    FrozenServer,
    Cluster,
}

pub fn from_a_tenant(input: Vec<u8>) -> Load {
    Load {
        upstream: Upstream::Server,
        data: Vec::new(),
        policy: String::new(),
        rules: Some(TENANT),
        clients: 1,
        input,
        reads_replies: true,
    }
}

fn from_an_admin(input: Vec<u8>) -> Load {
    Load {
        rules: Some("~* &* +@all"),
        ..from_a_tenant(input)
    }
}

fn unread(clients: usize, input: Vec<u8>) -> Load {
    Load {
        clients,
        reads_replies: false,
        ..from_a_tenant(input)
    }
}

fn transaction(request: &str, count: usize) -> Vec<u8> {
    [
        encode("MULTI"),
        encode(request).repeat(count),
        encode("EXEC"),
    ]
    .concat()
}

fn with_arguments(command: &str, count: usize, argument: impl Fn(usize) -> String) -> Vec<u8> {
    let words = command
        .split(' ')
        .map(str::to_owned)
        .chain((0..count).map(argument));
    let bulks: String = words
        .map(|word| format!("${}\r\n{word}\r\n", word.len()))
        .collect();
    format!("*{}\r\n{bulks}", command.split(' ').count() + count).into_bytes()
}

/// Each command of the transaction becomes one for each pattern.
fn listings_of_long_patterns(request: &str) -> Load {
    let pattern = |n| format!(" ~{n}{}:*", "p".repeat(250));
    let patterns: String = (0..8).map(pattern).collect();
    Load {
        policy: format!("role wide +@all -@admin{patterns}"),
        rules: Some("role=wide"),
        ..from_a_tenant(transaction(request, 12_000))
    }
}

pub fn keys_in_a_transaction() -> Load {
    listings_of_long_patterns("KEYS *")
}

pub fn scan_in_a_transaction() -> Load {
    listings_of_long_patterns("SCAN 0")
}

pub fn inline_requests_that_must_wait() -> Load {
    Load {
        policy: "limit user=crowd rate=1/s".into(),
        rules: Some("~* +@all"),
        ..unread(200, format!("MGET{}\r\n", " a".repeat(15_000)).into())
    }
}

fn large_value() -> Vec<String> {
    vec![format!("SETRANGE t:large {MEGABYTE} x")]
}

/// Each costs a debug build much time, so `STRANGERS=300` is the long form.
pub fn strangers_with_tiny_requests() -> Load {
    let strangers = setting("STRANGERS", 60) as usize;
    Load {
        rules: None,
        ..unread(strangers, b"a\n".repeat(30_000))
    }
}

pub fn strangers_with_partial_requests() -> Load {
    let mut input = encode(["AUTH", &"p".repeat(16_000)]);
    input.truncate(15 << 10);
    Load {
        rules: None,
        ..unread(3000, input)
    }
}

pub fn lengths_that_are_only_announced() -> Load {
    unread(50, b"*16000000\r\n$3\r\nSET\r\n$500000000\r\nt:".to_vec())
}

pub fn very_many_arguments() -> Load {
    let count = 2_500_000;
    let start = format!("*{}\r\n$6\r\nEXISTS\r\n", count + 1);
    from_an_admin([start.as_bytes(), &b"$0\r\n\r\n".repeat(count)].concat())
}

pub fn randomkey_in_a_transaction() -> Load {
    Load {
        data: vec!["DEBUG POPULATE 100".into()],
        ..from_a_tenant(transaction("RANDOMKEY", 20_000))
    }
}

pub fn tiny_commands_in_a_transaction() -> Load {
    from_a_tenant(transaction("PING", 100_000))
}

pub fn acl_cat_in_a_transaction() -> Load {
    from_a_tenant(transaction("ACL CAT slow", 12_000))
}

pub fn acl_genpass_in_a_transaction() -> Load {
    from_a_tenant(transaction("ACL GENPASS 4096", 35_000))
}

pub fn client_help_in_a_transaction() -> Load {
    from_a_tenant(transaction("CLIENT HELP", 35_000))
}

pub fn client_list_in_a_transaction() -> Load {
    let naming = encode(["CLIENT", "SETNAME", &"n".repeat(10_000)]);
    Load {
        clients: 20,
        ..from_an_admin([naming, transaction("CLIENT LIST", 400)].concat())
    }
}

/// `KEYS` is filtered, so the reply can't just be passed on.
pub fn large_values_in_an_edited_transaction() -> Load {
    let reads = encode("GET t:large").repeat(64);
    let input = [encode("MULTI"), reads, encode("KEYS *"), encode("EXEC")].concat();
    Load {
        data: large_value(),
        ..from_a_tenant(input)
    }
}

pub fn subscribe_to_very_many_channels() -> Load {
    from_a_tenant(with_arguments("SUBSCRIBE", 300_000, |n| format!("t:{n}")))
}

pub fn pubsub_numsub_of_very_many_channels() -> Load {
    from_a_tenant(with_arguments("PUBSUB NUMSUB", 300_000, |_| "t:".into()))
}

pub fn config_get_of_very_many_patterns() -> Load {
    from_an_admin(with_arguments("CONFIG GET", 300_000, |n| n.to_string()))
}

pub fn config_get_of_everything_many_times() -> Load {
    let long_setting = format!("CONFIG SET proc-title-template {}", "t".repeat(100_000));
    Load {
        data: vec![long_setting],
        ..from_an_admin(with_arguments("CONFIG GET", 600, |_| "*".into()))
    }
}

pub fn large_values_left_unread() -> Load {
    Load {
        data: large_value(),
        ..unread(64, encode("GET t:large").repeat(2))
    }
}

pub fn messages_left_unread() -> Load {
    let publish = encode(["PUBLISH", "t:news", &"m".repeat(100_000)]);
    unread(
        32,
        [encode("HELLO 3"), encode("SUBSCRIBE t:news"), publish].concat(),
    )
}

pub fn a_script_that_returns_200_mib() -> Load {
    let script = "local part, parts = string.rep('x', 2^20), {} \
                  for n = 1, 200 do parts[n] = part end return parts";
    from_a_tenant(encode(["EVAL", script, "0"]))
}

fn writes_to_a_frozen_upstream(clients: usize, size: usize) -> Load {
    let input = encode(["SET", "t:k", &"v".repeat(size)]).repeat(3);
    Load {
        upstream: Upstream::FrozenServer,
        clients,
        ..from_a_tenant(input)
    }
}

pub fn writes_to_a_frozen_upstream_on_shared_links() -> Load {
    writes_to_a_frozen_upstream(200, 100_000)
}

pub fn writes_to_a_frozen_upstream_on_own_links() -> Load {
    writes_to_a_frozen_upstream(32, MEGABYTE)
}

pub fn long_names_in_a_roles_patterns() -> Load {
    let patterns: String = (0..64).map(|n| format!(" ~{n}:${{client}}:*")).collect();
    let naming = |letter: &str| encode(["CLIENT", "SETNAME", &letter.repeat(60_000)]);
    let requests = ["a", "b", "c"].map(|letter| [naming(letter), encode("GET k")].concat());
    Load {
        policy: format!("role named +@all -@admin{patterns}"),
        rules: Some("role=named"),
        ..unread(20, requests.concat())
    }
}

/// `ACL LOG` keeps each.
pub fn denials_of_long_keys() -> Load {
    let padding = "k".repeat(MEGABYTE / 2);
    let requests: Vec<_> = (0..100)
        .map(|n| encode(["GET", &format!("{n}{padding}")]))
        .collect();
    from_a_tenant(requests.concat())
}

pub fn keys_over_very_many_own_keys() -> Load {
    let keys = format!("DEBUG POPULATE 100000 t:{}", "k".repeat(100));
    Load {
        data: vec![keys],
        clients: 6,
        ..from_a_tenant(encode("KEYS *"))
    }
}

pub fn mget_of_very_many_keys_over_a_cluster() -> Load {
    let input = with_arguments("MGET", 300_000, |n| format!("t:{n}"));
    Load {
        upstream: Upstream::Cluster,
        ..from_a_tenant(input)
    }
}
