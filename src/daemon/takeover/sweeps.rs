//! Work on all of a process's threads, which is done a thread at a time if there are many.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use super::Takeover;
use crate::daemon::registry::Registry;

/// How many steps are taken at once. A process that joins as it starts needs no more.
const AT_ONCE: usize = 4;

pub(super) enum Sweep {
    /// Of these threads, and then of the slots from this one on.
    Review(Vec<i32>, usize),
    /// The process has ended.
    Retire,
}

/// By process.
pub(super) type Sweeps = BTreeMap<i32, Sweep>;

impl Takeover<'_> {
    /// Takes over those of `threads`, and of the process's threads with a slot, that are real-time
    /// or that the system file names.
    pub fn review_threads(&mut self, registry: &mut Registry, pid: i32, mut threads: Vec<i32>) {
        match self.sweeps.get_mut(&pid) {
            Some(Sweep::Retire) => return,
            Some(Sweep::Review(left, _)) => threads.append(left),
            None => {}
        }
        self.begin_sweep(registry, pid, Sweep::Review(threads, 0));
    }

    /// Forgets a process that has ended.
    pub fn follow_exit(&mut self, registry: &mut Registry, pid: i32) {
        self.begin_sweep(registry, pid, Sweep::Retire);
    }

    fn begin_sweep(&mut self, registry: &mut Registry, pid: i32, sweep: Sweep) {
        self.sweeps.insert(pid, sweep);
        (0..AT_ONCE).for_each(|_| self.step(registry, pid));
    }

    /// Whether [`Self::sweep_on`] has anything to do.
    pub fn is_sweeping(&self) -> bool {
        !self.sweeps.is_empty()
    }

    /// Takes one more step.
    pub fn sweep_on(&mut self, registry: &mut Registry) {
        if let Some(&pid) = self.sweeps.keys().next() {
            self.step(registry, pid);
        }
    }

    fn step(&mut self, registry: &mut Registry, pid: i32) {
        let Some((sweep, process)) = self.sweeps.get_mut(&pid).zip(registry.processes.get(&pid))
        else {
            self.sweeps.remove(&pid);
            return;
        };
        let Sweep::Review(threads, next_slot) = sweep else {
            return match process.threads.values().next() {
                Some(&thread) => self.retire(registry, thread),
                None => self.drop_process(registry, pid),
            };
        };
        let next = threads.pop().map(Some).or_else(|| {
            let slot = process.region.used_slots().get(*next_slot)?;
            *next_slot += 1;
            Some(process.resolve(slot.tid.load(SeqCst)))
        });
        match next {
            Some(tid) => tid
                .into_iter()
                .for_each(|it| self.review_task(registry, pid, it)),
            None => drop(self.sweeps.remove(&pid)),
        }
    }
}
