//! Taking several locks as one request.

use std::sync::atomic::Ordering::Relaxed;

use rtlock_interface::sys::RTLOCK_ENTRIES;
use rtlock_interface::{RawEvent, Refusal, Stage};

use super::holding::{Attempt, release_entry, sweep};
use super::{RawLock, Thread, is_acquired, lock, try_lock, unlock, waiting};

/// The most locks in a set.
pub const SET_SIZE: usize = RTLOCK_ENTRIES as usize;

/// Takes every lock, or none.
fn take_all(attempts: &[Attempt]) -> bool {
    let takes = |attempt: &&Attempt| is_acquired(attempt.lock.try_acquire());
    let taken = attempts.iter().take_while(takes).count();
    if taken < attempts.len() {
        for attempt in attempts.iter().take(taken) {
            attempt.lock.release();
        }
    }
    taken == attempts.len()
}

fn take_in_turn(me: Thread, attempts: &mut [Attempt], length: u64) -> bool {
    for attempt in attempts.iter_mut() {
        attempt.obtain_record();
        attempt.join_waiters();
        attempt.stamp_section();
        attempt.trace_request(true);
    }
    me.slot.holder_hint.store(0, Relaxed);
    me.slot.length.store(length, Relaxed);
    Refusal(&me.slot.refusal).allow(Refusal::MAY_FAIL);
    attempts.iter().for_each(|it| it.note(Stage::Wanted));
    let taken =
        me.as_waiting(|| waiting::await_turn(attempts, me, None, None)) && take_all(attempts);
    me.slot.length.store(0, Relaxed);
    for attempt in attempts.iter() {
        match taken {
            true => attempt.succeed(),
            false => me.trace(|| RawEvent::Cancel {
                lock: attempt.lock.address(),
            }),
        }
        attempt.leave_waiters();
    }
    taken
}

/// The call's result; or `None`, with nothing taken, where they are not to be one request.
fn take_as_one(locks: &[&dyn RawLock], length: u64) -> Option<i32> {
    let me = Thread::current()?;
    sweep(me);
    let used = me.slot.section().entries();
    let mut free = (0..SET_SIZE).filter(|index| used >> index & 1 == 0);
    let mut all = [Attempt::begin(me, free.next()?, *locks.first()?); SET_SIZE];
    let attempts = all.get_mut(..locks.len())?;
    for (attempt, lock) in attempts.iter_mut().zip(locks).skip(1) {
        *attempt = Attempt::begin(me, free.next()?, *lock);
    }
    if !attempts.iter().any(|it| it.must_ask() || it.is_outranked()) {
        attempts.iter().for_each(|it| it.note(Stage::Trying));
        if take_all(attempts) {
            attempts.iter().for_each(|it| it.trace_request(false));
            attempts.iter().for_each(|it| it.succeed());
            return Some(0);
        }
        attempts.iter().for_each(|it| release_entry(me, it.index));
    }
    if !me.is_heard() {
        return None;
    }
    // Such a queue refuses nobody and has no use for a length, so a set of one waits like any request.
    if let [only] = attempts {
        only.obtain_record();
        if only.may_wait_without_daemon() {
            return None;
        }
    }
    if take_in_turn(me, attempts, length) {
        return Some(0);
    }
    attempts.iter().for_each(|it| release_entry(me, it.index));
    waiting::was_refused(me).then_some(libc::ETIMEDOUT)
}

/// Waits for one lock while holding none of the others, so it cannot deadlock over them.
fn take_by_retrying(locks: &[&dyn RawLock]) -> i32 {
    let (mut first, mut has_dead_owner) = (0, false);
    loop {
        let order = locks.iter().cycle().skip(first).take(locks.len());
        let results = order.clone().enumerate().map(|(at, member)| match at {
            0 => (at, lock(*member, None)),
            _ => (at, try_lock(*member)),
        });
        let mut results =
            results.inspect(|(_, result)| has_dead_owner |= *result == libc::EOWNERDEAD);
        let Some((taken, refusal)) = results.find(|(_, result)| !is_acquired(*result)) else {
            return libc::EOWNERDEAD * i32::from(has_dead_owner);
        };
        for member in order.take(taken) {
            unlock(*member);
        }
        if refusal != libc::EBUSY {
            return refusal;
        }
        first = (first + taken).checked_rem(locks.len()).unwrap_or(0);
    }
}

/// Takes all of `locks`, which are distinct, for a section of `length` nanoseconds (0: unknown).
pub fn lock_set(locks: &[&dyn RawLock], length: u64) -> i32 {
    let is_held = |me| {
        let is_noted = |it: &&dyn RawLock| super::holding::entry_of(me, it.address()).is_some();
        locks.iter().any(is_noted)
    };
    if Thread::current().is_some_and(is_held) {
        return libc::EDEADLK;
    }
    take_as_one(locks, length).unwrap_or_else(|| take_by_retrying(locks))
}
