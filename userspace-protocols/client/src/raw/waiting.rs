//! Waiting for a lock: in the client's queue under the default protocol, for a turn from the daemon
//! under the others, and in the lock itself with no scheduler.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use rtlock_interface::sys::*;
use rtlock_interface::{RawEvent, Refusal, Stage, Ticket, Turn, TurnState, futex, now, timespec};
use rtlock_model::Protocol;

use super::cancellation::{on_cancellation, pthread_testcancel};
use super::holding::{Attempt, release_entry};
use super::policy::{ORDINARY, real_rank};
use super::spinning::relax;
use super::{
    Deadline, Thread, alone, brief_wait, daemon, is_acquired, process, queue, queueing, records,
    shared_queue, spinning, stale, unreported,
};

/// How often a waiter makes sure that it has not been forgotten, in nanoseconds.
const HEARTBEAT: u64 = 250_000_000;

/// In a long queue each looks less often, by up to this factor, or they would swamp the daemon.
const SLOWEST_HEARTBEAT: u32 = 32;
const WAITERS_PER_HEARTBEAT: u32 = 4;

/// How long a thread spins before it suspects that it keeps the holder off its CPU.
pub(super) const LONGEST_SPIN: u64 = 2_000_000_000;

/// How long it then sleeps between looks.
pub(super) const NAP: u64 = 1_000_000;

const DEFAULT_FLAGS: u32 = (Protocol::DEFAULT.number() as u32) << RTLOCK_LOCK_PROTOCOL_SHIFT;

/// How often one call lets the daemon send its request back.
const MOST_REPEATS: u32 = 4;

const SPINS_PER_LOOK_AT_THE_CLOCK: u32 = 64;

pub(super) fn heartbeat(waiters: u32) -> u64 {
    HEARTBEAT * u64::from((waiters / WAITERS_PER_HEARTBEAT).clamp(1, SLOWEST_HEARTBEAT))
}

/// Returns when the turn word changes, at `until`, or earlier.
fn pause(me: Thread, ticket: Ticket, until: u64, naps: bool) {
    let turn = &me.slot.turn;
    if ticket.sleeps() || naps {
        // Nobody wakes a spinner.
        let until = if ticket.sleeps() { until } else { now() + NAP };
        futex::wait_either_way(turn, ticket.waiting(), &timespec(until));
        return;
    }
    spin_for_turn(me, ticket);
}

/// Returns when the turn word changes, or it is time to look at the clock.
pub(super) fn spin_for_turn(me: Thread, ticket: Ticket) {
    for _ in 0..SPINS_PER_LOOK_AT_THE_CLOCK {
        if me.slot.turn.load(Relaxed) != ticket.waiting() {
            return;
        }
        relax();
    }
}

