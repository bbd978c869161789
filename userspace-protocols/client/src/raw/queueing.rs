//! A waiter's way through the default protocol's queue. It tells BPF whom it waits for as it goes
//! to sleep, and the daemon hears nothing.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use rtlock_interface::sys::{RTLOCK_HOLDERS, RTLOCK_WAIT_AGAIN, rtlock_wait};
use rtlock_interface::{Entry, Slot, Stage, Ticket, Turn, TurnState, now};

use super::cancellation::on_cancellation;
use super::holding::Attempt;
use super::policy::ORDINARY;
use super::queue::{self, PATIENCE};
use super::sleepers::Sleeper;
use super::spinning::relax;
use super::{Deadline, Thread, futex, is_acquired, process, slots, waiting};

type Holders = [u32; RTLOCK_HOLDERS as usize];

/// A holder can leave between our look at the lock and our search for it, but not again and again.
pub(super) const SEARCHES: u32 = 3;

/// A few microseconds, which is about what a sleep and a wake-up cost.
const SPINS: u32 = 100;

/// The threads that will wake the queue when they unlock. None if the lock was taken past the shim.
fn find_holders(attempt: Attempt) -> Holders {
    let Attempt { me, lock, .. } = attempt;
    let (address, owner, mut holders) = (lock.address(), lock.holder(), Holders::default());
    if owner != 0 && lock.is_marked() {
        holders[0] = owner;
        return holders;
    }
    let may_hold = |(_, entry): (usize, Entry)| {
        entry.address() == address && matches!(entry.stage(), Some(Stage::Held | Stage::Trying))
    };
    let holds = |(index, slot): &(usize, &Slot)| {
        slot.taking.load(SeqCst) == address
            || slot.section().entries() != 0 && slot.used_entries().any(may_hold)
            || process::unnoted_holds(*index).load(Relaxed) != 0
    };
    let slots = me.region.used_slots().iter().enumerate().filter(holds);
    let tids = slots.map(|(_, slot)| slot.tid.load(Relaxed));
    let tids = tids.filter(|&tid| tid != me.tid() && (owner == 0 || tid == owner));
    holders.iter_mut().zip(tids).for_each(|(to, tid)| *to = tid);
    holders
}

struct Waiter<'a> {
    attempt: Attempt<'a>,
    sleeper: &'static Sleeper,
    deadline: Option<&'a Deadline>,
    has_slept: bool,
}

/// Whether both threads are pinned to one CPU, as far as their slots say.
pub(super) fn share_only_cpu(me: Thread, other: u32) -> bool {
    let first_cpus = |slot: &Slot| slot.asked.cpus[0].load(Relaxed);
    let is_with_me = |slot| first_cpus(slot) == first_cpus(me.slot);
    first_cpus(me.slot).is_power_of_two() && slots::find(me.region, other).is_some_and(is_with_me)
}

