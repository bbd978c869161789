//! A thread, its section and its request.

use rtlock_model::trace::Claim;
use rtlock_model::{Access, ClusterId, Duration, Instant, LockId, Rank, ThreadId};

use super::{FamilyKey, LockSet, Ranking};
use crate::backlog::Filing;
use crate::{Entitlement, Job, ThreadSpec};

pub(crate) struct Thread {
    pub known: bool,
    pub spec: ThreadSpec,
    /// The present job if `pending`, else the last.
    pub job: Job,
    pub pending: bool,
    /// True unless the thread is followed and does not run.
    pub running: bool,
    pub exhausted: bool,
    /// Its privileged claims count for nothing.
    pub demoted: bool,
    pub unlocked_at: Instant,
    pub uses: Vec<LockId>,

    pub want: Option<Want>,
    pub holds: Vec<Hold>,
    pub section: Section,
    /// The request that was granted last.
    pub last_grant: Want,
    /// It has not run since that grant, which can therefore be taken back.
    pub woken: bool,

    /// Its entries in its cluster's lists.
    pub listing: Listing,
    pub filing: Option<Filing>,
    /// The threads that it waits for. These edges never form a cycle.
    pub blockers: Vec<ThreadId>,
    /// The threads that wait for it.
    pub blocked: Vec<ThreadId>,
    /// It sleeps in a section or is deadlocked, or waits for a thread that is stalled.
    pub stalled: bool,
    /// It, or a thread that it waits for, is in a section where spinning for it is not safe.
    pub irregular: bool,
    pub donation: Option<Donation>,
    pub donates_to: Option<ThreadId>,
    pub imposed: Imposed,

    /// Its priority in a queue, with what it inherits.
    pub urgency: Rank,
    /// The claims that it has, whether it uses them or only passes them on.
    pub standing: Vec<Claim>,
    pub entitlement: Entitlement,
    pub published: Entitlement,
    /// The dispatcher has dropped the published entitlement, as the section ended.
    pub lapsed: bool,
}

/// From an outermost request until the thread neither holds nor wants a lock.
#[derive(Default)]
pub(crate) struct Section {
    pub began: Instant,
    /// `began`, made unique.
    pub stamp: Instant,
    /// It has reserved several locks.
    pub is_set: bool,
    /// What its latest request said that it takes.
    pub length: Option<Duration>,
    /// Its place in a `Planned` or `Colours` order.
    pub plan: Plan,
    pub slept: bool,
    /// It has been off its CPU, so being non-preemptive does not mean that it runs.
    pub disturbed: bool,
    /// It may have lost its own CPU at some time, though it runs at a ceiling.
    pub may_be_away: bool,
    /// The spinner in whose place it runs.
    pub stands_in_for: Option<ThreadId>,
    /// The spinners whose places it was given at the latest such instant.
    pub tried: Vec<(ThreadId, Instant)>,
    /// Under a protocol that reserves: the locks that it has asked for, and all that it may go on to.
    pub reserved: LockSet,
    pub phase: Phase,
}

/// How far a section has come under the RW-RNLP.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Phase {
    #[default]
    Waiting,
    /// It goes next among the sections that it conflicts with.
    Entitled,
    /// No section that it conflicts with is under way.
    Satisfied,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Plan {
    pub start: Instant,
    pub end: Instant,
    pub colour: u32,
}

/// A request that is not yet granted.
#[derive(Default)]
pub(crate) struct Want {
    /// Never empty.
    pub locks: LockSet,
    pub requested_at: Instant,
    pub arrival: u64,
    pub round: u64,
    /// Blocked in the real lock.
    pub outside: bool,
    pub issued: bool,
    /// The ticket of its latest issue.
    pub issue: u64,
    /// Its ticket in the first stage of a queue.
    pub slot: Option<u64>,
    /// Its ticket in the queue from which the lock is granted.
    pub place: Option<u64>,
    /// The replica for which it queues, or whose holder has claimed it.
    pub replica: Option<u32>,
    /// It goes in the next reader phase.
    pub entitled: bool,
    pub blocked_for: Duration,
    pub blocked_since: Option<Instant>,
    /// Blockers that are left out of the graph because they would close a cycle.
    pub cut: Vec<ThreadId>,
    pub deadlocked: bool,
    /// What is left of its thread's budget, unless that is full.
    pub budget_left: Option<Duration>,
    pub insists: bool,
    /// It was granted a lock that its thread was reading already.
    pub rereads: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Hold {
    pub lock: LockId,
    pub access: Access,
    pub since: Instant,
}

/// A donated priority.
#[derive(Clone, Copy)]
pub(crate) struct Donation {
    pub donor: ThreadId,
    pub rank: Rank,
    pub among: Among,
}

/// The jobs of a cluster among which a donor is chosen.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Among {
    All,
    Requests(LockId),
    FamilyRequests(FamilyKey),
}

