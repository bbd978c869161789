//! What threads are owed of which only BPF knows yet: a priority that one has given itself, and the
//! whole policy of one that was born with it. BPF has checked their right to both.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::SeqCst;

use libbpf_rs::MapHandle;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use rtlock_interface::Policy;
use rtlock_interface::sys::{rtlock_job, rtlock_tables};

use super::guardian::{SavedPolicies, give_back};

/// Maps the tables that lie at `offset` in a map's only value, for good.
pub fn map_tables(map: &MapHandle, offset: usize) -> Option<&'static rtlock_tables> {
    let length = NonZeroUsize::new(offset + size_of::<rtlock_tables>())?;
    // SAFETY: a new mapping disturbs nothing, any bytes are valid tables, and only their atomics are read.
    unsafe {
        let memory = mmap(
            None,
            length,
            ProtFlags::PROT_READ,
            MapFlags::MAP_SHARED,
            map,
            0,
        );
        Some(memory.ok()?.byte_add(offset).cast().as_ref())
    }
}

/// The id and the policy of a thread that was born with that, and that the daemon has not met.
pub fn born_with(tables: &rtlock_tables, job: &rtlock_job) -> Option<(i32, Policy)> {
    let class = Some(job.born_as.load(SeqCst) as i32).filter(|&it| it != 0)?;
    let home = tables.clusters.get(job.born_in.load(SeqCst) as usize)?;
    let policy = Policy {
        class,
        priority: job.new_priority.load(SeqCst),
        cpus: home.cpus.each_ref().map(|word| word.load(SeqCst)),
        ..Policy::default()
    };
    Some((job.tid.load(SeqCst) as i32, policy))
}

/// Gives back the threads in `saved`, and then adds those that they have created meanwhile, and so on.
pub fn give_all_back(saved: &mut SavedPolicies, tables: Option<&rtlock_tables>) {
    let jobs = || tables.iter().flat_map(|it| &it.jobs);
    for job in jobs().filter(|it| it.new_priority.load(SeqCst) != 0) {
        let owed = saved.get_mut(&(job.tid.load(SeqCst) as i32));
        if let Some(owed) = owed.filter(|it| it.priority != 0) {
            owed.priority = job.new_priority.load(SeqCst);
        }
    }
    saved.iter().for_each(|(&tid, owed)| give_back(tid, owed));
    loop {
        let known = saved.len();
        for (tid, owed) in jobs().filter_map(|job| born_with(tables?, job)) {
            saved.entry(tid).or_insert_with(|| {
                give_back(tid, &owed);
                owed
            });
        }
        if saved.len() == known {
            return;
        }
    }
}
