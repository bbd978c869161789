//! The building blocks that a protocol picks from.

use crate::Entry;

/// One protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rules {
    pub spins: bool,
    pub admission: Admission,
    pub topology: QueueTopology,
    pub order: Order,
    pub withholding: Withholding,
    pub presence: Presence,
    /// How a waiter is scheduled.
    pub waiting: PriorityRule,
    /// How a holder is scheduled.
    pub holding: PriorityRule,
    /// A holder that has begun to run is not preempted.
    pub runs_to_unlock: bool,
    pub lending: Lending,
    /// A more urgent request takes the lock ahead of a waiter that was woken and has not run yet.
    pub overtakes: bool,
    /// The bound covers nested sections.
    pub nests: bool,
    /// An outermost request stands for all locks that its section may go on to.
    pub reserves: bool,
    /// The daemon decides every request, contended or not.
    pub served: bool,
    pub on_kernel: bool,
}

/// What must hold before an outermost request may join its lock's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Always,
    /// The thread runs. Preemption withdraws the request.
    WhileRunning,
    /// The thread runs. It takes over the place of a request that it preempted.
    TakingOver,
    /// The thread has budget. Exhaustion withdraws the request.
    WhileInBudget,
    /// What is left of the thread's budget is enough for its section.
    IfBudgetLasts,
    /// The sections ahead end within the wait that the thread accepts. If not, it is refused.
    InTime,
    /// One of its cluster's c tokens is free, and the thread would run if it were ready.
    TokenOnRetry,
    /// One of its cluster's c tokens is free, and no better thread waits for one.
    TokenByPriority,
    /// The job is among the c best pending ones of its cluster.
    Top,
    /// The same, and the job that pushes it out of those donates its priority.
    Donation,
    /// Donation among only those jobs of a cluster that need the resource.
    RequestDonation,
}

/// The stages in front of the queue from which a lock is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueTopology {
    None,
    /// Per cluster, a priority queue feeds a FIFO of c places, whose head moves on.
    Hybrid,
    /// Per cluster, the head of a priority queue moves on.
    PerCluster,
    /// One FIFO per replica.
    Replicas,
    /// The same, and an idle replica takes the best waiter of another.
    StealingReplicas,
    /// A priority queue feeds the replicas' FIFOs of ceil(m/k) places.
    BoundedReplicas,
    /// Requests for one lock and for several each pass a FIFO of their own.
    BySize,
}

/// The order of the queue from which a lock is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Fifo,
    /// FIFO, with ordinary threads behind all others.
    RealTimeFirst,
    BasePriority,
    /// Including what a waiter inherits through the locks that it holds.
    EffectivePriority,
    /// By the priority that the system file gives the request, or else the base priority.
    RequestPriority,
    Unordered,
    PhaseFair,
    ReadersFirst,
    WritersFirst,
    /// By the time of the outermost request.
    Stamp,
    /// By cluster, beginning after the last holder's.
    RoundRobin,
    /// The lock's own CPU, then FIFO.
    LocalFirst,
    /// By the suspension-oblivious blocking accrued so far.
    MostBlocked,
    /// By the earliest start that moves no other request's latest start.
    Planned,
    /// Requests of one colour together, colours in FIFO order.
    Colours,
    /// Phase-fair over sets of locks, through entitlement.
    Entitled,
}

/// Why a lock that is available may still not be granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Withholding {
    Never,
    /// Another thread on the same CPU holds a lock whose ceiling reaches the requester.
    Ceiling,
    /// The same, or a more urgent section is due on that CPU. Only an outermost request is tested.
    CeilingAtStart,
    /// A lock with a user whose deadline is no later is in use on a CPU that shares a lock with ours.
    DeadlineCeiling,
    /// Too many threads hold locks that can delay the requester.
    ParallelCeiling,
    /// An older section may still ask for it.
    OlderSection,
    /// Another thread holds a lock of its group.
    Group,
    /// Another colour has its phase.
    Phase,
    /// A write extends to the locks that are read together with its own.
    WidenedWrites,
    /// It waits for the other locks of a request that is ahead.
    SetsAhead,
    /// A section that is planned to start earlier has reserved it.
    EarlierPlan,
}

/// Where a waiter must be to be granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Anywhere,
    Running,
    /// It has the present quantum, and its section would end within that.
    BeforeZone,
    /// It would run if it were ready.
    Scheduled,
    /// Some waiter runs, and can carry out its section.
    AnyRunning,
}