/// Publishes the request in the thread's entries and waits. False if it ends without a grant.
pub(super) fn await_turn(
    attempts: &[Attempt],
    me: Thread,
    deadline: Option<&Deadline>,
    unreported: Option<unreported::Queue>,
) -> bool {
    // An ordinary thread that slept could be granted while a non-preemptive spinner has its CPU.
    let needed = RTLOCK_LOCK_SPINS | if me.is_managed() { 0 } else { RTLOCK_LOCK_ASKS };
    let sleeps = !attempts
        .iter()
        .all(|attempt| attempt.flags & needed == needed);
    // The clock is read last, so that the daemon's time is never before the deadline.
    let expires_at = deadline.map_or(0, |it| it.remaining().saturating_add(now()));
    let expires_at = expires_at.min(i64::MAX as u64);
    me.slot.expires_at.store(expires_at, Relaxed);
    let turn = Turn(&me.slot.turn);
    let ticket = turn.open(sleeps);
    if let Some((queue, &attempt)) = unreported.zip(attempts.first()) {
        queue.await_turn(attempt, ticket, deadline.map_or(u64::MAX, |_| expires_at));
        if turn.read().1 != TurnState::Waiting {
            return turn.read().1 == TurnState::Granted;
        }
    }
    let queued = |it: &Attempt| Some(it.record?.waiters().read().count());
    let period = heartbeat(attempts.first().and_then(queued).unwrap_or(0));
    let mut began = None;
    loop {
        let news = me.raise_news();
        if !sleeps {
            me.enter_scheduler();
        }
        let mut heartbeat = None;
        loop {
            match turn.read().1 {
                TurnState::Waiting => {}
                answer => return answer == TurnState::Granted,
            }
            if attempts.iter().any(|it| it.lock.is_cancellation_point()) {
                pthread_testcancel();
            }
            let time = now();
            let beat = *heartbeat.get_or_insert(time.saturating_add(period));
            let naps = time.saturating_sub(*began.get_or_insert(time)) > LONGEST_SPIN;
            let left = deadline.map_or(u64::MAX, Deadline::remaining);
            if left == 0 {
                turn.answer(ticket, TurnState::Idle);
            } else if time < beat {
                pause(me, ticket, beat.min(time.saturating_add(left)), naps);
            } else {
                break;
            }
        }
        let strikes = |attempt: &&Attempt| stale::strike_if_free(me, attempt.lock);
        let is_unread = (me.slot.news_seen.load(Acquire).wrapping_sub(news) as i32) < 0;
        let repairs = attempts.iter().filter(strikes).count() as u32 + u32::from(is_unread);
        me.region.header.repairs.fetch_add(repairs, Relaxed);
        if !is_unread {
            continue;
        }
        // A thread that was kept from running has only now entered the scheduler with its news.
        me.enter_scheduler();
        pause_briefly(me, ticket);
        if (me.slot.news_seen.load(Acquire).wrapping_sub(news) as i32) < 0
            && turn.answer(ticket, TurnState::Idle)
        {
            me.region.header.stalled.store(1, Release);
        }
    }
}

/// Whether the protocol has refused the request that has just ended without a grant.
pub(super) fn was_refused(me: Thread) -> bool {
    Refusal(&me.slot.refusal).concerns(Turn(&me.slot.turn).read().0)
}

fn pause_briefly(me: Thread, ticket: Ticket) {
    let until = now().saturating_add(HEARTBEAT / 8);
    while Turn(&me.slot.turn).read().1 == TurnState::Waiting && now() < until {
        pause(me, ticket, until, false);
    }
}

/// Spins in a lock that has no way to sleep. The scheduler is entered once, to carry the news.
pub fn spin_until(is_taken: impl Fn() -> bool) {
    if let Some(me) = Thread::settled().filter(|me| me.is_managed()) {
        me.enter_scheduler();
    }
    while !is_taken() {
        relax();
    }
}

/// Whether the daemon wants to hear of the note that the thread has just changed.
fn is_watched(me: Thread) -> bool {
    fence(SeqCst);
    me.slot.is_watched(SeqCst)
}

/// Waits in the lock itself. BPF finds a mutex's holder, and with `tells_daemon` the daemon any other.
fn wait_outside(attempt: Attempt, deadline: Option<&Deadline>, tells_daemon: bool) -> i32 {
    let me = attempt.me;
    me.slot.holder_hint.store(attempt.lock.holder(), Relaxed);
    attempt.note(Stage::Outside);
    if tells_daemon && me.is_managed() || is_watched(me) {
        me.raise_news();
    }
    attempt.lock.acquire(deadline)
}

/// The result and whether it follows a grant, or `None` if the thread must wait outside.
fn wait_in_turn(
    attempt: Attempt,
    deadline: Option<&Deadline>,
    unreported: Option<unreported::Queue>,
) -> Option<(i32, bool)> {
    let Attempt { me, lock, .. } = attempt;
    me.slot.holder_hint.store(lock.holder(), Relaxed);
    attempt.stamp_section();
    attempt.note(Stage::Wanted);
    let mut repeats = 0;
    let granted = loop {
        let may_repeat = attempt.flags & RTLOCK_LOCK_GATED != 0 && repeats < MOST_REPEATS;
        // Few programs look at the result of a call that has no deadline.
        Refusal(&me.slot.refusal).allow(
            Refusal::MAY_FAIL * u32::from(deadline.is_some())
                + Refusal::MAY_REPEAT * u32::from(may_repeat)
                + Refusal::UNREPORTED * u32::from(unreported.is_some()),
        );
        let granted = await_turn(&[attempt], me, deadline, unreported);
        if !attempt.is_sent_back() {
            break granted;
        }
        attempt.record?.waiters().join();
        repeats += 1;
    };
    if !granted && was_refused(me) {
        return Some((libc::ETIMEDOUT, false));
    }
    if !granted && deadline.is_some_and(|deadline| deadline.remaining() == 0) {
        // POSIX lets no call time out on a free lock.
        let result = (lock.is_free() || lock.is_shareable()).then(|| {
            attempt.note(Stage::Trying);
            lock.try_acquire()
        });
        let result = result.filter(|result| *result != libc::EBUSY);
        return Some((result.unwrap_or(libc::ETIMEDOUT), false));
    }
    let result = granted.then(|| lock.try_acquire());
    Some((result.filter(|result| *result != libc::EBUSY)?, true))
}

