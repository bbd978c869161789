//! The kernel's settings for real-time threads, as last read. Reading one takes a mutex that any
//! process may have been preempted in, so the event loop leaves that to other threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::chores;

static RR_SLICE: AtomicU64 = AtomicU64::new(0);

/// The runtime above the period. 0 is no limit.
static BANDWIDTH: AtomicU64 = AtomicU64::new(0);

static IS_DUE: AtomicBool = AtomicBool::new(false);

/// Reads them again.
pub fn read() {
    let setting = |name| {
        let text = std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).ok()?;
        text.trim().parse::<u32>().ok().map(u64::from)
    };
    IS_DUE.store(false, Relaxed);
    RR_SLICE.store(rtlock_interface::rr_slice(), Relaxed);
    let limit = setting("sched_rt_runtime_us").zip(setting("sched_rt_period_us"));
    BANDWIDTH.store(
        limit.map_or(0, |(runtime, period)| runtime << 32 | period),
        Relaxed,
    );
}

/// Makes that a chore.
pub fn read_later() {
    if !IS_DUE.swap(true, Relaxed) {
        chores::defer(read);
    }
}

/// The slice of `SCHED_RR`, in nanoseconds.
pub fn rr_slice() -> u64 {
    RR_SLICE.load(Relaxed)
}

/// For how many microseconds of how many real-time threads may run. `None` if there is no limit.
pub fn real_time_bandwidth() -> Option<(u64, u64)> {
    let word = BANDWIDTH.load(Relaxed);
    (word != 0).then_some((word >> 32, word & u64::from(u32::MAX)))
}
