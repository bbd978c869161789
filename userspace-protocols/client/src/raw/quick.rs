//! The uncontended path: a note in the slot around the lock's own atomic operation.
//!
//! Whatever is unusual makes these functions decline, and the caller must go on
//! to [`lock`](super::lock) or [`unlock`](super::unlock). Each comes in two forms, since the
//! outermost lock is the common case and always has the first entry.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rtlock_interface::sys::{
    RTLOCK_LOCK_ASKS, RTLOCK_LOCK_BROKERED, RTLOCK_LOCK_CYCLES, RTLOCK_LOCK_GATED,
    RTLOCK_LOCK_STAMPED, RTLOCK_WATCH_CHANGES, RTLOCK_WATCH_UNLOCKS,
};
use rtlock_interface::{Entry, Record, Stage, clear_entry, cycle_stamp, gate};

use super::entryless::finish_unlock;
use super::holding::release_entry;
use super::{Tag, Thread, daemon, queue, records};

/// Beside `Stage::Held` in an entry: the lock was taken here, and not again since.
pub(super) const MARK: u64 = 1 << 63;

#[inline(always)]
fn held(address: u64) -> u64 {
    Entry::new(address, Stage::Held, false).0 | MARK
}

/// Whether the protocol has a say before a preemption, or `None` if it needs more than a note.
#[inline(always)]
fn asks(me: Thread, record: &Record, tag: &Tag, nested: bool) -> Option<bool> {
    const DEMANDING: u32 = RTLOCK_LOCK_STAMPED | RTLOCK_LOCK_BROKERED;
    let flags = record.flags.load(Acquire);
    if flags & RTLOCK_LOCK_CYCLES != 0 && !nested {
        me.slot.requested_at.store(cycle_stamp(), Relaxed);
    }
    let is_open = || flags & DEMANDING == 0 && !gate::is_shut(me.region, me.slot);
    let is_simple = (flags & (DEMANDING | RTLOCK_LOCK_GATED) == 0 || is_open())
        && record.waiters.load(Acquire) == 0
        && tag.is_known()
        // A record has users only once it is complete.
        && (me.is_user_of(record) || me.slot.eager.load(Relaxed) == 0);
    is_simple.then_some(flags & RTLOCK_LOCK_ASKS != 0)
}

/// Takes the lock at `address` with `take`, which gets the caller's id and must not wait.
/// `declared` is as in [`RawLock::is_declared`](super::RawLock::is_declared).
///
/// If `take` fails, the first entry is left at `Stage::Trying` for the general path to go on with.
#[inline(always)]
pub fn lock_quickly<const NESTED: bool>(
    address: u64,
    tag: &Tag,
    declared: bool,
    take: impl FnOnce(u32) -> bool,
) -> Option<()> {
    let me = Thread::quick().filter(|me| !me.is_traced() && !queue::may_have_waiters(address))?;
    let section = me.slot.section();
    let index = match NESTED {
        false => (section.entries() == 0).then_some(0)?,
        // A first entry that has been struck would keep the section from ever ending.
        true => (Entry(me.slot.entries[0].load(Relaxed)).stage() == Some(Stage::Held))
            .then(|| section.entries().trailing_ones() as usize)?,
    };
    let entry = me.slot.entries.get(index)?;
    let asks = match records::find(me.region, address) {
        Some(record) => asks(me, record, tag, NESTED)?,
        None if me.slot.eager.load(Relaxed) != 0 => return None,
        None if declared && daemon::is_serving(me.region) => return None,
        None => false,
    };
    entry.store(Entry::new(address, Stage::Trying, false).0, Release);
    me.set_section(section.with(index, asks));
    if take(me.tid()) {
        entry.store(held(address), Release);
        return Some(());
    }
    if NESTED {
        // The thread may be the holder, with an entry of its own.
        release_entry(me, index);
    }
    None
}

/// Lets the lock at `address` go with `give`, which gets the caller's id and may decline too. It
/// is called only for a lock that [`lock_quickly`] took.
#[inline(always)]
pub fn unlock_quickly<const NESTED: bool>(
    address: u64,
    give: impl FnOnce(u32) -> bool,
) -> Option<i32> {
    let me = Thread::quick()?;
    let section = me.slot.section();
    let index = match NESTED {
        false => (section.entries() == 1).then_some(0)?,
        true => section.entries().checked_ilog2()? as usize,
    };
    let entry = me.slot.entries.get(index)?;
    let tracing = || me.region.header.tracing.load(Relaxed);
    if me.slot.watched.load(Relaxed) | tracing() != 0 {
        (me.slot.watched.load(Relaxed) == RTLOCK_WATCH_UNLOCKS && tracing() == 0).then_some(())?;
        me.slot.unlocked_at.store(cycle_stamp(), Relaxed);
    }
    let is_plain = entry.load(Relaxed) == held(address) && !queue::may_have_waiters(address);
    (is_plain && give(me.tid())).then_some(())?;
    if NESTED {
        release_entry(me, index);
        return Some(finish_unlock(address));
    }
    let is_watched = clear_entry(entry, &me.slot.watched) & RTLOCK_WATCH_CHANGES != 0;
    me.set_section(section.ended());
    Some(match is_watched {
        false => finish_unlock(address),
        true => report(address),
    })
}

/// Gives the unlock's result, so that the caller needs no stack frame for this call.
#[cold]
#[inline(never)]
extern "C-unwind" fn report(address: u64) -> i32 {
    daemon::report();
    finish_unlock(address)
}
