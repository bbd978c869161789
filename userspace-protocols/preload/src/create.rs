//! `pthread_create`, and the attributes and name of a running thread.

use std::ffi::{c_char, c_void};
use std::mem::zeroed;

use libc::{pthread_attr_t, pthread_t};
use rtlock_client::raw::policy;
use rtlock_client::raw::spawn::{Affinity, Failure, Routine, spawn};
use rtlock_interface::{CpuMask, Policy};

use crate::next;

export!(pthread_create => create);
export!(pthread_getattr_np => get_attributes);
export!(pthread_setname_np => set_name);

/// The head of glibc's attributes. Its getters cannot tell which values were set.
#[repr(C)]
struct Scheduling {
    priority: u32,
    class: i32,
    flags: u32,
    stack: [usize; 3],
    /// Leads to the affinity and the signal mask, unless it is 0.
    extension: usize,
}

const DETACHED: u32 = 0x01;
const EXPLICIT: u32 = 0x02;
const PRIORITY_SET: u32 = 0x20;
const CLASS_SET: u32 = 0x40;

const CANCEL_DISABLE: i32 = 1;

unsafe extern "C" {
    fn pthread_getattr_default_np(attributes: *mut pthread_attr_t) -> i32;
    fn pthread_attr_getsigmask_np(
        attributes: *const pthread_attr_t,
        mask: *mut libc::sigset_t,
    ) -> i32;
    fn pthread_setcancelstate(state: i32, previous: *mut i32) -> i32;
}

fn scheduling(attributes: &pthread_attr_t) -> &Scheduling {
    // SAFETY: the attributes begin with these integers.
    unsafe { &*std::ptr::from_ref(attributes).cast() }
}

fn affinity(attributes: &pthread_attr_t) -> Option<CpuMask> {
    let mut cpus = CpuMask::default();
    // SAFETY: `cpus` has room for either size.
    let mut get = |size| unsafe {
        libc::pthread_attr_getaffinity_np(attributes, size, (&raw mut cpus).cast())
    };
    // Only an affinity that was set does not fit into no room at all.
    (get(0) != 0 && get(size_of::<CpuMask>()) == 0).then_some(cpus)
}

/// A copy that shares no allocation with the original. `None` if it would lose a signal mask too.
fn without_affinity(mut attributes: pthread_attr_t) -> Option<pthread_attr_t> {
    // SAFETY: the call fills in a set, and the attributes begin with those fields.
    unsafe {
        let has_no_mask = pthread_attr_getsigmask_np(&attributes, &mut zeroed()) != 0;
        (*(&raw mut attributes).cast::<Scheduling>()).extension = 0;
        has_no_mask.then_some(attributes)
    }
}

/// What the new thread should have, if glibc and the kernel would not give it that by themselves.
fn policy_for(attributes: &pthread_attr_t) -> Result<Option<Policy>, i32> {
    let wanted = scheduling(attributes);
    let parent = match policy::asked(0) {
        Some(asked) => asked,
        None if wanted.flags & EXPLICIT != 0 => Policy::real(0)?,
        None => return Ok(None),
    };
    if parent.class == libc::SCHED_DEADLINE && !parent.reset_on_fork {
        return Err(libc::EAGAIN);
    }
    let mut child = parent.inherited();
    if wanted.flags & EXPLICIT != 0 {
        if wanted.flags & CLASS_SET != 0 {
            child.class = wanted.class;
        }
        if wanted.flags & PRIORITY_SET != 0 {
            child.priority = wanted.priority;
        }
    }
    child.cpus = affinity(attributes).unwrap_or(child.cpus);
    Ok(Some(child))
}

/// Waits for a refused thread, whose stack the program may free as soon as we return.
unsafe fn reap(thread: pthread_t) {
    let mut state = 0;
    // SAFETY: the caller vouches that the thread is joinable.
    unsafe {
        pthread_setcancelstate(CANCEL_DISABLE, &mut state);
        libc::pthread_join(thread, std::ptr::null_mut());
        pthread_setcancelstate(state, &mut state);
    }
}

