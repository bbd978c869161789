//! Lets BPF wake us on PREEMPT_RT.
//!
//! There the kernel delivers BPF's events through a thread on each CPU, `irq_work/N`, of the
//! lowest real-time priority. A hog would hide its own inversion from us, and a borrower the end of
//! its loan. So these threads borrow our priority for as long as we run.

use std::fs::File;
use std::time::Duration;

use super::borrowers::{Borrowers, Failure};
use super::placement::Claim;
use super::probes::{DEADLINE, Probes, Thread};
use crate::sys::procfs;

/// How often we look whether another `attach`, which has raised the threads, has ended.
const RETRY: Duration = Duration::from_millis(100);

/// While the kernel has other work for such a thread that can wait for a tick, as after any thread's
/// exit, our events wait with it. So during a loan we look for them this often.
const POLL: Duration = Duration::from_micros(250);

pub struct IrqWork<'a> {
    /// [`POLL`], if the kernel has such threads.
    pub poll: Option<Duration>,
    pub borrowers: Borrowers<'a>,
    unraised: Vec<Thread>,
}

impl<'a> IrqWork<'a> {
    pub fn find(probes: &'a Probes<'a>, locks: File) -> Self {
        let named =
            procfs::processes().filter(|&it| procfs::thread_name(it).starts_with("irq_work/"));
        let threads = named.filter_map(|pid| probes.find(pid));
        let threads = threads.filter(|it| it.is_kernel_thread != 0);
        let version = std::fs::read_to_string("/proc/sys/kernel/version").unwrap_or_default();
        Self {
            poll: version.contains("PREEMPT_RT").then_some(POLL),
            borrowers: Borrowers::new(probes, locks),
            unraised: threads.collect(),
        }
    }

    /// Whether the kernel has such threads, and our PID namespace hides them.
    pub fn is_hidden(&self) -> bool {
        self.poll.is_some() && self.unraised.is_empty()
    }

    /// Returns when to call this again, if ever.
    pub fn raise(&mut self) -> Option<Duration> {
        let claim = Claim {
            level: DEADLINE - 1,
            cpus: Default::default(),
        };
        self.unraised.retain(|thread| {
            let raised = self
                .borrowers
                .lend(thread, claim, |own| own.at_level(claim.level));
            matches!(raised, Err(Failure::Taken))
        });
        (!self.unraised.is_empty()).then_some(RETRY)
    }
}