/// Waits under the default protocol.
fn wait_in_client(attempt: Attempt, deadline: Option<&Deadline>) -> i32 {
    let Attempt { me, lock, .. } = attempt;
    let outside = || wait_outside(attempt, deadline, false);
    // A real SCHED_FIFO thread keeps the kernel's own order and inheritance.
    let is_ours = || me.is_managed() || real_rank(0) == ORDINARY;
    if let Some(word) = lock.shared_queue() {
        return match is_ours() && !queue::is_queued(me) {
            true => shared_queue::wait(attempt, word, deadline, &outside),
            false => outside(),
        };
    }
    let address = lock.address();
    let is_outranked = || queue::is_outranked(me, address, lock.is_read());
    // A lock that no real-time thread waits for, even through other locks, is left to itself.
    let matters = me.is_managed()
        || lock.inherits()
        || is_outranked()
        || queue::inherited_rank(me, address) < ORDINARY;
    if queue::is_queued(me) || matters && !is_ours() {
        return outside();
    }
    if !matters {
        // A real-time thread that has come since goes first.
        match outside() {
            0 if is_outranked() && is_ours() => lock.release(),
            result => return result,
        };
    }
    queueing::wait(attempt, deadline).unwrap_or_else(outside)
}

/// Who orders the waiters.
#[derive(Clone, Copy, PartialEq)]
enum Queue {
    Client,
    Daemon,
    Lock,
}

fn choose_queue(attempt: &mut Attempt, deadline: Option<&Deadline>) -> Queue {
    let Attempt { me, lock, .. } = *attempt;
    // A queue must never put a holder that it does not know behind those who wait for it.
    let has_unnoted = process::unnoted_holds(me.index()).load(Relaxed) != 0;
    let may_hold = has_unnoted || lock.holder() == me.tid();
    // What a time before 1970 gets depends on the kind of lock.
    let is_ordinary = |deadline: &Deadline| deadline.is_valid() && deadline.at.tv_sec >= 0;
    if may_hold || !deadline.is_none_or(is_ordinary) || me.region.header.epoch.load(Acquire) == 0 {
        return Queue::Lock;
    }
    if !attempt.queues_in_client() {
        // A lock that no real-time thread waits for, even through other locks, is left to itself.
        let matters = attempt.record.is_some() || me.is_managed() || me.slot.is_watched(Acquire);
        if !(matters && me.is_heard()) {
            return Queue::Lock;
        }
        attempt.obtain_record();
        if !attempt.queues_in_client() {
            return Queue::Daemon;
        }
    }
    attempt.flags |= DEFAULT_FLAGS;
    Queue::Client
}