impl Waiter<'_> {
    /// The first in the queue spins for a moment, as it does on Linux, since a short section ends
    /// sooner than a sleep would. Returns whether its turn has come.
    fn spin(&self, ticket: Ticket, holder: u32) -> bool {
        let is_answered = |_| {
            relax();
            self.sleeper.turn.load(Relaxed) != ticket.waiting()
        };
        !share_only_cpu(self.attempt.me, holder) && (0..SPINS).any(is_answered)
    }

    /// Lends to `holders` for at most `length`. Returns whether all of that time passed.
    fn sleep(&mut self, ticket: Ticket, mut holders: Holders, length: u64) -> bool {
        let Attempt { me, lock, .. } = self.attempt;
        let hint = &me.slot.holder_hint;
        if let Err(successor) = hint.compare_exchange(0, holders[0], SeqCst, SeqCst) {
            holders = Holders::default();
            holders[0] = successor;
        }
        let (rank, _) = queue::place(me.slot, self.sleeper);
        if rank < ORDINARY {
            queue::pass_on_rank(me, lock.address(), holders[0], rank);
        }
        let wait = rtlock_wait {
            lock: lock.address(),
            hint: hint.as_ptr() as u64,
            holders,
            flags: RTLOCK_WAIT_AGAIN * u32::from(std::mem::replace(&mut self.has_slept, true)),
            reserved: 0,
        };
        let left = self.deadline.map_or(u64::MAX, Deadline::remaining);
        let until = now().saturating_add(length.min(left));
        let sleep =
            || futex::wait_lending(&self.sleeper.turn, ticket.waiting(), false, until, &wait);
        let errno = self.sleeper.sleep_in(sleep);
        errno == libc::ETIMEDOUT && length < left
    }

    /// Such a holder wakes no queue, and what follows from its exit is the lock's own business.
    fn has_dead_holder(&self) -> bool {
        let holder = self.attempt.lock.holder();
        holder != 0 && !slots::is_ours(holder)
    }

    /// The call's result, or `None` if the thread must wait in the lock itself.
    fn wait(&mut self) -> Option<i32> {
        let Attempt { me, lock, .. } = self.attempt;
        let (address, turn) = (lock.address(), Turn(&self.sleeper.turn));
        let (mut searches, mut was_forgotten) = (0, false);
        loop {
            if turn.read().1 == TurnState::Granted && queue::is_successor(me, address) {
                self.attempt.note(Stage::Trying);
                match lock.try_acquire() {
                    libc::EBUSY => {}
                    result => return Some(result),
                }
            }
            me.slot.holder_hint.store(0, Relaxed);
            let ticket = turn.open(true);
            fence(SeqCst);
            let inherited = queue::inherited_rank(me, address);
            self.sleeper.rank.store(inherited, Relaxed);
            let mine = queue::place(me.slot, self.sleeper);
            let ahead = queue::first_ahead(me, address, mine, lock.is_read());
            let is_over = self.deadline.is_some_and(|it| it.remaining() == 0);
            // POSIX lets no call time out on a free lock.
            if ahead.is_none() || is_over && lock.is_free() {
                self.attempt.note(Stage::Trying);
                let result = lock.try_acquire();
                if result != libc::EBUSY {
                    if was_forgotten {
                        me.region.header.repairs.fetch_add(1, Relaxed);
                    }
                    return Some(result);
                }
            }
            self.attempt.note(Stage::Outside);
            if is_over {
                return (!self.has_dead_holder()).then_some(libc::ETIMEDOUT);
            }
            was_forgotten = false;
            let mut holders = find_holders(self.attempt);
            if let Some(ahead) = ahead.filter(|_| holders[0] == 0 || lock.is_free()) {
                queue::wake(ahead);
                holders = Holders::default();
                holders[0] = ahead.slot.tid.load(Relaxed);
                if self.sleep(ticket, holders, PATIENCE) && lock.is_free() {
                    queue::dismiss_absent(me, address);
                }
            } else if holders[0] != 0 {
                searches = 0;
                if ahead.is_none() && self.spin(ticket, holders[0]) {
                    continue;
                }
                let length = waiting::heartbeat(queue::length(address));
                let is_unanswered =
                    self.sleep(ticket, holders, length) && turn.read().1 == TurnState::Waiting;
                if is_unanswered && self.has_dead_holder() {
                    return None;
                }
                was_forgotten = is_unanswered && lock.is_free();
            } else if !lock.is_free() {
                searches += 1;
            }
            if searches == SEARCHES || me.region.header.epoch.load(Relaxed) == 0 {
                return None;
            }
        }
    }
}

/// Waits in the queue. `None` if the thread must go on in the lock itself.
pub(super) fn wait(attempt: Attempt, deadline: Option<&Deadline>) -> Option<i32> {
    let Attempt { me, lock, .. } = attempt;
    let address = lock.address();
    let sleeper = queue::enter(me, address, lock.is_read());
    let leave = |is_holder: bool| {
        queue::leave(me, address);
        // Others may be waiting for this thread to come.
        if !is_holder || lock.is_read() && queue::is_reader_next(me, address) {
            queue::hand_off(me, address, true);
        }
    };
    let wait = || {
        let mut waiter = Waiter {
            attempt,
            sleeper,
            deadline,
            has_slept: false,
        };
        waiter.wait().unwrap_or(libc::EBUSY)
    };
    let result = on_cancellation(&|| leave(false), &wait);
    leave(is_acquired(result));
    Some(result).filter(|result| *result != libc::EBUSY)
}
