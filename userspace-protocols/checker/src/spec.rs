//! What each protocol promises, as properties that a schedule has or lacks.

use rtlock_model::{Protocol, Scope, Waiting};

/// The order of grants.
#[derive(Clone, Copy, PartialEq)]
pub enum Queue {
    Unjudged,
    Fifo,
    Priority,
    /// A request may have a priority apart from its task's.
    RequestPriority,
    /// Per cluster, a FIFO slot for each CPU behind a priority queue; the clusters take turns.
    Hybrid,
    /// The clusters take turns.
    Rounds,
    /// The lock's own CPU, then FIFO.
    LocalFirst,
    PhaseFair,
    ReadersFirst,
    WritersFirst,
    /// By the time of the outermost request.
    Oldest,
    /// The same, and no request ever waits for a younger one.
    Stamp,
}

/// The order among boosted holders.
#[derive(Clone, Copy, PartialEq)]
pub enum Among {
    Unjudged,
    RemoteCeiling,
    EarliestGrant,
    EarliestRequest,
    BasePriority,
}

/// A property beside the order of grants.
#[derive(Clone, Copy, PartialEq)]
pub enum Trait {
    /// It keeps its CPU from the lock call to the unlock.
    NonPreemptive,
    /// It keeps its CPU from acquisition to unlock.
    NonPreemptiveSection,
    /// A preempted spinner leaves the queue.
    Withdraws,
    /// The holder runs where a waiter of its own cluster would.
    Inherits,
    /// The holder runs where any waiter would.
    Migrates,
    /// A holder or waiter may be moved for another reason.
    Travels,
    /// Jobs that lock nothing are not delayed.
    Independent,
    Boosted(Among),
    /// Boosted while a thread of another cluster waits.
    BoostedOnceContended,
    /// The holder runs at the lock's configured ceiling.
    Raised,
    SegmentBoosted,
    Donation,
    /// A cluster has at most one incomplete request per CPU.
    TokenPerCpu,
    /// Likewise, for each lock.
    TokenPerCpuAndLock,
    /// One lower-priority section blocks a job.
    BlocksOnce,
    /// A section begins only as the most urgent one of its lock's CPU.
    StartsHighest,
    /// Locks that are held together have one holder.
    Grouped,
    /// A free lock may be withheld from its waiters.
    Withholds,
    /// A more urgent request may take a lock ahead of the waiter that was woken for it. On a kernel
    /// the threads keep such a queue themselves.
    Overtakes,
    /// On a kernel a waiter finds its own turn, so a grant shows only once that waiter runs.
    TakesOwnTurn,
    /// Its invariants and bound cover nested sections, and so sets of locks too.
    Nests,
    /// A section takes its turn for all locks that it may go on to.
    Reserves,
    /// They cover requests for several locks at once.
    Sets,
    DeadlockFree,
}

#[derive(Clone, Copy)]
pub struct Spec {
    pub queue: Queue,
    pub waiting: Waiting,
    /// Its non-preemptive sections defer a preemption, and do not pass it on to another job.
    pub lazy: bool,
    traits: &'static [Trait],
}

impl Spec {
    /// Of a lock that is left to glibc only exclusion is known.
    pub const GLIBC: Self = Self {
        queue: Queue::Unjudged,
        waiting: Waiting::Suspend,
        lazy: false,
        traits: &[Trait::Withholds, Trait::Nests],
    };

    pub fn has(&self, wanted: Trait) -> bool {
        self.traits.contains(&wanted)
    }

    pub fn boosted(&self) -> Option<Among> {
        self.traits.iter().find_map(|found| {
            if let Trait::Boosted(among) = found {
                Some(*among)
            } else {
                None
            }
        })
    }

    pub fn keeps_cpu(&self) -> bool {
        self.spins() && (self.has(Trait::NonPreemptive) || self.has(Trait::NonPreemptiveSection))
    }

    pub fn spins(&self) -> bool {
        matches!(self.waiting, Waiting::Spin | Waiting::PreemptableSpin)
    }

