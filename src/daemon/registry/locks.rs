//! Locks: which addresses in which processes are one lock, and who has used it.

mod introduction;

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_engine::{Entry, LockSpec};
use rtlock_interface::Region;
use rtlock_interface::sys::*;
use rtlock_model::{Duration, LockId, Sharing};

use super::numbers::Numbered;
use super::process::{queue_flags, record_flags};
use super::{Registry, feed};
use crate::daemon::bpf::flags;
use crate::sys::maps::SharedPlace;

/// A process's locks are not swept until it has this many more than twice those last kept.
const SWEEP_SLACK: usize = 64;

/// Where one process has a lock.
#[derive(Clone, Copy)]
struct Place {
    pid: i32,
    address: u64,
    /// Of its record, by which we notice that the address has gone to another lock.
    generation: Option<u32>,
    /// The table's `descriptions` and the record's users when the engine last heard of those.
    learned: Option<(u64, [u64; RTLOCK_USER_WORDS as usize])>,
}

/// What the arbiter need not know of a lock.
#[derive(Default)]
struct Lock {
    places: Vec<Place>,
    shared: Option<SharedPlace>,
    /// The system file says that a semaphore is a pool.
    is_pool: bool,
    /// The system file may rank its requests.
    has_request_priorities: bool,
    /// Its resource in the system file, and the name that it has there or from the program.
    resource: Option<LockId>,
    name: Option<String>,
}

pub struct Locks {
    all: Numbered<Lock>,
    shared: HashMap<SharedPlace, LockId>,
    /// How often a thread has been added or changed.
    descriptions: u64,
}

impl Locks {
    pub fn new() -> Self {
        Self {
            all: Numbered::new(u32::MAX),
            shared: HashMap::new(),
            descriptions: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }
}

fn generation(region: &Region, address: u64) -> Option<u32> {
    region
        .record(address)
        .map(|record| record.generation.load(SeqCst))
}

impl Registry<'_> {
    fn add_lock(&mut self, lock: Lock, spec: LockSpec, quantum: Option<Duration>) -> LockId {
        let (shared, number) = (lock.shared, self.locks.all.insert(lock));
        let id = LockId(number.expect("fewer than 2^32 locks fit in memory"));
        self.locks.shared.extend(shared.map(|place| (place, id)));
        self.arbiter.add_lock(id, spec, quantum);
        id
    }

    /// What the client must know about a lock.
    fn flags_of(&self, id: LockId) -> u32 {
        let (lock, state) = (&self.locks.all[id], self.arbiter.lock(id));
        let has_replicas = state.replicas > 1 || state.protocol.info().sharing == Sharing::Replicas;
        let is_pool = lock.is_pool || lock.resource.is_some() && has_replicas;
        let queue = match queue_flags(state.protocol) {
            _ if is_pool || state.replicas > 1 || lock.shared.is_some() => 0,
            queue if lock.has_request_priorities => queue & RTLOCK_LOCK_LENDING,
            queue => queue,
        };
        record_flags(state.protocol)
            | queue
            | RTLOCK_LOCK_READY
            | flags([
                (RTLOCK_LOCK_SHARED, lock.shared.is_some()),
                (RTLOCK_LOCK_POOL, is_pool),
            ])
    }

    /// The processes that have the lock, and its address in each.
    pub fn places_of(&self, id: LockId) -> impl Iterator<Item = (i32, u64)> {
        let places = self.locks.all.get(id.0).into_iter();
        (places.flat_map(|lock| &lock.places)).map(|place| (place.pid, place.address))
    }

    /// The name that the system file or the program has given a lock.
    pub fn name_of_lock(&self, pid: i32, address: u64) -> Option<String> {
        let id = *self.processes.get(&pid)?.locks.get(&address)?;
        self.locks.all[id].name.clone()
    }

    /// A thread has been added or changed, and may be a lock's user.
    pub fn doubt_users(&mut self) {
        self.locks.descriptions += 1;
    }

    fn add_place(&mut self, id: LockId, pid: i32, address: u64) {
        if let Some(process) = self.processes.get_mut(&pid) {
            let generation = generation(&process.region, address);
            self.locks.all[id].places.push(Place {
                pid,
                address,
                generation,
                learned: None,
            });
            process.locks.insert(address, id);
            if self.locks.all[id].shared.is_some() {
                self.scheduler.share_lock(pid, address, id.0);
            }
        }
    }

