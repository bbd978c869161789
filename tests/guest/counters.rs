//! The load that every fault is tried under: a counting process for each family of protocol.

use std::process::Command;

use crate::harness::{Running, eventually, preloaded, scratch, signal};

const FAMILIES: &str = "migratory-pi mrsp msrp spin-fifo-preemptable fmlp-plus-generalized omlp-clustered pcp mbwi rw-phase-fair ck-omlp rnlp-donation vxr dflp";

/// `SCHED_EXT`, which a thread really has while it is ours.
pub const MANAGED: i32 = 7;

pub fn real_policy(tid: i32) -> i32 {
    // SAFETY: the call takes only a number.
    unsafe { libc::sched_getscheduler(tid) }
}

/// The thread's real priority and CPUs, as `chrt` and `taskset` would show them.
fn real_placement(tid: i32) -> (i32, u64) {
    let (mut priority, mut cpus) = (libc::sched_param { sched_priority: 0 }, 0_u64);
    // SAFETY: each call writes only the value that it is given, within its size.
    unsafe {
        libc::sched_getparam(tid, &mut priority);
        libc::syscall(libc::SYS_sched_getaffinity, tid, 8, &raw mut cpus);
    }
    (priority.sched_priority, cpus)
}

/// tests/programs/counting.c under one protocol.
pub fn counting(protocol: &str) -> Command {
    let mut command = preloaded("counting");
    if protocol == "dflp" {
        let resource =
            |name| format!("[[resource]]\nname = \"{name}\"\nprotocol = \"dflp\"\ncpu = 2\n");
        let file = scratch("distributed.toml");
        std::fs::write(&file, ["outer", "inner", "table"].map(resource).concat()).unwrap();
        command.env("RTLOCK_CONFIG", file);
    } else {
        command.env("RTLOCK_PROTOCOL", protocol);
    }
    command
}

pub fn families() -> impl Iterator<Item = &'static str> + Clone {
    FAMILIES.split(' ')
}

/// The real-time threads of a counting process, once it has them.
pub fn threads_of(process: &Running) -> Vec<i32> {
    eventually("the counting begins", || process.stdout().contains('\n'));
    let output = process.stdout();
    output
        .lines()
        .next()
        .unwrap()
        .split(' ')
        .map(|tid| tid.parse().unwrap())
        .collect()
}

/// Waits until the scheduler has taken over a thread of the process other than its first.
pub fn managed_thread_of(process: &Running) -> i32 {
    let mut tid = None;
    eventually("a thread is ours", || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap();
        tid = threads
            .filter_map(|it| it.unwrap().file_name().to_str()?.parse().ok())
            .find(|&tid| tid != process.pid() as i32 && real_policy(tid) == MANAGED);
        tid.is_some()
    });
    tid.unwrap()
}

pub struct Counters(Vec<(Running, Vec<i32>)>);

impl Counters {
    pub fn start() -> Self {
        let processes: Vec<_> = families()
            .map(|it| Running::start(&mut counting(it)))
            .collect();
        let threads: Vec<_> = processes.iter().map(threads_of).collect();
        Self(processes.into_iter().zip(threads).collect())
    }

    pub fn threads(&self) -> impl Iterator<Item = i32> {
        self.0
            .iter()
            .flat_map(|(_, threads)| threads.iter().copied())
    }

    pub fn pids(&self) -> impl Iterator<Item = u32> {
        self.0.iter().map(|(process, _)| process.pid())
    }

    /// Returns once every thread of every process has got further.
    #[track_caller]
    pub fn expect_progress(&self) {
        let before: Vec<_> = self
            .0
            .iter()
            .map(|(process, _)| process.stdout().len())
            .collect();
        for (((process, _), before), family) in self.0.iter().zip(before).zip(families()) {
            eventually(&format!("progress under {family}"), || {
                process.stdout().len() > before + 1
            });
        }
    }

    pub fn are_managed(&self) -> bool {
        self.threads().all(|tid| real_policy(tid) == MANAGED)
    }

    pub fn have_what_they_asked_for(&self) -> bool {
        let asked = [(10, 0b10), (20, 0b01), (30, 0b10)].into_iter().cycle();
        let mut threads = self.threads().zip(asked);
        threads.all(|(tid, asked)| {
            real_policy(tid) == libc::SCHED_FIFO && real_placement(tid) == asked
        })
    }

    /// Every count must be exact.
    #[track_caller]
    pub fn finish(mut self) {
        self.expect_progress();
        self.pids().for_each(|pid| signal(pid, libc::SIGTERM));
        std::mem::take(&mut self.0)
            .into_iter()
            .for_each(|(process, _)| drop(process.succeed()));
    }
}

/// A killed process must run in order to die, which one that still spins may not let it.
impl Drop for Counters {
    fn drop(&mut self) {
        self.pids().for_each(|pid| signal(pid, libc::SIGKILL));
    }
}
