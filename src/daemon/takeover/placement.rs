//! From what a program asks for to how its thread is scheduled.
//!
//! A real-time thread becomes `SCHED_EXT` on all CPUs in the kernel, so that it reaches our
//! scheduler and can be lent any CPU. What it asked for becomes its rank and its home.

use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::{CpuMask, Policy};
use rtlock_model::trace::Priority;
use rtlock_model::{CpuSet, ThreadId};

use super::Takeover;
use super::description::{describe, review_consumers};
use super::real_policies::widen;
use super::split::usable_portion;
use crate::daemon::registry::{Registry, Thread};
use crate::recovery::guardian::MANAGED;
use crate::sys::procfs;

/// Says why a thread stays with the kernel's own scheduling. Returns the errno that means so.
pub fn reject(registry: &Registry, tid: i32, why: &str) -> i32 {
    registry.counters.fallbacks.add(1);
    let thread = registry.scheduler.describe(tid);
    log::warn!("cannot take over thread {thread}: {why}");
    libc::ENOSPC
}

/// The CPUs of its task in the system file, or else those that it asked for.
fn wanted_cpus(registry: &Registry, id: ThreadId) -> CpuSet {
    let (thread, process) = (&registry.threads[id], registry.process_of(id));
    let placed = process
        .task(thread)
        .filter(|task| task.cluster.is_some() || process.system.platform.clusters.len() == 1);
    placed.map_or(CpuSet::from_words(thread.asked.cpus), |task| {
        process.system.cpus_of(task)
    })
}

fn home_of(registry: &Registry, id: ThreadId, allowed: CpuSet) -> CpuSet {
    let wanted = wanted_cpus(registry, id);
    let home = wanted.intersection(&allowed);
    if !home.is_empty() {
        return home;
    }
    let thread = registry.scheduler.describe(registry.threads[id].tid);
    log::warn!(
        "thread {thread} has lost its cluster: it cannot use CPUs {wanted}, and runs on {allowed}"
    );
    allowed
}

/// The real affinity of a thread that is new to us, if its whole home lies in that.
fn sufficient_affinity(registry: &Registry, id: ThreadId) -> Option<CpuMask> {
    let thread = &registry.threads[id];
    let is_split = registry
        .process_of(id)
        .portion_ends(thread)
        .next()
        .is_some();
    if thread.widened_to.is_some() || is_split {
        return None;
    }
    let real = Policy::real(thread.tid).ok()?.cpus;
    let wanted = wanted_cpus(registry, id).intersection(&registry.scheduler.online);
    (!wanted.is_empty() && wanted.is_subset(&CpuSet::from_words(real))).then_some(real)
}

/// Gives the thread the real policy by which it reaches our scheduler.
fn take_from_kernel(registry: &Registry, id: ThreadId, was_ours: bool) -> Result<(), i32> {
    let Thread { tid, asked, .. } = registry.threads[id];
    let managed = Policy {
        class: MANAGED,
        ..asked.ordinary()
    };
    // During an ejection Linux 6.12 answers even an unchanged policy by moving the thread to
    // the fair class, ahead of all others. There it can starve what the ejection waits for.
    if !was_ours || Policy::real(tid)?.number() != managed.number() {
        managed.set_real_class(tid)?;
        // Leaving a real-time class has given it the default slack.
        procfs::set_timer_slack(tid, 1);
    }
    Ok(())
}

impl Takeover<'_> {
    /// Schedules the thread as its `asked`, `task` and `declared` now say.
    pub fn place(&mut self, registry: &mut Registry, id: ThreadId) -> Result<(), i32> {
        let priority = registry.process_of(id).priority_of(&registry.threads[id]);
        let tid = registry.threads[id].tid;
        let was_real_time = registry.threads[id].is_real_time();
        let (mut cpus, mut first_portion) = (registry.scheduler.online, None);
        // BPF lets a thread run on all of its affinity until it knows its home. So widen afterwards.
        let mut kept = None;
        if priority != Priority::Ordinary {
            self.real.note_asked(&registry.threads[id]);
            registry.threads[id].slot().managed.fetch_max(1, SeqCst);
            kept = sufficient_affinity(registry, id);
            let allowed = match kept {
                Some(real) => CpuSet::from_words(*registry.threads[id].widened_to.insert(real)),
                None => {
                    // In the kernel's own classes it would run on all of the wider affinity.
                    take_from_kernel(registry, id, was_real_time)?;
                    widen(&mut registry.threads[id])?
                }
            };
            first_portion = usable_portion(registry, id, 0);
            cpus = first_portion.unwrap_or_else(|| home_of(registry, id, allowed));
        }
        let home = registry
            .cluster(cpus)
            .ok_or_else(|| reject(registry, tid, "there are too many different affinities"))?;

        let thread = &mut registry.threads[id];
        (thread.priority, thread.home) = (priority, home);
        (thread.marked, thread.portion) = (first_portion.map(|_| home), 0);
        if was_real_time && !thread.is_real_time() {
            procfs::set_timer_slack(tid, 0);
        }
        describe(registry, id);
        if kept.is_some() {
            // Only now, so that it is never an ordinary thread in between.
            take_from_kernel(registry, id, was_real_time)?;
            widen(&mut registry.threads[id])?;
        }
        // While it was in one of the kernel's classes, BPF saw neither its news nor whom it sleeps for.
        let slot = registry.threads[id].slot();
        let has_news = slot.status.news.load(SeqCst) != slot.news_seen.load(SeqCst);
        if has_news || slot.section().is_waiting() && slot.section().entries() != 0 {
            self.unread.push(id);
        }
        self.quanta.join(registry, id);
        review_consumers(registry, registry.threads[id].pid());
        if priority == Priority::Ordinary {
            self.real.restore(&mut registry.threads[id])?;
        }
        Ok(())
    }

    /// Like `place`, but a thread that we have no room for gets its policy from the kernel.
    pub fn place_or_leave(&mut self, registry: &mut Registry, id: ThreadId) {
        if self.place(registry, id) == Err(libc::ENOSPC) {
            let _ = self.real.restore(&mut registry.threads[id]);
            self.retire(registry, id);
        }
    }
}
