//! A borrower's own and lent settings, and the system calls that go from one to the other.
//!
//! The lending thread and the guardian both take loans back with this.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use libbpf_rs::{MapCore, MapFlags, MapHandle};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::signalfd::SignalFd;
use rtlock_interface::Policy;
use rtlock_model::CpuSet;

use super::probes::{DEADLINE, Level, ORDINARY, Plain, Record, Settings, Thread};
use crate::recovery::guardian::PARENT_ENDED;
use crate::sys::procfs;

/// The `request` of an affinity that we have set, until we have read the kernel's.
pub const OUR_REQUEST: u64 = u64::MAX;

/// What the kernel would not set, and its errno.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Class(i32),
    Affinity(i32),
}

impl Settings {
    pub fn policy_and_priority(&self) -> (u32, u32) {
        (self.policy, self.priority)
    }

    /// `SCHED_FIFO` and so on, without flags.
    pub fn class(&self) -> i32 {
        self.policy as i32 & !libc::SCHED_RESET_ON_FORK
    }

    pub fn level(&self) -> Level {
        match self.class() {
            libc::SCHED_FIFO | libc::SCHED_RR => ORDINARY + self.priority,
            libc::SCHED_DEADLINE => DEADLINE,
            _ => ORDINARY,
        }
    }

    /// The same at a real-time `level`. `SCHED_RR` stays, which `sched_setparam` relies on.
    pub fn at_level(self, level: Level) -> Self {
        let class = match self.class() {
            libc::SCHED_RR => libc::SCHED_RR,
            _ => libc::SCHED_FIFO,
        };
        Self {
            policy: (class | self.policy as i32 & libc::SCHED_RESET_ON_FORK) as u32,
            priority: level - ORDINARY,
            ..self
        }
    }

    /// The same in a class that differs as little as can be.
    pub fn in_sibling_class(self) -> Self {
        let sibling = match self.class() {
            libc::SCHED_FIFO => libc::SCHED_RR,
            libc::SCHED_RR => libc::SCHED_FIFO,
            libc::SCHED_BATCH => libc::SCHED_OTHER,
            _ => libc::SCHED_BATCH,
        };
        Self {
            policy: sibling as u32,
            ..self
        }
    }

    /// The same on one CPU.
    pub fn on_cpu(self, cpu: u32) -> Self {
        Self {
            cpus: *CpuSet::single(cpu).words(),
            request: OUR_REQUEST,
            ..self
        }
    }

    pub fn looks_like(&self, other: &Self) -> bool {
        self.policy_and_priority() == other.policy_and_priority() && self.cpus == other.cpus
    }
}

impl Record {
    /// For a thread that has been lent nothing yet.
    pub fn of(thread: &Thread) -> Self {
        Self {
            own: thread.settings,
            lent: thread.settings,
            earlier: thread.settings,
            timer_slack: thread.timer_slack,
            slice: thread.slice,
            restores_slack: (thread.timer_slack != thread.default_timer_slack).into(),
            is_out: 1,
        }
    }

    /// Whatever the thread has `now` that we did not give it, the program has set, and is its own.
    pub fn accept_changes(&mut self, now: &Settings) {
        let ours = [self.lent, self.earlier];
        let has_class = |it: &Settings| it.policy_and_priority() == now.policy_and_priority();
        if !ours.iter().any(has_class) {
            (self.own.policy, self.own.priority) = now.policy_and_priority();
        }
        let has_affinity = |it: &Settings| {
            it.cpus == now.cpus && (it.request == now.request || now.request == OUR_REQUEST)
        };
        if !ours.iter().any(has_affinity) {
            (self.own.cpus, self.own.request) = (now.cpus, now.request);
        }
        (self.lent, self.earlier) = (*now, *now);
    }

    /// Takes the thread, which is on `cpu`, from `earlier` to `lent`. Both then say what it has.
    pub fn apply(&mut self, tid: i32, cpu: Option<u32>) -> Result<(), Refusal> {
        // A thread must not arrive on a CPU at more than it is owed there. One that stays is given
        // its CPUs first, so that the kernel can move it if it is then preempted.
        let stays = cpu.is_some_and(|cpu| CpuSet::from_words(self.lent.cpus).contains(cpu));
        let result = if self.lent.level() < self.earlier.level() && !stays {
            self.set_class(tid).and(self.set_affinity(tid))
        } else {
            self.set_affinity(tid).and_then(|()| self.set_class(tid))
        };
        self.lent = self.earlier;
        result
    }

    fn set_class(&mut self, tid: i32) -> Result<(), Refusal> {
        if self.lent.policy_and_priority() == self.earlier.policy_and_priority() {
            return Ok(());
        }
        let policy = Policy {
            priority: self.lent.priority,
            runtime: self.slice,
            ..Policy::default()
        };
        let policy = policy.with_number(self.lent.policy as i32);
        policy.set_real_class(tid).map_err(Refusal::Class)?;
        (self.earlier.policy, self.earlier.priority) = self.lent.policy_and_priority();
        // The kernel forgets a thread's timer slack while it is real-time.
        if self.restores_slack != 0 && !policy.is_real_time() {
            procfs::set_timer_slack(tid, self.timer_slack);
        }
        Ok(())
    }