    fn remove_place(&mut self, pid: i32, address: u64) {
        let Some(id) = self
            .processes
            .get_mut(&pid)
            .and_then(|it| it.locks.remove(&address))
        else {
            return;
        };
        let lock = &mut self.locks.all[id];
        lock.places
            .retain(|place| (place.pid, place.address) != (pid, address));
        if lock.shared.is_some() {
            let is_last = lock.places.iter().all(|place| place.pid != pid);
            self.scheduler
                .unshare_lock(pid, address, is_last.then_some(id.0));
        }
        if lock.places.is_empty() {
            lock.shared
                .and_then(|place| self.locks.shared.remove(&place));
            self.arbiter.remove_lock(id);
            self.locks.all.remove(id.0);
        }
    }

    /// Prepares for a new lock at an address. Now and then it also forgets the idle locks that have
    /// no record, which `find_lock` would never return: the tables keep the size that they reach.
    fn make_room(&mut self, pid: i32, address: u64) {
        self.remove_place(pid, address);
        let process = &self.processes[&pid];
        if process.locks.len() >= 2 * process.locks_kept + SWEEP_SLACK {
            self.forget_locks(pid, |is_idle, is_current| is_idle && !is_current);
        }
    }

    /// Whether the lock at this address still has the record that it had when we met it.
    fn is_current(&self, id: LockId, pid: i32, address: u64) -> bool {
        let now = generation(&self.processes[&pid].region, address);
        let mut places = self.locks.all[id].places.iter();
        now.is_some() && places.any(|it| (it.pid, it.address, it.generation) == (pid, address, now))
    }

    /// Forgets those locks of a process that `choose` picks, given whether each is idle and current. No
    /// thread of the process may hold or want them.
    pub fn forget_locks(&mut self, pid: i32, choose: impl Fn(bool, bool) -> bool) {
        let locks = self.processes[&pid].locks.iter();
        let chosen = locks.filter(|&(&address, &id)| {
            choose(
                self.arbiter.lock(id).is_idle(),
                self.is_current(id, pid, address),
            )
        });
        for address in chosen.map(|(&address, _)| address).collect::<Vec<_>>() {
            self.remove_place(pid, address);
        }
        if let Some(process) = self.processes.get_mut(&pid) {
            process.locks_kept = process.locks.len();
        }
    }

    /// The lock at an address, if we know it.
    pub fn find_lock(&self, pid: i32, address: u64) -> Option<LockId> {
        let id = *self.processes[&pid].locks.get(&address)?;
        (!self.arbiter.lock(id).is_idle() || self.is_current(id, pid, address)).then_some(id)
    }

    /// The lock at an address, which gets the process's default protocol if it is new to us.
    pub fn lock_at(&mut self, pid: i32, address: u64) -> LockId {
        self.find_lock(pid, address).unwrap_or_else(|| {
            self.make_room(pid, address);
            let mut spec = LockSpec::new(self.processes[&pid].protocol);
            spec.scope = pid as u32;
            let id = self.add_lock(Lock::default(), spec, None);
            self.add_place(id, pid, address);
            id
        })
    }

    pub(super) fn trace_lock(&self, id: LockId, pid: i32, address: u64) {
        let lock = &self.locks.all[id];
        feed::lock(
            &self.processes[&pid].region,
            address,
            self.flags_of(id),
            self.arbiter.lock(id).replicas,
            lock.name.as_deref(),
        );
    }

    /// Keeps every process that shares a lock from overtaking its waiters, while it has any.
    pub fn mark_foreign_waiters(&self, id: LockId) {
        let lock = &self.locks.all[id];
        for place in lock.places.iter().filter(|_| lock.shared.is_some()) {
            if let Some(record) = self.processes[&place.pid].region.record(place.address) {
                match self.arbiter.lock(id).waiters {
                    0 => record.waiters().hand_back(),
                    _ => _ = record.waiters().take_over(),
                }
            }
        }
    }

    /// Tells the engine who has used the lock, or will by the system file: they make its ceilings.
    pub fn learn_users(&mut self, id: LockId) {
        let (lock, needs) = (&mut self.locks.all[id], self.arbiter.lock(id).needs);
        if !needs.asks && needs.entry == Entry::Free {
            return;
        }
        for place in &mut lock.places {
            let process = &self.processes[&place.pid];
            let record = process.region.record(place.address);
            let users = record.map(|it| it.users.each_ref().map(|word| word.load(SeqCst)));
            let known = Some((self.locks.descriptions, users.unwrap_or_default()));
            if std::mem::replace(&mut place.learned, known) == known {
                continue;
            }
            let tasks: Vec<_> = lock.resource.map_or(Vec::new(), |it| {
                process.system.users_of(it).into_iter().collect()
            });
            for (&slot, &thread) in &process.threads {
                let is_declared = self.threads[thread]
                    .task
                    .is_some_and(|task| tasks.contains(&task));
                if is_declared || record.is_some_and(|record| record.has_user(slot)) {
                    self.arbiter.engine.add_user(id, thread);
                }
            }
        }
    }
}