impl Attempt<'_> {
    /// Those who spin on a test-and-set lock keep nobody from overtaking them, and an ordinary
    /// thread does not join a queue of spinners.
    fn is_counted(self) -> bool {
        !self.spins_alone() || self.flags & RTLOCK_LOCK_TAS == 0 && self.may_spin
    }

    /// A section is as old as its outermost request.
    pub(super) fn stamp_section(self) {
        if self.index == 0 {
            self.me.slot.requested_at.store(now(), Relaxed);
        }
    }

    /// Whether the lock has the default protocol, and a waiter can find its holders by itself. The
    /// daemon keeps pools, shared locks other than mutexes, and a lock while a set waits for it.
    fn queues_in_client(self) -> bool {
        let Self { me, lock, .. } = self;
        let is_default = match self.record {
            Some(record) => {
                self.flags >> RTLOCK_LOCK_PROTOCOL_SHIFT << RTLOCK_LOCK_PROTOCOL_SHIFT
                    == DEFAULT_FLAGS
                    && self.flags & RTLOCK_LOCK_READY != 0
                    && record.waiters.load(Acquire) == 0
            }
            None => me.region.header.needs_entries.load(Relaxed) == 0 && !lock.is_declared(),
        };
        let is_pool = lock.is_shareable() && !lock.is_read();
        is_default && !is_pool && (!lock.is_shared() || lock.shared_queue().is_some())
    }

    /// Whether the lock's waiters can keep their order by themselves.
    pub(super) fn may_wait_without_daemon(self) -> bool {
        self.queues_in_client()
            || self.spins_alone()
            || self.record.is_some_and(|it| it.allows_unreported())
    }

    pub(super) fn obtain_record(&mut self) {
        self.record = records::obtain(self.me, self.lock);
        self.flags = self.record.map_or(self.flags, |it| it.flags.load(Acquire));
    }

    /// Keeps newcomers from overtaking this thread, which has the lock's record.
    pub(super) fn join_waiters(&mut self) {
        self.may_spin = self.me.is_managed();
        alone::enter(*self);
        if let Some(record) = self.record.filter(|_| self.is_counted()) {
            record.waiters().join();
        }
    }

    /// Whether the daemon has taken its request out of the lock's waiters.
    fn is_sent_back(self) -> bool {
        Refusal(&self.me.slot.refusal).is_sent_back(Turn(&self.me.slot.turn))
    }

    pub(super) fn leave_waiters(self) {
        if let Some(record) = self
            .record
            .filter(|_| self.is_counted() && !self.is_sent_back())
        {
            record.waiters().leave(self.me.index());
        }
    }

    fn give_up(self, unreported: Option<unreported::Queue>) {
        let me = self.me;
        let turn = Turn(&me.slot.turn);
        turn.answer(turn.read().0, TurnState::Idle);
        me.set_section(me.slot.section().waiting(false));
        me.trace(|| RawEvent::Cancel {
            lock: self.lock.address(),
        });
        self.leave_waiters();
        unreported.inspect(|it| it.leave(false));
        release_entry(me, self.index);
    }

    fn wait_and_take(
        self,
        queue: Queue,
        unreported: Option<unreported::Queue>,
        deadline: Option<&Deadline>,
    ) -> i32 {
        let in_turn = |record| match self.spins_alone() {
            true if self.may_spin => Some((spinning::spin(self, record, deadline)?, false)),
            true => None,
            false => wait_in_turn(self, deadline, unreported),
        };
        let outside = || (wait_outside(self, deadline, true), false);
        let (result, granted) = self.me.as_waiting(|| match queue {
            Queue::Client => (wait_in_client(self, deadline), false),
            _ => self.record.and_then(in_turn).unwrap_or_else(outside),
        });
        if !is_acquired(result) {
            self.give_up(unreported);
            return result;
        }
        self.succeed();
        self.leave_waiters();
        unreported.inspect(|it| it.leave(!self.lock.is_read()));
        if !granted && is_watched(self.me) {
            daemon::report();
        }
        result
    }
}

/// The rest of a call that did not get the lock at once.
#[cold]
pub(super) fn wait(mut attempt: Attempt, deadline: Option<&Deadline>) -> i32 {
    let queue = choose_queue(&mut attempt, deadline);
    let mut unreported = None;
    if queue == Queue::Daemon {
        if let Some(result) = brief_wait::take_soon(attempt, deadline) {
            return result;
        }
        attempt.join_waiters();
        unreported = unreported::Queue::for_request(attempt);
        unreported.inspect(|it| it.enter(attempt.lock.is_read()));
    } else {
        attempt.record = None;
    }
    attempt.trace_request(true);
    // Asynchronous cancellation can end any wait.
    on_cancellation(&|| attempt.give_up(unreported), &|| {
        attempt.wait_and_take(queue, unreported, deadline)
    })
}
