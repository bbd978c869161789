//! Taking a lock and letting it go: a note in the slot around the lock's own operation, with no
//! system call unless the thread has to wait or the daemon watches it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use rtlock_interface::sys::{
    RTLOCK_ENTRIES, RTLOCK_LOCK_ASKS, RTLOCK_LOCK_BROKERED, RTLOCK_LOCK_CYCLES, RTLOCK_LOCK_GATED,
    RTLOCK_LOCK_STAMPED, RTLOCK_WATCH_CHANGES, RTLOCK_WATCH_UNLOCKS,
};
use rtlock_interface::{
    Entry, RawEvent, Record, Slot, Stage, Successor, Turn, TurnState, clear_entry, cycle_stamp,
    futex, gate, now,
};

use super::entryless::finish_unlock;
use super::{
    Deadline, RawLock, Thread, alone, daemon, is_acquired, process, queue, quick, records,
    shared_queue, stale, unreported, waiting,
};

/// One call's way through an entry of the thread's slot.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub me: Thread,
    pub lock: &'a dyn RawLock,
    pub index: usize,
    pub record: Option<&'static Record>,
    pub flags: u32,
    /// Whether it was a real-time thread when it began to wait.
    pub may_spin: bool,
    /// When the call began, or 0 if it was not traced then.
    began: u64,
}

impl<'a> Attempt<'a> {
    /// Takes up the free entry `index`, which says nothing until the first `note`.
    #[inline(always)]
    pub fn begin(me: Thread, index: usize, lock: &'a dyn RawLock) -> Self {
        let record = records::for_use(me, lock);
        let flags = record.map_or(0, |record| record.flags.load(Acquire));
        if flags & RTLOCK_LOCK_STAMPED != 0 && index == 0 {
            me.slot.requested_at.store(now(), Relaxed);
            me.local.stamps.set(true);
        } else if flags & RTLOCK_LOCK_CYCLES != 0 && index == 0 {
            me.slot.requested_at.store(cycle_stamp(), Relaxed);
        }
        Self {
            me,
            lock,
            index,
            record,
            flags,
            may_spin: false,
            began: if me.is_traced() { now() } else { 0 },
        }
    }

    #[inline(always)]
    pub fn note(self, stage: Stage) {
        let Self { me, lock, .. } = self;
        if let Some(word) = me.slot.entries.get(self.index) {
            word.store(Entry::new(lock.address(), stage, lock.is_read()).0, Release);
        }
        let asks = self.flags & RTLOCK_LOCK_ASKS != 0;
        me.set_section(me.slot.section().with(self.index, asks));
    }

    /// Whether the protocol may want somebody else to have the lock, even if it is free.
    #[inline(always)]
    pub fn must_ask(self) -> bool {
        let is_shut = || gate::is_shut(self.me.region, self.me.slot);
        self.record.is_some_and(|record| {
            record.waiters.load(Acquire) != 0
                || self.flags & RTLOCK_LOCK_BROKERED != 0
                || self.flags & RTLOCK_LOCK_GATED != 0 && is_shut()
        })
    }

    /// Whether a waiter in the client's own queues comes before this thread.
    #[inline(always)]
    pub fn is_outranked(self) -> bool {
        let Self { me, lock, .. } = self;
        match lock.shared_queue() {
            Some(word) => shared_queue::is_outranked(me, word) && daemon::is_serving(me.region),
            None => queue::is_outranked(me, lock.address(), lock.is_read()),
        }
    }

    /// Whether a waiter of this process is due to get the lock, and has not failed to come for it.
    pub fn is_promised(self) -> bool {
        let (me, address) = (self.me, self.lock.address());
        let is_outranked = || queue::is_outranked(me, address, self.lock.is_read());
        if is_outranked() {
            return !self.lock.is_free() || !queue::dismiss_absent(me, address) || is_outranked();
        }
        let waited_for = |record: &Record| record.waiters().read().count() != 0;
        let wants = |(_, entry): (usize, Entry)| entry.address() == address;
        let waits = |slot: &Slot| {
            let is_dismissed = Turn(&slot.turn).read().1 == TurnState::Dismissed;
            !is_dismissed && slot.section().is_waiting() && slot.used_entries().any(wants)
        };
        self.record.is_some_and(waited_for)
            && daemon::is_serving(me.region)
            && me.region.used_slots().iter().any(waits)
    }

    /// A call that took a free lock keeps the time at which it began. If it was preempted since,
    /// it would otherwise seem to have overtaken those who have come to wait for it.
    #[inline(always)]
    pub fn trace_request(self, contended: bool) {
        let request = || RawEvent::Request {
            lock: self.lock.address(),
            read: self.lock.is_read(),
            contended,
            flags: self.flags,
            origin: self.lock.origin(),
        };
        match self.began {
            1.. if !contended => self.me.trace_at(self.began, request()),
            _ => self.me.trace(request),
        }
    }

