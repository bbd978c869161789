//! Giving out slots.
//!
//! A thread keeps its slot to its last instruction, since destructors take locks. Slots come back
//! when a later thread finds their owner dead and the daemon done with them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use rtlock_interface::futex::raw_syscall;
use rtlock_interface::{Region, Slot};

/// In `Slot::tid` while the thread is being created.
pub(super) const UNBORN: u32 = u32::MAX;

/// In `Slot::tid` when the dead owner's id has gone to another thread.
const DEAD: u32 = u32::MAX - 1;

/// How many slots to examine before taking a new one.
const PROBES: usize = 4;

static CURSOR: AtomicUsize = AtomicUsize::new(0);

pub(super) fn own_tid() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { raw_syscall(libc::SYS_gettid, [0; 6]) as u32 }
}

/// Whether `tid` is a live thread of the calling process.
pub fn is_ours(tid: u32) -> bool {
    // SAFETY: both calls take only numbers, and signal 0 is never sent.
    unsafe {
        let pid = raw_syscall(libc::SYS_getpid, [0; 6]) as usize;
        raw_syscall(libc::SYS_tgkill, [pid, tid as usize, 0, 0, 0, 0]) != -libc::ESRCH as isize
    }
}

pub(super) fn index_of(region: &Region, slot: &Slot) -> usize {
    (std::ptr::from_ref(slot) as usize - region.slots.as_ptr() as usize) / size_of::<Slot>()
}

pub(super) fn find(region: &Region, tid: u32) -> Option<&Slot> {
    let mut slots = region.used_slots().iter();
    slots.find(|slot| slot.tid.load(Acquire) == tid)
}

fn is_abandoned(region: &Region, slot: &Slot, tid: u32) -> bool {
    let bound = slot.bound.load(Acquire);
    (bound == 0 || bound != region.header.epoch.load(Acquire))
        && (tid == DEAD || tid != UNBORN && tid != 0 && !is_ours(tid))
}

fn clear(region: &Region, slot: &Slot) {
    if slot.eager.swap(0, Relaxed) != 0 {
        for record in &region.records {
            record.set_user(index_of(region, slot), false);
        }
    }
    super::process::unnoted_holds(index_of(region, slot)).store(0, Relaxed);
    let words = [
        &slot.status.section,
        &slot.status.release,
        &slot.unlocked_at,
        &slot.start_routine,
    ];
    for word in slot.entries.iter().chain(&slot.successors).chain(words) {
        word.store(0, Relaxed);
    }
    for word in [&slot.watched, &slot.bound, &slot.managed, &slot.widened] {
        word.store(0, Relaxed);
    }
}

fn reclaim(region: &Region, probes: usize) -> Option<&Slot> {
    let used = region.used_slots();
    let slot = (0..probes.min(used.len())).find_map(|_| {
        let slot = used.get(CURSOR.fetch_add(1, Relaxed).checked_rem(used.len())?)?;
        let tid = slot.tid.load(Acquire);
        let won = || {
            slot.tid
                .compare_exchange(tid, UNBORN, AcqRel, Relaxed)
                .is_ok()
        };
        (is_abandoned(region, slot, tid) && won()).then_some(slot)
    })?;
    clear(region, slot);
    Some(slot)
}

fn extend(region: &Region) -> Option<&Slot> {
    let next = |used: u32| ((used as usize) < region.slots.len()).then_some(used + 1);
    let index = region.header.slots_used.fetch_update(AcqRel, Acquire, next);
    let slot = region.slots.get(index.ok()? as usize)?;
    slot.tid.store(UNBORN, Release);
    Some(slot)
}

/// A clean slot for a thread that is yet to get its id. `make_room` is called if none is at hand.
pub(super) fn reserve(region: &Region, make_room: impl FnOnce()) -> Option<&Slot> {
    let slot = reclaim(region, PROBES)
        .or_else(|| extend(region))
        .or_else(|| {
            make_room();
            reclaim(region, usize::MAX)
        });
    if slot.is_none() {
        region.header.fallbacks.fetch_add(1, Relaxed);
    }
    slot
}

/// Gives a reserved slot to thread `tid`.
pub(super) fn assign(region: &Region, slot: &Slot, tid: u32) {
    if let Some(namesake) = find(region, tid) {
        let _ = namesake.tid.compare_exchange(tid, DEAD, AcqRel, Relaxed);
    }
    slot.tid.store(tid, Release);
}

/// Gives back a reserved slot.
pub(super) fn abandon(slot: &Slot) {
    slot.tid.store(DEAD, Release);
}

/// A slot for the running thread `tid`.
pub(super) fn take(region: &Region, tid: u32) -> Option<&Slot> {
    reserve(region, || ()).inspect(|slot| assign(region, slot, tid))
}
