//! Taking over the queue of a lock whose threads wait and hand over by themselves. The engine knows
//! either all of such a lock's holders and waiters, or none.

use std::collections::BTreeSet;

use rtlock_interface::sys::RTLOCK_ORDER_HEARD;
use rtlock_interface::{Entry, Record, Refusal, Region, Slot, Stage, Turn, TurnState};
use rtlock_model::ThreadId;

use super::LockAdapter;
use crate::daemon::bpf::order;

#[derive(Default)]
pub struct Queues {
    /// Those that we have taken over: each one's process, and the index of its record.
    taken: BTreeSet<(i32, usize)>,
    /// The sleepers for which BPF still lends by itself.
    heard: Vec<ThreadId>,
}

fn index_of(region: &Region, record: &Record) -> usize {
    (std::ptr::from_ref(record).addr() - region.records.as_ptr().addr()) / size_of::<Record>()
}

fn wants(slot: &Slot, address: u64) -> bool {
    let is_it =
        |(_, it): (usize, Entry)| it.address() == address && it.stage() == Some(Stage::Wanted);
    slot.used_entries().any(is_it)
}

impl LockAdapter<'_, '_> {
    /// Takes the queue of the lock at `address` over, if it has one. `None` if that changes nothing,
    /// and else the lock's threads, which must all be read.
    pub(super) fn take_queue_over(&mut self, pid: i32, address: u64) -> Option<Vec<ThreadId>> {
        let region = std::sync::Arc::clone(&self.registry.processes[&pid].region);
        let record = region.record(address).filter(|it| it.allows_unreported())?;
        let before = record.waiters().take_over();
        let is_new = self.queues.taken.insert((pid, index_of(&region, record)));
        (is_new || !before.is_in_daemon()).then_some(())?;
        let mut threads = Vec::new();
        // A thread that comes later will report, and with nobody waiting no holder is of interest.
        let slots = region.used_slots().iter().enumerate();
        for (index, slot) in slots.take_while(|_| before.count() != 0) {
            let has_it = || slot.used_entries().any(|(_, it)| it.address() == address);
            let is_user = slot.section().entries() != 0 && has_it();
            let Some(Ok(id)) = is_user.then(|| self.takeover.bind(self.registry, pid, index))
            else {
                continue;
            };
            threads.push(id);
            let (ticket, state) = Turn(&slot.turn).read();
            if before.successor() == Some(index) && wants(slot, address) {
                // Whoever chose it may have been preempted before it could wake it.
                self.grants.give_again(self.registry, id, ticket);
            } else if state == TurnState::Waiting
                && ticket.sleeps()
                && Refusal(&slot.refusal).has(Refusal::UNREPORTED)
            {
                self.queues.heard.push(id);
            }
        }
        Some(threads)
    }

    /// Call this once the holders have their entitlements.
    pub(super) fn review_queues(&mut self) {
        let registry = &*self.registry;
        for id in self.queues.heard.drain(..) {
            registry.scheduler.order(order(RTLOCK_ORDER_HEARD, id.0));
        }
        self.queues.taken.retain(|&(pid, index)| {
            let Some(process) = registry.processes.get(&pid) else {
                return false;
            };
            let record = &process.region.records[index];
            let address = record.address.load(std::sync::atomic::Ordering::SeqCst);
            let lock = registry.find_lock(pid, address);
            let is_busy = lock.is_some_and(|it| !registry.arbiter.lock(it).is_idle());
            if !is_busy {
                record.waiters().hand_back();
            }
            is_busy
        });
    }
}
