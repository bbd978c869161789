//! Requests of which the daemon does not hear, under a protocol with one plain queue.
//!
//! Such a request stands in the slot like any other, but with no news, and whoever frees the lock
//! grants the next. BPF lends for a sleeper, and still asks before it preempts a holder or a spinner.
//! When the daemon reads the slot of any of a lock's threads, it takes all of them over until the
//! lock is idle. So whatever is unusual needs only be reported.
//!
//! A waiter opens its turn and then looks at the lock, and an unlocker frees the lock and then looks
//! for waiters, so one of them sees the other. Arrivals and choices have distinct times, which a trace
//! shows, and a choice considers exactly the arrivals before it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use rtlock_interface::sys::*;
use rtlock_interface::{Entry, RawEvent, Record, Slot, Stage, Ticket, Turn, TurnState};
use rtlock_interface::{WaitersSeen, now};
use rtlock_model::Rank;

use super::holding::Attempt;
use super::queueing::SEARCHES;
use super::sleepers::{LAST, Seen};
use super::waiting::{heartbeat, spin_for_turn};
use super::{Thread, futex, queue, records, slots};

/// A waiter that finds a successor chosen reports if that has not come after so many nanoseconds.
const PATIENCE: u64 = queue::PATIENCE / 3;

/// In `Sleeper::arrival` until it has a time.
const ARRIVING: u64 = 0;

/// In `Sleeper::rank`: a reader that has waited for a writer, and so is next in a phase-fair order.
const ENTITLED: u64 = 0;

/// The present time, or later than any that was taken before.
fn distinct_time() -> u64 {
    let time = now();
    let later = |last: u64| time.max(last.saturating_add(1));
    let last = (queue::sleepers().arrivals).fetch_update(SeqCst, SeqCst, |it| Some(later(it)));
    later(last.unwrap_or(0))
}

/// A waiter that is preempted before it has taken its time holds nobody up: any thread takes it.
fn arrival_of(word: &std::sync::atomic::AtomicU64) -> u64 {
    if word.load(SeqCst) == ARRIVING {
        let _ = word.compare_exchange(ARRIVING, distinct_time(), SeqCst, SeqCst);
    }
    word.load(SeqCst)
}

/// The threads whose entries say that they hold the lock, or are taking it.
fn holders(me: Thread, address: u64) -> impl Iterator<Item = (&'static Slot, usize, Entry)> {
    let entry_in = move |slot: &'static Slot| {
        let used = slot.section().entries().checked_ilog2()? as usize;
        let entries = slot.entries.get(..=used)?.iter();
        let mut entries = entries.map(|word| Entry(word.load(SeqCst))).enumerate();
        let (index, entry) = entries.find(|(_, it)| it.address() == address)?;
        matches!(entry.stage(), Some(Stage::Held | Stage::Trying)).then_some((slot, index, entry))
    };
    me.region.used_slots().iter().filter_map(entry_in)
}

/// One lock's unreported requests, as thread `me` sees them.
#[derive(Clone, Copy)]
pub(super) struct Queue {
    me: Thread,
    record: &'static Record,
    address: u64,
}

/// The waiters at one time.
struct Survey {
    at: u64,
    first: Option<Seen>,
    /// One of the others.
    other: Option<Seen>,
    /// Whether their order is one that we know.
    is_ordered: bool,
}

impl Queue {
    /// `None` if the lock's requests are all reported.
    pub fn of(me: Thread, address: u64) -> Option<Self> {
        let record = records::find(me.region, address).filter(|it| it.allows_unreported())?;
        Some(Self {
            me,
            record,
            address,
        })
    }

    /// The same for a request that may join it. A nested one could inherit a place.
    pub fn for_request(attempt: Attempt) -> Option<Self> {
        let Attempt { me, lock, .. } = attempt;
        let is_plain = attempt.index == 0
            && me.slot.section().entries() <= 1
            && me.is_managed()
            && !me.slot.is_watched(Acquire)
            && !queue::is_queued(me)
            && !lock.is_shared()
            && lock.shared_queue().is_none()
            && lock.is_shareable() == lock.is_read();
        let record = attempt
            .record
            .filter(|it| is_plain && it.allows_unreported())?;
        Some(Self {
            me,
            record,
            address: lock.address(),
        })
    }

    fn flags(self) -> u32 {
        self.record.flags.load(Relaxed)
    }

    /// Visits them, each with the turn in its slot.
    #[inline(always)]
    fn each_waiter(self, mut visit: impl FnMut(Seen)) {
        queue::sleepers().at(self.me.region, self.address, |seen| {
            if let (ticket, state @ TurnState::Waiting) = Turn(&seen.slot.turn).read() {
                visit(Seen {
                    ticket,
                    state,
                    ..seen
                });
            }
        });
    }

