//! Threads' policies and affinities, as the program sees them.
//!
//! Under the scheduler a real-time thread is really an ordinary one on all CPUs, and its slot keeps
//! what it asked for. Only the daemon makes or undoes that, so with no daemon these are the plain
//! system calls.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use rtlock_interface::futex::raw_syscall;
use rtlock_interface::sys::*;
use rtlock_interface::{CpuMask, Policy, Slot};

use rtlock_model::Rank;

use super::{Thread, condition, daemon, process, sandbox, slots};

pub(super) const ORDINARY: u64 = Rank::ORDINARY.to_bits();

static SERVED: AtomicBool = AtomicBool::new(false);

/// Whether a scheduler has the process now.
pub fn is_served() -> bool {
    let served = process::region().is_some_and(|it| it.header.epoch.load(Relaxed) != 0);
    if served {
        SERVED.store(true, Relaxed);
    }
    served
}

/// Whether policies may have been set behind the back of glibc, which caches them.
pub fn was_served() -> bool {
    is_served() || SERVED.load(Relaxed)
}

/// A thread's place among waiters, if the scheduler runs it as a real-time thread.
pub(super) fn managed_rank(slot: &Slot) -> Option<u64> {
    (slot.managed.load(Relaxed) != 0).then(|| slot.level.load(Relaxed))
}

pub(super) fn real_rank(tid: i32) -> u64 {
    let mut priority = 0_u32;
    let arguments = [tid as usize, &raw mut priority as usize, 0, 0, 0, 0];
    // SAFETY: the kernel writes one integer.
    unsafe { raw_syscall(libc::SYS_sched_getparam, arguments) };
    match priority {
        0 => ORDINARY,
        _ => Rank::fixed(priority).to_bits(),
    }
}

/// The caller's place while it is not managed. Should the scheduler go, a managed one keeps its own.
pub(super) fn unmanaged_rank(me: Thread) -> u64 {
    match daemon::is_serving(me.region) {
        true => managed_rank(me.slot).unwrap_or(ORDINARY),
        false => real_rank(0),
    }
}

/// The id of a thread that has not ended.
///
/// # Safety
/// `thread` must not have been joined, nor have ended while detached.
pub unsafe fn tid_of(thread: libc::pthread_t) -> Option<i32> {
    let mut clock = 0;
    // SAFETY: the caller vouches for `thread`.
    let known = unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } == 0;
    // The kernel's ABI for a thread's CPU clock.
    known.then_some(!(clock >> 3))
}

/// The caller and the slot of `tid`, where 0 is the caller. After `vfork` neither is ours.
fn slot_of(tid: i32) -> Option<(Thread, &'static Slot)> {
    let me = Thread::current()?;
    let tid = if tid == 0 {
        slots::own_tid()
    } else {
        tid as u32
    };
    let slot = slots::find(me.region, tid).filter(|_| slots::is_ours(tid))?;
    Some((me, slot))
}

/// Calls the daemon about a thread of another process, if the kernel shows that as the scheduler's.
fn in_other_process(
    tid: i32,
    kind: rtlock_call_kind,
    policy: &Policy,
) -> Option<Result<Policy, i32>> {
    let is_managed = |real: Policy| real.class == RTLOCK_MANAGED_POLICY as i32;
    let me = Thread::current().filter(|_| tid > 0 && Policy::real(tid).is_ok_and(is_managed))?;
    let mut call = rtlock_call::new(kind, me.region, RTLOCK_CALL_OTHER_PROCESS | tid as u32);
    call.policy.set(policy);
    match me.exchange(&mut call)? {
        0 => Some(Ok(call.policy.get())),
        libc::ENOSPC => None,
        errno => Some(Err(errno)),
    }
}

