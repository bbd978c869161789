//! Outlasting a short section, before a request sleeps or goes to the daemon.
//!
//! Either takes longer than a short section does, and requests that come meanwhile queue
//! up behind it. So a thread first watches the lock for about that long. It has made no request
//! yet, and to every protocol it is only a thread that computes a little longer.

use rtlock_interface::now;
use rtlock_interface::sys::{RTLOCK_LOCK_BROKERED, RTLOCK_LOCK_ORDER, RTLOCK_LOCK_SPINS};

use super::holding::{Attempt, release_entry};
use super::queueing::share_only_cpu;
use super::spinning::relax;
use super::{Deadline, alone, is_acquired, unreported};

/// In nanoseconds.
const LONGEST: u64 = 20_000;

/// The call's result, if the lock can be taken without the daemon before long.
pub(super) fn take_soon(attempt: Attempt, deadline: Option<&Deadline>) -> Option<i32> {
    let Attempt {
        me, lock, index, ..
    } = attempt;
    let is_brokered = attempt.flags & RTLOCK_LOCK_BROKERED != 0;
    let always_asks = is_brokered
        && !attempt
            .record
            .is_some_and(|it| it.is_brokered_unless_alone());
    let is_futile = || always_asks || share_only_cpu(me, lock.holder());
    // To spin in the queue costs no more.
    let spins_unreported = attempt.flags & RTLOCK_LOCK_SPINS != 0
        && attempt.flags & RTLOCK_LOCK_ORDER != 0
        && attempt
            .record
            .is_some_and(|it| !it.waiters().read().is_in_daemon())
        && unreported::Queue::for_request(attempt).is_some();
    if spins_unreported || attempt.spins_alone() || !me.is_managed() || is_futile() {
        return None;
    }
    let until = now() + deadline.map_or(LONGEST, |it| it.remaining().min(LONGEST));
    loop {
        // An entry would have the daemon take it for a holder.
        if me.slot.section().entries() >> index & 1 != 0 {
            release_entry(me, index);
        }
        while !lock.is_free() || attempt.must_ask() && !alone::may_be(attempt) {
            (now() < until).then(relax)?;
        }
        let again = Attempt::begin(me, index, lock);
        let result = match is_brokered {
            true => alone::take_if_alone(again),
            false => again.take_if_free(),
        };
        match result {
            libc::EBUSY => (now() < until).then_some(())?,
            result => {
                (!is_acquired(result)).then(|| release_entry(me, index));
                return Some(result);
            }
        }
    }
}
