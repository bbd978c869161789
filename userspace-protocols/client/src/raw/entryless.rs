//! The uncontended path of a process whose locks all have the default protocol.
//!
//! A mutex names its holder, so it needs no entry. Only for the few instructions in which it is
//! held and names nobody does `rtlock_slot.taking` stand in. Whatever is unusual makes these
//! functions decline.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Thread, queue, unreported};

/// In `taking`: no lock now, though the thread has taken one. `scx_rtlock run` looks for that.
const NO_LOCK: u64 = 1;

/// Takes the lock at `address` with `take`, which gets the caller's id and must not wait.
#[inline(always)]
pub fn lock_without_entry(address: u64, take: impl FnOnce(u32) -> bool) -> Option<()> {
    let me = Thread::quick()?;
    let header = &me.region.header;
    let needs_entry = header.tracing.load(Relaxed) | header.needs_entries.load(Relaxed) != 0;
    if needs_entry || queue::may_have_waiters(address) {
        return None;
    }
    me.slot.taking.store(address, Release);
    let is_taken = take(me.tid());
    me.slot.taking.store(NO_LOCK, Release);
    is_taken.then_some(())
}

/// Lets the lock at `address` go with `give`, if `is_mine` says that [`lock_without_entry`] took
/// it. Both get the caller's id, and `give` may decline too.
#[inline(always)]
pub fn unlock_without_entry(
    address: u64,
    is_mine: impl FnOnce(u32) -> bool,
    give: impl FnOnce(u32) -> bool,
) -> Option<i32> {
    let me = Thread::quick()?;
    let tid = Some(me.tid()).filter(|&tid| is_mine(tid))?;
    me.slot.taking.store(address, Release);
    let is_given = give(tid);
    me.slot.taking.store(NO_LOCK, Release);
    is_given.then(|| finish_unlock(address))
}

/// Wakes the next waiter of a lock that has just been freed with `SeqCst`. Returns 0.
#[inline(always)]
pub(super) fn finish_unlock(address: u64) -> i32 {
    /// Gives the unlock's result, so that the caller needs no stack frame for this call.
    #[cold]
    #[inline(never)]
    extern "C-unwind" fn hand_off(address: u64) -> i32 {
        if let Some(me) = Thread::settled() {
            queue::hand_off(me, address, false);
            if let Some(queue) = unreported::Queue::of(me, address) {
                queue.serve();
            }
        }
        std::hint::black_box(0)
    }
    match queue::may_have_waiters(address) {
        false => 0,
        true => hand_off(address),
    }
}