/// What the program asked for thread `tid`, if the kernel would say something else.
pub fn asked(tid: i32) -> Option<Policy> {
    let Some((me, slot)) = was_served().then(|| slot_of(tid))? else {
        return in_other_process(tid, RTLOCK_CALL_GET_POLICY, &Policy::default())?.ok();
    };
    let width = slot.managed.load(Acquire);
    // What is set from outside shows in the kernel until the daemon has put it in the slot.
    let real = (width != 0).then(|| Policy::real(tid).ok()).flatten();
    let asked = me.region.asked(slot)?;
    let class = real.filter(|real| real.class != RTLOCK_MANAGED_POLICY as i32);
    let count = |real: &Policy| real.cpus.iter().map(|word| word.count_ones()).sum::<u32>();
    Some(Policy {
        cpus: real
            .filter(|real| count(real) < width)
            .unwrap_or(asked)
            .cpus,
        ..class.unwrap_or(asked)
    })
}

/// The policy of thread `tid` as the program should see it, or an errno.
pub fn get(tid: i32) -> Result<Policy, i32> {
    asked(tid).map_or_else(|| Policy::real(tid), Ok)
}

/// An errno, or `None` where the daemon has no part in it or does not answer.
fn ask(me: Thread, slot: &Slot, kind: rtlock_call_kind, policy: &Policy) -> Option<i32> {
    // A thread that was born real-time is managed before the daemon has met it.
    let is_schedulers = slot.bound.load(Relaxed) != 0 || slot.managed.load(Relaxed) != 0;
    let concerns_daemon = is_served() && (policy.is_real_time() || is_schedulers);
    let call = me.call_about(kind, slots::index_of(me.region, slot));
    call.policy.set(policy);
    let answer = concerns_daemon.then(|| me.call(call))?;
    answer.filter(|errno| *errno != libc::ENOSPC)
}

/// Has the daemon make a change, or else the kernel, through `really`. Returns an errno.
fn set(tid: i32, kind: rtlock_call_kind, policy: &Policy, really: impl FnOnce() -> i32) -> i32 {
    let Some((me, slot)) = slot_of(tid) else {
        let answer = is_served()
            .then(|| in_other_process(tid, kind, policy))
            .flatten();
        return answer.map_or_else(really, |it| it.err().unwrap_or(0));
    };
    let answer = ask(me, slot, kind, policy);
    let errno = match answer {
        // An ordinary class may come with more than the daemon is told of, such as a nice value.
        Some(0) if kind == RTLOCK_CALL_SET_POLICY && slot.managed.load(Relaxed) == 0 => really(),
        Some(errno) => errno,
        None => really(),
    };
    if let Some(old) = slot
        .asked_policy()
        .filter(|_| answer.is_none() && errno == 0)
    {
        let (class, cpus) = match kind {
            RTLOCK_CALL_SET_POLICY => (*policy, old.cpus),
            RTLOCK_CALL_SET_AFFINITY => (old, policy.cpus),
            _ => (*policy, policy.cpus),
        };
        slot.asked.set(&Policy { cpus, ..class });
    }
    condition::rerank(slots::index_of(me.region, slot), || real_rank(tid));
    errno
}

/// Whether Linux would let the caller raise its priority to this.
fn may_rise_to(priority: u32, sets: u32) -> bool {
    const CAP_SYS_NICE: u32 = 23;
    let (mut header, mut capabilities, mut limit) = ([0x2008_0522_u32, 0], [0_u32; 6], [0_u64; 2]);
    // SAFETY: each call fills in arrays of the size that its structs have.
    unsafe {
        if sets & RTLOCK_SETS_WITH_CAPABILITY != 0 {
            let arguments = [
                &raw mut header as usize,
                &raw mut capabilities as usize,
                0,
                0,
                0,
                0,
            ];
            raw_syscall(libc::SYS_capget, arguments);
        }
        capabilities[0] >> CAP_SYS_NICE & 1 != 0 || {
            let arguments = [
                0,
                libc::RLIMIT_RTPRIO as usize,
                0,
                &raw mut limit as usize,
                0,
                0,
            ];
            raw_syscall(libc::SYS_prlimit64, arguments);
            u64::from(priority) <= limit[0]
        }
    }
}

