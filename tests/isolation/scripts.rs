//! Which scripts run, and real applications that depend on them.

use std::collections::BTreeSet;

use bstr::ByteVec;
use sha1::{Digest, Sha1};

use crate::support::*;
use crate::tenancy;

const GET: &str = "return redis.call('GET', KEYS[1])";

on_every_upstream!(
    a_script_reaches_nothing_beyond_the_tenants_rights,
    an_unrestricted_user_runs_any_script,
    no_order_of_options_leads_a_script_out_of_its_namespace,
    without_mirrors_only_vetted_scripts_run,
);
for_each!([bullmq = Workload::Queue, redis_py_lock = Workload::Cache]:
    an_application_runs_by_mirror,
    an_application_runs_by_vetted_scripts,
);

fn sha1(script: impl AsRef<[u8]>) -> String {
    hex::encode(Sha1::digest(script))
}

fn a_script_reaches_nothing_beyond_the_tenants_rights(kind: Kind) {
    let (server, _proxy, mut tenant) = tenancy(kind, "", "~BY ~STREAMS");
    server.client().pipeline(&[
        ("RPUSH t:ids 1", "1"),
        ("SET private:1 secret", "OK"),
        ("XGROUP CREATE private:stream g 0 MKSTREAM", "OK"),
        ("XADD private:stream 1-1 f secret", "1-1"),
    ]);
    for call in [
        "'GET', 'pri' .. 'vate'",
        "'DEL', 'private'",
        "'KEYS', '*'",
        "'SCAN', 0",
        "'RANDOMKEY'",
        "'FLUSHALL'",
        "'SWAPDB', 0, 1",
        "'PUBSUB', 'CHANNELS'",
        "'PUBLISH', 'private', 'x'",
        "'SORT', 't:ids', 'GET', 'private:*'",
        "'SORT', 't:ids', 'STORE', 'BY', 'STORE', 'private'",
        "'XREADGROUP', 'NOACK', 'GROUP', 'g', 'STREAMS', 'STREAMS', 'private:stream', '>'",
    ] {
        let request = format!("EVAL \"return redis.call({call})\" 0");
        let reply = tenant.call(&request);
        assert!(reply.is_error(), "{call}: {reply}");

        tenant.ok("MULTI");
        tenant.call(&request);
        let reply = tenant.call("EXEC");
        assert!(
            reply.is_error() || reply.items()[0].is_error(),
            "{call}: {reply}"
        );
    }
    server.client().is("GET private", "secret");
}

/// Servers find the keys of these commands by keywords, which a value can imitate.
fn no_order_of_options_leads_a_script_out_of_its_namespace(kind: Kind) {
    const PAST_THE_PREAMBLE: &str = "return _G.redis.pcall(unpack(ARGV))";
    const FORMS: [(&str, &str, &str); 3] = [
        (
            "SORT n:list",
            "STORE ?,BY ?,GET ?,ALPHA,LIMIT 0 1",
            "STORE BY GET LIMIT n:k private:k private:*",
        ),
        (
            "XREADGROUP",
            "NOACK,GROUP ? ?,COUNT 1,STREAMS ? >,STREAMS ? ? > >",
            "STREAMS GROUP n:g n:s private:s",
        ),
        (
            "GEORADIUS n:geo 1 1 9 km",
            "STORE ?,STOREDIST ?,ASC",
            "STORE n:k private:k",
        ),
    ];
    let (server, proxy) = stack(kind);
    let mut direct = server.client();
    for request in [
        "RPUSH n:list 1",
        "GEOADD n:geo 1 1 a",
        "SET private:1 secret",
    ] {
        direct.call(request).text();
    }
    for stream in ["n:s", "private:s"] {
        for group in ["STREAMS", "GROUP", "n:g"] {
            direct.ok(format!("XGROUP CREATE {stream} {group} 0 MKSTREAM"));
        }
    }
    direct.is("XADD private:s 1-1 f secret", "1-1");
    let mut tenant = proxy.user("tenant", "namespace=n ~* &* +@all");
    let (mut random, mut worked) = (fastrand::Rng::with_seed(setting("SEED", 1)), 0);
    for (start, options, values) in FORMS
        .into_iter()
        .cycle()
        .take(setting("CALLS", 1500) as usize)
    {
        let (options, values): (Vec<_>, Vec<_>) =
            (options.split(',').collect(), values.split(' ').collect());
        let mut call = start.to_owned();
        for _ in 0..random.usize(1..5) {
            for word in random.choice(&options).unwrap().split(' ') {
                call += &format!(
                    " {}",
                    if word == "?" {
                        random.choice(&values).unwrap()
                    } else {
                        word
                    }
                );
            }
        }
        let reply = tenant.call(format!("EVAL '{PAST_THE_PREAMBLE}' 0 {call}"));
        assert!(!reply.to_string().contains("secret"), "{call}: {reply}");
        worked += usize::from(!reply.is_error());
    }
    let mut outside = direct.call("KEYS *").sorted();
    outside.retain(|key| !key.starts_with("n:"));
    assert_eq!(outside, ["private:1", "private:s"]);
    assert_eq!(worked > 0, kind != Kind::Redis50);
}

