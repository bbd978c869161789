//! All that the engine remembers.

mod lock;
mod thread;

use std::collections::{BTreeMap, BTreeSet};

use rtlock_model::{Access, ClusterId, CpuSet, Instant, LockId, Protocol, Rank, ThreadId};

use crate::Decision;
use crate::storage::{Table, Worklist};
pub(crate) use lock::{Holder, Lock, conflict};
pub(crate) use thread::{
    Among, Donation, Hold, Imposed, Listing, Phase, Plan, Section, Thread, Want,
};

/// Decides for every lock, whatever its protocol. It accepts any sequence of calls, and ignores
/// those that name a thread or lock that was not set, or an id of 2²⁰ or more.
#[derive(Default)]
pub struct Engine {
    pub(crate) cpus: u32,
    pub(crate) threads: Table<ThreadId, Thread>,
    pub(crate) locks: Table<LockId, Lock>,
    pub(crate) clusters: Table<ClusterId, Cluster>,
    pub(crate) families: BTreeMap<FamilyKey, Family>,
    pub(crate) stale_threads: Worklist<ThreadId>,
    pub(crate) stale_locks: Worklist<LockId>,
    /// Whether there has been a lock whose sections leave their threads' homes.
    pub(crate) has_remote_locks: bool,
    pub(crate) stale_clusters: Worklist<ClusterId>,
    /// Locks that may have waiters to hide.
    pub(crate) crowded: Worklist<LockId>,
    /// Threads whose entitlement may differ from the published one.
    pub(crate) unpublished: Worklist<ThreadId>,
    /// Waiters with an edge that would close a cycle.
    pub(crate) knotted: Vec<ThreadId>,
    /// Holders that were given a spinner's place, and when, until the dispatcher has acted on that.
    pub(crate) undispatched: Vec<(ThreadId, Instant)>,
    pub(crate) edges_changed: bool,
    /// How many threads shut the gate of each cluster where it is shut.
    pub(crate) shut_gates: BTreeMap<ClusterId, usize>,
    pub(crate) decisions: Vec<Decision>,
    pub(crate) now: Instant,
    /// How often `decide` has run.
    pub(crate) round: u64,
    pub(crate) unfinished_rounds: u64,
    pub(crate) last_ticket: u64,
    /// The time of the latest outermost request, and its stamp.
    pub(crate) last_stamp: (Instant, Instant),
}

pub(crate) type LockSet = Vec<(LockId, Access)>;

/// Orders the jobs of a cluster as the dispatcher does: by rank, then first come first served.
pub(crate) type Ranking = (Rank, Instant, ThreadId);

#[derive(Default)]
pub(crate) struct Cluster {
    pub cpus: CpuSet,
    pub cpu_count: usize,
    /// The other clusters that share a CPU with it.
    pub overlapping: Vec<ClusterId>,
    pub residents: BTreeSet<(Rank, ThreadId)>,
    /// Pending real-time jobs, and any thread that holds, waits or donates.
    pub pending: BTreeSet<Ranking>,
    /// Threads that hold or wait, unless a backlog hides them.
    pub active: Vec<ThreadId>,
    /// How many holders and waiters have a protocol that looks at the whole cluster.
    pub involved: usize,
    pub imposed_on: Vec<ThreadId>,
}

/// A protocol whose locks are decided together, and a group of its locks.
pub(crate) type FamilyKey = (Protocol, Option<(u32, u32)>);

#[derive(Default)]
pub(crate) struct Family {
    /// Those that are held or wanted.
    pub busy: Vec<LockId>,
    /// The kinds of request seen so far, with their colours.
    pub colours: Vec<(ThreadId, LockSet, u32)>,
}

impl Cluster {
    pub fn size(&self) -> usize {
        self.cpu_count.max(1)
    }
}
