//! Taking a brokered lock with no call to the daemon, while no other thread has or wants one.

use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::fence;

use rtlock_interface::sys::RTLOCK_LOCK_GATED;
use rtlock_interface::{Sections, Stage, gate};

use super::Thread;
use super::holding::Attempt;

fn sections(me: Thread) -> Sections<'static> {
    Sections(&me.region.header.sections)
}

/// Counts the thread among those in such a section, until the attempt's entry is free again.
pub(super) fn enter(attempt: Attempt) {
    let Attempt { me, index, .. } = attempt;
    let entries = &me.local.brokered_entries;
    if attempt
        .record
        .is_some_and(|it| it.is_brokered_unless_alone())
        && entries.replace(entries.get() | 1 << (index % 16)) == 0
    {
        sections(me).enter(me.index());
    }
}

/// The entry `index` is free, and the daemon has been told if it watches.
#[inline(always)]
pub(super) fn leave(me: Thread, index: usize) {
    let (entries, bit) = (&me.local.brokered_entries, 1 << (index % 16));
    if entries.get() != 0 && entries.replace(entries.get() & !bit) == bit {
        sections(me).leave();
    }
}

/// Whether the thread could take the lock unasked now, if that is free.
pub(super) fn may_be(attempt: Attempt) -> bool {
    let Attempt { me, record, .. } = attempt;
    let has_entered = me.local.brokered_entries.get() != 0;
    record.is_some_and(|it| it.is_brokered_unless_alone() && it.waiters.load(Acquire) == 0)
        && !(attempt.flags & RTLOCK_LOCK_GATED != 0 && gate::is_shut(me.region, me.slot))
        && (sections(me).is_empty() || has_entered && sections(me).is_alone(me.index()))
}

/// `EBUSY` if the thread must ask after all.
pub(super) fn take_if_alone(attempt: Attempt) -> i32 {
    if !may_be(attempt) {
        return libc::EBUSY;
    }
    attempt.note(Stage::Trying);
    enter(attempt);
    fence(SeqCst);
    match sections(attempt.me).is_alone(attempt.me.index()) {
        true => attempt.take_if_free(),
        false => libc::EBUSY,
    }
}
