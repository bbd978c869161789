//! A thread's scheduling policy and affinity, and the system calls that read and set the real ones.

use std::sync::atomic::Ordering::Relaxed;

use crate::futex::raw_syscall;
use crate::sys::{RTLOCK_CPU_WORDS, rtlock_policy};

/// A set of CPUs, laid out as `cpu_set_t` is.
pub type CpuMask = [u64; RTLOCK_CPU_WORDS as usize];

/// The flags of `sched_setattr` that are parameters of `SCHED_DEADLINE`.
pub const DEADLINE_FLAGS: u64 = (libc::SCHED_FLAG_RECLAIM | libc::SCHED_FLAG_DL_OVERRUN) as u64;

/// A copy of `rtlock_policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// `SCHED_FIFO` and so on, without flags.
    pub class: i32,
    /// Whether children start as ordinary threads.
    pub reset_on_fork: bool,
    /// For `SCHED_FIFO` and `SCHED_RR`.
    pub priority: u32,
    /// For `SCHED_DEADLINE`, in nanoseconds.
    pub runtime: u64,
    /// Likewise.
    pub deadline: u64,
    /// Likewise.
    pub period: u64,
    /// For `SCHED_DEADLINE`: those of its flags that are in [`DEADLINE_FLAGS`].
    pub deadline_flags: u32,
    /// The affinity.
    pub cpus: CpuMask,
}

/// Returns a system call's result or its errno.
///
/// # Safety
/// The arguments must be valid for the call.
unsafe fn checked(number: libc::c_long, [a, b, c]: [usize; 3]) -> Result<isize, i32> {
    // SAFETY: the caller vouches for it.
    match unsafe { raw_syscall(number, [a, b, c, 0, 0, 0]) } {
        error @ ..0 => Err(-error as i32),
        result => Ok(result),
    }
}

const ATTRIBUTES_SIZE: usize = size_of::<libc::sched_attr>();

fn real_attributes(tid: i32) -> Result<libc::sched_attr, i32> {
    // SAFETY: the struct is all integers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let at = &raw mut attributes as usize;
    // SAFETY: the kernel writes at most the size that it is told.
    unsafe { checked(libc::SYS_sched_getattr, [tid as usize, at, ATTRIBUTES_SIZE]) }?;
    Ok(attributes)
}

impl Policy {
    /// Whether Linux would rank it above ordinary threads.
    pub const fn is_real_time(&self) -> bool {
        matches!(
            self.class,
            libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE
        )
    }

    /// The class and flag as `sched_getscheduler` returns them.
    pub const fn number(&self) -> i32 {
        match self.reset_on_fork {
            true => self.class | libc::SCHED_RESET_ON_FORK,
            false => self.class,
        }
    }

    /// With the class and flag of a number as `sched_setscheduler` takes it.
    pub const fn with_number(self, number: i32) -> Self {
        Self {
            class: number & !libc::SCHED_RESET_ON_FORK,
            reset_on_fork: number & libc::SCHED_RESET_ON_FORK != 0,
            ..self
        }
    }

    /// The same affinity and flag, for an ordinary thread.
    pub fn ordinary(&self) -> Self {
        Self {
            reset_on_fork: self.reset_on_fork,
            cpus: self.cpus,
            ..Self::default()
        }
    }

    /// What a new thread or process gets from a parent that has this.
    pub fn inherited(&self) -> Self {
        let child = match self.reset_on_fork && self.is_real_time() {
            true => self.ordinary(),
            false => *self,
        };
        Self {
            reset_on_fork: false,
            ..child
        }
    }

    /// What the kernel has for thread `tid`, or an errno.
    pub fn real(tid: i32) -> Result<Self, i32> {
        let attributes = real_attributes(tid)?;
        let mut policy = Self {
            class: attributes.sched_policy as i32,
            reset_on_fork: attributes.sched_flags & libc::SCHED_FLAG_RESET_ON_FORK as u64 != 0,
            priority: attributes.sched_priority,
            ..Self::default()
        };
        if policy.class == libc::SCHED_DEADLINE {
            policy.runtime = attributes.sched_runtime;
            policy.deadline = attributes.sched_deadline;
            policy.period = attributes.sched_period;
            policy.deadline_flags = (attributes.sched_flags & DEADLINE_FLAGS) as u32;
        }
        let at = &raw mut policy.cpus as usize;
        let arguments = [tid as usize, size_of::<CpuMask>(), at];
        // SAFETY: the kernel writes at most the size that it is told.
        unsafe { checked(libc::SYS_sched_getaffinity, arguments) }?;
        Ok(policy)
    }

