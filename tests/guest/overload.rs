//! Spinners, hogs and storms of other work leave the machine usable, and counts exact.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use crate::counters::{Counters, managed_thread_of, real_policy};
use crate::harness::*;
use crate::stretches::{names_on, read_stretches};

const RT_RUNTIME: &str = "/proc/sys/kernel/sched_rt_runtime_us";

#[test]
#[ignore = "long: tools/test --full"]
fn a_minute_of_spinning_leaves_the_machine_usable() {
    let machine = Machine::scheduled();
    let counters = Counters::start();
    let overruns = machine.daemon().figure("overruns");
    let jobs = [
        "top,fifo,99,4,0,56000",
        "starved,fifo,1,4,50,1",
        "section,fifo,50,8,0,<a+56000+>a",
        "urgent,fifo,60,8,50,1",
    ];
    let mut spinners = Running::start(preloaded("jobs").env("RTLOCK_PROTOCOL", "msrp").args(jobs));
    sleep(Duration::from_secs(1));
    for cpu in [2, 3] {
        let io = format!(
            "taskset -c {cpu} dd if=/bin/dash of=/tmp/copy conv=fsync; taskset -c {cpu} cmp /bin/dash /tmp/copy"
        );
        succeed(&mut shell(&io));
    }
    counters.expect_progress();
    assert!(!spinners.has_ended());
    let stretches = read_stretches(&spinners.succeed());
    assert_eq!(
        (names_on(2, &stretches), names_on(3, &stretches)),
        (vec!["top", "starved"], vec!["section", "urgent", "section"])
    );
    assert!(machine.daemon().figure("overruns") > overruns);
    counters.finish();
}

fn mount_debugfs() {
    succeed(&mut shell(
        "mountpoint -q /sys/kernel/debug || mount -t debugfs none /sys/kernel/debug",
    ));
}

