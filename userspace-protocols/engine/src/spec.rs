//! What the engine is told about threads, locks and requests, and how a system file gives it.

use rtlock_model::{
    Access, ClusterId, CpuSet, Duration, Instant, LockId, Policy, Protocol, Rank, System, ThreadId,
};

use crate::state::LockSet;
use crate::usage::{Usage, for_each_request};

/// A thread's place in the system.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ThreadSpec {
    /// Its home.
    pub cluster: ClusterId,
    /// Its fixed priority, the rank of its relative deadline, or [`Rank::ORDINARY`].
    pub level: Rank,
    /// For a task that is split over clusters: where `mlps` runs its sections.
    pub marked: Option<ClusterId>,
    pub(crate) declared: Vec<Declared>,
    /// For each outermost request of its task: the resources that it names, and those nested in it.
    pub(crate) sections: Vec<(LockSet, LockSet)>,
    /// The first deadline and the period of a periodic task.
    pub(crate) timing: Option<(Instant, Duration)>,
    pub(crate) max_wait: Option<Duration>,
}

/// What a system file says about a task's sections on one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Declared {
    pub resource: LockId,
    pub priority: Option<Rank>,
    pub length: Duration,
}

impl ThreadSpec {
    /// A thread of which no more is known.
    pub fn new(cluster: ClusterId, level: Rank) -> Self {
        Self {
            cluster,
            level,
            marked: None,
            declared: Vec::new(),
            sections: Vec::new(),
            timing: None,
            max_wait: None,
        }
    }

    /// A task of a system, in the system's numbering of clusters. A task that lacks the priority or
    /// deadline that the policy needs is ordinary.
    pub fn of(system: &System, task: ThreadId) -> Self {
        let Some(task) = system.tasks.get(task.index()) else {
            return Self::new(ClusterId(0), Rank::ORDINARY);
        };
        let due_after = |length| Rank::deadline(Instant::ZERO + length);
        let scripted = task.jobs.iter().filter_map(|job| job.deadline).min();
        let level = match system.platform.policy {
            Policy::Fp => task.priority.map(Rank::fixed),
            Policy::Fifo => Some(due_after(Duration::ZERO)),
            _ => task.relative_deadline().or(scripted).map(due_after),
        };
        let mut spec = Self::new(task.home(), level.unwrap_or(Rank::ORDINARY));
        spec.marked = task.split.first().map(|portion| portion.cluster);
        let first_deadline = |period| Instant::ZERO + task.offset + task.deadline.unwrap_or(period);
        spec.timing = task.period.map(|period| (first_deadline(period), period));
        spec.max_wait = task.max_wait;
        let demand = task.demand();
        for request in &demand {
            let mut inner = Vec::new();
            for_each_request(&request.nested, &mut |nested| inner.extend(nested.locks()));
            spec.sections.push((request.locks().collect(), inner));
        }
        for_each_request(&demand, &mut |request| {
            spec.declared.push(Declared {
                resource: request.resource,
                priority: request.priority.map(Rank::fixed),
                length: request.length,
            });
        });
        spec
    }
}

/// A thread's present job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// Its base priority.
    pub rank: Rank,
    /// When it was released, or last woke from a sleep unrelated to locks.
    pub released_at: Instant,
}

/// A lock and its protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockSpec {
    /// Its protocol. One that is not implemented acts as [`Protocol::DEFAULT`].
    pub protocol: Protocol,
    /// How many threads may hold it at once.
    pub replicas: u32,
    /// A cluster of just the CPU on which a distributed protocol runs its sections.
    pub cluster: Option<ClusterId>,
    /// In place of the ceiling that its users give it.
    pub ceiling: Option<Rank>,
    /// A holder may go on to locks of the same group and a larger order.
    pub order: Option<u32>,
    /// Locks that may be held together have the same number.
    pub group: u32,
    /// Whose numbering that is. Locks of different scopes are never in one group.
    pub scope: u32,
    /// How late the caller may be. A blocking zone begins that much earlier, and a section that
    /// needs a whole quantum may begin that long after it.
    pub slack: Duration,
    read_group: Option<u32>,
    /// The system file shows that no task reads it.
    pub(crate) is_never_read: bool,
    pub(crate) resource: Option<LockId>,
    quantum: Option<Duration>,
}

