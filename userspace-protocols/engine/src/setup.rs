//! The calls that describe CPUs, threads and locks.

use rtlock_model::{ClusterId, CpuSet, Instant, LockId, Protocol, Rank, ThreadId};

use crate::state::Listing;
use crate::storage::set_member;
use crate::table::{SUSPEND, rules};
use crate::{Engine, LockSpec, ThreadSpec};

impl Engine {
    /// Sets the number of CPUs.
    pub fn set_cpus(&mut self, m: u32) {
        self.cpus = m;
    }

    /// Sets memory aside for so many threads, so that adding one never moves the others.
    pub fn expect_threads(&mut self, count: usize) {
        self.threads.set_aside(count);
    }

    /// Defines or changes a cluster. Clusters may overlap.
    pub fn set_cluster(&mut self, id: ClusterId, cpus: &CpuSet) {
        if !self.clusters.reserve(id) {
            return;
        }
        self.clusters[id].cpus = *cpus;
        self.clusters[id].cpu_count = cpus.len();
        for other in (0..self.clusters.len() as u32).map(ClusterId) {
            let overlaps = other != id && self.clusters[other].cpus.overlaps(cpus);
            set_member(&mut self.clusters[id].overlapping, other, overlaps);
            set_member(&mut self.clusters[other].overlapping, id, overlaps);
        }
        for thread in self.clusters[id].active.clone() {
            self.touch(thread);
        }
    }

    /// Defines a thread, or changes it at any time.
    pub fn set_thread(&mut self, id: ThreadId, spec: ThreadSpec) {
        let mut clusters = spec.marked.into_iter().chain([spec.cluster]);
        if !self.threads.reserve(id) || !clusters.all(|cluster| self.clusters.reserve(cluster)) {
            return;
        }
        if self.threads[id].known {
            if self.threads[id].spec == spec {
                return;
            }
            self.move_out(id);
        }
        self.clusters[spec.cluster]
            .residents
            .insert((spec.level, id));
        let thread = &mut self.threads[id];
        if thread.job.rank == thread.spec.level {
            thread.job.rank = spec.level;
        }
        let former = thread.as_user(id);
        thread.known = true;
        thread.spec = spec;
        self.recount_as_user(id, former, true);
        self.touch(id);
    }

    /// Forgets a thread, with its holds, its request and its donations.
    pub fn remove_thread(&mut self, now: Instant, id: ThreadId) {
        if !self.knows(id) {
            return;
        }
        self.cancel(now, id);
        while let Some(hold) = self.threads[id].holds.last() {
            self.unlock(now, id, hold.lock);
        }
        self.move_out(id);
        for waiter in self.threads[id].blocked.clone() {
            self.link(waiter, &[]);
            self.touch(waiter);
        }
        self.recount_as_user(id, self.threads[id].as_user(id), false);
        self.threads[id] = Default::default();
        for family in self.families.values_mut() {
            family.colours.retain(|&(thread, ..)| thread != id);
        }
    }

    /// Takes a thread out of all that its cluster keeps.
    fn move_out(&mut self, id: ThreadId) {
        self.end_donations_of(id);
        self.list(id, Listing::default());
        let thread = &mut self.threads[id];
        thread.imposed = Default::default();
        let cluster = &mut self.clusters[thread.home()];
        cluster.residents.remove(&(thread.spec.level, id));
        set_member(&mut cluster.imposed_on, id, false);
    }

    /// Defines a lock, or changes it at any time.
    pub fn set_lock(&mut self, id: LockId, spec: LockSpec) {
        if !self.locks.reserve(id)
            || spec
                .cluster
                .is_some_and(|site| !self.clusters.reserve(site))
        {
            return;
        }
        if self.locks[id].known && self.locks[id].spec == spec {
            return;
        }
        self.unfile_all(id);
        self.touch_lock(id);
        self.set_busy(id, false);
        let lock = &mut self.locks[id];
        lock.known = true;
        lock.spec = spec;
        lock.rules = rules(spec.protocol)
            .or(rules(Protocol::DEFAULT))
            .unwrap_or(SUSPEND);
        self.has_remote_locks |= lock.rules.is_remote();
        for thread in self.parties_to(id) {
            self.end_donations_of(thread);
            if let Some(want) = &mut self.threads[thread].want {
                (want.slot, want.place, want.replica) = (None, None, None);
            }
            self.touch(thread);
        }
    }

    /// Forgets a lock, unless it is held or wanted.
    pub fn remove_lock(&mut self, id: LockId) {
        if !self.knows_lock(id) || self.locks[id].busy {
            return;
        }
        if let Some(family) = self.locks[id]
            .family()
            .and_then(|key| self.families.get_mut(&key))
        {
            family
                .colours
                .retain(|(_, locks, _)| locks.iter().all(|&(lock, _)| lock != id));
        }
        for (.., user) in std::mem::take(&mut self.locks[id]).users {
            set_member(&mut self.threads[user].uses, id, false);
        }
    }

    /// Counts a thread towards a lock's ceilings. A request or an adoption implies it.
    pub fn add_user(&mut self, lock: LockId, thread: ThreadId) {
        if !self.knows(thread)
            || !self.knows_lock(lock)
            || self.threads[thread].uses.contains(&lock)
        {
            return;
        }
        self.threads[thread].uses.push(lock);
        let user = self.threads[thread].as_user(thread);
        self.locks[lock].users.insert(user);
        if self.locks[lock].recount_ceiling(user.0) {
            self.report_late_user(thread, lock);
            self.touch_parties_to(lock);
        }
    }

    /// Moves a thread's entry among the users of its locks, or removes it.
    fn recount_as_user(&mut self, id: ThreadId, former: (ClusterId, Rank, ThreadId), stays: bool) {
        let present = self.threads[id].as_user(id);
        for used in self.threads[id].uses.clone() {
            let lock = &mut self.locks[used];
            lock.users.remove(&former);
            if stays {
                lock.users.insert(present);
            } else {
                lock.misplaced.remove(&id);
            }
            lock.recount_ceiling(former.0);
            lock.recount_ceiling(present.0);
            self.touch_parties_to(used);
        }
    }

    fn touch_parties_to(&mut self, lock: LockId) {
        for thread in self.parties_to(lock) {
            self.touch(thread);
        }
    }

    fn parties_to(&self, lock: LockId) -> Vec<ThreadId> {
        self.locks[lock].parties().collect()
    }

    pub(crate) fn knows(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).is_some_and(|thread| thread.known)
    }

    pub(crate) fn knows_lock(&self, lock: LockId) -> bool {
        self.locks.get(lock).is_some_and(|lock| lock.known)
    }
}