fn an_unrestricted_user_runs_any_script(kind: Kind) {
    let (_server, proxy, _) = tenancy(kind, "--script-mirrors no", "");
    proxy.client().is(
        ["EVAL", "return redis.call('GET', 'private')", "0"],
        "secret",
    );
}

fn without_mirrors_only_vetted_scripts_run(kind: Kind) {
    let (_server, proxy, mut tenant) = tenancy(kind, "--script-mirrors no", "");
    let mut admin = proxy.client();
    let (sha1, rule) = (sha1(GET), format!("script={}", sha1(GET)));
    tenant.fails(["EVAL", GET, "1", "t:mine"], &rule);
    tenant.fails(format!("EVALSHA {sha1} 1 t:mine"), &rule);

    admin.ok(format!("ACL SETUSER tenant {rule}"));
    tenant.is(["EVAL", GET, "1", "t:mine"], "own");
    tenant.is(format!("EVALSHA {} 1 t:mine", sha1.to_uppercase()), "own");
    tenant
        .transaction(&[&format!("EVALSHA {sha1} 1 t:mine")])
        .is("[own]");
    tenant.fails(["EVAL", GET, "1", "private"], "NOPERM");
    tenant.fails("EVAL 'return 1' 0", "script=");

    admin.ok("ACL SETUSER tenant script=*");
    tenant.is("EVAL 'return 1' 0", "1");
    tenant.fails("EVAL 'return 1' 1 private", "NOPERM");
    admin.ok("ACL SETUSER tenant resetscripts");
    tenant.fails(["EVAL", GET, "1", "t:mine"], &rule);
}

#[test]
fn functions_are_vetted_by_name_or_run_by_mirror() {
    let library = "#!lua name=lib\nredis.register_function{function_name='peek', \
        flags={'no-writes'}, callback=function(_, args) return redis.call('GET', args[1]) end}";
    for mirrors in ["yes", "no"] {
        let flags = format!("--script-mirrors {mirrors}");
        let (_server, proxy, mut tenant) = tenancy(Kind::Redis70, &flags, "");
        proxy.client().is(["FUNCTION", "LOAD", library], "lib");
        assert!(tenant.call("FCALL peek 0 private").is_error());
        assert!(tenant.call("FCALL_RO peek 0 private").is_error());
        if mirrors == "no" {
            tenant.fails("FCALL peek 0 t:mine", "function=peek");
            proxy.client().ok("ACL SETUSER tenant function=peek");
        }
        tenant.is("FCALL peek 0 t:mine", "own");
        tenant.is("FCALL_RO peek 0 t:mine", "own");
        tenant.fails("FCALL peek 1 private t:mine", "NOPERM");
    }
}

fn an_application_runs_by_mirror(workload: Workload) {
    let (_server, proxy, _) = tenancy(Kind::Redis70, "", "");
    workload.run(&proxy.url("tenant"), 1).success();
    proxy.client().is("ACL LOG", "[]");
}

fn an_application_runs_by_vetted_scripts(workload: Workload) {
    let (server, proxy, _) = tenancy(Kind::Redis70, "--script-mirrors no", "");
    // A trial run shows which scripts there are to vet. One may be rare, so take several.
    proxy.user("trial", "~* &* +@all");
    let lines = server.watch(|| {
        for seed in 3..6 {
            workload.run(&proxy.url("trial"), seed).success();
        }
    });
    let scripts: BTreeSet<_> = lines.iter().filter_map(|line| script_of(line)).collect();
    server
        .client()
        .pipeline(&[("FLUSHALL", "OK"), ("SCRIPT FLUSH", "OK")]);
    for sha1 in scripts {
        proxy
            .client()
            .ok(format!("ACL SETUSER tenant script={sha1}"));
    }

    workload.run(&proxy.url("tenant"), 2).success();
    proxy.client().is("ACL LOG", "[]");
    server.client().is("ACL USERS", "[default]");
}

/// The SHA1 of the script that a `MONITOR` line runs.
fn script_of(line: &str) -> Option<String> {
    let (_, request) = line.split_once("] \"")?;
    let (command, arguments) = request.split_once("\" \"")?;
    let script = || {
        let masked = arguments.replace("\\\"", "\\x22");
        Vec::unescape_bytes(masked.split('"').next().unwrap())
    };
    match command.to_lowercase().as_str() {
        "evalsha" => Some(arguments[..40].to_owned()),
        "eval" => Some(sha1(script())),
        _ => None,
    }
}
