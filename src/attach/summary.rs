//! What `attach` did, and what it could not do, for each lock.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, SyncSender};
use std::thread::JoinHandle;

use anyhow::Result;
use rtlock_interface::{LockOrigin, Policy};
use rtlock_model::Duration;

use super::probes::{Counts, Edge, Thread, WaitKind};
use crate::symbols::{AddressSpace, Symbols};
use crate::words::{count, harmless, listed};

/// Further locks share a line, and further threads are "others".
const MOST_LOCKS: usize = 1024;
const MOST_THREADS: usize = 4;

/// Why a holder that was kept off its CPU got no loan, or lost it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Busy,
    Capped,
    Cpuset,
    Deadline,
    Immovable,
    Invisible,
    NoRoom,
    NotRealTime,
    Scheduled,
    Taken,
    Unshared,
    Unvetted,
}

impl Obstacle {
    fn text(self) -> &'static str {
        match self {
            Self::Busy => "the waiter's CPUs ran threads at least as urgent",
            Self::Capped => "the loan reached its limit (see --max-loan)",
            Self::Cpuset => "the waiter's CPUs are outside the holder's cpuset",
            Self::Deadline => "the holder is a SCHED_DEADLINE thread",
            Self::Immovable => "the kernel could not move the holder",
            Self::Invisible => "the holder is outside our PID namespace",
            Self::NoRoom => "there was no room to record another borrower",
            Self::NotRealTime => {
                "the holder's cgroup or RLIMIT_RTTIME allows it no real-time running"
            }
            Self::Scheduled => "the holder belongs to a sched_ext scheduler",
            Self::Taken => "another `attach` was lending to the holder",
            Self::Unshared => "the lock names a thread that does not share it",
            Self::Unvetted => "the wait ended before the holder's mappings were read",
        }
    }
}

/// A lock as one process has it. The kernel's locks of one kind count as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lock {
    At { pid: u32, address: u64 },
    InKernel { pid: u32, kind: &'static str },
    Further,
}

impl Lock {
    pub fn of(edge: &Edge, waiter: &Thread) -> Self {
        let (pid, address) = (waiter.pid, edge.address);
        let kind = match edge.kind {
            _ if address != 0 => return Self::At { pid, address },
            WaitKind::WAIT_KERNEL_MUTEX => "a kernel mutex",
            WaitKind::WAIT_RT_MUTEX => "a kernel rt_mutex",
            _ => "a kernel rwsem",
        };
        Self::InKernel { pid, kind }
    }
}

/// What became of one wait whose holder was kept off its CPU.
pub struct Outcome {
    pub lock: Lock,
    pub waiter: Thread,
    pub borrowers: Vec<Thread>,
    pub obstacle: Option<Obstacle>,
    pub is_guess: bool,
}

#[derive(Default)]
struct Tally {
    waits: u64,
    longest: u64,
    waiters: Vec<String>,
    borrowers: Vec<String>,
}