unsafe fn create_with(
    thread: *mut pthread_t,
    attributes: Option<&pthread_attr_t>,
    policy: Option<&Policy>,
    routine: Routine,
    argument: *mut c_void,
) -> i32 {
    let in_glibc = |attributes: Option<&pthread_attr_t>, routine, argument| {
        let attributes = attributes.map_or(std::ptr::null(), std::ptr::from_ref);
        // SAFETY: the program vouches for its arguments.
        unsafe { next::pthread_create(thread, attributes, routine, argument) }
    };
    // The copy shares the original's allocations, and so is not destroyed.
    let inheriting = attributes.filter(|_| policy.is_some()).map(|&original| {
        let mut copy = original;
        // SAFETY: this clears a flag in the copy.
        unsafe { libc::pthread_attr_setinheritsched(&mut copy, libc::PTHREAD_INHERIT_SCHED) };
        copy
    });
    let create = |routine, argument, wanted| {
        let mut inheriting = inheriting;
        if let Some(copy) = &mut inheriting
            && wanted == Affinity::Inherited
            && affinity(copy).is_some()
        {
            *copy = without_affinity(*copy).ok_or(libc::EINVAL)?;
        }
        match in_glibc(inheriting.as_ref().or(attributes), routine, argument) {
            // SAFETY: glibc has written it, and the new thread waits for us.
            0 => Ok(unsafe { *thread }),
            errno => Err(errno),
        }
    };
    // SAFETY: the program vouches for its routine.
    match unsafe { spawn(routine, argument, policy, create) } {
        Ok(_) => 0,
        Err(Failure::NoSlot) => in_glibc(attributes, routine, argument),
        Err(Failure::NotCreated(errno)) => errno,
        Err(Failure::Refused(refused, errno)) => {
            if attributes.is_none_or(|it| scheduling(it).flags & DETACHED == 0) {
                // SAFETY: it is joinable, and the program never hears of it.
                unsafe { reap(refused) };
            }
            errno
        }
    }
}

pub unsafe extern "C-unwind" fn create(
    thread: *mut pthread_t,
    attributes: Option<&pthread_attr_t>,
    routine: Routine,
    argument: *mut c_void,
) -> i32 {
    // SAFETY: the program vouches for its arguments, and the defaults are initialised before use.
    unsafe {
        if !policy::was_served() {
            return create_with(thread, attributes, None, routine, argument);
        }
        let Some(attributes) = attributes else {
            let mut defaults = zeroed();
            let mut result = pthread_getattr_default_np(&mut defaults);
            if result == 0 {
                result = create(thread, Some(&defaults), routine, argument);
                libc::pthread_attr_destroy(&mut defaults);
            }
            return result;
        };
        match policy_for(attributes) {
            Ok(policy) => create_with(thread, Some(attributes), policy.as_ref(), routine, argument),
            Err(errno) => errno,
        }
    }
}

unsafe extern "C-unwind" fn get_attributes(thread: pthread_t, into: *mut pthread_attr_t) -> i32 {
    // SAFETY: the program vouches for its arguments, and glibc has initialised the attributes
    // before they are changed.
    unsafe {
        let result = next::pthread_getattr_np(thread, into);
        if result == 0
            && let Some(policy) = crate::priority::unknown_to_glibc(thread)
        {
            let head = &mut *into.cast::<Scheduling>();
            (head.class, head.priority) = (policy.number(), policy.priority);
            let cpus = (&raw const policy.cpus).cast();
            libc::pthread_attr_setaffinity_np(into, size_of::<CpuMask>(), cpus);
        }
        result
    }
}

unsafe extern "C-unwind" fn set_name(thread: pthread_t, name: *const c_char) -> i32 {
    // SAFETY: the program vouches for its arguments.
    let (result, tid) = unsafe {
        (
            next::pthread_setname_np(thread, name),
            policy::tid_of(thread),
        )
    };
    if let (0, Some(tid)) = (result, tid) {
        policy::renamed(tid);
    }
    result
}
