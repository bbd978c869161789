//! What the shim and the APIs are built from. Not for programs: it changes with any release.
//!
//! Nothing here panics or touches `errno`, and nothing on a lock path allocates or logs.

mod address_table;
mod alone;
mod brief_wait;
pub mod cancellation;
pub mod condition;
mod daemon;
mod entryless;
mod export;
pub mod futex;
mod holding;
mod local;
pub mod ordered_futex;
pub mod policy;
mod process;
pub mod producers;
mod queue;
mod queue_words;
mod queueing;
mod quick;
mod raw_lock;
mod records;
pub mod sandbox;
mod sets;
mod shared_queue;
mod sleepers;
mod slots;
pub mod spawn;
mod spinning;
mod stale;
mod tag;
mod unreported;
mod waiting;

pub use entryless::{lock_without_entry, unlock_without_entry};
pub use holding::{lock, try_lock, unlock, with_lock_away};
pub use local::{Thread, current_tid};
pub use process::{close_quick_paths, hints, sparse_memory, start};
pub use quick::{lock_quickly, unlock_quickly};
pub use raw_lock::{Deadline, Description, RawLock, address_of, is_acquired};
pub use records::{is_declared_pool, is_pool, prepare};
pub use sets::{SET_SIZE, lock_set};
pub use slots::is_ours;
pub use stale::forget;
pub use tag::Tag;
pub use waiting::spin_until;
