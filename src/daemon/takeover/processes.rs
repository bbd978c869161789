//! Processes: joining, being configured, calling, and leaving.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::sys::*;
use rtlock_model::{System, ThreadId};

use super::Takeover;
use super::description::describe;
use crate::daemon::control::{CallKind, NewProcess};
use crate::daemon::registry::{Process, Registry};
use crate::recovery::guardian::{self, SavedPolicies};
use crate::recovery::unannounced::give_all_back;
use crate::sys::listener::Call;
use crate::sys::rights::Rights;

/// How many processes one user other than root may have under the scheduler.
const PROCESSES_PER_USER: usize = 1024;

impl Takeover<'_> {
    /// For our own system file 0 or the user, so that nobody can join another user's group of locks
    /// by giving a lock its name. For any other, the id of the first process that came with it.
    fn scope_of(&self, registry: &Registry, system: Option<&System>, pid: i32, uid: u32) -> u32 {
        let Some(system) = system.filter(|&system| *system != *self.system) else {
            return if uid == 0 { 0 } else { uid | 1 << 31 };
        };
        let peer = registry.processes.values().find(|it| *it.system == *system);
        peer.map_or(pid as u32, |peer| peer.system_scope)
    }

    /// Takes a process in, with those of its threads that are real-time.
    pub fn join(
        &mut self,
        registry: &mut Registry,
        mut new_process: NewProcess,
    ) -> Result<(), i32> {
        let pid = new_process.region.pid;
        match registry.processes.get(&pid) {
            Some(known) if known.region.inode == new_process.region.inode => return Ok(()),
            _ => self.drop_process(registry, pid),
        }
        let of_user = registry
            .processes
            .values()
            .filter(|it| it.uid == new_process.uid);
        if new_process.uid != 0 && of_user.count() >= PROCESSES_PER_USER {
            registry.counters.fallbacks.add(1);
            return Err(libc::ENOSPC);
        }
        let scope = self.scope_of(registry, new_process.system.as_ref(), pid, new_process.uid);
        let real_time_threads = std::mem::take(&mut new_process.real_time_threads);
        let mut process = Process::new(new_process, &self.system, scope)?;
        let verdict = process.configure();
        let may_be_real_time = process.rights.may_be_real_time();
        registry.add_process(process, self.epoch);
        if may_be_real_time {
            self.review_threads(registry, pid, real_time_threads);
        }
        verdict
    }

    /// Forgets a process that has ended or runs another program.
    pub fn drop_process(&mut self, registry: &mut Registry, pid: i32) {
        let Some(process) = registry.processes.get(&pid) else {
            return;
        };
        for thread in process.threads.values().copied().collect::<Vec<_>>() {
            self.retire(registry, thread);
        }
        self.sweeps.remove(&pid);
        registry.remove_process(pid);
    }

    /// The old program's region is gone, unless we met the process only after its exec.
    pub fn follow_exec(&mut self, registry: &mut Registry, pid: i32, time: u64) {
        let is_stale = |it: &Process| it.region.found_at < time;
        if registry.processes.get(&pid).is_some_and(is_stale) {
            self.drop_process(registry, pid);
        }
    }

    /// The daemon's own system file.
    pub fn system(&self) -> Arc<System> {
        Arc::clone(&self.system)
    }

    /// Puts a new system file of the daemon's in force.
    pub fn reconfigure(&mut self, registry: &mut Registry, system: Arc<System>) {
        let mut affected = Vec::new();
        for (&pid, process) in registry
            .processes
            .iter_mut()
            .filter(|(_, it)| !it.has_own_system)
        {
            process.system = Arc::clone(&system);
            let _ = process.configure();
            affected.push(pid);
        }
        self.system = system;
        registry.doubt_gates();
        for pid in affected {
            registry.forget_locks(pid, |is_idle, _| is_idle);
            self.review_threads(registry, pid, Vec::new());
        }
    }

    /// Does what a call asks. The result is its answer.
    pub fn receive(
        &mut self,
        registry: &mut Registry,
        call: &Call,
        rights: Rights,
        kind: CallKind,
    ) -> Result<(), i32> {
        let (pid, message) = (call.pid, &call.message);
        let caller = registry
            .processes
            .get_mut(&pid)
            .filter(|it| it.region.address == message.region);
        if let Some(process) = caller {
            process.rights = Rights {
                has_had_real_time: process.rights.has_had_real_time,
                ..rights
            };
            process.uid = call.uid;
            process.region.header.stalled.store(0, SeqCst);
        } else if !matches!(kind, CallKind::Join(_)) {
            return Err(libc::ENOSPC);
        }
        match kind {
            CallKind::Join(new_process) => self.join(registry, new_process)?,
            CallKind::Introduce(new_lock) => {
                if registry.introduce(pid, &new_lock, message)? {
                    let threads = registry.processes[&pid].threads.clone();
                    (threads.into_values()).for_each(|thread| describe(registry, thread));
                }
                for sharing in registry.share_sections(pid, new_lock.address) {
                    let lone = self.bind_lone_thread(registry, sharing);
                    self.unread.extend(lone);
                }
            }
            CallKind::Thread(_) if message.index & RTLOCK_CALL_OTHER_PROCESS != 0 => {
                self.serve_for_other_process(registry, call, rights)?
            }
            CallKind::Thread(routine) => {
                if registry.processes[&pid].region.used_slots().len() == RTLOCK_SLOTS as usize {
                    self.free_dead_threads(registry);
                }
                let thread = self.caller_thread(registry, pid, message)?;
                if routine.is_some() && routine != registry.threads[thread].routine {
                    registry.threads[thread].routine = routine;
                    self.review_policy(registry, thread, true);
                    registry.is_live(thread).then_some(()).ok_or(libc::ENOSPC)?;
                }
                match message.kind {
                    RTLOCK_CALL_BIND => self.review_policy(registry, thread, true),
                    _ => self.set_requested_policy(registry, thread, message, rights)?,
                }
                self.unread.push(thread);
            }
        }
        Ok(())
    }

    /// The thread that a call is about. A process with no real-time rights has none bound on its
    /// own word, so it can never keep the event loop busy.
    fn caller_thread(
        &mut self,
        registry: &mut Registry,
        pid: i32,
        message: &rtlock_call,
    ) -> Result<ThreadId, i32> {
        let (process, slot) = (&registry.processes[&pid], message.index as usize);
        if !process.rights.may_be_real_time() && !process.threads.contains_key(&slot) {
            return Err(libc::ENOSPC);
        }
        self.bind(registry, pid, slot)
    }

    /// Gives every thread its real policy back, and tells every process that it is on its own.
    /// Returns those threads.
    pub fn abandon_all(&mut self, registry: &mut Registry) -> SavedPolicies {
        guardian::outrank_all();
        for process in registry.processes.values() {
            process.region.header.epoch.store(0, SeqCst);
        }
        let ours = registry.threads.iter().map(|(_, thread)| thread);
        let ours = ours.filter(|it| !it.retired && it.widened_to.is_some());
        let owed = (ours.map(|it| (it.tid, it.asked))).chain(self.real.foreign_holders());
        let mut given_back = owed.collect();
        give_all_back(&mut given_back, Some(registry.scheduler.tables()));
        for process in registry.processes.values() {
            guardian::abandon(&process.region);
        }
        given_back
    }
}
