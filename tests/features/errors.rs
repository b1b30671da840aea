//! Errors have Valkey's words, and come in its order.

use crate::support::*;

const MISTAKES: [&str; 46] = [
    "NOSUCH",
    "NOSUCH a b",
    "GET",
    "GET a b",
    "GET private",
    "SET t:k",
    "SET private v",
    "SET t:k v NOSUCH",
    "MSET t:a 1 t:b",
    "CONFIG",
    "CONFIG NOSUCH",
    "CONFIG GET",
    "OBJECT NOSUCH t:k",
    "ACL",
    "ACL NOSUCH",
    "ACL SETUSER",
    "ACL SETUSER x nosuch",
    "ACL DELUSER default",
    "ACL CAT nosuch",
    "ACL DRYRUN nobody GET k",
    "ACL DRYRUN app NOSUCH",
    "ACL DRYRUN app GET",
    "ACL GENPASS 0",
    "ACL GENPASS x",
    "ACL LOG x",
    "AUTH",
    "AUTH a b c",
    "AUTH wrong",
    "HELLO x",
    "HELLO 2 NOSUCH",
    "HELLO 2 AUTH app",
    "PING a b",
    "SELECT x",
    "SELECT -1",
    "SELECT 16",
    "EXEC",
    "EXEC now",
    "SUBSCRIBE",
    "BLPOP t:q x",
    "WAIT x 0",
    "CLIENT NOSUCH",
    "CLIENT REPLY MAYBE",
    "CLIENT KILL ID x",
    "CLIENT LIST TYPE nosuch",
    "CLIENT SETINFO NOSUCH x",
    "CLIENT CACHING YES",
];

for_each!([before_login = None, restricted = Some("app"), unrestricted = Some("admin")]:
    mistakes_get_valkeys_errors
);

fn mistakes_get_valkeys_errors(user: Option<&str>) {
    let reference = Server::start(Kind::Valkey91);
    let (_server, proxy) = stack(Kind::Valkey91);
    let [expected, actual] = [&reference.address(), proxy.address()].map(|address| {
        let mut admin = Client::connect(address);
        admin.ok("ACL SETUSER app on >pw ~t:* +@read +set +@connection");
        admin.ok("ACL SETUSER admin on >pw ~* &* +@all");
        admin.ok("ACL SETUSER default >other");
        let mut client = Client::connect(address);
        if let Some(user) = user {
            client.ok(["AUTH", user, "pw"]);
        }
        MISTAKES.map(|request| format!("{request}: {}", client.call(request)))
    });
    let differences: Vec<_> = expected
        .iter()
        .zip(&actual)
        .filter(|(a, b)| a != b)
        .collect();
    assert!(
        differences.is_empty(),
        "Valkey, then respgate: {differences:#?}"
    );
}
