//! The policies and affinities that threads really have while we schedule them or lend them CPUs.
//! The guardian hears what a thread is owed before we change either.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::sys::RTLOCK_CPU_WORDS;
use rtlock_interface::{CpuMask, Policy};
use rtlock_model::{CpuSet, ThreadId};

use crate::daemon::registry::Thread;
use crate::recovery::guardian::Guardian;

pub const ALL_CPUS: CpuMask = [u64::MAX; RTLOCK_CPU_WORDS as usize];

/// Widens the thread's real affinity to all that its cpuset allows.
pub fn widen(thread: &mut Thread) -> Result<CpuSet, i32> {
    Policy::set_real_affinity(thread.tid, &ALL_CPUS)?;
    let wide = Policy::real(thread.tid)?.cpus;
    thread.widened_to = Some(wide);
    let width = |old| (old != 0).then_some(CpuSet::from_words(wide).len() as u32);
    let _ = thread.slot().managed.fetch_update(SeqCst, SeqCst, width);
    Ok(CpuSet::from_words(wide))
}

/// A holder outside the shim, such as a thread of another program or of the kernel.
struct ForeignHolder {
    tid: i32,
    original: Policy,
    widened: CpuMask,
}

pub struct RealPolicies<'a> {
    guardian: &'a mut Guardian,
    foreign_holders: HashMap<ThreadId, ForeignHolder>,
}

impl<'a> RealPolicies<'a> {
    pub fn new(guardian: &'a mut Guardian) -> Self {
        Self {
            guardian,
            foreign_holders: HashMap::new(),
        }
    }

    /// Keeps what the thread asked for where the program and the guardian can find it.
    pub fn note_asked(&mut self, thread: &Thread) {
        self.note_owed(thread);
        thread.show_asked(&thread.asked);
    }

    /// The same for the guardian alone.
    pub fn note_owed(&mut self, thread: &Thread) {
        self.guardian.note(thread.tid, Some(&thread.asked));
    }

    /// Leaves the thread's real policy and affinity to the program again.
    pub fn restore(&mut self, thread: &mut Thread) -> Result<(), i32> {
        let result = thread.asked.set_real(thread.tid);
        thread.slot().managed.store(0, SeqCst);
        thread.slot().widened.store(0, SeqCst);
        self.forget(thread);
        result
    }

    /// The thread is owed nothing any more.
    pub fn forget(&mut self, thread: &mut Thread) {
        if thread.widened_to.take().is_some() {
            self.note_settled(thread.tid);
        }
    }

    /// The same for a thread that has been given all back.
    pub fn note_settled(&mut self, tid: i32) {
        self.guardian.note(tid, None);
    }

    pub fn is_foreign_holder(&self, id: ThreadId) -> bool {
        self.foreign_holders.contains_key(&id)
    }

    /// What each foreign holder is owed.
    pub fn foreign_holders(&self) -> impl Iterator<Item = (i32, Policy)> {
        (self.foreign_holders.values()).map(|it| (it.tid, it.original))
    }

    /// Lets a pinned holder outside the shim use a lent CPU.
    pub fn widen_foreign_holder(&mut self, id: ThreadId, tid: i32) {
        let Ok(original) = Policy::real(tid) else {
            return;
        };
        self.guardian.note(tid, Some(&original));
        let widened = Policy::set_real_affinity(tid, &ALL_CPUS).and_then(|()| Policy::real(tid));
        let Ok(Policy { cpus: widened, .. }) = widened else {
            return self.note_settled(tid);
        };
        let holder = ForeignHolder {
            tid,
            original,
            widened,
        };
        self.foreign_holders.insert(id, holder);
    }

    /// An affinity that the thread has set meanwhile stays.
    pub fn narrow_foreign_holder(&mut self, id: ThreadId) {
        if let Some(holder) = self.foreign_holders.remove(&id) {
            if Policy::real(holder.tid).is_ok_and(|real| real.cpus == holder.widened) {
                let _ = Policy::set_real_affinity(holder.tid, &holder.original.cpus);
            }
            self.note_settled(holder.tid);
        }
    }
}