#[test]
#[ignore = "long: tools/test --full"]
fn an_outside_hog_is_named_if_it_gets_us_ejected() {
    let _machine = Machine::bare();
    let mut daemon = Daemon::plain();
    let counters = Counters::start();
    // Newer kernels keep time for sched_ext on their own, unless told not to.
    mount_debugfs();
    succeed(&mut shell("echo -1 >/proc/sys/kernel/sched_rt_runtime_us
        for server in /sys/kernel/debug/sched/ext_server/cpu3/runtime; do [ ! -f $server ] || echo 0 >$server; done"));
    let raised = RcuAndTimers::at(91);
    let hog = Running::start(
        Command::new(program("jobs"))
            .args(["outsider,fifo,90,8,0,170000", "victim,other,0,8,500,1"]),
    );
    daemon.await_line("\"outsider\"");
    drop((hog, raised));
    daemon.await_attachment(2);
    eventually("the threads rejoin", || counters.are_managed());
    counters.finish();
    daemon.stop();
    fs::write(RT_RUNTIME, "950000").unwrap();
    succeed(Command::new("dmesg").arg("--clear"));
}

/// While this lives, the kernel keeps no time on CPU 3 for ordinary tasks.
struct NoFairServer(String);

impl NoFairServer {
    const RUNTIME: &str = "/sys/kernel/debug/sched/fair_server/cpu3/runtime";

    fn new() -> Self {
        mount_debugfs();
        // With a limit, Linux 6.12 may refuse: it loses count of the servers' bandwidth.
        fs::write(RT_RUNTIME, "-1").unwrap();
        let before = fs::read_to_string(Self::RUNTIME).unwrap();
        fs::write(Self::RUNTIME, "0").unwrap();
        Self(before)
    }
}

impl Drop for NoFairServer {
    fn drop(&mut self) {
        fs::write(Self::RUNTIME, &self.0).unwrap();
        fs::write(RT_RUNTIME, "950000").unwrap();
    }
}

/// A program with a managed thread that has begun to spin, and that thread's id.
fn spin_on_cpu_3() -> (Running, i32) {
    let spinner = Running::start(preloaded("jobs").arg("spinner,fifo,5,8,0,400000"));
    let tid = managed_thread_of(&spinner);
    eventually("it has begun to spin", || {
        let stat = fs::read_to_string(format!("/proc/{tid}/task/{tid}/stat")).unwrap();
        let user_ticks: u64 = stat.split(' ').nth(13).unwrap().parse().unwrap();
        user_ticks > 20
    });
    (spinner, tid)
}

/// Between two attachments the spinner is a real `SCHED_FIFO` hog, and starves its CPU's workers.
#[test]
#[ignore = "long: tools/test --full"]
fn it_restarts_beside_a_spinner_that_nothing_throttles() {
    let _machine = Machine::bare();
    let _unthrottled = NoFairServer::new();
    let _raised = RcuAndTimers::at(9);
    let first = Daemon::plain();
    let (spinner, tid) = spin_on_cpu_3();
    first.stop();
    assert_eq!(real_policy(tid), libc::SCHED_FIFO);
    let second = Daemon::plain();
    assert_eq!(managed_thread_of(&spinner), tid);
    drop(spinner);
    second.stop();
}

/// While this lives, RCU's grace periods need time on CPU 3.
struct PinnedRcu;

impl PinnedRcu {
    fn new() -> Self {
        succeed(&mut shell("taskset -p 8 $(pgrep -x rcu_preempt)"));
        Self
    }
}

impl Drop for PinnedRcu {
    fn drop(&mut self) {
        succeed(&mut shell("taskset -p f $(pgrep -x rcu_preempt)"));
    }
}

/// Ends the scheduler by `blow`, which gets the daemon's id. The spinner has its real policy back
/// while the kernel still waits for RCU, and no server is there to throttle it.
fn end_beside_a_spinner_that_starves_rcu(blow: impl FnOnce(u32)) {
    let _machine = Machine::bare();
    // The more tasks the kernel has to take, the surer it is to wait for RCU afterwards.
    let crowd = "import threading, time
for _ in range(1500): threading.Thread(target=time.sleep, args=[999]).start()
print('all there', flush=True)";
    let crowd = Running::start(Command::new("python3").args(["-c", crowd]));
    eventually("the crowd is there", || !crowd.stdout().is_empty());
    let daemon = Daemon::plain();
    let _pinned = PinnedRcu::new();
    let (_spinner, tid) = spin_on_cpu_3();
    blow(daemon.0.pid());
    eventually("the ejection ends", || scheduler_state() == "disabled");
    eventually("the spinner has its policy and its CPU back", || {
        let status = fs::read_to_string(format!("/proc/{tid}/status")).unwrap();
        real_policy(tid) == libc::SCHED_FIFO && status.contains("Cpus_allowed_list:\t3\n")
    });
}

#[test]
#[ignore = "long: tools/test --full"]
fn an_ejection_ends_beside_a_spinner_that_starves_rcu() {
    end_beside_a_spinner_that_starves_rcu(|_| fs::write("/proc/sysrq-trigger", "S").unwrap());
}

#[test]
#[ignore = "long: tools/test --full"]
fn the_guardian_detaches_beside_a_spinner_that_starves_rcu() {
    end_beside_a_spinner_that_starves_rcu(|daemon| signal(daemon, libc::SIGKILL));
}

/// Ends by itself, with all that it started, when its first process is killed.
pub fn storm() -> Running {
    let script = "while hackbench -g 1 -f 4 -l 50; do :; done & while :; do /bin/true; done &
        while stress-ng --temp-path /dev/shm --timeout 5 --seq 1 --with schedpolicy,affinity,yield,switch,nice,fork \
            || stress-ng --temp-path /dev/shm --timeout 5 --schedpolicy 1 --affinity 1 --yield 1 --switch 1; do :; done; wait";
    Running::start(Command::new("unshare").args([
        "--pid",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
        script,
    ]))
}

fn restart_under_load(times: usize) {
    // The load has real-time threads of its own, which keep the daemon from its CPU.
    let _machine = Machine::bare().with_faults();
    let (counters, mut storm) = (Counters::start(), storm());
    for _ in 0..times {
        let daemon = Daemon::plain();
        eventually("the threads rejoin", || counters.are_managed());
        counters.expect_progress();
        assert_eq!(daemon.attachments(), 1);
        daemon.stop();
        assert!(counters.have_what_they_asked_for());
    }
    assert!(!storm.has_ended());
    counters.finish();
}

#[test]
fn two_restarts_under_load() {
    restart_under_load(2);
}

#[test]
#[ignore = "long: tools/test --full"]
fn fifty_restarts_under_load() {
    restart_under_load(50);
}
