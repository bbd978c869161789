//! The states of a slot that real threads get into and simulated ones do not.

use rtlock_arbiter::*;
use rtlock_engine::{Job, LockSpec, ThreadSpec};
use rtlock_model::{Access, ClusterId, CpuSet, Instant, LockId, Protocol, Rank, ThreadId};

const HOLDER: ThreadId = ThreadId(0);
const WAITER: ThreadId = ThreadId(1);
const LOCK: LockId = LockId(0);
const TICKET: Ticket = Ticket {
    number: 8,
    sleeps: true,
};

/// Two threads on their own CPUs, and one lock under the OMIP.
#[derive(Default)]
struct Machine {
    arbiter: Arbiter,
    slots: [Snapshot; 2],
    /// What the threads have been told: whether the lock has waiters.
    is_waited_for: bool,
}

fn rank_of(id: ThreadId) -> Rank {
    Rank::fixed(10 + id.0)
}

impl Host for Machine {
    fn arbiter(&mut self) -> &mut Arbiter {
        &mut self.arbiter
    }

    fn read_slot(&mut self, id: ThreadId) -> Snapshot {
        self.slots[id.index()].clone()
    }

    fn has_section_to_report(&self, _: ThreadId) -> bool {
        false
    }

    fn read_job(&mut self, id: ThreadId) -> JobState {
        JobState {
            job: Job {
                rank: rank_of(id),
                released_at: Instant::ZERO,
            },
            is_pending: true,
            has_news: false,
            is_unfunded: false,
            is_running: true,
        }
    }

    fn find_lock(&self, _: ThreadId, _: u64) -> Option<LockId> {
        Some(LOCK)
    }

    fn lock_at(&mut self, _: ThreadId, _: u64) -> LockId {
        LOCK
    }

    fn find_holders(&mut self, _: ThreadId, _: LockId) -> Vec<ThreadId> {
        assert!(self.is_waited_for, "a holder could still come unseen");
        vec![HOLDER]
    }

    fn publish_waiters(&mut self, lock: LockId) {
        self.is_waited_for = self.arbiter.lock(lock).waiters != 0;
    }
}

impl Machine {
    /// The holder has the lock, and the waiter's request has yet to be read.
    fn contended() -> Self {
        let mut machine = Self::default();
        let arbiter = &mut machine.arbiter;
        arbiter.engine.set_cpus(2);
        arbiter.add_lock(LOCK, LockSpec::new(Protocol::Omip), None);
        for id in [HOLDER, WAITER] {
            arbiter.set_cluster(ClusterId(id.0), &CpuSet::single(id.0));
            arbiter.set_thread(id, ThreadSpec::new(ClusterId(id.0), rank_of(id)), true);
        }
        machine.note(HOLDER, Some(Stage::Held));
        machine.note(WAITER, Some(Stage::Wanted));
        machine.slots[WAITER.index()].turn = Turn::Waiting(TICKET);
        machine
    }

    fn note(&mut self, id: ThreadId, stage: Option<Stage>) {
        let entry = |stage| Entry {
            index: 0,
            address: 0x1000,
            access: Access::Write,
            stage,
            matters: false,
        };
        self.slots[id.index()].entries = stage.map(entry).into_iter().collect();
    }

    /// Who is granted after a notice of the thread.
    fn notice(&mut self, id: ThreadId) -> Vec<ThreadId> {
        let mut answers = Vec::new();
        reconcile(self, id);
        decide(self, &mut Vec::new(), &mut answers);
        answers.iter().map(|answer| answer.thread).collect()
    }

    fn holders(&self) -> &[ThreadId] {
        &self.arbiter.lock(LOCK).holders
    }
}

#[test]
fn a_hold_is_heard_of_only_once_somebody_waits() {
    let mut machine = Machine::contended();
    machine.notice(HOLDER);
    assert_eq!(machine.holders(), []);
    assert_eq!(machine.notice(WAITER), []);
    assert_eq!(machine.holders(), [HOLDER]);
    let claims = &machine.arbiter.engine.entitlement(HOLDER).claims;
    assert_eq!(claims[0].on_behalf_of, Some(WAITER));
}

#[test]
fn a_grant_stands_though_the_slot_does_not_show_it_yet() {
    let mut machine = Machine::contended();
    machine.notice(WAITER);
    machine.note(HOLDER, None);
    assert_eq!(machine.notice(HOLDER), [WAITER]);
    assert!(!machine.is_waited_for);
    assert_eq!(machine.notice(WAITER), []);
    assert_eq!(machine.holders(), [WAITER]);
    assert_eq!(machine.arbiter.take_wait_count(), 1);
}

#[test]
fn an_unlock_is_not_missed_if_the_next_section_has_begun_before_the_look() {
    let mut machine = Machine::contended();
    machine.notice(WAITER);
    machine.slots[HOLDER.index()].section += 1;
    machine.note(HOLDER, Some(Stage::Wanted));
    machine.slots[HOLDER.index()].turn = Turn::Waiting(TICKET);
    assert_eq!(machine.notice(HOLDER), [WAITER]);
    assert_eq!(machine.arbiter.thread(HOLDER).ticket(), Some(TICKET));
}

#[test]
fn a_thread_that_tries_a_lock_holds_it_only_if_nobody_else_does() {
    let mut machine = Machine::contended();
    machine.note(HOLDER, Some(Stage::Trying));
    machine.notice(WAITER);
    assert_eq!(machine.holders(), [HOLDER]);
    machine.note(WAITER, Some(Stage::Trying));
    machine.notice(WAITER);
    assert_eq!(machine.holders(), [HOLDER]);
}

#[test]
fn a_thread_that_waits_in_the_lock_itself_lends_and_is_never_granted() {
    let mut machine = Machine::contended();
    machine.slots[WAITER.index()].turn = Turn::Idle;
    machine.note(WAITER, Some(Stage::Outside));
    machine.notice(WAITER);
    assert!(machine.arbiter.unseen_waits.contains(&WAITER));
    assert!(!machine.arbiter.engine.entitlement(HOLDER).claims.is_empty());
    machine.note(HOLDER, None);
    assert_eq!(machine.notice(HOLDER), []);
    machine.note(WAITER, Some(Stage::Held));
    machine.notice(WAITER);
    assert_eq!(machine.holders(), [WAITER]);
    assert!(machine.arbiter.unseen_waits.is_empty());
}

#[test]
fn a_request_expires_at_its_time_unless_it_has_ended() {
    let at = Instant::from_nanos(500);
    let timed = || {
        let mut machine = Machine::contended();
        machine.slots[WAITER.index()].expires_at = Some(at);
        machine.notice(WAITER);
        machine
    };
    let mut machine = timed();
    assert_eq!(machine.arbiter.next_timer(), Some(at));
    assert_eq!(machine.arbiter.pop_expired(), None);
    machine.arbiter.now = at;
    assert_eq!(machine.arbiter.pop_expired(), Some((WAITER, TICKET)));

    let mut machine = timed();
    let offer = machine.arbiter.offers().next().unwrap();
    machine.arbiter.note_hand_off(&offer);
    assert_eq!(machine.holders(), [WAITER]);
    assert_eq!(machine.arbiter.next_timer(), None);
}

#[test]
fn the_lock_of_a_thread_that_is_removed_goes_to_its_waiter() {
    let mut machine = Machine::contended();
    machine.notice(WAITER);
    machine.arbiter.remove_thread(HOLDER);
    assert_eq!(machine.notice(HOLDER), [WAITER]);
    assert!(!machine.arbiter.unsent.contains(&HOLDER));
}
