//! What Linux enforces for real-time threads, and cannot for ours: admission and running time.

use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtlock_interface::Policy;
use rtlock_model::ThreadId;

use crate::daemon::registry::Registry;
use crate::daemon::sysctls;
use crate::sys::procfs;

/// Shares of a CPU are counted in these parts, as in the kernel.
const WHOLE_CPU: u64 = 1 << 20;

fn share(part: u64, of: u64) -> u64 {
    (u128::from(part) * u128::from(WHOLE_CPU) / u128::from(of.max(1))) as u64
}

fn bandwidth(policy: &Policy) -> u64 {
    share(policy.runtime, policy.period) * u64::from(policy.class == libc::SCHED_DEADLINE)
}

/// What `SCHED_DEADLINE` threads may reserve of each CPU. `None` if admission control is off.
fn capacity() -> Option<u64> {
    let (runtime, period) = sysctls::real_time_bandwidth()?;
    let allowed = share(runtime, period);
    // The kernel's servers for ordinary tasks have theirs already.
    Some(allowed.min(share(95, 100)).saturating_sub(share(5, 100)))
}

/// Whether the CPUs have room for the thread to have `new`.
pub fn admits(registry: &Registry, id: ThreadId, new: &Policy) -> bool {
    if bandwidth(new) <= bandwidth(&registry.threads[id].asked) {
        return true;
    }
    let others = registry
        .threads
        .iter()
        .filter(|(other, it)| *other != id.0 && !it.retired);
    let total = others.map(|(_, it)| bandwidth(&it.asked)).sum::<u64>() + bandwidth(new);
    capacity().is_none_or(|each| total <= each * registry.scheduler.online.len() as u64)
}

/// A job has outlasted its `SCHED_DEADLINE` runtime.
pub fn signal_overrun(registry: &Registry, id: ThreadId) {
    let thread = &registry.threads[id];
    if thread.asked.deadline_flags & libc::SCHED_FLAG_DL_OVERRUN as u32 != 0 {
        let _ = kill(Pid::from_raw(thread.pid()), Signal::SIGXCPU);
    }
}

/// The thread has run past `RLIMIT_RTTIME`. Each warning raises the soft limit by a second, so
/// the hard one is put there if it comes sooner.
pub fn enforce_time_limit(registry: &Registry, id: ThreadId) {
    let pid = registry.threads[id].pid();
    let micros = registry.scheduler.job(id).ran_awake.load(SeqCst) / 1000;
    let mut limit = procfs::limit_of(pid, libc::RLIMIT_RTTIME);
    let signal = match micros {
        _ if micros <= limit.rlim_cur => return,
        _ if micros >= limit.rlim_max => Signal::SIGKILL,
        _ => Signal::SIGXCPU,
    };
    limit.rlim_cur = limit.rlim_cur.saturating_add(1_000_000).min(limit.rlim_max);
    // SAFETY: the call only reads `limit`.
    unsafe { libc::prlimit(pid, libc::RLIMIT_RTTIME, &limit, std::ptr::null_mut()) };
    let _ = kill(Pid::from_raw(pid), signal);
}