    /// Gives thread `tid` this class and priority in the kernel. Its nice value stays.
    pub fn set_real_class(&self, tid: i32) -> Result<(), i32> {
        // SAFETY: the call takes only numbers.
        let nice = 20 - unsafe { checked(libc::SYS_getpriority, [0, tid as usize, 0]) }?;
        let attributes = libc::sched_attr {
            size: ATTRIBUTES_SIZE as u32,
            sched_policy: self.class as u32,
            sched_flags: (u32::from(self.reset_on_fork) | self.deadline_flags).into(),
            sched_nice: nice as i32,
            sched_priority: self.priority,
            sched_runtime: self.runtime,
            sched_deadline: self.deadline,
            sched_period: self.period,
        };
        let at = &raw const attributes as usize;
        // SAFETY: the kernel only reads the attributes.
        unsafe { checked(libc::SYS_sched_setattr, [tid as usize, at, 0]) }.map(drop)
    }

    /// Gives thread `tid` an affinity in the kernel.
    pub fn set_real_affinity(tid: i32, cpus: &CpuMask) -> Result<(), i32> {
        let arguments = [tid as usize, size_of::<CpuMask>(), cpus.as_ptr() as usize];
        // SAFETY: the kernel only reads the mask.
        unsafe { checked(libc::SYS_sched_setaffinity, arguments) }.map(drop)
    }

    /// Sets both. The affinity may fail, for its CPUs may be gone, and the class is set anyway.
    pub fn set_real(&self, tid: i32) -> Result<(), i32> {
        let affinity = Self::set_real_affinity(tid, &self.cpus);
        self.set_real_class(tid).and(affinity)
    }
}

impl rtlock_policy {
    /// A copy.
    pub fn get(&self) -> Policy {
        let (number, word) = (
            self.policy.load(Relaxed) as i32,
            self.priority.load(Relaxed),
        );
        let is_deadline = number & !libc::SCHED_RESET_ON_FORK == libc::SCHED_DEADLINE;
        let deadline_flags = (word >> 16 & DEADLINE_FLAGS as u32) * u32::from(is_deadline);
        Policy {
            priority: word ^ deadline_flags << 16,
            deadline_flags,
            runtime: self.runtime.load(Relaxed),
            deadline: self.deadline.load(Relaxed),
            period: self.period.load(Relaxed),
            cpus: self.cpus.each_ref().map(|word| word.load(Relaxed)),
            ..Policy::default()
        }
        .with_number(number)
    }

    /// Overwrites it.
    pub fn set(&self, policy: &Policy) {
        (self.priority).store(policy.priority | policy.deadline_flags << 16, Relaxed);
        self.set_all_but_priority(policy);
    }

    /// The same for the slot of a thread that may be giving itself a priority.
    pub fn set_all_but_priority(&self, policy: &Policy) {
        self.policy.store(policy.number() as u32, Relaxed);
        self.runtime.store(policy.runtime, Relaxed);
        self.deadline.store(policy.deadline, Relaxed);
        self.period.store(policy.period, Relaxed);
        for (word, &cpus) in self.cpus.iter().zip(&policy.cpus) {
            word.store(cpus, Relaxed);
        }
    }
}

/// The slice of `SCHED_RR` in nanoseconds, which the kernel rounds up to whole ticks.
pub fn rr_slice() -> u64 {
    let (path, mut text) = (c"/proc/sys/kernel/sched_rr_timeslice_ms", [0_u8; 16]);
    // SAFETY: the path is a C string, and the kernel writes no more than the buffer holds.
    unsafe {
        let flags = (libc::O_RDONLY | libc::O_CLOEXEC) as usize;
        let arguments = [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags];
        if let Ok(file) = checked(libc::SYS_openat, arguments).map(|it| it as usize) {
            let _ = checked(
                libc::SYS_read,
                [file, text.as_mut_ptr() as usize, text.len()],
            );
            let _ = checked(libc::SYS_close, [file, 0, 0]);
        }
    }
    let text = str::from_utf8(&text)
        .unwrap_or_default()
        .trim_end_matches(['\0', '\n']);
    let millis: u32 = text.parse().unwrap_or(100);
    (u64::from(millis) * 1_000_000).next_multiple_of(tick_length())
}

/// The nanoseconds between two of the kernel's ticks.
pub fn tick_length() -> u64 {
    let mut tick = crate::timespec(1);
    // SAFETY: the call only fills in `tick`.
    unsafe { libc::clock_getres(libc::CLOCK_MONOTONIC_COARSE, &mut tick) };
    tick.tv_nsec.max(1) as u64
}
