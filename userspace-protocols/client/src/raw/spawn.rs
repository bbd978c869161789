//! Creating a thread that has its slot and its policy before it runs any of the program's code.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use rtlock_interface::sys::{
    RTLOCK_MANAGED_POLICY, RTLOCK_NAMES_OF_ROUTINES, RTLOCK_SETS_AT_BIRTH,
};
use rtlock_interface::{Policy, RawEvent, Slot, Turn, TurnState, futex};
use rtlock_model::Rank;

use super::{Thread, policy, slots};

/// A thread's start routine. Cancellation and `pthread_exit` unwind out of it.
pub type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;

unsafe extern "C-unwind" fn begin(slot: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` passes a slot of the region, which is never unmapped.
    let slot: &'static Slot = unsafe { &*slot.cast() };
    Thread::move_into(slot);
    loop {
        match Turn(&slot.turn).read() {
            (ticket, TurnState::Waiting) => {
                futex::wait(&slot.turn, ticket.waiting(), libc::CLOCK_MONOTONIC, None);
            }
            (_, TurnState::Dismissed) => return null_mut(),
            _ => break,
        }
    }
    let routine = slot.start_routine.load(Relaxed);
    Thread::settled().inspect(|me| me.trace(|| RawEvent::Start { routine }));
    // SAFETY: `spawn` stored a `Routine` and the argument that its caller vouched for.
    unsafe {
        let routine: Routine = std::mem::transmute(routine as usize);
        routine(slot.start_argument.load(Relaxed) as *mut c_void)
    }
}

/// Why no thread runs the routine.
pub enum Failure {
    /// There is no slot for it. The caller should create a plain thread.
    NoSlot,
    /// `create` failed with this errno.
    NotCreated(i32),
    /// The policy was refused with this errno. The thread ends at once, and may need joining.
    Refused(libc::pthread_t, i32),
}

/// Whose affinity a new thread gets in the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Affinity {
    /// Its creator's, whatever its attributes say.
    Inherited,
    /// That of its attributes, if they have one.
    AsAsked,
}

/// The caller's real policy, if that is the scheduler's.
fn managed_policy() -> Option<Policy> {
    let real = Policy::real(0).ok();
    real.filter(|it| it.number() == RTLOCK_MANAGED_POLICY as i32)
}

/// Creates the thread of `slot` so that the scheduler gives it `policy` as it is born. Also returns
/// whether that has certainly happened. `None`, with no thread, if the daemon must do it.
fn create_managed(
    me: Thread,
    slot: &Slot,
    policy: &Policy,
    create: impl FnOnce() -> Option<libc::pthread_t>,
) -> Option<(libc::pthread_t, bool)> {
    let (header, width) = (&me.region.header, me.slot.managed.load(Relaxed));
    let epoch = header.epoch.load(SeqCst);
    let is_offered = epoch != 0
        && width != 0
        && header.sets_priorities.load(Relaxed) & RTLOCK_SETS_AT_BIRTH != 0
        && matches!(policy.number(), libc::SCHED_FIFO | libc::SCHED_RR)
        && policy.number() as u32 == me.slot.asked.policy.load(Relaxed)
        && !me.is_traced();
    let allowed = is_offered.then(managed_policy)??.cpus;
    let cpus = std::array::from_fn(|word| policy.cpus[word] & allowed[word]);
    slot.asked.set(&Policy { cpus, ..*policy });
    slot.level
        .store(Rank::fixed(policy.priority).to_bits(), Relaxed);
    slot.managed.store(width, Relaxed);
    let number = slots::index_of(me.region, slot) as u64 + 1;
    // An allocator may create a thread of its own in there.
    let outer = me.slot.start_routine.swap(number, SeqCst);
    let thread = create();
    me.slot.start_routine.store(outer, SeqCst);
    // Whoever gives threads back does so for creators first, and then looks for those that were born.
    let is_done =
        thread.is_some() && managed_policy().is_some() && header.epoch.load(SeqCst) == epoch;
    if thread.is_none() || !is_done && !policy::is_served() {
        slot.managed.store(0, Relaxed);
    }
    Some((thread?, is_done))
}

/// Starts `routine(argument)` on a thread that `create` makes from a routine and its argument.
/// The thread gets `policy`, if that is given, in place of what the kernel lets it inherit.
///
/// # Safety
/// `routine(argument)` must be sound on another thread.
pub unsafe fn spawn(
    routine: Routine,
    argument: *mut c_void,
    policy: Option<&Policy>,
    create: impl Fn(Routine, *mut c_void, Affinity) -> Result<libc::pthread_t, i32>,
) -> Result<libc::pthread_t, Failure> {
    let me = Thread::current().ok_or(Failure::NoSlot)?;
    // The daemon frees the slots of dead threads in its own time, unless it finds all taken.
    let slot = slots::reserve(me.region, || _ = me.show_slot(me.index())).ok_or(Failure::NoSlot)?;
    slot.start_routine.store(routine as usize as u64, Relaxed);
    slot.start_argument.store(argument as u64, Relaxed);
    let ticket = Turn(&slot.turn).open(true);
    let create = |affinity| create(begin, std::ptr::from_ref(slot).cast_mut().cast(), affinity);
    let inheriting = || create(Affinity::Inherited).ok();
    let (thread, has_policy) = match policy.and_then(|it| create_managed(me, slot, it, inheriting))
    {
        Some(created) => created,
        None => {
            let outer = me.slot.start_routine.swap(0, SeqCst);
            let thread = create(Affinity::AsAsked).inspect_err(|_| slots::abandon(slot));
            me.slot.start_routine.store(outer, SeqCst);
            (thread.map_err(Failure::NotCreated)?, false)
        }
    };

    // SAFETY: the thread waits in `begin`, so it has not ended.
    let tid = unsafe { policy::tid_of(thread) }.unwrap_or_default();
    slots::assign(me.region, slot, tid as u32);
    let routines_matter =
        me.region.header.names_matter.load(Relaxed) & RTLOCK_NAMES_OF_ROUTINES != 0;
    if routines_matter && policy.is_none_or(|it| !it.is_real_time()) {
        me.show_slot(slots::index_of(me.region, slot));
    }
    match policy
        .filter(|_| !has_policy)
        .map_or(0, |policy| policy::set_both(tid, policy))
    {
        0 => {
            slot.answer(ticket, TurnState::Granted);
            Ok(thread)
        }
        errno => {
            slot.answer(ticket, TurnState::Dismissed);
            Err(Failure::Refused(thread, errno))
        }
    }
}