/// What a thread gets for the sake of other threads of its cluster.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Imposed {
    pub boost: Option<Claim>,
    pub suspended: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Listing {
    pub ranking: Option<Ranking>,
    pub active: bool,
    pub involves_cluster: bool,
    /// It counts in its cluster's entry of `shut_gates`.
    pub shuts_gate: bool,
}

impl Default for Thread {
    fn default() -> Self {
        Self {
            known: false,
            spec: ThreadSpec::new(ClusterId(0), Rank::ORDINARY),
            job: Job {
                rank: Rank::ORDINARY,
                released_at: Instant::ZERO,
            },
            pending: false,
            running: true,
            exhausted: false,
            demoted: false,
            unlocked_at: Instant::ZERO,
            uses: Vec::new(),
            want: None,
            holds: Vec::new(),
            section: Section::default(),
            last_grant: Want::default(),
            woken: false,
            listing: Listing::default(),
            filing: None,
            blockers: Vec::new(),
            blocked: Vec::new(),
            stalled: false,
            irregular: false,
            donation: None,
            donates_to: None,
            imposed: Imposed::default(),
            urgency: Rank::ORDINARY,
            standing: Vec::new(),
            entitlement: Entitlement::default(),
            published: Entitlement::default(),
            lapsed: false,
        }
    }
}

impl Thread {
    pub fn home(&self) -> ClusterId {
        self.spec.cluster
    }

    /// Its entry among a lock's users.
    pub fn as_user(&self, id: ThreadId) -> (ClusterId, Rank, ThreadId) {
        (self.home(), self.spec.level, id)
    }

    /// For a periodic task, the rank of its first job that is not yet due. The latest job that the
    /// engine has heard of gives the phase, or else the task's offset does.
    pub fn next_deadline(&self, now: Instant) -> Option<Rank> {
        let (first, period) = self.spec.timing?;
        let heard = self.job.rank.as_deadline();
        // Before its first job a thread has the rank of its level.
        let heard = heard.filter(|_| self.job.rank != self.spec.level);
        let known = heard.filter(|&due| due > self.job.released_at);
        let (from, period) = (now.max(first), period.as_nanos().max(1));
        let phase = |at: Instant| at.as_nanos() % period;
        let ahead = (phase(known.unwrap_or(first)) + period - phase(from)) % period;
        Some(Rank::deadline(from + Duration::from_nanos(ahead)))
    }

    pub fn is_active(&self) -> bool {
        self.want.is_some() || !self.holds.is_empty()
    }

    /// It holds a lock or stands in a queue.
    pub fn has_incomplete_request(&self) -> bool {
        !self.holds.is_empty() || self.want.as_ref().is_some_and(|want| want.issued)
    }

    pub fn sleeps_in_section(&self) -> bool {
        !self.pending && self.want.is_none() && !self.holds.is_empty()
    }

    pub fn ranking(&self, id: ThreadId) -> Ranking {
        (self.job.rank, self.job.released_at, id)
    }

    pub fn wanted(&self) -> &[(LockId, Access)] {
        self.want.as_ref().map_or(&[], |want| &want.locks)
    }

    pub fn held(&self) -> impl Iterator<Item = (LockId, Access)> + Clone {
        self.holds.iter().map(|hold| (hold.lock, hold.access))
    }

    /// The locks that it holds, outermost first, and then those that it wants.
    pub fn locks(&self) -> impl Iterator<Item = (LockId, Access)> + Clone {
        self.held().chain(self.wanted().iter().copied())
    }
}

impl Want {
    /// The lock whose protocol governs the request.
    pub fn lock(&self) -> LockId {
        self.locks[0].0
    }

    pub fn reads(&self) -> bool {
        self.locks.iter().all(|&(_, access)| access == Access::Read)
    }
}
