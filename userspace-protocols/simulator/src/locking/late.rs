//! The engine behind the daemon's own arbiter. This plays the client and BPF: it decides when a
//! lock is taken unasked, and when a notice is sent.

use rtlock_arbiter::{Arbiter, Entry, Host, JobState, Snapshot, Stage, Ticket, Turn};
use rtlock_arbiter::{decide, reconcile, sync_job};
use rtlock_engine::{Decision, Job};
use rtlock_model::{Access, Instant, LockId, Rank, ThreadId};

use super::{Locking, Use};

impl Locking {
    /// Whether the thread reports each change of its locks.
    pub(super) fn is_watched(&self, id: ThreadId) -> bool {
        self.arbiter.thread(id).is_engaged()
    }

    fn holds_lock_that_asks(&self, id: ThreadId) -> bool {
        let mut holds = self.thread(id).holds.iter();
        holds.any(|hold| self.needs(hold.lock).asks)
    }

    /// The threads that hold or want a lock that a lone thread takes unasked.
    fn in_brokered_sections(&self) -> impl Iterator<Item = ThreadId> {
        (0..self.threads.len() as u32).map(ThreadId).filter(|&id| {
            let mut uses = self.thread(id).holds.iter().chain(&self.thread(id).wants);
            uses.any(|it| self.needs(it.lock).spares_lone_thread)
        })
    }

    pub(super) fn may_take_unasked(&self, id: ThreadId, locks: &[(LockId, Access)]) -> bool {
        let [(lock, access)] = *locks else {
            return false;
        };
        let lock = &self.locks[lock.index()];
        let is_alone = || self.in_brokered_sections().all(|other| other == id);
        let is_open = (lock.needs.entry != rtlock_engine::Entry::Brokered
            || lock.needs.spares_lone_thread && is_alone())
            && !(lock.needs.gated
                && (self.engine().shut_gates()).any(|it| it == self.thread(id).home));
        let shares = |&(_, held): &(ThreadId, Access)| [held, access] == [Access::Read; 2];
        is_open && lock.waiters == 0 && lock.holders.iter().all(shares)
    }

    fn wake_daemon(&mut self, now: Instant) {
        self.arbiter.now = now;
        self.offers.clear();
    }

    /// The thread's slot has changed.
    pub(super) fn report(&mut self, now: Instant, id: ThreadId) {
        self.wake_daemon(now);
        reconcile(self, id);
    }

    /// The thread's job has.
    pub(super) fn report_job(&mut self, now: Instant, id: ThreadId) {
        let is_followed = self.engine().entitlement(id).followed;
        if is_followed || self.is_watched(id) || self.arbiter.watches(self.thread(id).home) {
            self.wake_daemon(now);
            sync_job(self, id);
        } else if self.thread(id).job.is_none() {
            self.ask(now, id);
        }
    }

    /// Returns the thread to which the lock went directly.
    pub(super) fn report_unlock(
        &mut self,
        now: Instant,
        id: ThreadId,
        lock: LockId,
    ) -> Option<ThreadId> {
        if !self.is_watched(id) {
            return None;
        }
        // A waiter that can be overtaken has its lock only once it has run.
        let mut offers = (self.offers.iter()).filter(|_| !self.needs(lock).overtakes);
        let taken = offers.find(|it| (it.holder, it.held.lock) == (id, lock));
        let taken = taken.copied();
        self.wake_daemon(now);
        if let Some(offer) = taken {
            self.fulfil(offer.successor);
            self.arbiter.note_hand_off(&offer);
        }
        reconcile(self, id);
        taken.map(|offer| offer.successor)
    }

    /// The thread is about to lose its CPU. Returns whether the engine had to hear of it first.
    pub fn ask(&mut self, now: Instant, id: ThreadId) -> bool {
        let asks = !self.is_watched(id) && self.holds_lock_that_asks(id);
        if asks {
            self.report(now, id);
        }
        asks
    }

    /// What the daemon does after each batch of notices. Dispatching takes no time here, so the jobs of
    /// threads with new entitlements are read only after it.
    pub(super) fn settle(&mut self, now: Instant, out: &mut Vec<Decision>) {
        self.wake_daemon(now);
        loop {
            let known = out.len();
            decide(self, out, &mut Vec::new());
            if out.len() == known {
                break;
            }
            out[known..].iter().for_each(|it| self.follow(it));
        }
        self.arbiter.unsent.clear();
        self.offers.extend(self.arbiter.offers());
    }
}

/// A lock's address is its number.
impl Host for Locking {
    fn arbiter(&mut self) -> &mut Arbiter {
        &mut self.arbiter
    }

    fn read_slot(&mut self, id: ThreadId) -> Snapshot {
        let thread = self.thread(id);
        let entry = |it: &Use, stage| Entry {
            index: it.serial,
            address: it.lock.0.into(),
            access: it.access,
            stage,
            matters: self.needs(it.lock).asks || self.needs(it.lock).spares_lone_thread,
        };
        let holds = thread.holds.iter().map(|it| entry(it, Stage::Held));
        let wants = thread.wants.iter().map(|it| entry(it, Stage::Wanted));
        let ticket = thread.wants.first().map(|want| Ticket {
            number: want.serial as u32,
            sleeps: !self.spins_for(want.lock),
        });
        Snapshot {
            section: thread.sections,
            turn: ticket.map_or(Turn::Idle, Turn::Waiting),
            entries: holds.chain(wants).collect(),
            requested_at: thread.section_began,
            unlocked_at: thread.unlocked_at,
            may_fail: true,
            others: match thread.wants.first() {
                Some(want) if self.needs(want.lock).spares_lone_thread => {
                    let holds = |&other: &ThreadId| !self.thread(other).holds.is_empty();
                    self.in_brokered_sections().filter(holds).collect()
                }
                _ => Vec::new(),
            },
            ..Snapshot::default()
        }
    }

    fn has_section_to_report(&self, id: ThreadId) -> bool {
        self.holds_lock_that_asks(id) || self.thread(id).unlocked_at.is_some()
    }

    fn read_job(&mut self, id: ThreadId) -> JobState {
        let thread = self.thread(id);
        JobState {
            job: thread.job.unwrap_or(Job {
                rank: Rank::ORDINARY,
                released_at: Instant::ZERO,
            }),
            is_pending: thread.job.is_some(),
            has_news: false,
            is_unfunded: thread.is_exhausted,
            is_running: thread.is_running,
        }
    }

    fn find_lock(&self, _: ThreadId, address: u64) -> Option<LockId> {
        Some(LockId(address as u32))
    }

    fn lock_at(&mut self, _: ThreadId, address: u64) -> LockId {
        LockId(address as u32)
    }

    fn find_holders(&mut self, _: ThreadId, lock: LockId) -> Vec<ThreadId> {
        let holders = self.locks[lock.index()].holders.iter();
        holders.map(|&(holder, _)| holder).collect()
    }
}