fn note(threads: &mut Vec<String>, thread: &Thread) {
    let title = match threads.len() {
        ..MOST_THREADS => thread.title(),
        _ if threads.contains(&thread.title()) => return,
        _ => "others".to_owned(),
    };
    if !threads.contains(&title) {
        threads.push(title);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Helped,
    Guessed,
    Hindered(Obstacle),
}

pub type Names = BTreeMap<Lock, String>;

pub struct Summary {
    locks: BTreeMap<Lock, BTreeMap<Verdict, Tally>>,
    to_name: SyncSender<Lock>,
    namer: JoinHandle<Names>,
    pub counts: Counts,
    pub warnings: Vec<String>,
}

/// Reads a process's mappings as soon as a CPU is free of real-time threads, since the process may
/// end, and then its symbols as an ordinary thread.
fn name_locks(locks: mpsc::Receiver<Lock>) -> Names {
    let prompt = Policy {
        class: libc::SCHED_FIFO,
        priority: 1,
        ..Policy::default()
    };
    let (mut symbols, mut names) = (Symbols::default(), Names::new());
    let _ = prompt.set_real_class(0);
    while let Ok(first) = locks.recv() {
        let mut spaces = BTreeMap::new();
        let read = |lock| match lock {
            Lock::At { pid, address } => {
                let read = || AddressSpace::read(pid as i32).ok().map(std::rc::Rc::new);
                Some((
                    lock,
                    address,
                    spaces.entry(pid).or_insert_with(read).clone()?,
                ))
            }
            _ => None,
        };
        let batch = [first].into_iter().chain(locks.try_iter());
        let batch: Vec<_> = batch.filter_map(read).collect();
        let _ = Policy::default().set_real_class(0);
        for (lock, address, space) in batch {
            names.insert(
                lock,
                symbols
                    .identify(&space, address, LockOrigin::default())
                    .name,
            );
        }
        let _ = prompt.set_real_class(0);
    }
    let _ = Policy::default().set_real_class(0);
    names
}

/// As the summary and a trace call it.
pub fn name_of(lock: Lock, names: &Names) -> String {
    match (lock, names.get(&lock)) {
        (_, Some(name)) => name.clone(),
        (Lock::At { address, .. }, _) => format!("lock at {address:#x}"),
        (Lock::InKernel { kind, .. }, _) => kind.to_owned(),
        (Lock::Further, _) => "further locks".to_owned(),
    }
}

fn line(lock: &str, verdict: Verdict, tally: &Tally) -> String {
    let (waits, waiters) = (count(tally.waits, "wait"), listed(tally.waiters.clone()));
    let borrowers = listed(tally.borrowers.clone());
    let what = match verdict {
        Verdict::Helped => format!("{waiters} lent to {borrowers} in {waits}"),
        Verdict::Guessed => format!("{waiters} lent by guess to {borrowers} in {waits}"),
        Verdict::Hindered(why) => format!("{waiters} lacked help in {waits}: {}", why.text()),
    };
    let longest = Duration::from_micros(tally.longest.div_ceil(1000));
    format!("{}: {what}; the longest took {longest}", harmless(lock))
}

impl Summary {
    pub fn new() -> Result<Self> {
        let (to_name, locks) = mpsc::sync_channel(MOST_LOCKS);
        Ok(Self {
            locks: BTreeMap::new(),
            to_name,
            namer: super::spawn("rtlock-name", || name_locks(locks))?,
            counts: Counts::default(),
            warnings: Vec::new(),
        })
    }

    /// Has a lock named while its process is there. Returns the lock to count its waits under.
    pub fn introduce(&mut self, lock: Lock) -> Lock {
        if !self.locks.contains_key(&lock) {
            if self.locks.len() >= MOST_LOCKS {
                return Lock::Further;
            }
            self.locks.insert(lock, BTreeMap::new());
            let _ = self.to_name.try_send(lock);
        }
        lock
    }

    pub fn add(&mut self, outcome: &Outcome, length: u64) {
        let is_helped = !outcome.borrowers.is_empty();
        let help = match outcome.is_guess {
            true => Verdict::Guessed,
            false => Verdict::Helped,
        };
        let obstacle = outcome.obstacle;
        let obstacle = obstacle.filter(|&it| !is_helped || it == Obstacle::Capped);
        let verdicts = [is_helped.then_some(help), obstacle.map(Verdict::Hindered)];
        for verdict in verdicts.into_iter().flatten() {
            let tallies = self.locks.entry(outcome.lock).or_default();
            let tally = tallies.entry(verdict).or_default();
            tally.waits += 1;
            tally.longest = tally.longest.max(length);
            note(&mut tally.waiters, &outcome.waiter);
            for borrower in &outcome.borrowers {
                note(&mut tally.borrowers, borrower);
            }
        }
    }

    /// The lines to print, the longest wait first, and the locks' names.
    pub fn finish(self) -> (Vec<String>, Names) {
        drop(self.to_name);
        let names = self.namer.join().unwrap_or_default();
        let mut lines = Vec::new();
        for (&lock, tallies) in &self.locks {
            let name = name_of(lock, &names);
            let each = tallies.iter();
            lines.extend(each.map(|(&verdict, it)| (it.longest, line(&name, verdict, it))));
        }
        lines.sort_by_key(|&(longest, _)| std::cmp::Reverse(longest));
        let mut lines: Vec<_> = lines.into_iter().map(|(_, line)| line).collect();
        let Counts {
            waits,
            missed_waits,
            missed_processes,
            ..
        } = self.counts;
        lines.push(format!(
            "{}saw {} of real-time threads for locks. Waits on condition variables, semaphores and \
             pthread reader-writer locks are not seen, nor those that began before we attached",
            if lines.is_empty() {
                "lent nothing, and "
            } else {
                ""
            },
            count(waits, "wait"),
        ));
        for (missed, what) in [(missed_waits, "wait"), (missed_processes, "new task")] {
            if missed != 0 {
                lines.push(format!("had no room to follow {}", count(missed, what)));
            }
        }
        lines.extend(self.warnings);
        (lines, names)
    }
}
