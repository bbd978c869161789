//! Gives threads their real policy back when the scheduler is lost.
//!
//! A killed daemon cannot do that itself. So a second process keeps a copy of what each thread
//! asked for, and acts when the pipe from the daemon closes. It keeps the scheduler attached until
//! then, so that no real-time thread is left as an ordinary one in between.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result};
use libbpf_rs::MapHandle;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use rtlock_interface::sys::RTLOCK_MANAGED_POLICY;
use rtlock_interface::{CpuMask, Policy, Region, Turn, TurnState};
use serde::{Deserialize, Serialize};

use super::detacher::Detacher;
use super::unannounced::{give_all_back, map_tables};
use crate::sys::memory::lock_memory;
use crate::sys::procfs;
use crate::sys::region::MappedRegion;

/// The hidden command that runs [`stand_guard`].
pub const COMMAND: &str = "guardian";

/// The signal that is pending in the guardian once the thread that started it has ended.
pub const PARENT_ENDED: Signal = Signal::SIGUSR2;

/// The real class of a thread that the scheduler has as a real-time thread.
pub const MANAGED: i32 = RTLOCK_MANAGED_POLICY as i32;

/// What threads asked for, by their ids.
pub type SavedPolicies = HashMap<i32, Policy>;

/// What the daemon tells the guardian, as JSON.
#[derive(Serialize, Deserialize)]
enum Line {
    /// The id of the scheduler's BPF link.
    Link(u32),
    /// The id of the map that has its `rtlock_tables`, and their offset there.
    Tables(u32, usize),
    /// A thread is owed this class and flag, priority, deadline parameters and flags, and CPUs.
    Owed(i32, (i32, u32, [u64; 4], CpuMask)),
    Settled(i32),
    /// The descriptor of the map in which `attach` records its loans.
    Loans(RawFd),
    /// A descriptor to close, which says that the guardian has started.
    Readiness(RawFd),
}

/// The daemon's end.
pub struct Guardian(Child);

impl Guardian {
    /// The guardian shares `lock`, so that no new daemon starts before it has done its work.
    /// This returns once it outranks all threads, for any that we make real-time could starve it until then.
    pub fn start(lock: File) -> Result<Self> {
        // A plain `pipe` is not closed by `exec`, so the guardian inherits it.
        let (has_started, readiness) = nix::unistd::pipe()?;
        let child = Command::new(std::env::current_exe()?)
            .arg(COMMAND)
            .stdin(Stdio::piped())
            .stdout(lock)
            .process_group(0)
            .spawn();
        let mut guardian = Self(child.context(
            "cannot start the guardian process (check the limits on processes and memory)",
        )?);
        guardian.tell(&Line::Readiness(readiness.as_raw_fd()));
        drop(readiness);
        io::copy(&mut File::from(has_started), &mut io::sink())?;
        Ok(guardian)
    }

    /// Notes what thread `tid` is owed, before we change its real policy; or that it is owed nothing.
    pub fn note(&mut self, tid: i32, owed: Option<&Policy>) {
        let fields = |it: &Policy| {
            (
                it.number(),
                it.priority,
                [it.runtime, it.deadline, it.period, it.deadline_flags.into()],
                it.cpus,
            )
        };
        self.tell(&owed.map_or(Line::Settled(tid), |it| Line::Owed(tid, fields(it))));
    }

    /// Has the guardian keep the scheduler attached until it has done its work.
    pub fn share_link(&mut self, id: u32) {
        self.tell(&Line::Link(id));
    }

    /// Tells the guardian where BPF keeps what we have not heard of yet.
    pub fn share_tables(&mut self, (map, offset): (u32, usize)) {
        self.tell(&Line::Tables(map, offset));
    }

    /// Has the guardian take back the loans in a map whose descriptor it has inherited.
    pub fn share_loans(&mut self, map: RawFd) {
        self.tell(&Line::Loans(map));
    }

    fn tell(&mut self, line: &Line) {
        let text = format!("{}\n", serde_json::json!(line));
        if let Some(pipe) = &mut self.0.stdin
            && let Err(error) = pipe.write_all(text.as_bytes())
        {
            log::error!(
                "the guardian is gone ({error}): restart the scheduler, or a crash will leave threads without their priorities"
            );
            self.0.stdin = None;
        }
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        self.0.stdin = None;
        let _ = self.0.wait();
    }
}

