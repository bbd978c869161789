//! What the arbiter asks of the world in which the threads run.

use rtlock_engine::Job;
use rtlock_model::{Access, ClusterId, Duration, Instant, LockId, ThreadId};

use crate::Arbiter;

/// Names one request of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// Differs from that of the thread's request before.
    pub number: u32,
    /// Whether the waiter sleeps, or spins.
    pub sleeps: bool,
}

/// Where a thread's latest request stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Turn {
    /// There was none, or it ended with no grant.
    #[default]
    Idle,
    /// It waits for an answer.
    Waiting(Ticket),
    /// The thread may take its locks.
    Granted,
}

/// How far a thread has come with a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It is taking the lock without asking, and may have it already.
    Trying,
    /// It has the lock.
    Held,
    /// It has asked for it.
    Wanted,
    /// It waits in the lock itself, or in the client's queue.
    Outside,
}

/// A lock that a thread holds or wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Stays the same from the request to the unlock.
    pub index: usize,
    /// Where the thread has the lock.
    pub address: u64,
    /// For reading or for writing.
    pub access: Access,
    /// How far it has come.
    pub stage: Stage,
    /// Whether the engine must know of a hold even if it has no use for the lock yet. That is so
    /// if the protocol has a say before a preemption, or over requests that the engine will hear of.
    pub matters: bool,
}

/// What a thread says of itself at one moment.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// The number of its present or next outermost section.
    pub section: u32,
    /// Its latest request.
    pub turn: Turn,
    /// Its locks.
    pub entries: Vec<Entry>,
    /// When that section began, if its protocol has the time noted.
    pub requested_at: Instant,
    /// When it last unlocked, if a protocol has that noted.
    pub unlocked_at: Option<Instant>,
    /// When its request times out.
    pub expires_at: Option<Instant>,
    /// How long the wanted section is, if the thread declares that.
    pub length: Option<Duration>,
    /// Whether its request may be refused.
    pub may_fail: bool,
    /// Whether its request has stood in a plain queue since `requested_at`.
    pub was_unreported: bool,
    /// The threads that must be read with it, since they use its locks or their like unseen.
    pub others: Vec<ThreadId>,
}

/// What the scheduler knows of a thread's job.
#[derive(Clone, Copy, Debug)]
pub struct JobState {
    /// The latest job.
    pub job: Job,
    /// Whether the thread is awake, or sleeps for a lock.
    pub is_pending: bool,
    /// Whether it has changed its slot since that was last read.
    pub has_news: bool,
    /// Whether it lacks a budget or a quantum.
    pub is_unfunded: bool,
    /// Whether it has a CPU.
    pub is_running: bool,
}

/// A budget of which a part is spent.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// What the thread can still spend.
    pub left: Duration,
    /// When it is full again.
    pub renews_at: Instant,
}

/// The kernel and the programs on it, or a simulation of them. Any method may tell the arbiter of
/// new threads and locks.
pub trait Host {
    /// The one that this host drives.
    fn arbiter(&mut self) -> &mut Arbiter;

    /// Reads a thread's slot. From before that on, the thread must report each change of it.
    fn read_slot(&mut self, thread: ThreadId) -> Snapshot;

    /// Whether the slot has something for a protocol that watches the thread's cluster: a section
    /// that has a say before a preemption, or the time of an unlock.
    fn has_section_to_report(&self, thread: ThreadId) -> bool;

    /// Reads the thread's job.
    fn read_job(&mut self, thread: ThreadId) -> JobState;

    /// The lock that the thread has at `address`, if the arbiter knows it.
    fn find_lock(&self, thread: ThreadId, address: u64) -> Option<LockId>;

    /// The same, but a new lock is added. Locks that are idle may be removed meanwhile.
    fn lock_at(&mut self, thread: ThreadId, address: u64) -> LockId;

    /// The threads whose slots say that they may hold the lock that `waiter` wants.
    fn find_holders(&mut self, waiter: ThreadId, lock: LockId) -> Vec<ThreadId>;

    /// Has the releases and completions of a cluster's jobs reported, or no longer.
    fn watch_cluster(&mut self, _cluster: ClusterId, _is_watched: bool) {}

    /// Tells the engine who has used the lock unseen: they make its ceilings.
    fn learn_users(&mut self, _lock: LockId) {}

    /// The lock has got a waiter or lost its last. While it has any, nobody may take it unasked.
    fn publish_waiters(&mut self, _lock: LockId) {}

    /// The thread's budget, unless that is full or unlimited.
    fn read_budget(&self, _thread: ThreadId) -> Option<Budget> {
        None
    }
}
