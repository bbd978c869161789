//! The arbiter's host on a kernel: reads threads' slots for it, and carries out its decisions.

mod deadlocks;
mod grants;
mod loans;
mod queues;
mod slots;

use std::sync::atomic::Ordering::SeqCst;

use rtlock_arbiter::{Answer, decide, reconcile};
use rtlock_engine::Decision;
use rtlock_interface::{CycleClock, Entry, Refusal, Ticket, TurnState};
use rtlock_model::ThreadId;
use rtlock_model::trace::{Cause, Event, Record, Sink};

use super::registry::{Registry, feed};
use super::takeover::Takeover;
pub use grants::Grants;
pub use queues::Queues;

/// Decisions can make the engine want to know more, but not for ever.
const MAX_ROUNDS: usize = 16;

/// It may have to take a lock's holder over before it can read its slot.
pub struct LockAdapter<'d, 'a> {
    pub registry: &'d mut Registry<'a>,
    pub takeover: &'d mut Takeover<'a>,
    pub grants: &'d mut Grants,
    pub queues: &'d mut Queues,
    pub cycles: &'d CycleClock,
}

/// Puts the engine's events into the recordings.
struct Feed<'d, 'a>(&'d Registry<'a>);

impl Sink for Feed<'_, '_> {
    fn record(&mut self, record: Record) {
        if let Record::Event(at, event) = record {
            feed::event(self.0, at, &event);
        }
    }
}

impl LockAdapter<'_, '_> {
    /// Reads the slots of the threads that are new or have called.
    pub fn read_unread(&mut self) {
        (self.takeover.take_unread().into_iter()).for_each(|id| reconcile(self, id));
    }

    /// Ends the requests and the grants whose time is up.
    pub fn expire(&mut self) {
        while let Some((id, ticket)) = self.registry.arbiter.pop_expired() {
            let slot = self.registry.threads[id].slot();
            slot.answer(Ticket(ticket.number), TurnState::Dismissed);
            reconcile(self, id);
        }
        self.registry.arbiter.retry_requests();
        (self.grants.revoke_unused(self.registry).into_iter()).for_each(|id| reconcile(self, id));
    }

    /// BPF has taken the privilege from the thread's section.
    pub fn note_overrun(&mut self, thread: ThreadId) {
        let registry = &mut *self.registry;
        registry.counters.overruns.add(1);
        registry.arbiter.note_overrun(thread);
        let state = registry.arbiter.thread(thread);
        if let Some(lock) = state.holds.iter().chain(state.wanted()).next() {
            let lock = lock.lock;
            feed::event(registry, registry.now(), &Event::Overrun { thread, lock });
        }
    }

    /// Lets the engine decide on all that it has heard, and puts that into effect.
    pub fn settle(&mut self) {
        let mut grants = self.carry_out_decisions();
        if self.send_back_premature_requests() {
            grants.append(&mut self.carry_out_decisions());
        }
        self.review_queues();
        self.connect_waiters();
        self.grants.make_offers(self.registry);
        // Last, so that a thread wakes with the entitlement of a holder.
        for Answer { thread, ticket, .. } in grants {
            (self.grants).give(self.registry, thread, Ticket(ticket.number));
        }
    }

    /// While a request waits here, every other for its lock must come here too. That could keep the
    /// very jobs that it waits for from ever finishing. Returns whether there were any.
    fn send_back_premature_requests(&mut self) -> bool {
        let premature: Vec<_> = self.registry.arbiter.engine.premature_requests().collect();
        let mut send_back = |id: ThreadId| {
            let (thread, state) = (&self.registry.threads[id], self.registry.arbiter.thread(id));
            let (slot, ticket) = (thread.slot(), Ticket(state.ticket()?.number));
            let entry = Entry(
                slot.entries
                    .get(state.wanted().first()?.entry)?
                    .load(SeqCst),
            );
            let record = thread.region.record(entry.address())?;
            let is_sent = Refusal(&slot.refusal).send_back(ticket)
                && slot.answer(ticket, TurnState::Dismissed);
            is_sent.then(|| record.waiters().leave(thread.slot))?;
            reconcile(self, id);
            Some(())
        };
        premature.into_iter().filter_map(&mut send_back).count() != 0
    }

    /// Puts all decisions into effect but the grants, which it returns.
    fn carry_out_decisions(&mut self) -> Vec<Answer> {
        let (mut decisions, mut answers) = (Vec::new(), Vec::new());
        for _ in 0..MAX_ROUNDS {
            decide(self, &mut decisions, &mut answers);
            self.registry.publish_gates();
            if decisions.is_empty() && self.registry.arbiter.unsent.is_empty() {
                return answers;
            }
            decisions.drain(..).for_each(|it| self.announce(&it));
            for refused in answers.extract_if(.., |it| !it.is_granted) {
                let slot = self.registry.threads[refused.thread].slot();
                let ticket = Ticket(refused.ticket.number);
                Refusal(&slot.refusal).refuse(ticket);
                slot.answer(ticket, TurnState::Dismissed);
            }
            while let Some(id) = self.registry.arbiter.unsent.pop_first() {
                self.takeover.send_entitlement(self.registry, id);
                // BPF reports its changes only from now on.
                self.registry.sync_job(id);
            }
        }
        self.registry.counters.repaired_decisions.add(1);
        answers
    }

    /// Traces, counts or logs a decision.
    fn announce(&mut self, decision: &Decision) {
        let registry = &*self.registry;
        let (engine, counters) = (&registry.arbiter.engine, registry.counters);
        rtlock_engine::describe(decision, engine, registry.now(), &mut Feed(registry));
        match *decision {
            Decision::Entitled { thread } if registry.is_live(thread) => {
                let mut claims = engine.entitlement(thread).claims.iter();
                (counters.lends).add(claims.any(|claim| claim.cause == Cause::Lend).into());
            }
            Decision::Donation { begins, .. } => counters.donations.add(begins.into()),
            Decision::LeftModel { .. } => counters.left_model.add(1),
            Decision::Deadlock { ref cycle } => self.report_engines_deadlock(cycle),
            _ => {}
        }
    }
}
