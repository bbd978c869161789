//! Whether the daemon, a client or the disk fails, counts stay exact and nothing hangs.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::counters::{Counters, MANAGED, counting, families, real_policy, threads_of};
use crate::harness::*;
use crate::stretches::{Stretch, names_on, read_stretches};

/// Ends the scheduler by `blow`. The promise is 100 ms from its loss, so that is asserted.
fn expect_policies_back(counters: &Counters, blow: impl FnOnce()) {
    assert!(counters.are_managed());
    blow();
    let (began, mut last_attached) = (Instant::now(), Instant::now());
    while !counters.have_what_they_asked_for() {
        assert!(began.elapsed() < Duration::from_secs(60));
        if is_attached() {
            last_attached = Instant::now();
        }
        sleep(Duration::from_millis(2));
    }
    let without = last_attached.elapsed();
    assert!(without < Duration::from_millis(100), "{without:?}");
}

#[test]
fn the_daemon_is_killed_and_restarted() {
    let _machine = Machine::bare();
    let daemon = Daemon::plain();
    let counters = Counters::start();
    expect_policies_back(&counters, || signal(daemon.0.pid(), libc::SIGKILL));
    counters.expect_progress();
    eventually("the kernel lets go", || !is_attached());
    let daemon = Daemon::plain();
    eventually("the threads rejoin", || counters.are_managed());
    counters.expect_progress();
    assert!(daemon.figure("contended") > 0);
    expect_policies_back(&counters, || signal(daemon.0.pid(), libc::SIGINT));
    daemon.0.succeed();
    counters.finish();
}

/// Who runs where, if the scheduler comes while a holder on CPU 2 is starved by these hogs and
/// a thread on CPU 0 waits for it.
fn attach_during_an_inversion(hogs: &[&str]) -> Vec<Stretch> {
    let _machine = Machine::bare();
    let raised = RcuAndTimers::at(9);
    // The holder sleeps as the hogs come. Preempted as an RCU reader, it would keep anything
    // from attaching.
    let program = Running::start(
        preloaded("jobs")
            .arg("holder,fifo,1,4,0,<a+z400+300+>a")
            .args(hogs)
            .arg("waiter,fifo,5,1,200,<a+20+>a"),
    );
    sleep(Duration::from_secs(1));
    let daemon = Daemon::plain();
    let output = program.succeed();
    drop(raised);
    daemon.stop();
    read_stretches(&output)
}

#[test]
fn a_lock_that_is_held_and_waited_for_rejoins() {
    let stretches = attach_during_an_inversion(&["hog,fifo,8,4,200,*"]);
    assert_eq!(
        names_on(0, &stretches),
        ["holder", "waiter"],
        "{stretches:?}"
    );
}

#[test]
fn threads_stay_on_their_cpus_while_they_are_taken_over() {
    let stretches = attach_during_an_inversion(&["hog,rr,8,4,200,*"; 8]);
    let hogs: Vec<_> = stretches.iter().filter(|it| it.name == "hog").collect();
    assert!(
        hogs.len() >= 8 && hogs.iter().all(|it| it.cpu == 2),
        "{stretches:?}"
    );
}

#[test]
fn the_daemon_is_stopped_for_ten_seconds() {
    let machine = Machine::scheduled().with_faults();
    let (daemon, counters) = (machine.daemon(), Counters::start());
    signal(daemon.0.pid(), libc::SIGSTOP);
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(10) {
        counters.expect_progress();
    }
    signal(daemon.0.pid(), libc::SIGCONT);
    // The default protocol needs no daemon, so only the daemon's own work shows that it is back.
    let reactions = daemon.figure("reactions");
    eventually("the protocols are in force again", || {
        daemon.figure("reactions") > reactions + 500
    });
    assert!(daemon.figure("repaired_waits") > 0);
    counters.finish();
}

#[test]
fn a_stopped_daemon_withholds_no_pfair_quantum() {
    let machine = Machine::scheduled().with_faults();
    let (daemon, counters) = (machine.daemon(), Counters::start());
    // At this weight the job would take most of an hour.
    let system = r#"platform = { cpus = 4, cluster_size = 1, policy = "pfair", quantum = "20ms" }
        task = [{ name = "light", cluster = 2, period = "200s", wcet = "20ms" }]"#;
    let file = scratch("pfair.toml");
    fs::write(&file, system).unwrap();
    let mut light = Running::start(
        preloaded("jobs")
            .env("RTLOCK_CONFIG", file)
            .arg("light,fifo,5,4,0,<a+300+>a"),
    );
    counters.expect_progress();
    counters.expect_progress();
    assert!(!light.has_ended(), "{}", light.stdout());
    signal(daemon.0.pid(), libc::SIGSTOP);
    light.succeed();
    signal(daemon.0.pid(), libc::SIGCONT);
    counters.finish();
}