/// Puts the calling thread above every thread that it is about to make real-time again.
pub fn outrank_all() {
    let top = Policy {
        class: libc::SCHED_FIFO,
        priority: 99,
        ..Policy::default()
    };
    let _ = top.set_real_class(0);
}

/// Gives one thread what it asked for.
pub fn give_back(tid: i32, owed: &Policy) {
    let is_ours = Policy::real(tid).is_ok_and(|real| real.class == MANAGED);
    let result = if is_ours {
        owed.set_real(tid)
    } else if owed.is_real_time() {
        Ok(())
    } else {
        Policy::set_real_affinity(tid, &owed.cpus)
    };
    // A real-time class resets the slack by itself, and other threads are waiting for their turn.
    if !(is_ours && owed.is_real_time() && result.is_ok()) {
        procfs::set_timer_slack(tid, 0);
    }
    if let Err(errno) = result
        && errno != libc::ESRCH
    {
        let (thread, error) = (procfs::describe(tid), io::Error::from_raw_os_error(errno));
        log::warn!("thread {thread} cannot have all of its policy and affinity back: {error}");
    }
}

/// Tells a process that it is on its own, and sends its waiters to the locks themselves.
pub fn abandon(region: &Region) {
    region.header.epoch.store(0, SeqCst);
    for slot in region.used_slots() {
        let was_bound = slot.bound.swap(0, SeqCst) != 0;
        for flag in [&slot.managed, &slot.widened, &slot.watched, &slot.eager] {
            flag.store(0, SeqCst);
        }
        slot.successors
            .iter()
            .for_each(|successor| successor.store(0, SeqCst));
        // A thread that is being created waits on its turn too, but has no entries.
        if was_bound && slot.section().entries() != 0 {
            slot.answer(Turn(&slot.turn).read().0, TurnState::Dismissed);
        }
    }
}

fn open_link(id: u32) -> Option<OwnedFd> {
    // SAFETY: the call takes only a number, and what it returns is a new descriptor or negative.
    unsafe {
        let descriptor = libbpf_rs::libbpf_sys::bpf_link_get_fd_by_id(id);
        (descriptor >= 0).then(|| OwnedFd::from_raw_fd(descriptor))
    }
}

/// The guardian process. `guard_loans` gets the descriptor of [`Guardian::share_loans`].
pub fn stand_guard(guard_loans: fn(OwnedFd)) -> Result<()> {
    SigSet::all().thread_block()?;
    prctl::set_pdeathsig(PARENT_ENDED)?;
    let detacher = Detacher::start()?;
    let _ = lock_memory();
    outrank_all();
    let (mut saved, mut link, mut tables) = (SavedPolicies::new(), None, None);
    // SAFETY: our parent opened each such descriptor for us alone, and names it once.
    let inherited = |descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) };
    let lines = io::stdin().lock().lines().map_while(Result::ok);
    for line in lines.filter_map(|line| serde_json::from_str::<Line>(&line).ok()) {
        match line {
            Line::Link(id) => link = open_link(id),
            Line::Tables(id, at) => tables = MapHandle::from_map_id(id).ok().map(|it| (it, at)),
            Line::Loans(map) => guard_loans(inherited(map)),
            Line::Readiness(pipe) => drop(inherited(pipe)),
            Line::Settled(tid) => drop(saved.remove(&tid)),
            Line::Owed(tid, (number, priority, [runtime, deadline, period, flags], cpus)) => {
                let policy = Policy {
                    deadline_flags: flags as u32,
                    priority,
                    runtime,
                    deadline,
                    period,
                    cpus,
                    ..Policy::default()
                };
                saved.insert(tid, policy.with_number(number));
            }
        }
    }
    give_all_back(
        &mut saved,
        tables.and_then(|(map, at)| map_tables(&map, at)),
    );
    if let Some(link) = link {
        detacher.detach(link.as_fd(), &saved);
    }
    if !saved.is_empty() {
        MappedRegion::find_all()
            .iter()
            .for_each(|region| abandon(region));
    }
    Ok(())
}