    fn survey(self) -> Survey {
        let order = self.flags() & RTLOCK_LOCK_ORDER;
        loop {
            let at = distinct_time();
            let (mut first, mut other, mut best, mut has_deadlines) = (None, None, LAST, false);
            self.each_waiter(|seen| {
                let (level, sleeper) = (seen.slot.level.load(Relaxed), seen.sleeper);
                let precedence = match order {
                    RTLOCK_LOCK_BY_PRIORITY => level,
                    RTLOCK_LOCK_PHASE_FAIR if sleeper.is_read.load(Relaxed) => {
                        sleeper.rank.load(SeqCst)
                    }
                    _ => ENTITLED + 1,
                };
                has_deadlines |= Rank::from_bits(level).as_deadline().is_some();
                let place = (precedence, arrival_of(&sleeper.arrival));
                if place.1 < at && place < best {
                    (other, best) = (first.replace(seen).or(other), place);
                } else {
                    other = Some(seen);
                }
            });
            if first.is_some() || other.is_none() {
                // Only BPF knows a job's deadline.
                let is_known = order != 0 && !(order == RTLOCK_LOCK_BY_PRIORITY && has_deadlines);
                return Survey {
                    at,
                    first,
                    other,
                    is_ordered: is_known || other.is_none(),
                };
            }
        }
    }

    /// Whether the holders that the slots show leave room for this access.
    fn has_room(self, is_read: bool) -> bool {
        let conflicts = |it: Entry| it.stage() == Some(Stage::Held) && !(is_read && it.is_read());
        !holders(self.me, self.address).any(|(.., entry)| conflicts(entry))
    }

    /// Grants the first request, if the lock `admits` that access.
    fn serve_if(self, admits: impl Fn(WaitersSeen, bool) -> bool) -> Option<()> {
        let waiters = self.record.waiters();
        loop {
            let seen = Some(waiters.read()).filter(|it| it.is_open())?;
            let survey = self.survey();
            let first = survey.first.filter(|_| survey.is_ordered)?;
            admits(seen, first.sleeper.is_read.load(Relaxed)).then_some(())?;
            if waiters.choose(seen, slots::index_of(self.me.region, first.slot)) {
                self.grant(first, &survey);
                return Some(());
            }
        }
    }

    /// The same for a thread that cannot look at the lock, whose memory may be gone.
    pub fn serve(self) {
        self.serve_if(|_, is_read| self.has_room(is_read));
    }

    fn grant(self, first: Seen, survey: &Survey) {
        let (me, tid) = (self.me, first.slot.tid.load(Relaxed));
        if me.is_traced() {
            let grant = RawEvent::Grant { lock: self.address };
            me.region.trace.push_at(survey.at, tid, grant);
        }
        let other = survey.other.filter(|it| it.ticket.sleeps());
        if other.is_some() {
            self.each_waiter(|it| it.slot.holder_hint.store(tid, SeqCst));
        }
        let was_asleep = Turn(&first.slot.turn).answer(first.ticket, TurnState::Granted)
            && first.ticket.sleeps()
            && !std::ptr::eq(first.slot, me.slot)
            && futex::wake(&first.slot.turn, 1, true);
        // BPF learns of the new holder from a wake-up. And one that did not sleep may be in a signal handler.
        if let Some(other) = other.filter(|_| !was_asleep) {
            futex::wake(&other.slot.turn, 1, true);
        }
    }

    /// The caller is about to free the lock that it has in entry `index`.
    #[cold]
    pub fn begin_unlock(self, index: usize) -> impl FnOnce() {
        let word = self.me.slot.entries.get(index);
        let is_exclusive = word.is_some_and(|it| !Entry(it.load(Relaxed)).is_read());
        if is_exclusive && self.flags() & RTLOCK_LOCK_ORDER == RTLOCK_LOCK_PHASE_FAIR {
            self.each_waiter(|it| it.sleeper.rank.store(ENTITLED, SeqCst));
        }
        let before = self.record.waiters().read();
        move || {
            // The entry stays, so that the protocol still has a say before a preemption.
            word.inspect(|it| it.store(Entry::new(self.address, Stage::Leaving, false).0, SeqCst));
            self.serve_if(|seen, is_read| {
                is_exclusive && seen.is_same_turn(before) || self.has_room(is_read)
            });
        }
    }

    /// Call this before the request's turn opens.
    pub fn enter(self, is_read: bool) {
        let sleeper = queue::enter(self.me, self.address, is_read);
        sleeper.arrival.store(ARRIVING, Relaxed);
        sleeper.rank.store(ENTITLED + 2, Relaxed);
    }

