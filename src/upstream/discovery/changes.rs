//! Logs and counts what the upstream has become, once for each change.

use std::sync::atomic::Ordering::Relaxed;

use super::topology::Topology;
use crate::audit::{Change, Stats};
use crate::upstream::Survey;

/// `last` is `None` for the first survey.
pub(super) fn report_survey(last: Option<&Survey>, new: &Survey, stats: &Stats) {
    let facts = &new.facts;
    let is_new = |differs: &dyn Fn(&Survey) -> bool, change| {
        let has_changed = last.is_some_and(differs);
        if has_changed {
            stats.count_change(change);
        }
        has_changed || last.is_none()
    };
    let release = facts.release();
    if is_new(&|old| old.facts.release() != release, Change::Version) {
        tracing::info!("the upstream is {release}");
    }
    match &new.other_releases[..] {
        others if others == last.map_or(&[][..], |old| &old.other_releases) => {}
        [] => tracing::info!("the Cluster's nodes all run {release}"),
        others => tracing::info!("some of the Cluster's nodes run {}", others.join(", ")),
    }
    (stats.upstream_is_primary).store((!facts.is_replica()).into(), Relaxed);
    if is_new(&|old| old.facts.role != facts.role, Change::Role) {
        match (facts.is_replica(), last) {
            (true, None) => tracing::info!("the upstream is a replica"),
            (true, Some(_)) => tracing::warn!("the upstream has become a replica"),
            (false, Some(_)) => tracing::info!("the upstream has become a primary"),
            (false, None) => {}
        }
    }
    if is_new(
        &|old| old.facts.has_resp3 != facts.has_resp3,
        Change::Protocol,
    ) {
        match (facts.has_resp3, last) {
            (false, _) => tracing::info!("the upstream speaks only RESP2"),
            (true, Some(_)) => tracing::info!("the upstream now speaks RESP3 too"),
            (true, None) => {}
        }
    }
    if is_new(&|old| old.catalog != new.catalog, Change::Commands) && last.is_some() {
        tracing::info!("the upstream's commands have changed");
    }
    let scripts = (&new.mirrors, new.has_open_lua);
    if last.is_none_or(|old| (&old.mirrors, old.has_open_lua) != scripts) {
        report_scripts(new);
    }
    match new.separation {
        _ if last.and_then(|old| old.separation) == new.separation => {}
        Some(why) => {
            tracing::info!("connections to the upstream are shared only within a user: {why}")
        }
        None => tracing::info!("connections to the upstream are now shared between users"),
    }
}

fn report_scripts(survey: &Survey) {
    match &survey.mirrors {
        Ok(_) if survey.has_open_lua => tracing::warn!(
            "restricted users' scripts run as mirror users, but on this upstream one script can make \
             another user's run its code (CVE-2025-46818): upgrade it, or use --script-mirrors no"
        ),
        Ok(_) => {
            tracing::info!("restricted users' scripts run as mirror users, unless they are vetted")
        }
        Err(why) => {
            tracing::info!("restricted users' scripts are refused unless they are vetted: {why}")
        }
    }
}

/// Slots that move between the same primaries are no news.
pub(in crate::upstream) fn report_topology(
    old: &Topology,
    new: &Topology,
    is_cluster: bool,
    stats: &Stats,
) {
    let is_known = |node| old.primaries.contains(node);
    if old.primaries.len() == new.primaries.len() && new.primaries.iter().all(is_known) {
        return;
    }
    // Behind Sentinel a failover is two steps, and is logged where they are taken.
    if !old.primaries.is_empty() {
        stats.count_change(Change::Topology);
    }
    if is_cluster {
        let names: Vec<_> = new.primaries.iter().map(ToString::to_string).collect();
        tracing::info!("the Cluster's primaries are {}", names.join(", "));
    }
}
