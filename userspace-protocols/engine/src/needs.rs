//! What a protocol's blocks ask of the code that takes its locks.

use rtlock_model::Protocol;

use crate::rules::{
    Admission, Lending, Order, Precedence, Presence, PriorityRule, QueueTopology, Rules,
    Withholding,
};

/// Whether a thread may take a free lock without the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// It may.
    Free,
    /// It may unless its cluster is among [`Engine::shut_gates`](crate::Engine::shut_gates).
    Gated,
    /// Never, unless [`Needs::spares_lone_thread`].
    Brokered,
}

/// The order in which outermost requests are granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PlainOrder {
    /// An only waiter is next. Between several the engine must choose.
    OnlyWaiter,
    /// As they came.
    Fifo,
    /// By base priority, unless a system file gives requests their own.
    Priority,
    /// Writers as they came, and after each all readers that wait.
    PhaseFair,
}

/// What a waiter gives the holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PlainLending {
    /// Nothing, or nothing until the holder is about to be preempted.
    Nothing,
    /// Its priority.
    Rank,
    /// Its priority, in its own cluster.
    Cpus,
}

/// All that a protocol does while no holder or spinner of a lock is about to lose its CPU. The engine
/// need not hear of requests until then, and is told of them with [`Request::since`](crate::Request).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlainQueue {
    /// Who is next.
    pub order: PlainOrder,
    /// What waiters give.
    pub lending: PlainLending,
}

fn plain_queue(rules: &Rules) -> Option<PlainQueue> {
    use PriorityRule::*;
    let is_plain = rules.entry() == Entry::Free
        && (rules.admission, rules.presence) == (Admission::Always, Presence::Anywhere)
        && !rules.overtakes;
    let lending = match (rules.spins, rules.waiting, rules.holding, rules.lending) {
        (true, NonPreemptive | Lazy | LocalCeiling, ..) => PlainLending::Nothing,
        (false, Base, Base | Raised | Boosted(_), Lending::Nothing) => PlainLending::Nothing,
        (false, Base, Base, Lending::Priority) => PlainLending::Rank,
        (false, Base, Base, Lending::Allocation) => PlainLending::Cpus,
        _ => return None,
    };
    let order = match rules.order {
        Order::MostBlocked => return None,
        // A holder tries its waiters' CPUs in the order of their requests.
        _ if rules.topology != QueueTopology::None || lending == PlainLending::Cpus => {
            PlainOrder::OnlyWaiter
        }
        Order::Fifo | Order::Stamp => PlainOrder::Fifo,
        Order::BasePriority | Order::EffectivePriority | Order::RequestPriority => {
            PlainOrder::Priority
        }
        Order::PhaseFair => PlainOrder::PhaseFair,
        _ => PlainOrder::OnlyWaiter,
    };
    is_plain.then_some(PlainQueue { order, lending })
}

/// What a protocol asks of the code that takes its locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Needs {
    /// Waiters spin.
    pub spins: bool,
    /// The engine must hear of a holder before it is preempted, and when it sleeps.
    pub asks: bool,
    /// It must even if the holder gets a CPU at once when it wakes.
    pub asks_at_sleep: bool,
    /// The engine needs the true times of requests and unlocks that it hears of late.
    pub stamped: bool,
    /// Those of unlocks are among them.
    pub segmented: bool,
    /// The engine must hear through [`Engine::set_budget_left`](crate::Engine::set_budget_left) what
    /// a waiter can spend.
    pub metered: bool,
    /// A request may have to wait for the next quantum, when the engine must
    /// [`reconsider`](crate::Engine::reconsider) it.
    pub zoned: bool,
    /// A more urgent request may take the lock ahead of a waiter of which the engine has heard through
    /// [`Engine::set_woken`](crate::Engine::set_woken).
    pub overtakes: bool,
    /// How a free lock is taken.
    pub entry: Entry,
    /// A brokered lock may be taken unasked while no other thread holds or wants such a lock. The
    /// engine must hear of that before any other request.
    pub spares_lone_thread: bool,
    /// No lock is taken unasked while the thread's cluster is among [`Engine::shut_gates`](crate::Engine::shut_gates).
    pub gated: bool,
    /// How its threads can wait and hand over by themselves, if they can.
    pub plain_queue: Option<PlainQueue>,
    /// Its sections outrank threads regardless of their priority.
    pub privileged: bool,
    /// It runs on a kernel, and not only in the simulator.
    pub on_kernel: bool,
}

/// What a protocol asks of the code that takes its locks; `None` if it is not implemented.
pub fn needs(protocol: Protocol) -> Option<Needs> {
    use PriorityRule::*;
    let rules = crate::table::rules(protocol)?;
    let donates = rules.admission == Admission::Donation;
    let unconditional = !matches!(rules.holding, Base | BoostedOnceAwaited);
    let outranks = !matches!(rules.holding, Base | LocalCeiling | Raised | Visitor);
    let asks = unconditional
        || donates
        || rules.runs_to_unlock
        || rules.withholding == Withholding::Ceiling;
    let plain_queue = plain_queue(&rules);
    Some(Needs {
        spins: rules.spins,
        asks,
        asks_at_sleep: asks && (plain_queue.is_none() || rules.spins || rules.runs_to_unlock),
        stamped: rules.order == Order::Stamp
            || matches!(
                rules.holding,
                Boosted(Precedence::Grant | Precedence::Request)
                    | Agent(Precedence::Request)
                    | BoostedOnceAwaited
                    | BoostedAcrossClusters
                    | SegmentBoosted
            ),
        segmented: matches!(rules.holding, SegmentBoosted),
        metered: rules.admission == Admission::IfBudgetLasts,
        zoned: rules.presence == Presence::BeforeZone,
        overtakes: rules.overtakes,
        entry: rules.entry(),
        // Its point is that the daemon decides.
        spares_lone_thread: rules.spares_lone_thread() && protocol != Protocol::LockServer,
        gated: rules.is_gated(),
        plain_queue,
        privileged: outranks || donates || rules.runs_to_unlock,
        on_kernel: rules.on_kernel,
    })
}
