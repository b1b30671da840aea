//! Loads that are small at every moment, or come in waves.

use std::thread;

use super::crowd::USER;
use super::rig::bear_while;
use crate::support::*;

for_each!([one_worker = 1, four_workers = 4]:
    idle_own_links_keep_no_large_buffers,
    waves_of_large_clients_spare_the_small,
);

fn idle_own_links_keep_no_large_buffers(workers: usize) {
    bear_while(workers, |proxy| {
        let value = "v".repeat(30_000 * 4 / workers);
        let mut clients: Vec<_> = (0..600).map(|_| proxy.login(USER, PASSWORD)).collect();
        (clients.iter_mut()).for_each(|client| client.ok("CLIENT TRACKING ON"));
        (clients.iter_mut()).for_each(|client| client.ok(["SET", "t:k", &value]));
    });
}

fn waves_of_large_clients_spare_the_small(workers: usize) {
    bear_while(workers, |proxy| {
        let login = |_| proxy.login(USER, PASSWORD);
        login(0).call("SETRANGE t:large 3000000 x").text();
        login(0).call("SETRANGE t:small 4000 x").text();
        thread::scope(|scope| {
            let waves = scope.spawn(|| {
                for _ in 0..20 {
                    let mut large: Vec<_> = (0..4).map(login).collect();
                    for client in &mut large {
                        client.send_all(["GET t:large"; 7]);
                    }
                    eventually("the replies have begun", || {
                        large.iter_mut().all(|client| client.has_input())
                    });
                }
            });
            let mut small: Vec<_> = (0..4).map(login).collect();
            while !waves.is_finished() {
                small.iter_mut().for_each(|one| one.send("GET t:small"));
                for one in &mut small {
                    assert_eq!(one.read().text().len(), 4001);
                }
            }
        });
    });
}