    /// `one_cpu_each`: every user of the lock lives on a cluster of one CPU.
    pub fn of(protocol: Protocol, one_cpu_each: bool) -> Self {
        use Among::{BasePriority, EarliestGrant, EarliestRequest, RemoteCeiling};
        use Protocol as P;
        use Queue::*;
        use Trait::*;
        const SPIN: &[Trait] = &[NonPreemptive, TokenPerCpu];
        const DONATION: &[Trait] = &[Donation, TokenPerCpu];
        const INHERIT: &[Trait] = &[Inherits, Independent];
        const BOOST: &[Trait] = &[Boosted(Among::Unjudged)];
        const BOOST_NP: &[Trait] = &[Boosted(Among::Unjudged), NonPreemptiveSection];
        const RETRY: &[Trait] = &[Withdraws, NonPreemptiveSection];
        let (queue, traits): (Queue, &[Trait]) = match protocol {
            P::Raw => (Fifo, &[Nests]),
            P::LockTicket | P::LockMcs => (Fifo, &[Nests, TakesOwnTurn]),
            P::Pcp => (
                Unjudged,
                &[Inherits, BlocksOnce, Withholds, Nests, DeadlockFree],
            ),
            P::Srp => (Unjudged, &[BlocksOnce, Nests, DeadlockFree]),
            P::Msrp | P::FmlpShort | P::SpinFifoGlobal | P::RwTaskFair | P::KxTicket => {
                (Fifo, SPIN)
            }
            P::SpinPriority => (RequestPriority, SPIN),
            P::LockPriority => (RequestPriority, &[]),
            P::SpinUnordered => (Unjudged, SPIN),
            P::LockRoundRobin => (Rounds, SPIN),
            P::LockLocalPreference => (LocalFirst, SPIN),
            P::SpinFifoPreemptable | P::Frap => (Fifo, RETRY),
            P::SpinPriorityPreemptable => (RequestPriority, RETRY),
            P::SpinUnorderedPreemptable => (Unjudged, RETRY),
            P::FmlpLong if one_cpu_each => (Fifo, &[Boosted(EarliestGrant)]),
            P::FmlpLong => (Fifo, INHERIT),
            P::OmlpGlobal => (Hybrid, INHERIT),
            P::OmlpPartitioned => (Fifo, &[Boosted(Among::Unjudged), TokenPerCpu]),
            P::OmlpClustered | P::CkOmlp => (Fifo, DONATION),
            P::Pip => (Priority, &[Inherits, Independent, Nests]),
            P::Mpcp => (Priority, &[Boosted(RemoteCeiling)]),
            P::FmlpPlus | P::Dflp => (Fifo, &[Boosted(EarliestRequest)]),
            P::FmlpPlusGeneralized => (Fifo, &[SegmentBoosted]),
            P::Mbwi => (Fifo, &[Migrates, Nests]),
            P::MigratoryPi => (Priority, &[Migrates, Independent, Nests, Overtakes]),
            P::Omip | P::Vxr | P::McIpc => (Hybrid, &[Migrates, Independent]),
            P::Mrsp => (Fifo, &[Migrates, TokenPerCpuAndLock]),

            P::Dsrp => (
                Unjudged,
                &[
                    Boosted(Among::Unjudged),
                    StartsHighest,
                    Withholds,
                    Nests,
                    DeadlockFree,
                ],
            ),
            P::Dpcp => (
                Unjudged,
                &[Boosted(Among::Unjudged), Withholds, Nests, DeadlockFree],
            ),
            P::DOmlp => (Fifo, &[Boosted(Among::Unjudged), TokenPerCpu]),
            P::Preclaim => (Unjudged, &[Withholds, Sets]),
            P::RwPhaseFair | P::PfL => (PhaseFair, SPIN),
            P::RwReaderPref => (ReadersFirst, SPIN),
            P::RwWriterPref => (WritersFirst, SPIN),
            P::CrwOmlp => (PhaseFair, DONATION),
            P::R2dglp => (Unjudged, &[Inherits, Independent, TokenPerCpuAndLock]),
            P::OKglp | P::KFmlp | P::Njlp => (Unjudged, INHERIT),
            P::RnlpSpin | P::RnlpDgl | P::RnlpKx => (
                Stamp,
                &[NonPreemptive, TokenPerCpu, Withholds, Nests, DeadlockFree],
            ),
            P::RnlpDonation => (
                Stamp,
                &[Donation, TokenPerCpu, Withholds, Nests, DeadlockFree],
            ),
            P::RnlpInherit => (
                Stamp,
                &[
                    Inherits,
                    Independent,
                    TokenPerCpu,
                    Withholds,
                    Nests,
                    DeadlockFree,
                ],
            ),
            P::RnlpBoost => (Stamp, &[SegmentBoosted, Withholds, Nests, DeadlockFree]),
            P::RwRnlp | P::CRnlp | P::FastRnlp | P::Cglp => (
                Unjudged,
                &[NonPreemptive, TokenPerCpu, Withholds, Nests, Reserves],
            ),
            P::RwRnlpDonation => (
                Unjudged,
                &[Donation, TokenPerCpu, Withholds, Nests, Reserves],
            ),
            P::GroupLock => (Fifo, &[Grouped, Withholds, Nests, DeadlockFree]),
            P::GroupLockSpin => (
                Fifo,
                &[
                    Grouped,
                    NonPreemptive,
                    TokenPerCpu,
                    Withholds,
                    Nests,
                    DeadlockFree,
                ],
            ),
            P::GroupLockDonation => (
                Fifo,
                &[
                    Grouped,
                    Donation,
                    TokenPerCpu,
                    Withholds,
                    Nests,
                    DeadlockFree,
                ],
            ),
            P::GroupLockOmip => (
                Unjudged,
                &[
                    Grouped,
                    Migrates,
                    Independent,
                    Withholds,
                    Nests,
                    DeadlockFree,
                ],
            ),
            P::LockServer => (Fifo, SPIN),

            P::PriorityRaising => (Priority, &[Raised, Nests]),
            P::PPcp => (Priority, &[Withholds]),
            P::EndToEnd => (Unjudged, &[Withholds, Nests, DeadlockFree]),
            P::RemoteHelping => (Priority, &[Travels]),
            P::Spepp => (Unjudged, &[Migrates, Withholds]),
            P::LockTas => (Unjudged, &[Withholds, Nests]),
            P::LockPriorityInherit => (Priority, &[Nests]),
            P::PfairSkip => (Unjudged, &[NonPreemptiveSection, Withholds]),
            P::PfairRollback => (Unjudged, &[NonPreemptiveSection, Withdraws, Withholds]),
            P::Mdpcp => (
                Unjudged,
                &[Boosted(Among::Unjudged), NonPreemptiveSection, Withholds],
            ),
            P::Fep => (Fifo, &[BoostedOnceContended]),
            P::Fslm | P::MpcpFifo | P::BudgetCheck => (Fifo, BOOST),
            P::IPip => (Priority, &[Boosted(BasePriority)]),
            P::MpcpVs => (Priority, &[Boosted(Among::Unjudged), TokenPerCpu]),
            P::Mlps => (Priority, &[Travels]),
            P::MpcpSyncPrio => (RequestPriority, BOOST),
            P::Nmlps => (Priority, BOOST),
            P::MpcpNp | P::KxPfp => (Priority, BOOST_NP),
            P::FmlpPlusNp | P::Zhou => (Fifo, BOOST_NP),
            P::Msos | P::CMsos => (Rounds, BOOST),
            P::Bwi => (Fifo, &[Migrates, Nests]),
            P::LocalHelping => (Priority, &[Migrates]),
            P::MsrpNested => (Fifo, &[NonPreemptive, TokenPerCpu, Nests]),
            P::SpinTimestamp => (Oldest, &[NonPreemptive, TokenPerCpu, Nests]),
            P::MrspNested => (Fifo, &[Migrates, Nests]),

            P::Ckip => (Unjudged, &[Migrates, Independent, TokenPerCpuAndLock]),
            P::Gipp => (
                Stamp,
                &[Migrates, Independent, Withholds, Nests, DeadlockFree],
            ),
            P::OlpF => (Fifo, &[]),
            _ => (Unjudged, &[Withholds, Nests, Travels]),
        };
        Self {
            queue,
            waiting: protocol.info().waiting,
            lazy: protocol.info().scope == Scope::Clustered && traits.contains(&NonPreemptive),
            traits,
        }
    }
}
