//! Naming the threads and locks of a deadlock.

use std::cell::{LazyCell, RefCell};

use rtlock_interface::LockOrigin;
use rtlock_model::{LockId, ThreadId};

use super::LockAdapter;
use crate::daemon::chores;
use crate::daemon::registry::feed::Directory;
use crate::symbols::{AddressSpace, Symbols};

/// A process's deadlocks beyond this many are only counted.
const MOST_REPORTS: u32 = 3;

fn name_of_lock(symbols: &mut Symbols, pid: i32, address: u64) -> String {
    let identify = |space| {
        symbols
            .identify(&space, address, LockOrigin::default())
            .name
    };
    AddressSpace::read(pid).map_or_else(|_| format!("{address:#x}"), identify)
}

impl LockAdapter<'_, '_> {
    /// Each thread of `cycle` waits for its lock, which the next one holds.
    pub(super) fn report_engines_deadlock(&mut self, cycle: &[(ThreadId, LockId)]) {
        let wait =
            |&(id, lock): &(ThreadId, LockId)| (id, self.registry.address(id, lock).unwrap_or(0));
        self.report_deadlock(&cycle.iter().map(wait).collect::<Vec<_>>());
    }

    /// BPF has found the thread in a cycle, as it does again whenever one of them wakes in vain.
    pub fn report_schedulers_deadlock(&mut self, first: ThreadId) {
        let (mut cycle, mut id) = (Vec::new(), first);
        while cycle.iter().all(|&(known, _)| known != id) {
            let Some((key, holder)) = self
                .registry
                .scheduler
                .edge(id.0)
                .filter(|_| self.takeover.meet(self.registry, id))
            else {
                return;
            };
            cycle.push((id, self.address_of(id, key.space, key.address)));
            id = ThreadId(holder);
        }
        let is_new =
            |&(id, address): &(ThreadId, u64)| self.registry.threads[id].deadlocked_on != address;
        if id == first && cycle.iter().any(is_new) {
            self.report_deadlock(&cycle);
        }
    }

    fn report_deadlock(&mut self, cycle: &[(ThreadId, u64)]) {
        self.registry.counters.deadlocks.add(1);
        for &(id, address) in cycle {
            self.registry.threads[id].deadlocked_on = address;
        }
        let pid = cycle
            .first()
            .map(|&(id, _)| self.registry.threads[id].pid());
        let Some(process) = pid.and_then(|pid| self.registry.processes.get_mut(&pid)) else {
            return;
        };
        process.deadlocks = process.deadlocks.saturating_add(1);
        if process.deadlocks > MOST_REPORTS {
            return;
        }
        let facts = |&(id, address): &(ThreadId, u64)| {
            let thread = &self.registry.threads[id];
            let name = self.registry.name_of_lock(thread.pid(), address);
            let waiter = self.registry.scheduler.describe(thread.tid);
            (thread.pid(), waiter, address, name)
        };
        let links: Vec<_> = cycle.iter().map(facts).collect();
        chores::defer(move || {
            let (mut text, symbols) = (
                String::new(),
                LazyCell::new(|| RefCell::new(Symbols::unprivileged())),
            );
            for (pid, waiter, address, name) in &links {
                let name = name.clone();
                let name =
                    name.unwrap_or_else(|| name_of_lock(&mut symbols.borrow_mut(), *pid, *address));
                text += &format!("thread {waiter} waits for {name:?}, held by ");
            }
            if let Some((_, first, ..)) = links.first() {
                log::error!("deadlock: {text}thread {first}");
            }
        });
    }
}