#[test]
fn the_kernel_ejects_the_scheduler() {
    let _machine = Machine::bare();
    let daemon = Daemon::plain();
    let counters = Counters::start();
    expect_policies_back(&counters, || fs::write("/proc/sysrq-trigger", "S").unwrap());
    let output = daemon.0.finish();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && said.contains("sysrq"), "{said}");
    counters.finish();
}

#[test]
fn killed_clients_leave_nothing_behind() {
    let machine = Machine::scheduled().with_faults();
    let (daemon, counters) = (machine.daemon(), Counters::start());
    let threads = daemon.figure("threads");
    // At the kill, one holds on a lent or boosted CPU, one waits, and one is preempted or donates.
    let jobs = [
        "holder,fifo,1,4,0,<a+9000+>a",
        "hog,fifo,8,4,20,9000",
        "waiter,fifo,5,8,40,<a+>a",
    ];
    for protocol in families().filter(|&it| it != "dflp") {
        let contended = Running::start(
            preloaded("jobs")
                .env("RTLOCK_PROTOCOL", protocol)
                .args(jobs),
        );
        sleep(Duration::from_millis(700));
        drop(contended);
    }
    let victim = Running::start(&mut counting("omip"));
    let tid = threads_of(&victim)[0];
    drop(victim);
    eventually("the dead are forgotten", || {
        let count = families().count() as u64;
        // Each has one ordinary thread, which the daemon may have come to know since.
        daemon.figure("threads") <= threads + count && daemon.figure("processes") == count
    });

    let _heir = Running::start(preloaded("reborn").args([&tid.to_string(), "sleep", "100"]));
    eventually("the id is in use again", || {
        fs::read_to_string(format!("/proc/{tid}/comm")).is_ok_and(|name| name == "sleep\n")
    });
    counters.expect_progress();
    assert_eq!(real_policy(tid), libc::SCHED_OTHER);
    counters.finish();
}

#[test]
fn a_full_event_ring_is_reported_and_made_up_for() {
    let machine = Machine::scheduled().with_faults();
    let (daemon, counters) = (machine.daemon(), Counters::start());
    let sleepers = [(); 2].map(|()| {
        let mut command = Command::new("sleep");
        Running::start(
            command
                .arg("999")
                .env("LD_PRELOAD", built("librtlock_preload.so")),
        )
    });
    eventually("they have joined", || {
        daemon.figure("processes") == families().count() as u64 + 2
    });
    let [noisy, missed] = sleepers.each_ref().map(|it| it.pid() as i32);
    let set = |pid, policy, sched_priority| {
        // SAFETY: the call only reads the parameter.
        let result =
            unsafe { libc::sched_setscheduler(pid, policy, &libc::sched_param { sched_priority }) };
        assert_eq!(result, 0);
    };
    signal(daemon.0.pid(), libc::SIGSTOP);
    for _ in 0..6000 {
        set(noisy, libc::SCHED_FIFO, 1);
        set(noisy, libc::SCHED_OTHER, 0);
    }
    set(missed, libc::SCHED_FIFO, 1);
    signal(daemon.0.pid(), libc::SIGCONT);
    eventually("it is taken over", || real_policy(missed) == MANAGED);
    assert!(daemon.figure("lost_events") > 0);
    daemon.await_line("the event ring was full");
    counters.finish();
}

#[test]
fn a_full_disk_ends_the_trace_and_nothing_else() {
    let _machine = Machine::scheduled();
    let counters = Counters::start();
    succeed(&mut shell(
        "mkdir -p /tmp/small; mount -t tmpfs -o size=16k none /tmp/small",
    ));
    let mut command = scx_rtlock(["run", "--trace", "/tmp/small/trace", "--"]);
    let output = Running::start(command.arg(program("many")).args(["2", "1500", "1"])).finish();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.success() && said.contains("No space left"),
        "{said}"
    );
    assert!(json(&mut scx_rtlock(["report", "/tmp/small/trace", "--json"]))["locks"].is_array());
    counters.finish();
}

#[test]
fn a_deadlock_is_reported_by_name_and_the_daemon_goes_on() {
    let machine = Machine::scheduled();
    let counters = Counters::start();
    let jobs = ["left,fifo,5,4,0,<a+100+<b", "right,fifo,6,8,0,<b+100+<a"];
    let stuck = Running::start(preloaded("jobs").args(jobs));
    machine.daemon().await_line("deadlock:");
    let said = machine.daemon().0.stderr();
    assert!(
        ["\"left\"", "\"right\"", "\"locks"]
            .iter()
            .all(|name| said.contains(name)),
        "{said}"
    );
    counters.expect_progress();
    drop(stuck);
    assert!(counters.threads().all(|tid| real_policy(tid) == MANAGED));
    counters.finish();
}