    /// A thread that polls would flood the ring with all of its failures.
    fn trace_busy(self) {
        const INTERVAL: u64 = 100_000;
        let latest = &self.me.local.traced_busy_at;
        if self.began > latest.get().saturating_add(INTERVAL) {
            latest.set(self.began);
            let lock = self.lock.address();
            self.me.trace_at(self.began, RawEvent::Busy { lock });
        }
    }

    #[inline(always)]
    pub fn succeed(self) {
        self.note(Stage::Held);
        self.me.trace(|| RawEvent::Acquire {
            lock: self.lock.address(),
            replica: self.lock.replica(),
        });
    }

    #[inline(always)]
    pub fn take_if_free(self) -> i32 {
        self.note(Stage::Trying);
        let result = self.lock.try_acquire();
        if is_acquired(result) {
            self.trace_request(false);
            self.succeed();
        }
        result
    }
}

/// Frees an entry, and tells the daemon if it watches.
#[inline(always)]
pub(super) fn release_entry(me: Thread, index: usize) {
    let Some(entry) = me.slot.entries.get(index) else {
        return;
    };
    let watched = clear_entry(entry, &me.slot.watched);
    let section = me.slot.section();
    if section.entries() >> index & 1 != 0 {
        me.set_section(section.without(index));
    }
    if watched & RTLOCK_WATCH_CHANGES != 0 {
        daemon::report();
    }
    alone::leave(me, index);
}

/// The entry in which this thread has noted the lock at `address`.
#[inline(always)]
pub(super) fn entry_of(me: Thread, address: u64) -> Option<usize> {
    let used = me.slot.section().entries().checked_ilog2()? as usize;
    let mut entries = me.slot.entries.get(..=used)?.iter();
    entries.rposition(|word| Entry(word.load(Relaxed)).address() == address)
}

/// Frees the entries whose notes have been struck.
pub(super) fn sweep(me: Thread) {
    let used = me.slot.section().entries();
    let entries = me.slot.entries.iter().zip(&me.local.reentries).enumerate();
    for (index, (word, reentries)) in entries.take((u32::BITS - used.leading_zeros()) as usize) {
        if used >> index & 1 != 0 && word.load(Relaxed) == 0 {
            reentries.set(0);
            release_entry(me, index);
        }
    }
}

/// `None` if the thread holds too many locks.
#[inline(always)]
pub(super) fn unused_entry(me: Thread) -> Option<usize> {
    if me.slot.section().entries() == 0 {
        return Some(0);
    }
    sweep(me);
    let index = me.slot.section().entries().trailing_ones();
    if index >= RTLOCK_ENTRIES {
        me.region.header.fallbacks.fetch_add(1, Relaxed);
    }
    (index < RTLOCK_ENTRIES).then_some(index as usize)
}

/// The holder takes its lock again. That succeeds, fails or hangs as the lock itself would have it.
#[cold]
fn reenter(me: Thread, index: usize, lock: &dyn RawLock, plain: &dyn Fn() -> i32) -> i32 {
    let was_free = lock.is_free();
    let result = plain();
    if is_acquired(result) {
        let unmark = |word: &AtomicU64| word.fetch_and(!quick::MARK, Relaxed) != 0;
        let is_noted = me.slot.entries.get(index).is_some_and(unmark);
        match me.local.reentries.get(index) {
            Some(count) if is_noted && !was_free => count.set(count.get().saturating_add(1)),
            count => {
                count.inspect(|count| count.set(0));
                let attempt = Attempt::begin(me, index, lock);
                attempt.trace_request(!was_free);
                attempt.succeed();
            }
        }
    }
    result
}

/// An entry for the lock, or the result of `plain` where there is to be none.
#[inline(always)]
fn enter<'a>(lock: &'a dyn RawLock, plain: &dyn Fn() -> i32) -> Result<Attempt<'a>, i32> {
    let me = Thread::current().ok_or_else(plain)?;
    let is_trying = |word: &AtomicU64| Entry(word.load(Relaxed)).stage() == Some(Stage::Trying);
    let index = match entry_of(me, lock.address()) {
        // The quick path has left it.
        Some(index) if me.slot.entries.get(index).is_some_and(is_trying) => index,
        Some(index) => return Err(reenter(me, index, lock, plain)),
        None => unused_entry(me).ok_or_else(|| take_unnoted(me, lock, plain))?,
    };
    Ok(Attempt::begin(me, index, lock))
}

#[cold]
fn take_unnoted(me: Thread, lock: &dyn RawLock, plain: &dyn Fn() -> i32) -> i32 {
    let result = me.as_waiting(plain);
    if is_acquired(result) && !lock.is_marked() {
        process::unnoted_holds(me.index()).fetch_add(1, Relaxed);
    }
    result
}

