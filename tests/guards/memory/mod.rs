//! Whatever clients send, the proxy grows by less than twice `--maxmemory-clients`.

mod crowd;
mod loads;
mod over_time;
mod over_tls;
mod rig;

use crate::support::*;

/// Makes two tests of each function in `loads`.
macro_rules! stays_within_the_limit {
    ($($load:ident),+ $(,)?) => {
        $(fn $load(workers: usize) { rig::bear(loads::$load(), workers) })+
        for_each!([one_worker = 1, two_workers = 2]: $($load),+);
    };
}

stays_within_the_limit!(
    strangers_with_tiny_requests,
    strangers_with_partial_requests,
    lengths_that_are_only_announced,
    very_many_arguments,
    inline_requests_that_must_wait,
    randomkey_in_a_transaction,
    keys_in_a_transaction,
    scan_in_a_transaction,
    tiny_commands_in_a_transaction,
    acl_cat_in_a_transaction,
    acl_genpass_in_a_transaction,
    client_help_in_a_transaction,
    client_list_in_a_transaction,
    large_values_in_an_edited_transaction,
    subscribe_to_very_many_channels,
    pubsub_numsub_of_very_many_channels,
    config_get_of_very_many_patterns,
    config_get_of_everything_many_times,
    large_values_left_unread,
    messages_left_unread,
    a_script_that_returns_200_mib,
    writes_to_a_frozen_upstream_on_shared_links,
    writes_to_a_frozen_upstream_on_own_links,
    long_names_in_a_roles_patterns,
    denials_of_long_keys,
    keys_over_very_many_own_keys,
    mget_of_very_many_keys_over_a_cluster,
);
