//! Real-time locking protocols as one state machine, with no clock, I/O or kernel.
//!
//! The caller reports what threads do, calls [`Engine::decide`], and carries out the decisions: it
//! wakes the threads that were granted their locks, and hands their [`Entitlement`]s to a
//! dispatcher that knows nothing of locks.
//!
//! ```
//! use rtlock_engine::{Engine, LockSpec, Request, ThreadSpec};
//! use rtlock_model::{Access, ClusterId, CpuSet, Instant, LockId, Protocol, Rank, ThreadId};
//!
//! let (holder, waiter, lock, now) = (ThreadId(0), ThreadId(1), LockId(0), Instant::ZERO);
//! let mut engine = Engine::default();
//! engine.set_cpus(2);
//! engine.set_lock(lock, LockSpec::new(Protocol::MigratoryPi));
//! for (cpu, thread) in [(0, holder), (1, waiter)] {
//!     engine.set_cluster(ClusterId(cpu), &CpuSet::single(cpu));
//!     engine.set_thread(thread, ThreadSpec::new(ClusterId(cpu), Rank::fixed(10)));
//!     engine.request(now, thread, Request::one(lock, Access::Write));
//! }
//! engine.decide(now, &mut Vec::new());
//! assert_eq!(engine.entitlement(holder).claims[0].cluster, ClusterId(1));
//! ```
//!
//! A call only changes state and marks what it touched. `decide` derives everything else from that
//! state, so it does not matter how late, or in which order, the engine learns of things.

mod admission;
mod aliases;
mod arbitration;
mod backlog;
mod calls;
mod ceilings;
mod cluster;
mod decision;
mod departure;
mod donation;
mod needs;
mod overtaking;
mod pfair;
mod priority_rule;
mod progress;
mod queue;
mod replicas;
mod reservation;
mod rules;
mod sets;
mod settle;
mod setup;
mod spec;
mod spinning;
mod state;
mod storage;
mod table;
mod topology;
mod usage;
mod waits;
mod withholding;

pub use aliases::alias_of;
pub use decision::{Decision, Entitlement, describe};
pub use needs::{Entry, Needs, PlainLending, PlainOrder, PlainQueue, needs};
pub use pfair::Pfair;
pub use rtlock_model::trace::Claim;
pub use spec::{Job, LockSpec, Request, ThreadSpec, quantum};
pub use state::Engine;