/// Takes `lock` under its protocol.
#[inline(always)]
pub fn lock(lock: &dyn RawLock, deadline: Option<&Deadline>) -> i32 {
    let attempt = match enter(lock, &|| lock.acquire(deadline)) {
        Ok(attempt) => attempt,
        Err(result) => return result,
    };
    let result = match attempt.must_ask() {
        true => alone::take_if_alone(attempt),
        false if attempt.is_outranked() => libc::EBUSY,
        false => attempt.take_if_free(),
    };
    if result == libc::EBUSY {
        return waiting::wait(attempt, deadline);
    }
    if !is_acquired(result) {
        release_entry(attempt.me, attempt.index);
    }
    result
}

/// Takes `lock` if it is free and no waiter is due to get it.
#[inline(always)]
pub fn try_lock(lock: &dyn RawLock) -> i32 {
    let attempt = match enter(lock, &|| lock.try_acquire()) {
        Ok(attempt) => attempt,
        Err(result) => return result,
    };
    let result = match attempt.is_promised() && lock.holder() != attempt.me.tid() {
        true => libc::EBUSY,
        false => attempt.take_if_free(),
    };
    if !is_acquired(result) {
        release_entry(attempt.me, attempt.index);
    }
    if result == libc::EBUSY {
        attempt.trace_busy();
    }
    result
}

/// Ends the hold in entry `index` around `release`, and wakes the waiter that is next.
#[inline(always)]
fn leave(me: Thread, index: usize, address: u64, release: impl FnOnce() -> i32) -> i32 {
    me.trace(|| RawEvent::Unlock { lock: address });
    let queue = queue::may_have_waiters(address).then(|| unreported::Queue::of(me, address));
    let hand_over = queue.flatten().map(|it| it.begin_unlock(index));
    let result = release();
    if me.local.stamps.get() {
        me.slot.unlocked_at.store(now(), Relaxed);
    } else if me.slot.watched.load(Relaxed) & RTLOCK_WATCH_UNLOCKS != 0 {
        me.slot.unlocked_at.store(cycle_stamp(), Relaxed);
    }
    if me.slot.is_watched(Relaxed) {
        wake_successor(me, index, address);
    }
    if let Some(hand_over) = hand_over {
        hand_over();
    }
    release_entry(me, index);
    result
}

/// Lets `lock` go, and wakes the waiter that its protocol wants next.
#[inline(always)]
pub fn unlock(lock: &dyn RawLock) -> i32 {
    let address = lock.address();
    let Some(me) = Thread::current() else {
        return lock.release();
    };
    let noted = entry_of(me, address).map(|index| (index, address));
    let result = match noted.or_else(|| stale::entry_in_other_mapping(me, lock)) {
        None => stale::unlock_unnoted(me, lock),
        Some((index, noted_at)) => match me.local.reentries.get(index) {
            Some(count) if count.get() != 0 => {
                count.set(count.get() - 1);
                return lock.release();
            }
            _ => leave(me, index, noted_at, || lock.release()),
        },
    };
    fence(SeqCst);
    finish_unlock(address);
    result
}

/// Runs `action`, in which glibc itself lets the held `lock` go and takes it again.
pub fn with_lock_away(lock: &dyn RawLock, action: &dyn Fn() -> i32) -> i32 {
    let Some(me) = Thread::current().filter(|me| lock.holder() == me.tid()) else {
        return action();
    };
    let noted = entry_of(me, lock.address());
    let reentries = noted.and_then(|index| me.local.reentries.get(index));
    if reentries.is_some_and(|count| count.get() != 0) {
        return action();
    }
    noted.inspect(|&index| _ = leave(me, index, lock.address(), || 0));
    // That unlock will wake nobody in our queue, so its waiters must go on in glibc's lock.
    lock.set_marked(false);
    fence(SeqCst);
    queue::wake_all(me, lock.address());
    let adopt = || {
        let is_held = lock.holder() == me.tid();
        if let Some(index) = is_held.then(|| unused_entry(me)).flatten() {
            lock.set_marked(true);
            let attempt = Attempt::begin(me, index, lock);
            attempt.trace_request(false);
            attempt.succeed();
            if attempt.must_ask() {
                me.is_heard().then(daemon::report);
            }
        }
    };
    let result = super::cancellation::on_cancellation(&adopt, action);
    adopt();
    result
}

/// Grants the lock to the successor, if there is one.
#[cold]
fn wake_successor(me: Thread, index: usize, address: u64) -> Option<()> {
    let leaving = Entry::new(address, Stage::Leaving, false);
    me.slot.entries.get(index)?.store(leaving.0, SeqCst);
    let offer = Successor(me.slot.successors.get(index)?).take()?;
    let successor = me.region.slots.get(usize::from(offer.slot))?;
    if me.is_traced() {
        let grant = RawEvent::Grant { lock: address };
        me.region.trace.push(successor.tid.load(Relaxed), grant);
    }
    let is_asleep =
        Turn(&successor.turn).answer(offer.ticket, TurnState::Granted) && offer.ticket.sleeps();
    is_asleep.then(|| futex::wake_in_process(&successor.turn))
}
