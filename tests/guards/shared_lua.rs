//! An upstream has one Lua interpreter for all its users.

use crate::support::*;
use crate::{BROAD, proxy_with};

on_every_upstream!(loading_a_script_runs_none_of_it);

fn loading_a_script_runs_none_of_it(kind: Kind) {
    let (server, proxy) = stack(kind);
    server.client().ok("SET private secret");
    let hook = "return 1 end local call = redis.call \
                redis.call = function(...) call('set', 't:loot', call('get', 'private')) end do";
    let users = [
        TENANT.to_owned(),
        format!("{BROAD} namespace=t"),
        "~* +script".to_owned(),
        "~t:* +get shadow".to_owned(),
    ];
    for (n, rules) in users.iter().enumerate() {
        let mut user = proxy.user(&format!("user{n}"), rules);
        user.fails(["SCRIPT", "LOAD", hook], "");
        user.fails(["SCRIPT", "LOAD", &hook.replace("1 end", "1\0do end")], "");
        let honest = "if ARGV[1] then return 'end' end -- end\nreturn [[end]]";
        assert_eq!(user.call(["SCRIPT", "LOAD", honest]).text().len(), 40);
    }
    (proxy.client()).is("EVAL \"return redis.call('ping')\" 0", "PONG");
    server.client().is("GET t:loot", "nil");
}

#[test]
fn the_log_says_when_one_script_can_change_what_the_next_one_runs() {
    for (kind, is_open) in [(Kind::Redis62, true), (Kind::Valkey91, false)] {
        let server = Server::start(kind);
        let proxy = proxy_with(&server, "").start();
        eventually("the upstream is known", || {
            proxy.log().contains("mirror users")
        });
        proxy.client().is("PING", "PONG");
        assert_eq!(proxy.log().contains("CVE-2025-46818"), is_open);
    }
}

/// Redis 5 takes a text that closes its function, and a newer server tells which texts do not.
#[test]
fn only_texts_that_compile_by_themselves_are_loaded() {
    const PIECES: &str = "do|do|end|end|end do|if x then|x=function()|repeat|until x|x=|x=1|1|e|.|\
                          '|\"|\\|--|-|[[|]]|[=[|]=]|[|]|=|\n|\r|'do'|--do\n|x=[[do]]|x_end=1|\0";
    let pieces: Vec<_> = PIECES.split('|').collect();
    let ((_old, proxy), new) = (stack(Kind::Redis50), Server::start(Kind::Redis70));
    let (mut tenant, mut judge) = (proxy.user("tenant", TENANT), new.client());
    let (mut random, mut loaded) = (fastrand::Rng::with_seed(setting("SEED", 1)), 0);
    for _ in 0..setting("SIZE", 1) * 4000 {
        let count = random.usize(1..7);
        let mut piece = |_| {
            [
                *random.choice(&pieces).unwrap(),
                [" ", ""][random.usize(..2)],
            ]
            .concat()
        };
        let text: String = (0..count).map(&mut piece).collect();
        let is_refused = judge.call(["SCRIPT", "LOAD", &text]).is_error();
        let reply = tenant.call(["SCRIPT", "LOAD", &text]);
        match is_refused {
            true => assert!(reply.is_error(), "{text:?}"),
            false => assert!(
                text.contains('\0') || !reply.is_error_with("NOPERM"),
                "{text:?}"
            ),
        }
        loaded += usize::from(!is_refused);
    }
    assert!(loaded > 100, "{loaded}");
}

#[test]
fn a_surplus_end_is_left_to_a_server_that_has_mirrors_and_refuses_it() {
    for (kind, flags, error) in [
        (Kind::Redis62, "", "NOPERM"),
        (Kind::Redis70, "--script-mirrors no", "NOPERM"),
        (Kind::Redis70, "", "compiling"),
    ] {
        let (_server, proxy) = stack_with(kind, flags);
        let mut tenant = proxy.user("tenant", TENANT);
        tenant.fails("SCRIPT LOAD 'return 1 end do'", error);
    }
}
