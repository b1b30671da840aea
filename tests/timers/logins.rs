//! The time for a login, and the memory of failed ones.

use crate::timed;

const POLICY: &str = "user app on >pw +@all";

#[test]
fn a_login_has_a_minute() {
    let (_server, proxy) = timed(|proxy| proxy.policy(POLICY));
    let mut client = proxy.client();
    client.fails("GET k", "NOAUTH");
    proxy.takes(60..=62, || client.has_input());
    client.read().fails("--login-timeout");
}

#[test]
fn one_failed_login_is_forgotten_every_15_seconds() {
    let (_server, proxy) = timed(|proxy| proxy.policy(POLICY));
    // While the clock stands, a login that has to wait is not answered.
    let fail = || proxy.client().fails("AUTH app wrong", "WRONGPASS");
    let assert_slowed = || {
        let mut client = proxy.client();
        client.send("AUTH app pw");
        client.is_silent();
        proxy.leap(1);
        client.read().is("OK");
    };
    (0..5).for_each(|_| drop(fail()));
    for _ in 0..2 {
        proxy.leap(14);
        assert_slowed();
        fail();
    }
}
