//! The memory and messages that programs share with scx_rtlock, generated from `intf.h`, and the
//! rules for each shared word. Both ends of every exchange are here, side by side.
//!
//! This crate ties the parts of one release together. Programs use `rtlock-client` instead.

mod call;
mod cycles;
mod entry;
pub mod futex;
pub mod gate;
mod handoff;
mod policy;
mod region;
mod sections;
mod trace_event;
mod trace_ring;
mod waiters;
mod watch;

/// The model checker compiles the word protocols against its own atomics.
use std::sync::atomic;

pub use call::{
    DAEMON_SOCKET, PRODUCERS_VARIABLE, RECORDER_VARIABLE, ROOT_SOCKET, STRICT_VARIABLE,
};
pub use cycles::{CycleClock, cycle_stamp};
pub use entry::{Entry, Section, Stage};
pub use handoff::{Offer, Refusal, Successor, Ticket, Turn, TurnState};
pub use policy::{CpuMask, DEADLINE_FLAGS, Policy, rr_slice, tick_length};
pub use region::{REGION_BYTES, REGION_NAME};
pub use sections::Sections;
pub use sys::{rtlock_record as Record, rtlock_region as Region, rtlock_slot as Slot};
pub use trace_event::{LockOrigin, NAME_PART, RawEvent};
pub use trace_ring::{Drained, TimedEvent, TraceReader, TraceRing};
pub use waiters::{Waiters, WaitersSeen};
pub use watch::{clear_entry, set_watched};

/// `intf.h`, whose comments are the documentation.
#[allow(missing_docs, non_camel_case_types, non_upper_case_globals)]
pub mod sys {
    type shared_u32 = std::sync::atomic::AtomicU32;
    type shared_u64 = std::sync::atomic::AtomicU64;

    include!(concat!(env!("OUT_DIR"), "/intf.rs"));
}

/// Nanoseconds on `CLOCK_MONOTONIC`, the clock of BPF and of traces.
#[inline]
pub fn now() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a valid place to write.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    (time.tv_sec as u64)
        .wrapping_mul(1_000_000_000)
        .wrapping_add(time.tv_nsec as u64)
}

/// Nanoseconds as the kernel takes them.
pub fn timespec(nanos: u64) -> libc::timespec {
    libc::timespec {
        tv_sec: (nanos / 1_000_000_000) as _,
        tv_nsec: (nanos % 1_000_000_000) as _,
    }
}
