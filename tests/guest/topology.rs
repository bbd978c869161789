//! CPUs, cpusets and namespaces change, and counts stay exact.

use std::fs;
use std::process::Command;

use crate::counters::{Counters, managed_thread_of};
use crate::harness::*;

pub fn set_online(cpu: u32, online: bool) {
    fs::write(
        format!("/sys/devices/system/cpu/cpu{cpu}/online"),
        if online { "1" } else { "0" },
    )
    .unwrap();
}

pub fn set_affinity(tid: i32, mask: u64) {
    // SAFETY: the call only reads the mask.
    let result = unsafe { libc::syscall(libc::SYS_sched_setaffinity, tid, 8, &raw const mask) };
    assert_eq!(result, 0);
}

/// Gives the later tests their CPU back, even if this one fails.
struct BackOnline(u32);

impl Drop for BackOnline {
    fn drop(&mut self) {
        set_online(self.0, true);
    }
}

#[test]
fn cpus_go_offline_and_return() {
    let _machine = Machine::bare();
    let _back = BackOnline(1);
    let mut daemon = Daemon::plain();
    let counters = Counters::start();
    for cpu in [2, 3, 2, 3, 2] {
        set_online(cpu, false);
        set_online(cpu, true);
    }
    set_online(1, false);
    daemon.await_line("scheduling CPUs 0,2-3");
    daemon.await_line("has lost its cluster");
    counters.expect_progress();
    let attachments = daemon.attachments();
    set_online(1, true);
    daemon.await_attachment(attachments + 1);
    eventually("the threads rejoin", || counters.are_managed());
    counters.expect_progress();
    daemon.stop();
    assert!(counters.have_what_they_asked_for());
    counters.finish();
}

/// Takes CPU 2 away and back beside a thread that spins on `home`. While the CPU goes, `meddle` is
/// called again and again with that thread's id.
fn unplug_beside_a_spinner(times: usize, home: u32, meddle: impl Fn(i32)) {
    let _machine = Machine::bare();
    let _back = BackOnline(2);
    // Between two attachments the spinner is a real `SCHED_FIFO` hog.
    let _raised = RcuAndTimers::at(9);
    let mut daemon = Daemon::plain();
    for _ in 0..times {
        let attachments = daemon.attachments();
        let job = format!("spinner,fifo,5,{},0,200000", 1 << home);
        let spinner = Running::start(preloaded("jobs").arg(job));
        std::thread::sleep(std::time::Duration::from_millis(700));
        let tid = managed_thread_of(&spinner);
        let mut unplugging =
            Running::start(&mut shell("echo 0 >/sys/devices/system/cpu/cpu2/online"));
        eventually("the CPU is gone", || {
            meddle(tid);
            unplugging.has_ended()
        });
        unplugging.succeed();
        daemon.await_attachment(attachments + 1);
        set_online(2, true);
        daemon.await_attachment(attachments + 2);
    }
    daemon.stop();
}

/// A CPU that is going down no longer dispatches, yet its kernel threads have work to finish.
#[test]
#[ignore = "long: tools/test --full"]
fn a_cpu_goes_offline_while_a_thread_is_due_on_it() {
    unplug_beside_a_spinner(8, 2, |_| {});
}

/// Linux 6.12 takes a CPU down from a worker on CPU 0, and ejects us only after that. A spinner that
/// had its real policy back any sooner would starve that worker for good.
#[test]
#[ignore = "long: tools/test --full"]
fn a_cpu_goes_offline_while_an_affinity_is_set() {
    unplug_beside_a_spinner(3, 0, |tid| set_affinity(tid, 0b1));
}

#[test]
fn affinities_and_cpusets_change_under_migrating_holders() {
    let machine = Machine::scheduled();
    let counters = Counters::start();
    let group = "/sys/fs/cgroup/counters";
    succeed(&mut shell(&format!(
        "echo +cpuset >/sys/fs/cgroup/cgroup.subtree_control; mkdir -p {group}"
    )));
    counters
        .pids()
        .for_each(|pid| fs::write(format!("{group}/cgroup.procs"), pid.to_string()).unwrap());
    for cpus in ["0", "2-3", "1,3", "0-1", "3", "0-3"] {
        fs::write(format!("{group}/cpuset.cpus"), cpus).unwrap();
        counters.expect_progress();
    }
    machine.daemon().await_line("has lost its cluster");
    for mask in [0b100, 0b1001, 0b10, 0b111] {
        counters.threads().for_each(|tid| set_affinity(tid, mask));
        counters.expect_progress();
    }
    assert!(counters.are_managed());
    counters.finish();
}

#[test]
fn the_inversion_ends_inside_a_pid_namespace() {
    let _machine = Machine::scheduled();
    let mut command = scx_rtlock(["run", "--", "unshare", "--pid", "--fork", "--mount-proc"]);
    assert_eq!(
        json(command.arg(program("inversion")))["holder_migrated"],
        true
    );
}

#[test]
fn counts_are_exact_inside_a_pid_namespace() {
    let machine = Machine::scheduled();
    let handoffs = machine.daemon().figure("handoffs");
    // A thread of its own, because all its later children are in the namespace.
    let inside = || {
        // SAFETY: the call takes only a number.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWPID) }, 0);
        let _init = Running::start(Command::new("sleep").arg("999"));
        let counters = Counters::start();
        assert!(counters.threads().all(|own_tid| own_tid < 200));
        for _ in 0..5 {
            counters.expect_progress();
        }
        counters.finish();
    };
    std::thread::spawn(inside).join().unwrap();
    assert!(machine.daemon().figure("handoffs") > handoffs + 20);
}
