//! The calling thread's handle on its slot.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use rtlock_interface::sys::RTLOCK_ENTRIES;
use rtlock_interface::{RawEvent, Record, Region, Section, Slot};

use super::{process, slots};

/// What only the thread itself needs. It starts as zeros.
#[repr(C)]
pub(super) struct Local {
    slot: Cell<*const Slot>,
    /// Set whenever `slot` is.
    region: Cell<*const Region>,
    /// Where it is among a record's users.
    user_bit: Cell<u64>,
    user_word: Cell<u8>,
    /// It found no free slot, and will not search again.
    unslotted: Cell<bool>,
    /// It has used a lock whose protocol needs the times of its unlocks.
    pub stamps: Cell<bool>,
    /// A bit for each entry for which it counts in `rtlock_header.sections`.
    pub brokered_entries: Cell<u16>,
    /// When it last traced a failed `trylock`.
    pub traced_busy_at: Cell<u64>,
    ceilings: Cell<u32>,
    initialisation: Cell<[usize; 2]>,
    /// How often each entry's lock has been taken again by its holder.
    pub reentries: [Cell<u32>; RTLOCK_ENTRIES as usize],
}

// Rust's own thread-locals call `__tls_get_addr` in a shared library, which is slow and may
// allocate. This is the initial-exec model instead.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".pushsection .tbss.rtlock_local, \"awT\", @nobits",
    ".globl rtlock_local",
    ".hidden rtlock_local",
    ".type rtlock_local, @tls_object",
    ".balign 8",
    "rtlock_local: .zero {size}",
    ".popsection",
    size = const size_of::<Local>(),
);

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn local() -> &'static Local {
    let local: *const Local;
    // SAFETY: this is the ABI's way to the thread's copy, which outlives every `Thread`, since
    // those are not `Send`. All zeros is a valid `Local`.
    unsafe {
        std::arch::asm!("mov {0}, fs:0", "add {0}, [rip + rtlock_local@GOTTPOFF]",
            out(reg) local, options(nostack, pure, nomem));
        &*local
    }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn local() -> &'static Local {
    // SAFETY: all zeros is a valid `Local`.
    thread_local!(static LOCAL: Local = const { unsafe { std::mem::zeroed() } });
    // SAFETY: it has no destructor, so it outlives every `Thread`, since those are not `Send`.
    LOCAL.with(|local| unsafe { &*ptr::from_ref(local) })
}

/// The calling thread's id.
pub fn current_tid() -> u32 {
    Thread::current().map_or_else(slots::own_tid, Thread::tid)
}

/// The calling thread.
#[derive(Clone, Copy)]
pub struct Thread {
    /// Its process's region.
    pub region: &'static Region,
    /// Its slot there.
    pub slot: &'static Slot,
    pub(super) local: &'static Local,
}

impl Thread {
    /// `None` if it cannot have a slot. Its locks are then plain ones.
    #[inline(always)]
    pub fn current() -> Option<Self> {
        Self::settled().or_else(|| {
            Self::settle();
            Self::settled()
        })
    }

    /// `None` also if it has had no use for a slot yet.
    #[inline(always)]
    pub fn settled() -> Option<Self> {
        let (region, local) = (process::region()?, local());
        // SAFETY: the pointer is null or into the region: `settle` clears it after a fork.
        let slot = unsafe { local.slot.get().as_ref() }?;
        Some(Self {
            region,
            slot,
            local,
        })
    }

    #[cold]
    fn settle() {
        let local = local();
        if process::region().is_none() {
            local.slot.set(ptr::null());
            local.unslotted.set(false);
            local.brokered_entries.set(0);
            local.reentries.iter().for_each(|count| count.set(0));
        }
        let Some(region) = process::create_region().filter(|_| !local.unslotted.get()) else {
            return;
        };
        match slots::take(region, slots::own_tid()) {
            Some(slot) => Self::move_into(slot),
            None => local.unslotted.set(true),
        }
    }

    /// Like `settled`, but one test covers a new thread, a fork, and closed quick paths.
    #[inline(always)]
    pub(super) fn quick() -> Option<Self> {
        let local = local();
        let slot = (local.slot.get() as usize & process::quick_mask()) as *const Slot;
        // SAFETY: as in `settled`, for the mask is 0 from a fork until `settle` has run.
        let (slot, region) = unsafe {
            let slot = slot.as_ref()?;
            (slot, local.region.get().as_ref().unwrap_unchecked())
        };
        Some(Self {
            region,
            slot,
            local,
        })
    }

    /// Takes up a slot of the process's region.
    pub(super) fn move_into(slot: &'static Slot) {
        let Some(region) = process::region() else {
            return;
        };
        let (local, index) = (local(), slots::index_of(region, slot));
        local.region.set(region);
        local.user_bit.set(1 << (index % 64));
        local.user_word.set((index / 64) as u8);
        local.slot.set(slot);
    }

    /// `Record::has_user` for this thread, in fewer instructions.
    #[inline(always)]
    pub(super) fn is_user_of(self, record: &Record) -> bool {
        let word = &record.users[usize::from(self.local.user_word.get()) % record.users.len()];
        word.load(Relaxed) & self.local.user_bit.get() != 0
    }

    /// Its slot's number.
    #[inline]
    pub fn index(self) -> usize {
        slots::index_of(self.region, self.slot)
    }

    /// Its id.
    #[inline]
    pub fn tid(self) -> u32 {
        self.slot.tid.load(Relaxed)
    }

    /// Whether the scheduler runs it as a real-time thread.
    #[inline]
    pub fn is_managed(self) -> bool {
        self.slot.managed.load(Relaxed) != 0
    }

    #[inline]
    pub(super) fn set_section(self, section: Section) {
        self.slot.status.section.store(section.0, Release);
    }

    /// Runs `action` so that a sleep or yield in it neither ends the job nor gives way.
    pub(super) fn as_waiting<T>(self, action: impl FnOnce() -> T) -> T {
        let set = |waits| self.set_section(self.slot.section().waiting(waits));
        let was_waiting = self.slot.section().is_waiting();
        set(true);
        let result = action();
        set(was_waiting);
        result
    }

    /// A counter for the shim: how many ceilings glibc has raised this thread to.
    pub fn ceilings(self) -> &'static Cell<u32> {
        &self.local.ceilings
    }

    /// For the shim: the word and the routine of the `pthread_once` that this thread is calling.
    pub fn initialisation(self) -> &'static Cell<[usize; 2]> {
        &self.local.initialisation
    }

    #[inline(always)]
    pub(crate) fn is_traced(self) -> bool {
        self.region.header.tracing.load(Relaxed) != 0
    }

    /// Tells a recorder, if there is one.
    #[inline(always)]
    pub fn trace(self, event: impl FnOnce() -> RawEvent) {
        #[cold]
        fn push(region: &Region, slot: &Slot, event: RawEvent) {
            region.trace.push(slot.tid.load(Relaxed), event);
        }
        if self.is_traced() {
            push(self.region, self.slot, event());
        }
    }

    /// Tells the recorder of an event that happened a moment ago.
    #[cold]
    pub(super) fn trace_at(self, time: u64, event: RawEvent) {
        self.region.trace.push_at(time, self.tid(), event);
    }
}
