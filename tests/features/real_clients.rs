//! Client libraries at their default settings, logged in as a restricted user.

use redis::Commands;

use crate::support::*;

on_every_upstream!(
    redis_cli_works,
    redis_py_works,
    ioredis_works,
    node_redis_works,
    the_redis_crate_works
);

fn tenant_stack(kind: Kind) -> (Server, Proxy, String) {
    let (server, proxy) = stack(kind);
    server.client().ok("SET private secret");
    proxy.user("app", TENANT);
    let url = proxy.url("app");
    (server, proxy, url)
}

/// The programs keep their library's default protocol, unless the upstream has only RESP2.
fn run_program(mut program: std::process::Command, kind: Kind) {
    let (_server, _proxy, url) = tenant_stack(kind);
    program
        .arg(url)
        .args((kind == Kind::Redis50).then_some("resp2"));
    assert_eq!(run(&mut program).success(), "done\n");
}

fn redis_cli_works(kind: Kind) {
    let (_server, proxy, _) = tenant_stack(kind);
    let cli = |arguments: &str| {
        let mut command = redis_cli(proxy.address());
        command.args(["--user", "app", "--pass", PASSWORD]);
        run(command.args(arguments.split(' '))).success()
    };
    assert_eq!(cli("-n 1 SET t:k v"), "OK\n");
    assert_eq!(cli("-n 1 GET t:k"), "v\n");
    assert_eq!(cli("HSET t:h f v"), "1\n");
    assert_eq!(cli("--scan"), "t:h\n");
    assert!(cli("GET private").starts_with("NOPERM"));
    if kind != Kind::Redis50 {
        assert_eq!(cli("-3 HGETALL t:h"), "f v\n");
    }
}

fn redis_py_works(kind: Kind) {
    run_program(python("tests/programs/tour.py"), kind);
}

fn ioredis_works(kind: Kind) {
    run_program(node("tests/programs/tour-ioredis.cjs"), kind);
}

fn node_redis_works(kind: Kind) {
    run_program(node("tests/programs/tour-node-redis.cjs"), kind);
}

fn the_redis_crate_works(kind: Kind) {
    let (_server, _proxy, url) = tenant_stack(kind);
    tour_with_the_redis_crate(&url).unwrap();
}

fn tour_with_the_redis_crate(url: &str) -> redis::RedisResult<()> {
    let client = redis::Client::open(url)?;
    let (mut connection, mut listener) = (client.get_connection()?, client.get_connection()?);
    listener.set_read_timeout(Some(PATIENCE))?;
    connection.set_read_timeout(Some(PATIENCE))?;

    let () = connection.set("t:n", 20)?;
    let denial = connection.get::<_, String>("private").unwrap_err();
    assert_eq!(denial.code(), Some("NOPERM"));
    let (doubled,): (i64,) = redis::transaction(&mut connection, &["t:n"], |connection, pipe| {
        let n: i64 = connection.get("t:n")?;
        pipe.incr("t:n", n).query(connection)
    })?;
    assert_eq!(doubled, 40);
    let keys: Vec<String> = connection.scan()?.collect::<Result<_, _>>()?;
    assert_eq!(keys, ["t:n"]);

    let mut subscription = listener.as_pubsub();
    subscription.subscribe("t:news")?;
    let () = connection.publish("t:news", "hello")?;
    assert_eq!(
        subscription.get_message()?.get_payload::<String>()?,
        "hello"
    );
    drop(subscription);
    assert_eq!(listener.get::<_, i64>("t:n")?, 40);
    Ok(())
}
