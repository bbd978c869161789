//! Threads: finding them, giving them a number that BPF knows, and taking it back.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::sys::*;
use rtlock_interface::{Policy, Sections};
use rtlock_model::trace::Priority;
use rtlock_model::{CpuSet, ThreadId};

use super::Takeover;
use super::description::{describe, review_consumers};
use super::placement::reject;
use super::real_policies::ALL_CPUS;
use super::requests::take_own_priority;
use crate::daemon::bpf::{Identity, order};
use crate::daemon::registry::{Registry, Thread};
use crate::recovery::guardian::{self, MANAGED};

impl Takeover<'_> {
    /// The thread in a slot, which gets a number if it has none. Else an errno.
    pub fn bind(
        &mut self,
        registry: &mut Registry,
        pid: i32,
        slot: usize,
    ) -> Result<ThreadId, i32> {
        let process = &registry.processes[&pid];
        if let Some(&known) = process.threads.get(&slot) {
            return Ok(known);
        }
        let region = Arc::clone(&process.region);
        let own_tid = region
            .used_slots()
            .get(slot)
            .ok_or(libc::EINVAL)?
            .tid
            .load(SeqCst);
        let tid = process.resolve(own_tid).ok_or(libc::ESRCH)?;
        let task = registry.scheduler.identify(tid).filter(|it| it.pid == pid);
        let task = task.ok_or(libc::ESRCH)?;
        let limit = if process.uid == 0 {
            RTLOCK_THREADS
        } else {
            RTLOCK_USER_THREADS
        };
        let everywhere = registry
            .cluster(registry.scheduler.online)
            .ok_or(libc::ENOSPC)?;
        let number = registry.scheduler.bind(&task, limit).or_else(|| {
            self.free_dead_threads(registry);
            registry.scheduler.bind(&task, limit)
        });
        let Some(id) = number.map(ThreadId) else {
            let task = registry.scheduler.identify(tid);
            return Err(match task.is_some_and(|it| !it.is_exiting) {
                true => reject(registry, tid, "the scheduler has no room for more threads"),
                false => libc::ESRCH,
            });
        };
        // A thread that has run another program keeps its number, but none has two slots.
        if registry.is_live(id) {
            return Err(libc::ESRCH);
        }
        self.real.narrow_foreign_holder(id);
        let mut thread = Thread::new(region, slot, (tid, own_tid), everywhere);
        match registry.scheduler.born_with(id) {
            Some((_, policy)) => self.follow_birth(registry, id, &mut thread, policy),
            None => thread.slot().status.priority.store(0, SeqCst),
        }
        registry.threads.set(id.0, thread);
        if let Some(process) = registry.processes.get_mut(&pid) {
            process.threads.insert(slot, id);
            process.tids.insert(own_tid, id);
        }
        describe(registry, id);
        self.review_policy(registry, id, true);
        registry.threads[id].slot().bound.store(self.epoch, SeqCst);
        Ok(id)
    }

    /// Makes `thread` what BPF has had it be since its birth.
    fn follow_birth(
        &mut self,
        registry: &mut Registry,
        id: ThreadId,
        thread: &mut Thread,
        asked: Policy,
    ) {
        let real = Policy::real(thread.tid).map_or(ALL_CPUS, |it| it.cpus);
        let was_narrowed =
            (CpuSet::from_words(real).len() as u32) < thread.slot().managed.load(SeqCst);
        thread.widened_to = Some(if was_narrowed { ALL_CPUS } else { real });
        (thread.asked, thread.priority) = (asked, Priority::Fixed(asked.priority));
        thread.home = (registry.cluster(CpuSet::from_words(asked.cpus))).unwrap_or(thread.home);
        // Its slot has all this already, or a priority that it is just giving itself.
        self.real.note_owed(thread);
        registry.scheduler.job(id).born_as.store(0, SeqCst);
    }

    /// The same as [`Self::bind`] for the thread that calls itself `own_tid`.
    pub fn bind_by_tid(
        &mut self,
        registry: &mut Registry,
        pid: i32,
        own_tid: u32,
    ) -> Option<ThreadId> {
        let slot = registry
            .processes
            .get(&pid)
            .filter(|_| own_tid != 0)?
            .slot_of(own_tid)?;
        self.bind(registry, pid, slot).ok()
    }

    /// The same for the thread that may have taken brokered locks unasked, if it has any lock.
    pub fn bind_lone_thread(&mut self, registry: &mut Registry, pid: i32) -> Option<ThreadId> {
        let region = &registry.processes[&pid].region;
        let index = Sections(&region.header.sections).first()?;
        region.used_slots().get(index)?.used_entries().next()?;
        self.bind(registry, pid, index).ok()
    }

    /// Gets to know a holder that BPF has numbered. False if it has no slot.
    pub fn meet(&mut self, registry: &mut Registry, id: ThreadId) -> bool {
        if !registry.is_live(id) {
            let tid = registry.scheduler.job(id).tid.load(SeqCst);
            let task = registry.scheduler.identify(tid as i32);
            task.and_then(|it| self.bind_by_tid(registry, it.pid, it.own_tid));
        }
        registry.is_live(id)
    }

    /// BPF wants an ordinary holder's affinity wider, so that it can use a lent CPU; or no longer does.
    pub fn review_affinity(&mut self, registry: &mut Registry, id: ThreadId) {
        let job = registry.scheduler.job(id);
        let tid = job.tid.load(SeqCst) as i32;
        let is_needed = job.needs_affinity.load(SeqCst) != 0;
        if self.real.is_foreign_holder(id) {
            if !is_needed {
                self.real.narrow_foreign_holder(id);
            }
        } else if self.meet(registry, id) {
            self.send_entitlement(registry, id);
        } else if is_needed && tid != 0 {
            self.real.widen_foreign_holder(id, tid);
        }
        // Its cpuset, or the kernel, may keep it from the lent CPU all the same.
        if is_needed && let Some(everywhere) = registry.cluster(registry.scheduler.online) {
            registry.scheduler.order(rtlock_order {
                cluster: everywhere.0,
                ..order(RTLOCK_ORDER_WIDENED, id.0)
            });
        }
    }

    /// A thread that we had no reason to know has left for a real-time class.
    pub fn follow_departure(&mut self, registry: &mut Registry, tid: i32) {
        if let Some(task) = registry.scheduler.identify(tid) {
            self.review_thread(registry, &task);
        }
    }

    /// Takes a thread over if it is real-time or the system file names it.
    fn review_thread(&mut self, registry: &mut Registry, task: &Identity) {
        let (pid, tid, own_tid) = (task.pid, task.tid, task.own_tid);
        let (Some(process), Ok(real)) = (registry.processes.get_mut(&pid), Policy::real(tid))
        else {
            return;
        };
        process.rights.has_had_real_time |= real.is_real_time();
        // Anybody may ask the kernel for our policy.
        let is_real_time =
            real.is_real_time() || real.class == MANAGED && process.rights.may_be_real_time();
        let is_named = || {
            process.rights.extends_to_all_threads()
                && process.task_of(|| task.name.clone(), None).is_some()
        };
        if let Some(&known) = process.tids.get(&own_tid) {
            self.review_policy(registry, known, true);
        } else if is_real_time || is_named() {
            match process.slot_of(own_tid) {
                Some(slot) => {
                    let bound = self.bind(registry, pid, slot);
                    self.unread.extend(bound);
                }
                None if is_real_time => drop(reject(
                    registry,
                    tid,
                    "it was not made by pthread_create, and has taken no lock",
                )),
                None => {}
            }
        }
    }

    /// The same for any task that the process says is its own.
    pub(super) fn review_task(&mut self, registry: &mut Registry, pid: i32, tid: i32) {
        if let Some(task) = registry.scheduler.identify(tid).filter(|it| it.pid == pid) {
            self.review_thread(registry, &task);
        }
    }

    /// Ends our dealings with a thread, whose slot may now go to another.
    pub fn retire(&mut self, registry: &mut Registry, id: ThreadId) {
        if !registry.is_live(id) {
            return;
        }
        self.quanta.leave(registry, id);
        registry.arbiter.remove_thread(id);
        self.send_entitlement(registry, id);
        // If it runs another program, it comes back under the same number.
        self.entitlements.note_lapse(id);
        registry.scheduler.order(order(RTLOCK_ORDER_DESCRIBE, id.0));

        let thread = &mut registry.threads[id];
        thread.retired = true;
        thread.priority = Priority::Ordinary;
        thread.slot().bound.store(0, SeqCst);
        self.real.forget(thread);
        let pid = thread.pid();
        if let Some(process) = registry.processes.get_mut(&pid) {
            process.threads.remove(&thread.slot);
            process.tids.remove(&thread.own_tid);
        }
        review_consumers(registry, pid);
    }

    /// The thread is dead. BPF may have been the only one to know it.
    pub fn free_thread(&mut self, registry: &mut Registry, id: ThreadId) {
        self.retire(registry, id);
        self.real.narrow_foreign_holder(id);
        registry.scheduler.order(order(RTLOCK_ORDER_FORGET, id.0));
        self.entitlements.forget(id);
        registry.threads.remove(id.0);
    }

    /// Does that at once for the deaths that could have waited, since numbers or slots have run out.
    pub fn free_dead_threads(&mut self, registry: &mut Registry) {
        for id in (1..RTLOCK_THREADS).map(ThreadId) {
            let notices = &registry.scheduler.job(id).late_notices;
            if notices.load(SeqCst) & RTLOCK_NOTICE_EXIT != 0 {
                notices.store(0, SeqCst);
                self.free_thread(registry, id);
            }
        }
    }

    /// The thread runs another program, which may not have the shim.
    pub fn hand_over_to_new_program(&mut self, registry: &mut Registry, id: ThreadId) {
        if let Some((tid, owed)) = registry.scheduler.born_with(id) {
            let job = registry.scheduler.job(id);
            job.born_as.store(0, SeqCst);
            job.new_priority.store(0, SeqCst);
            registry.scheduler.order(order(RTLOCK_ORDER_DESCRIBE, id.0));
            guardian::give_back(tid, &owed);
            self.drop_process(registry, tid);
        }
        if !registry.is_live(id) {
            return;
        }
        take_own_priority(registry, id);
        let thread = &registry.threads[id];
        let (pid, owed) = (thread.pid(), thread.widened_to.map(|_| thread.asked));
        // Whichever thread calls exec, it goes on under the process's id.
        owed.inspect(|owed| guardian::give_back(pid, owed));
        self.drop_process(registry, pid);
    }

    /// The thread has started a process, which has inherited our policy and not the one asked for.
    pub fn hand_over_to_child(&mut self, registry: &mut Registry, id: ThreadId, child: i32) {
        if !self.meet(registry, id) {
            let born = registry.scheduler.born_with(id);
            return born
                .into_iter()
                .for_each(|(_, owed)| guardian::give_back(child, &owed));
        }
        take_own_priority(registry, id);
        let thread = &registry.threads[id];
        if thread.widened_to.is_some() && !registry.processes.contains_key(&child) {
            guardian::give_back(child, &thread.asked.inherited());
            // If its parent was between two take-overs, it has a real policy, but our affinity.
            if Policy::real(child).is_ok_and(|real| Some(real.cpus) == thread.widened_to) {
                let _ = Policy::set_real_affinity(child, &thread.asked.cpus);
            }
        }
    }
}