    /// The call is over, and no longer counts among the lock's waiters.
    pub fn leave(self, is_exclusive_holder: bool) {
        queue::leave(self.me, self.address);
        if !is_exclusive_holder {
            self.serve();
        }
    }

    /// The thread that is to get the lock or has it, if nothing about it takes the daemon.
    fn plain_holder(self, attempt: Attempt) -> Option<u32> {
        let Attempt { me, lock, .. } = attempt;
        // A loan goes to one holder at a time.
        let lends = self.flags() & RTLOCK_LOCK_LENDING != RTLOCK_LOCK_LENDS_NOTHING;
        (!(lends && lock.is_read())).then_some(())?;
        if let Some(successor) = self.record.waiters().read().successor() {
            return Some(me.region.slots.get(successor)?.tid.load(Relaxed));
        }
        let (owner, mut found) = (lock.holder(), None);
        for (slot, index, entry) in holders(me, self.address) {
            let tid = slot.tid.load(Relaxed);
            if owner == 0 || tid == owner {
                let will_ask =
                    self.flags() & RTLOCK_LOCK_ASKS == 0 || slot.section().asks_for(index);
                (slot.managed.load(Relaxed) != 0 && will_ask && !(lends && entry.is_read()))
                    .then_some(())?;
                found = found
                    .filter(|_| entry.stage() == Some(Stage::Trying))
                    .or(Some(tid));
            }
        }
        found
    }

    fn sleep(self, ticket: Ticket, holder: u32, until: u64, has_slept: bool) {
        let Slot {
            holder_hint: hint,
            turn,
            ..
        } = self.me.slot;
        let holder = hint
            .compare_exchange(0, holder, SeqCst, SeqCst)
            .err()
            .unwrap_or(holder);
        let lending = match self.flags() & RTLOCK_LOCK_LENDING {
            RTLOCK_LOCK_LENDS_NOTHING => RTLOCK_WAIT_LENDS_NOTHING,
            RTLOCK_LOCK_LENDS_RANK => RTLOCK_WAIT_LENDS_RANK,
            _ => 0,
        };
        let wait = rtlock_wait {
            hint: hint.as_ptr() as u64,
            flags: RTLOCK_WAIT_UNREPORTED | lending | (RTLOCK_WAIT_AGAIN * u32::from(has_slept)),
            ..futex::wait_for(self.address, holder, 0)
        };
        futex::wait_lending(turn, ticket.waiting(), true, until, &wait);
    }

    /// Waits for the open request's turn. If that has no answer on return, the daemon must hear.
    pub fn await_turn(self, attempt: Attempt, ticket: Ticket, expires_at: u64) -> Option<()> {
        let (Attempt { me, lock, .. }, waiters) = (attempt, self.record.waiters());
        let arrival = arrival_of(&queue::sleepers().of(me.index()).arrival);
        me.slot.requested_at.store(arrival, Relaxed);
        if me.is_traced() {
            me.trace_at(arrival, RawEvent::Issue { lock: self.address });
        }
        let is_waiting = || (me.slot.turn.load(SeqCst) == ticket.waiting()).then_some(());
        let find_holder = || {
            (0..SEARCHES).find_map(|_| {
                me.slot.holder_hint.store(0, SeqCst);
                self.serve_if(|_, is_read| {
                    lock.is_free() || is_read && lock.holder() == 0 && self.has_room(true)
                });
                is_waiting().and_then(|()| self.plain_holder(attempt))
            })
        };
        let mut holder = find_holder()?;
        let (mut seen, mut since) = (waiters.read(), arrival);
        (!seen.is_in_daemon() && (seen.count() == 1 || self.survey().is_ordered)).then_some(())?;
        let mut has_slept = false;
        loop {
            let length = seen
                .successor()
                .map_or(heartbeat(seen.count()), |_| PATIENCE);
            let until = expires_at.min(since.saturating_add(length));
            match ticket.sleeps() {
                true => self.sleep(
                    ticket,
                    holder,
                    until,
                    std::mem::replace(&mut has_slept, true),
                ),
                false => spin_for_turn(me, ticket),
            }
            is_waiting()?;
            let (time, before) = (now(), std::mem::replace(&mut seen, waiters.read()));
            if !seen.is_same_turn(before) {
                since = time;
            }
            (time < expires_at && (time < until || since == time)).then_some(())?;
            if ticket.sleeps() {
                holder = find_holder().filter(|_| !seen.is_in_daemon())?;
            }
        }
    }
}