/// Gives thread `tid` another fixed priority with no call to the daemon, if it is the caller and
/// keeps its class, which `number` may name. False if the daemon must do it after all.
pub fn set_own_priority(tid: i32, number: Option<i32>, priority: u32) -> bool {
    let Some(me) = Thread::settled().filter(|me| me.is_managed()) else {
        return false;
    };
    let (asked, sets) = (
        &me.slot.asked,
        me.region.header.sets_priorities.load(Relaxed),
    );
    let (present, old) = (
        asked.policy.load(Relaxed) as i32,
        asked.priority.load(Relaxed),
    );
    let is_enough = sets != 0
        && matches!(
            present & !libc::SCHED_RESET_ON_FORK,
            libc::SCHED_FIFO | libc::SCHED_RR
        )
        && number.is_none_or(|number| number == present)
        && (1..=99).contains(&priority)
        && me.slot.level.load(Relaxed) == Rank::fixed(old).to_bits()
        && me.slot.section().entries() == 0
        && !me.is_traced()
        && me.tid()
            == if tid == 0 {
                slots::own_tid()
            } else {
                tid as u32
            }
        && (priority <= old || sandbox::allows_calls() && may_rise_to(priority, sets));
    if !is_enough || priority == old {
        return is_enough;
    }
    let (word, level) = (&me.slot.status.priority, Rank::fixed(priority).to_bits());
    me.slot.level.store(level, Relaxed);
    asked.priority.store(priority, Relaxed);
    word.store(
        (word.load(Relaxed) | 0xff).wrapping_add(1) | priority,
        Relaxed,
    );
    me.enter_scheduler();
    // The daemon may have been writing the slot just now. If it does so later, it finds what BPF has noted.
    fence(SeqCst);
    me.slot.level.load(Relaxed) == level && asked.priority.load(Relaxed) == priority
}

/// Sets the class, priority and deadline parameters of `policy`. Its CPUs are ignored. `really`
/// is the program's own call, for when the scheduler has no part in it.
pub fn set_class(tid: i32, policy: &Policy, really: impl FnOnce() -> i32) -> i32 {
    set(tid, RTLOCK_CALL_SET_POLICY, policy, really)
}

/// Sets the affinity likewise.
pub fn set_affinity(tid: i32, cpus: &CpuMask, really: impl FnOnce() -> i32) -> i32 {
    let policy = Policy {
        cpus: *cpus,
        ..Policy::default()
    };
    set(tid, RTLOCK_CALL_SET_AFFINITY, &policy, really)
}

/// Sets both.
pub fn set_both(tid: i32, policy: &Policy) -> i32 {
    let really = || policy.set_real(tid).err().unwrap_or(0);
    set(tid, RTLOCK_CALL_SET_BOTH, policy, really)
}

/// Gives the caller's jobs a relative deadline, a period and a budget (0: none), in nanoseconds.
/// `None` if no scheduler runs.
pub fn declare_task(budget: u64, deadline: u64, period: u64) -> Option<i32> {
    let me = Thread::current()?;
    let call = rtlock_call::new(RTLOCK_CALL_DECLARE_TASK, me.region, me.index() as u32);
    call.policy.set(&Policy {
        runtime: budget,
        deadline,
        period,
        ..Policy::default()
    });
    me.call(call)
}

/// Declares when the caller's next job is released, in nanoseconds on `CLOCK_MONOTONIC`. The
/// caller then sleeps until that time, which may have passed.
pub fn declare_release(me: Thread, at: u64) {
    me.slot.status.release.store(at, Relaxed);
    if me.is_managed() && at <= rtlock_interface::now() {
        me.enter_scheduler();
    }
}

/// Thread `tid` has a new name, by which the system file may recognise it.
pub fn renamed(tid: i32) {
    let matters =
        |me: &Thread| me.region.header.names_matter.load(Relaxed) & RTLOCK_NAMES_OF_THREADS != 0;
    if let Some((me, slot)) = Thread::current().filter(matters).and_then(|_| slot_of(tid)) {
        me.show_slot(slots::index_of(me.region, slot));
    }
}
