//! Finding out what a program asks for: from its calls, or from what somebody has set without us.

use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::sys::*;
use rtlock_interface::{CpuMask, Policy};
use rtlock_model::trace::Priority;
use rtlock_model::{CpuSet, ThreadId};

use super::Takeover;
use super::description::describe;
use super::limits::admits;
use super::real_policies::{ALL_CPUS, widen};
use crate::daemon::registry::{Declaration, Registry, Thread};
use crate::recovery::guardian::MANAGED;
use crate::sys::listener::Call;
use crate::sys::rights::{Rights, max_priority_of};

/// The kernel forgets the offline CPUs of an affinity. The slot remembers them from our last
/// attachment, unless the thread has asked for something else since.
fn affinity_despite_hotplug(thread: &Thread, real: &Policy) -> CpuMask {
    let before = thread.slot().asked.get();
    let cpus = CpuSet::from_words(before.cpus);
    // Our own affinity is all that is online now, which may have changed since we attached.
    let online = Policy::real(0).map_or(ALL_CPUS, |own| own.cpus);
    let left = cpus.intersection(&CpuSet::from_words(online));
    let is_same = (before.class, before.priority) == (real.class, real.priority);
    match is_same && left != cpus && (left.is_empty() || *left.words() == real.cpus) {
        true => before.cpus,
        false => real.cpus,
    }
}

/// Takes in a priority that the thread has given itself. BPF has checked its right to that.
pub fn take_own_priority(registry: &mut Registry, id: ThreadId) {
    let priority = registry.scheduler.job(id).new_priority.swap(0, SeqCst);
    let thread = &mut registry.threads[id];
    if priority != 0 && matches!(thread.priority, Priority::Fixed(_)) {
        (thread.asked.priority, thread.priority) = (priority, Priority::Fixed(priority));
        thread.own_priority = thread.own_priority.and(Some(priority));
    }
}

