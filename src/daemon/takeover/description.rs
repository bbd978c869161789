//! Telling the engine, BPF and a recorder how a thread is to be scheduled.

use std::sync::atomic::Ordering::SeqCst;

use rtlock_engine::ThreadSpec;
use rtlock_interface::sys::*;
use rtlock_interface::{Slot, gate};
use rtlock_model::trace::Priority;
use rtlock_model::{Duration, Instant, Rank, ThreadId};

use crate::daemon::bpf::{self, order};
use crate::daemon::registry::Registry;
use crate::daemon::sysctls;

const DEFAULT_MAX_SECTION: Duration = Duration::from_nanos(RTLOCK_MAX_SECTION as u64);

/// Tells the engine, BPF and a recorder the thread's present home and priority.
pub fn describe(registry: &mut Registry, id: ThreadId) {
    let (thread, process) = (&registry.threads[id], registry.process_of(id));
    let level = match thread.priority {
        Priority::Fixed(priority) => Rank::fixed(priority),
        Priority::Deadline(deadline) => Rank::deadline(Instant::ZERO + deadline),
        _ => Rank::ORDINARY,
    };
    let has_fixed_priority = matches!(thread.asked.class, libc::SCHED_FIFO | libc::SCHED_RR);
    if thread.asked.class == libc::SCHED_RR {
        sysctls::read_later();
    }
    let sets_priority = has_fixed_priority
        && process.sets_own_priorities()
        && thread.priority == Priority::Fixed(thread.asked.priority);
    let flags = [
        (RTLOCK_THREAD_REAL_TIME, thread.is_real_time()),
        (
            RTLOCK_THREAD_EDF,
            matches!(thread.priority, Priority::Deadline(_)),
        ),
        (RTLOCK_THREAD_RR, thread.asked.class == libc::SCHED_RR),
        (RTLOCK_THREAD_SLEEPS_UNASKED, !process.asks_at_sleep),
        (RTLOCK_THREAD_TIME_LIMITED, has_fixed_priority),
        (RTLOCK_THREAD_SETS_PRIORITY, sets_priority),
        (
            RTLOCK_THREAD_SERVER,
            thread.asked.class == libc::SCHED_DEADLINE,
        ),
        (
            RTLOCK_THREAD_MAY_ASK,
            process.asks && process.rights.may_be_real_time(),
        ),
    ];
    let (budget, period) = process.budget_of(thread);
    let portion_ends = thread
        .marked
        .and_then(|_| process.portion_ends(thread).nth(thread.portion));
    let offset =
        std::mem::offset_of!(rtlock_region, slots) + thread.slot * size_of::<rtlock_slot>();
    let slot = thread.slot();
    registry.scheduler.order(rtlock_order {
        flags: bpf::flags(flags),
        cluster: thread.home.0,
        rank: level.to_bits(),
        holders: producers_of(registry, id),
        region_address: thread.region.address,
        slot_address: thread.region.address + offset as u64,
        budget,
        period,
        max_section: process
            .system
            .platform
            .max_section
            .unwrap_or(DEFAULT_MAX_SECTION)
            .as_nanos(),
        portion_ends: portion_ends.unwrap_or(0),
        section: slot.section().0,
        news: slot.status.news.load(SeqCst),
        ..order(RTLOCK_ORDER_DESCRIBE, id.0)
    });
    let own_priority = sets_priority.then_some(thread.asked.priority);
    if !sets_priority || own_priority != thread.own_priority {
        slot.level.store(level.to_bits(), SeqCst);
        own_priority.inspect(|&ours| keep_newer_priority(slot, registry.scheduler.job(id), ours));
    }
    if thread.is_real_time() && process.is_eager() || slot.eager.load(SeqCst) != 0 {
        slot.eager.store(gate::eager_in(thread.home.0), SeqCst);
    }
    let of_task = thread
        .task
        .map(|task| ThreadSpec::of(&process.system, task));
    let mut spec = of_task.unwrap_or_else(|| ThreadSpec::new(thread.home, level));
    (spec.cluster, spec.level, spec.marked) = (thread.home, level, thread.marked);
    (registry.arbiter).set_thread(id, spec, thread.is_real_time());
    registry.threads[id].own_priority = own_priority;
    registry.doubt_users();
    registry.trace_home(id);
    registry.sync_job(id);
}

/// We have just written `ours` to the slot, perhaps over a priority that the thread has given itself
/// since we last took one in. BPF's notice of that may come 250 ms later, so this puts it back.
fn keep_newer_priority(slot: &Slot, job: &rtlock_job, ours: u32) {
    if let newer @ 1.. = job.new_priority.load(SeqCst) {
        let [our_level, newer_level] = [ours, newer].map(|it| Rank::fixed(it).to_bits());
        let _ = (slot.asked.priority).compare_exchange(ours, newer, SeqCst, SeqCst);
        let _ = (slot.level).compare_exchange(our_level, newer_level, SeqCst, SeqCst);
    }
}

/// The threads to which this one lends while it waits for work, up to the first 0.
fn producers_of(registry: &Registry, id: ThreadId) -> [u32; RTLOCK_HOLDERS as usize] {
    let process = registry.process_of(id);
    let names = process.task(&registry.threads[id]).map(|it| &it.producers);
    let Some(names) = names.filter(|it| !it.is_empty()) else {
        return Default::default();
    };
    let mut producers = process.threads.values().filter(|&&other| {
        let task = process.task(&registry.threads[other]);
        other != id && task.is_some_and(|it| names.contains(&it.name))
    });
    std::array::from_fn(|_| producers.next().map_or(0, |it| it.0))
}

/// A thread of the process has come, gone or been renamed, and may be somebody's producer.
pub fn review_consumers(registry: &mut Registry, pid: i32) {
    let Some(process) = registry.processes.get(&pid) else {
        return;
    };
    let is_consumer = |id: &ThreadId| {
        (process.task(&registry.threads[*id])).is_some_and(|it| !it.producers.is_empty())
    };
    if process
        .system
        .tasks
        .iter()
        .any(|it| !it.producers.is_empty())
    {
        let consumers: Vec<_> = process
            .threads
            .values()
            .copied()
            .filter(is_consumer)
            .collect();
        consumers.into_iter().for_each(|id| describe(registry, id));
    }
}