/// The rank that a thread has for waiting for or holding a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PriorityRule {
    Base,
    /// Non-preemptive with eager preemption.
    NonPreemptive,
    /// Non-preemptive with link-based, lazy preemption.
    Lazy,
    /// The top level of the lock's users in its cluster.
    LocalCeiling,
    /// The configured ceiling, or else the top level of all users.
    Raised,
    /// The request's own priority, or else the configured ceiling.
    SpinPriority,
    /// The same, even if that is below the thread's own priority.
    AnySpinPriority,
    Boosted(Precedence),
    BoostedOnceAwaited,
    /// Boosted, unless all users share one cluster of several CPUs, where inheritance is enough.
    BoostedAcrossClusters,
    /// Restricted segment boosting.
    SegmentBoosted,
    /// Boosted on the lock's CPU.
    Agent(Precedence),
    /// On the lock's CPU at its effective priority.
    Visitor,
    /// Boosted on its task's marked CPU.
    OnMarkedCpu,
}

/// The order among boosted threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precedence {
    Grant,
    Request,
    Priority,
    /// The top level of the lock's users in other clusters.
    RemoteCeiling,
}

/// What a waiter gives to the threads that block it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lending {
    Nothing,
    /// Its priority, but only in the queues of other locks.
    QueuePriority,
    /// Its priority.
    Priority,
    /// The same, if all users of the lock share one cluster.
    PriorityWithinCluster,
    /// Its priority in its own cluster.
    Allocation,
}

impl QueueTopology {
    pub fn has_replica_queues(self) -> bool {
        matches!(
            self,
            Self::Replicas | Self::StealingReplicas | Self::BoundedReplicas
        )
    }
}

impl Rules {
    /// The locks of the protocol are decided together.
    pub fn is_collective(&self) -> bool {
        self.withholding != Withholding::Never
    }

    /// Admission depends on the other threads of the requester's cluster.
    pub fn admits_by_cluster(&self) -> bool {
        use Admission::*;
        matches!(
            self.admission,
            TokenOnRetry | TokenByPriority | Top | Donation
        )
    }

    pub fn is_remote(&self) -> bool {
        matches!(
            self.holding,
            PriorityRule::Agent(_) | PriorityRule::Visitor | PriorityRule::OnMarkedCpu
        )
    }

    /// A grant depends on the requester's level.
    pub fn tests_ceilings(&self) -> bool {
        use Withholding::*;
        matches!(self.withholding, Ceiling | CeilingAtStart | ParallelCeiling)
    }

    /// A ceiling must be at least the level of each user.
    pub fn covers_users(&self) -> bool {
        self.tests_ceilings() || self.holding == PriorityRule::LocalCeiling
    }

    /// Decisions depend on the levels of a lock's users.
    pub fn uses_ceilings(&self) -> bool {
        use {Precedence::*, PriorityRule::*};
        self.tests_ceilings()
            || matches!(self.holding, LocalCeiling | Raised | Boosted(RemoteCeiling))
    }

    /// A waiter's being on a CPU matters, whatever its cluster.
    pub fn follows_waiters(&self) -> bool {
        matches!(
            self.admission,
            Admission::WhileRunning | Admission::TakingOver
        ) || matches!(self.presence, Presence::Running | Presence::AnyRunning)
    }

    pub fn entry(&self) -> Entry {
        let keeps_state = self.is_collective() && self.presence != Presence::Scheduled;
        // Nothing else would tell of holders that run undisturbed on other CPUs.
        let counts_holders = self.withholding == Withholding::ParallelCeiling;
        if self.served || self.is_remote() || keeps_state || counts_holders {
            Entry::Brokered
        } else if self.looks_at_cluster() || self.is_collective() {
            Entry::Gated
        } else {
            Entry::Free
        }
    }

    fn looks_at_cluster(&self) -> bool {
        self.admits_by_cluster() || self.holding == PriorityRule::SegmentBoosted
    }

    /// It is brokered, but grants at once, and in place, what a thread asks for while no other holds
    /// or wants any of its locks.
    pub fn spares_lone_thread(&self) -> bool {
        self.entry() == Entry::Brokered
            && !self.is_remote()
            && self.presence == Presence::Anywhere
            && self.admission != Admission::IfBudgetLasts
            // Later requests need the place that this one was given when it came.
            && !matches!(self.order, Order::Planned | Order::Colours)
    }

    /// A request that need not ask must do so while its cluster's gate is shut.
    pub fn is_gated(&self) -> bool {
        self.entry() == Entry::Gated || self.spares_lone_thread() && self.looks_at_cluster()
    }
}
