//! `CLIENT` knows only the clients of the namespace.

use crate::support::*;
use crate::{ALL, tenant};

fn id_of(client: &mut Client) -> String {
    client.call("CLIENT ID").text()
}

fn colleague(proxy: &Proxy) -> Client {
    proxy.user("colleague", &format!("namespace=shop {ALL}"))
}

fn listed_users(client: &mut Client, filter: &str) -> Vec<String> {
    let list = client.call(format!("CLIENT LIST {filter}")).text();
    let users = list
        .split(' ')
        .filter_map(|field| field.strip_prefix("user="));
    users.map(String::from).collect()
}

#[test]
fn list_shows_the_clients_that_are_in_the_namespace_now() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let (mut colleague, _braced) = (colleague(&proxy), tenant(&proxy, "{shop}"));
    assert_eq!(listed_users(&mut shop, ""), ["shop", "colleague"]);
    shop.is(format!("CLIENT LIST ID {}", id_of(&mut blog)), "");
    colleague.ok(["AUTH", "blog", PASSWORD]);
    assert_eq!(listed_users(&mut shop, ""), ["shop"]);
    assert_eq!(listed_users(&mut blog, "TYPE normal"), ["blog", "blog"]);
    assert!(listed_users(&mut proxy.client(), "").contains(&"shop".into()));
}

#[test]
fn kill_reaches_only_the_namespace() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let (mut colleague, mut admin) = (colleague(&proxy), proxy.client());
    shop.pipeline(&[
        (&format!("CLIENT KILL ID {}", id_of(&mut blog)), "0"),
        (&format!("CLIENT KILL ADDR {}", blog.local_address()), "0"),
        (
            &format!("CLIENT KILL {}", blog.local_address()),
            "-ERR No such client",
        ),
        ("CLIENT KILL TYPE normal", "1"),
    ]);
    colleague.is_closed();
    blog.is("PING", "PONG");
    admin.is("PING", "PONG");
}

#[test]
fn a_filter_does_not_tell_which_users_exist_outside() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    for command in ["KILL", "LIST"] {
        let [existing, missing] = ["blog", "none"].map(|user| {
            let reply = shop.call(["CLIENT", command, "USER", user]);
            reply.to_string().replace(user, "")
        });
        assert_eq!(existing, missing);
    }
    blog.is("PING", "PONG");
}

#[test]
fn unblock_reaches_only_the_namespace() {
    let (server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let mut waiter = colleague(&proxy);
    let unblock = format!("CLIENT UNBLOCK {}", id_of(&mut waiter));
    waiter.send("BLPOP jobs 0");
    server.wait_for_blocked(1);
    blog.is(&unblock, "0");
    shop.is(&unblock, "1");
    waiter.read().is("nil");
}

#[test]
fn invalidations_are_redirected_only_within_the_namespace() {
    let (_server, proxy) = stack(Kind::Valkey91);
    let (mut shop, mut blog) = (tenant(&proxy, "shop"), tenant(&proxy, "blog"));
    let mut listener = proxy.login("shop", PASSWORD);
    let redirect = format!("CLIENT TRACKING on BCAST REDIRECT {}", id_of(&mut listener));
    listener.call("SUBSCRIBE __redis__:invalidate").text();
    let to_nobody = blog.fails("CLIENT TRACKING on BCAST REDIRECT 999999", "ERR");
    assert_eq!(blog.fails(&redirect, "ERR"), to_nobody);
    shop.ok(&redirect);
    blog.ok("SET post v");
    shop.ok("SET cart v");
    listener.receives("message __redis__:invalidate [cart]");
}

#[test]
fn a_listener_that_leaves_the_namespace_hears_no_more_of_it() {
    let (_server, proxy) = stack(Kind::Valkey91);
    tenant(&proxy, "blog");
    let mut shop = tenant(&proxy, "shop");
    let mut listener = proxy.login("shop", PASSWORD).speaking(3);
    let redirect = format!("CLIENT TRACKING on BCAST REDIRECT {}", id_of(&mut listener));
    listener.call("SUBSCRIBE __redis__:invalidate").text();
    shop.ok(redirect);
    listener.ok(["AUTH", "blog", PASSWORD]);
    listener.call("SUBSCRIBE __redis__:invalidate").text();
    proxy.login("shop", PASSWORD).ok("SET cart v");
    listener.is("GET cart", "nil");
    listener.is_silent();
}
