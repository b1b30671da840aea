//! Keeps the allocator from holding on to more freed memory than the budget can spare.

/// Each time glibc frees a large block, it keeps later ones up to that size for the thread that
/// frees them. That can be 64 MiB for each worker, whatever `--maxmemory-clients` is.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(super) fn fit_to(budget_of_a_worker: u64) {
    const INITIAL_THRESHOLD: u64 = 128 << 10;
    const HIGHEST_THRESHOLD: u64 = 32 << 20;
    let largest_kept = (budget_of_a_worker / 128).max(INITIAL_THRESHOLD);
    if largest_kept >= HIGHEST_THRESHOLD {
        return;
    }
    for (setting, bytes) in [
        (libc::M_MMAP_THRESHOLD, largest_kept),
        (libc::M_TRIM_THRESHOLD, 2 * largest_kept),
    ] {
        // SAFETY: it takes two integers, and sets a number under the allocator's own lock.
        #[expect(unsafe_code, reason = "no crate wraps mallopt")]
        unsafe {
            libc::mallopt(setting, bytes as libc::c_int)
        };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(super) fn fit_to(_budget_of_a_worker: u64) {}
