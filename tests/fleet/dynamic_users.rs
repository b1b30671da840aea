//! Users that Vault's or OpenBao's Redis plugin makes, rotates and deletes. It speaks RESP2, and
//! never sends `ACL SAVE`.

use crate::support::*;

const POLICY: &str = "user default off\nrole tenant ~t:* +@all -@admin\n\
    user vault on >root +ping +acl|setuser +acl|getuser +acl|deluser\n";
const NAME: &str = "V_TOKEN_MY-ROLE_NQ4XB2LM7WZK0C8RTY1D_1797822000";

fn plugin(proxy: &Proxy) -> Client {
    proxy.login("vault", "root")
}

fn create(proxy: &Proxy, rules: &str) {
    plugin(proxy).ok(format!("ACL SETUSER {NAME} ON >first {rules}"));
}

/// The plugin reads no more of `GETUSER` than whether it is an array or null.
fn rotate(proxy: &Proxy) {
    let mut plugin = plugin(proxy);
    assert!(matches!(
        plugin.call(["ACL", "GETUSER", NAME]),
        Reply::Array(_)
    ));
    plugin.ok(["ACL", "SETUSER", NAME, "RESETPASS", ">second"]);
}

fn revoke(proxy: &Proxy) {
    plugin(proxy).is(["ACL", "DELUSER", NAME], "1");
    assert_is_unknown(proxy);
}

fn assert_is_unknown(proxy: &Proxy) {
    assert_eq!(
        plugin(proxy).call(["ACL", "GETUSER", NAME]),
        Reply::Nil('$')
    );
    plugin(proxy).is(["ACL", "DELUSER", NAME], "0");
}

fn admitted(proxy: &Proxy, password: &str) -> Client {
    let mut client = proxy.client();
    client.eventually_is(["AUTH", NAME, password], "OK");
    client
}

#[test]
fn a_lease_outlasts_a_reload_of_the_file_and_ends_with_the_process() {
    let server = Server::start(Kind::Redis50);
    let mut proxy = Proxy::to(&server.address()).policy(POLICY).start();
    create(&proxy, "~* +@read");
    let mut app = proxy.login(NAME, "first");
    app.pipeline(&[("GET k", "nil"), ("SET k v", "-NOPERM")]);

    let changed = format!("{POLICY}user ann on nopass\n");
    proxy.write_policy(&changed);
    proxy.client().eventually_is("AUTH ann any", "OK");
    rotate(&proxy);
    app.is("GET k", "nil");
    proxy.client().fails(["AUTH", NAME, "first"], "WRONGPASS");
    proxy.login(NAME, "second").is("GET k", "nil");
    revoke(&proxy);
    app.is_closed();

    create(&proxy, "~* +@read");
    proxy.kill();
    assert_eq!(
        std::fs::read_to_string(proxy.policy_path()).unwrap(),
        changed
    );
    let again = Proxy::to(&server.address()).flag("acl-file", proxy.policy_path());
    assert_is_unknown(&again.start());
}

#[test]
fn with_a_store_a_lease_holds_on_every_node_of_a_cluster_and_outlasts_the_proxies() {
    let (cluster, store) = (Cluster::start(Kind::Redis70), Server::start(Kind::Redis70));
    let start = || {
        let builder = Proxy::to(&cluster.url())
            .policy(POLICY)
            .flag("login-delay", "0s");
        builder.flag("policy-store", store.address()).start()
    };
    let (first, second) = (start(), start());
    create(&first, "role=tenant");
    let mut app = admitted(&second, "first");
    (0..20).for_each(|n| app.ok(format!("SET t:{n} v")));
    app.fails("GET private", "NOPERM");
    for node in cluster.primaries() {
        assert!(node.call("DBSIZE").integer() > 0);
        node.call("ACL USERS").is("[default]");
    }
    rotate(&second);
    drop((first, second));

    let (first, second) = (start(), start());
    let mut app = second.login(NAME, "second");
    app.is("GET t:7", "v");
    second.client().fails(["AUTH", NAME, "first"], "WRONGPASS");
    revoke(&first);
    app.is_closed();
}

#[test]
fn a_load_drops_a_lease_and_a_save_outlasts_its_revocation() {
    let [server, store] = [Kind::Valkey91; 2].map(Server::start);
    let policy = format!("{POLICY}user admin on nopass +@all\n");
    let builder = || Proxy::to(&server.address()).policy(&policy);
    let alone = builder().start();
    for proxy in [
        &alone,
        &builder().flag("policy-store", store.address()).start(),
    ] {
        create(proxy, "role=tenant attr.tenant=shop");
        plugin(proxy).ok("ACL SETUSER vault RESETPASS >rotated");
        proxy.login("admin", "any").ok("ACL LOAD");
        // The plugin logs in with its first password.
        assert_is_unknown(proxy);
    }

    create(&alone, "role=tenant");
    alone.login("admin", "any").ok("ACL SAVE");
    revoke(&alone);
    let again = Proxy::to(&server.address()).flag("acl-file", alone.policy_path());
    again.start().login(NAME, "first").is("GET t:k", "nil");
}