    fn set_affinity(&mut self, tid: i32) -> Result<(), Refusal> {
        let cpus = self.lent.cpus;
        if cpus == self.earlier.cpus {
            return Ok(());
        }
        // From Linux 6.2 a request lasts, and would hold the thread back when its cpuset grows. So a
        // thread that never made one asks for all CPUs, if that gives it just those that it had.
        let is_unasked = self.lent.request == 0 && self.earlier.request != 0;
        if !(is_unasked && widen(tid) == Ok(cpus)) {
            Policy::set_real_affinity(tid, &cpus).map_err(Refusal::Affinity)?;
        }
        (self.earlier.cpus, self.earlier.request) = (cpus, OUR_REQUEST);
        Ok(())
    }

    /// Gives the thread its own settings. Returns what is to be said if it cannot have them.
    pub fn take_back(&mut self, tid: i32, cpu: Option<u32>) -> Option<String> {
        self.lent = self.own;
        let (Refusal::Class(errno) | Refusal::Affinity(errno)) = self.apply(tid, cpu).err()?;
        // Its CPUs have gone, and the kernel would then have given it all the others.
        if self.earlier.cpus != self.own.cpus {
            let _ = widen(tid);
        }
        self.lent = self.own;
        let _ = self.set_class(tid);
        let error = io::Error::from_raw_os_error(errno);
        (errno != libc::ESRCH).then(|| {
            let thread = procfs::describe(tid);
            format!("thread {thread} cannot have all of its policy and affinity back: {error}")
        })
    }

    pub fn load(records: &impl MapCore, tid: u32) -> Option<Self> {
        Self::from_bytes(&records.lookup(&tid.to_ne_bytes(), MapFlags::ANY).ok()??)
    }

    /// Fails if there is no room.
    pub fn store(&self, records: &impl MapCore, tid: u32) -> libbpf_rs::Result<()> {
        records.update(&tid.to_ne_bytes(), self.as_bytes(), MapFlags::ANY)
    }
}

fn widen(tid: i32) -> Result<rtlock_interface::CpuMask, i32> {
    Policy::set_real_affinity(tid, CpuSet::first_n(CpuSet::MAX_CPUS).words())?;
    Ok(Policy::real(tid)?.cpus)
}

/// The records of the loans that are out, by thread id.
pub fn outstanding(records: &impl MapCore) -> Vec<(u32, Record)> {
    let tids = records.keys();
    let tids = tids.filter_map(|key| Some(u32::from_ne_bytes(*key.first_chunk()?)));
    let all = tids.filter_map(|tid| Some((tid, Record::load(records, tid)?)));
    all.filter(|(_, record)| record.is_out != 0).collect()
}

/// Returns when the lending thread, our parent, has ended. Its pipe to us closes only with the last
/// thread of its process, which a borrower may keep from running.
fn await_lenders_end() -> nix::Result<()> {
    let death = SignalFd::new(&SigSet::from(PARENT_ENDED))?;
    let pipe = io::stdin();
    let mut ends = [death.as_fd(), pipe.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
    poll(&mut ends, PollTimeout::NONE).map(drop)
}

/// The guardian's work, with all signals blocked: once the lending thread has ended, takes back
/// every loan in the map `descriptor`.
pub fn guard_loans(descriptor: OwnedFd) {
    if await_lenders_end().is_err() {
        // SAFETY: the call is given one entry, which lives until it returns at the pipe's end.
        unsafe {
            libc::poll(
                &mut libc::pollfd {
                    fd: 0,
                    events: 0,
                    revents: 0,
                },
                1,
                -1,
            )
        };
    }
    let records = libbpf_rs::MapInfo::new(descriptor.as_fd());
    let records = match records.and_then(|it| MapHandle::from_map_id(it.info.id)) {
        Ok(records) => records,
        Err(error) => {
            return eprintln!("scx_rtlock: cannot read which threads have a loan: {error}");
        }
    };
    for (tid, mut record) in outstanding(&records) {
        let Ok(real) = Policy::real(tid as i32) else {
            continue;
        };
        record.accept_changes(&Settings {
            policy: real.number() as u32,
            priority: real.priority,
            cpus: real.cpus,
            request: OUR_REQUEST,
        });
        if let Some(warning) = record.take_back(tid as i32, None) {
            eprintln!("scx_rtlock: {warning}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lent() -> Record {
        let own = Settings::default().on_cpu(1);
        let lent = Settings {
            request: 0x1000,
            ..own.at_level(ORDINARY + 50).on_cpu(0)
        };
        Record {
            own,
            lent,
            earlier: lent,
            ..Record::default()
        }
    }

    #[test]
    fn only_what_the_program_changed_becomes_its_own() {
        let (mut record, before) = (lent(), lent());
        record.accept_changes(&before.lent);
        assert!(record.own.looks_like(&before.own));
        record.accept_changes(&before.lent.at_level(ORDINARY + 20));
        assert!(record.own.looks_like(&before.own.at_level(ORDINARY + 20)));
    }

    #[test]
    fn a_request_for_the_lent_cpu_is_a_change() {
        let (mut record, before) = (lent(), lent());
        record.accept_changes(&Settings {
            request: 0x2000,
            ..before.lent
        });
        assert!(record.own.looks_like(&before.own.on_cpu(0)));
    }

    #[test]
    fn a_loan_that_was_half_applied_is_no_change() {
        let (mut record, before) = (lent(), lent());
        record.lent = before.own.at_level(ORDINARY + 60).on_cpu(2);
        record.accept_changes(&before.lent.on_cpu(2));
        assert!(record.own.looks_like(&before.own));
    }
}