impl Takeover<'_> {
    /// A real-time thread has given itself a priority, which it has put in its slot too.
    pub fn follow_own_priority(&mut self, registry: &mut Registry, id: ThreadId) {
        if registry.threads[id].is_real_time() {
            take_own_priority(registry, id);
            self.real.note_asked(&registry.threads[id]);
            describe(registry, id);
        }
    }

    /// Takes in a policy or affinity that was set without us, and with `by_name` a new name.
    pub fn review_policy(&mut self, registry: &mut Registry, id: ThreadId, by_name: bool) {
        take_own_priority(registry, id);
        let (thread, process) = (&registry.threads[id], registry.process_of(id));
        let Ok(real) = Policy::real(thread.tid) else {
            return;
        };
        let task = if by_name {
            process.task_of(
                || registry.scheduler.name_of(thread.tid),
                thread.routine.as_deref(),
            )
        } else {
            thread.task
        };
        let left_behind = thread
            .slot()
            .managed_policy()
            .filter(|it| process.rights.check(&real, it).is_ok());
        let mut asked = match (real.class, thread.widened_to) {
            (MANAGED, Some(_)) => thread.asked,
            // A daemon died together with its guardian, or the thread inherited this.
            (MANAGED, None) => left_behind.unwrap_or(real.ordinary()),
            (_, Some(_)) => Policy {
                cpus: thread.asked.cpus,
                ..real
            },
            (_, None) => Policy {
                cpus: affinity_despite_hotplug(thread, &real),
                ..real
            },
        };
        let was_narrowed = thread.widened_to.is_some_and(|wide| wide != real.cpus);
        let is_settled = (real.class == MANAGED) == thread.is_real_time()
            && !real.is_real_time()
            && task == thread.task;
        if was_narrowed {
            thread.show_asked(&Policy {
                cpus: real.cpus,
                ..asked
            });
        }
        // The affinity has shrunk. If the kernel keeps it narrow when we widen it again, a cpuset
        // did that, and the affinity that the program requested stands.
        if was_narrowed && widen(&mut registry.threads[id]) != Ok(CpuSet::from_words(real.cpus)) {
            asked.cpus = real.cpus;
        }
        let thread = &mut registry.threads[id];
        (thread.asked, thread.task) = (asked, task);
        let pid = thread.pid();
        if let Some(process) = registry
            .processes
            .get_mut(&pid)
            .filter(|_| real.is_real_time())
        {
            process.rights.has_had_real_time = true;
        }
        let is_current = registry.process_of(id).priority_of(&registry.threads[id])
            == registry.threads[id].priority;
        if was_narrowed || !is_settled || !is_current || by_name && task.is_some() {
            self.place_or_leave(registry, id);
        }
    }

    /// Carries out a call that reads or sets the policy of another process's thread.
    pub fn serve_for_other_process(
        &mut self,
        registry: &mut Registry,
        call: &Call,
        mut rights: Rights,
    ) -> Result<(), i32> {
        let message = &call.message;
        let tid = message.index & !RTLOCK_CALL_OTHER_PROCESS;
        // We may not have met it yet.
        if let Some(ours) = registry.processes[&call.pid].resolve(tid) {
            self.follow_departure(registry, ours);
        }
        let namespace = &registry.processes[&call.pid].namespace;
        let is_meant = |(id, it): &(u32, &Thread)| match namespace {
            _ if it.retired || !it.is_real_time() => false,
            None => it.tid == tid as i32,
            _ => it.own_tid == tid && registry.process_of(ThreadId(*id)).namespace == *namespace,
        };
        let id = ThreadId(
            registry
                .threads
                .iter()
                .find(is_meant)
                .ok_or(libc::ENOSPC)?
                .0,
        );
        self.review_policy(registry, id, false);
        let process = registry
            .processes
            .get(&registry.threads[id].pid())
            .ok_or(libc::ENOSPC)?;
        if message.kind == RTLOCK_CALL_GET_POLICY {
            message.policy.set(&registry.threads[id].asked);
            return Ok(());
        }
        if message.kind == RTLOCK_CALL_DECLARE_TASK || !rights.privileged && call.uid != process.uid
        {
            return Err(libc::EPERM);
        }
        rights.max_priority = max_priority_of(process.region.pid);
        // Linux does not let a process change one that has capabilities beyond its own.
        match rights.privileged || !process.rights.privileged {
            true => self.set_requested_policy(registry, id, message, rights),
            false => Err(libc::EPERM),
        }
    }

    /// Carries out a call that sets a policy or an affinity, or declares a task.
    pub fn set_requested_policy(
        &mut self,
        registry: &mut Registry,
        id: ThreadId,
        call: &rtlock_call,
        rights: Rights,
    ) -> Result<(), i32> {
        self.review_policy(registry, id, false);
        // We may not have met the caller, or heard of its present priority.
        if let Some(slot) = (call.replicas as usize).checked_sub(1)
            && call.kind == RTLOCK_CALL_SET_BOTH
            && !rights.privileged
            && let Ok(creator) = self.bind(registry, registry.threads[id].pid(), slot)
        {
            self.follow_own_priority(registry, creator);
        }
        if !registry.is_live(id) {
            return Err(libc::ENOSPC);
        }
        let (requested, thread) = (call.policy.get(), &registry.threads[id]);
        let (old, old_declared) = (thread.asked, thread.declared);
        let (mut new, mut declared) = (old, old_declared);
        match call.kind {
            RTLOCK_CALL_SET_POLICY => {
                new = Policy {
                    cpus: old.cpus,
                    ..requested
                }
            }
            RTLOCK_CALL_SET_AFFINITY => new.cpus = requested.cpus,
            RTLOCK_CALL_SET_BOTH => new = requested,
            RTLOCK_CALL_DECLARE_TASK
                if requested.deadline != 0 && requested.runtime <= requested.period =>
            {
                declared = Some(Declaration {
                    budget: requested.runtime,
                    deadline: requested.deadline,
                    period: requested.period,
                });
            }
            _ => return Err(libc::EINVAL),
        }
        if new
            != (Policy {
                cpus: new.cpus,
                ..old
            })
        {
            // A new thread may have what its creator would pass on. A released client names none.
            let creator = (call.replicas as usize).checked_sub(1);
            let siblings = registry.process_of(id).threads.iter();
            let creators = siblings.filter(|(slot, _)| creator.is_none_or(|it| it == **slot));
            let mut inherited = creators.map(|(_, &it)| registry.threads[it].asked.inherited());
            let is_new = call.kind == RTLOCK_CALL_SET_BOTH;
            if !(is_new && inherited.any(|it| rights.check(&it, &new).is_ok())) {
                rights.check(&old, &new)?;
            }
        }
        if new.period == 0 {
            new.period = new.deadline;
        }
        if !admits(registry, id, &new) {
            return Err(libc::EBUSY);
        }
        if new.cpus != old.cpus {
            // The kernel knows which of these CPUs the thread may have.
            let allowed = match thread.widened_to {
                Some(wide) => wide,
                None => {
                    Policy::set_real_affinity(thread.tid, &new.cpus)
                        .and_then(|()| Policy::real(thread.tid))?
                        .cpus
                }
            };
            new.cpus = *CpuSet::from_words(new.cpus)
                .intersection(&CpuSet::from_words(allowed))
                .words();
            if new.cpus == CpuMask::default() {
                return Err(libc::EINVAL);
            }
        }
        (registry.threads[id].asked, registry.threads[id].declared) = (new, declared);
        // The thread also calls when it finds that we have written over its own priority.
        if call.kind == RTLOCK_CALL_SET_POLICY {
            registry.threads[id].own_priority = None;
        }
        let result = self.place(registry, id);
        if result.is_err() {
            (registry.threads[id].asked, registry.threads[id].declared) = (old, old_declared);
            self.place_or_leave(registry, id);
        } else if let Some(process) = registry.processes.get_mut(&registry.threads[id].pid()) {
            process.rights.has_had_real_time |= new.is_real_time();
        }
        result
    }
}