impl LockSpec {
    /// A mutex.
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            replicas: 1,
            cluster: None,
            ceiling: None,
            order: None,
            group: 0,
            scope: 0,
            slack: Duration::ZERO,
            read_group: None,
            is_never_read: false,
            resource: None,
            quantum: None,
        }
    }

    /// A resource of a system. `cluster` is set if one of the system's clusters is exactly the
    /// resource's CPU. A local resource has its [effective protocol](System::effective_protocols).
    pub fn of(system: &System, resource: LockId) -> Self {
        Self::used(system, resource, &Usage::of(system))
    }

    /// Every resource of a system, faster than one by one.
    pub fn of_all(system: &System) -> Vec<Self> {
        let usage = Usage::of(system);
        let ids = (0..system.resources.len() as u32).map(LockId);
        ids.map(|id| Self::used(system, id, &usage)).collect()
    }

    fn used(system: &System, resource: LockId, usage: &Usage) -> Self {
        let Some(declared) = system.resources.get(resource.index()) else {
            return Self::new(system.protocol_of(resource));
        };
        let spec = Self::new(usage.protocols[resource.index()]);
        // Under the other policies a level is a relative deadline, which no priority stands for. The
        // FSLM's is a spin priority, and nobody spins for a local lock.
        let is_local_fslm =
            system.protocol_of(resource) == Protocol::Fslm && spec.protocol != Protocol::Fslm;
        let ceiling = declared
            .ceiling
            .filter(|_| system.platform.policy == Policy::Fp && !is_local_fslm);
        let site = declared.cpu.map(CpuSet::single);
        let mut clusters = (0..).map(ClusterId).zip(&system.platform.clusters);
        Self {
            replicas: declared.replicas,
            cluster: clusters.find_map(|(id, &cpus)| (Some(cpus) == site).then_some(id)),
            ceiling: ceiling.map(Rank::fixed),
            order: declared.order.or(usage.depth(resource)),
            group: usage.groups.label(resource) + 1,
            read_group: usage.read_groups.shared_by(resource),
            is_never_read: usage.written[resource.index()] && !usage.read[resource.index()],
            resource: Some(resource),
            quantum: quantum(system),
            ..spec
        }
    }

    /// Whether a system file may give its requests priorities of their own.
    pub fn has_request_priorities(&self) -> bool {
        let order = crate::table::rules(self.protocol).map(|it| it.order);
        self.resource.is_some() && order == Some(crate::rules::Order::RequestPriority)
    }

    /// Whether a section of this length that begins now would reach into the next quantum. One
    /// that is longer than a quantum can only begin with one.
    pub(crate) fn is_frozen(&self, now: Instant, length: Duration) -> bool {
        self.quantum.is_some_and(|quantum| {
            let used = Duration::from_nanos(now.as_nanos() % quantum.as_nanos());
            used > self.slack && used + length + self.slack > quantum
        })
    }

    /// Whether the two locks are ever read in one outermost section.
    pub(crate) fn is_read_with(&self, other: &Self) -> bool {
        self.read_group.is_some()
            && (self.scope, self.read_group) == (other.scope, other.read_group)
    }

    /// Whether a holder of this lock may go on to the other.
    pub(crate) fn precedes(&self, other: &Self) -> bool {
        (self.scope, self.group) == (other.scope, other.group)
            && self.order.is_some()
            && self.order < other.order
    }

    /// What a system file says about a thread's sections on this lock.
    pub(crate) fn declared_by<'a>(
        &self,
        thread: &'a ThreadSpec,
    ) -> impl Iterator<Item = &'a Declared> + use<'a> {
        let resource = self.resource;
        let declared = thread.declared.iter();
        declared.filter(move |declared| Some(declared.resource) == resource)
    }
}

/// One lock call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// Granted as a whole, under the protocol of the first.
    pub locks: Vec<(LockId, Access)>,
    /// The longest that the section takes, if the caller knows better than the system file.
    pub length: Option<Duration>,
    /// The caller cannot go on without the locks, so the request is never refused.
    pub insists: bool,
    /// When it joined a [plain queue](crate::PlainQueue), if that was before the engine heard of it.
    /// Such requests must come in their order.
    pub since: Option<Instant>,
}

impl Request {
    /// A request for one lock.
    pub fn one(lock: LockId, access: Access) -> Self {
        Self::all(vec![(lock, access)])
    }

    /// A request for several locks at once.
    pub fn all(locks: Vec<(LockId, Access)>) -> Self {
        Self {
            locks,
            length: None,
            insists: false,
            since: None,
        }
    }
}

/// The quantum of a system under Pfair: 1 ms unless it gives one.
pub fn quantum(system: &System) -> Option<Duration> {
    let given = system
        .platform
        .quantum
        .filter(|&quantum| quantum > Duration::ZERO);
    (system.platform.policy == Policy::Pfair).then(|| given.unwrap_or(Duration::from_millis(1)))
}
