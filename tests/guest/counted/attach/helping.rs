//! Who is helped, and who must not be.

use std::fs;

use crate::attached::{Attached, Cgroup, HELPED, UNHELPED, expect_each, output};
use crate::harness::{Machine, RcuAndTimers, built, json, scratch, scx_rtlock, succeed};

const SERVED: &str = "waited for the hog: no\n";

fn expect_help<const N: usize>(lines: [&str; N]) -> String {
    let _machine = Machine::bare();
    // On PREEMPT_RT the hog would keep an ordinary holder's sleep from ending, so it would never be ready.
    let _raised = RcuAndTimers::at(60);
    expect_each(lines.map(|line| (line, SERVED)))
}

#[test]
fn smoke_a_static_program_is_helped_and_the_summary_says_so() {
    let _machine = Machine::bare();
    assert_eq!(output("static_borrower alone"), UNHELPED);
    let summary = expect_each([("static_borrower plain", HELPED)]);
    let line = summary
        .lines()
        .find(|it| it.contains("pose: "))
        .expect(&summary);
    for part in [
        "\"waiter\" (",
        "lent to \"holder\" (",
        "in 1 wait; the longest took",
    ] {
        assert!(line.contains(part), "{summary}");
    }
}

#[test]
fn every_kind_of_mutex() {
    expect_help([
        "helped plain one 10 0",
        "helped plain one 10 1",
        "helped plain one 0 0",
        "helped plain one 0 1",
        "helped recursive one 10 0",
        "helped robust one 10 0",
        "helped inherit one 10 0",
        "helped plain futex 0 0",
        "helped plain nested 10 0 20",
        "helped shared process 10 0",
        "helped robust,shared process 0 0",
        "helped inherit,shared process 10 0",
    ]);
}

#[test]
fn chains_and_queues() {
    expect_help([
        "helped plain chain 10 0 32",
        "helped plain chain 0 0 4",
        "helped inherit chain 0 0 4",
        "helped plain behind 0 0 4",
        "helped shared behind 10 0 4",
        "other_locks stdio 0 0 0 3",
        "other_locks position 10 0 0 3",
        "other_locks inode,stdio,rust:mutex,plain 10 0",
        "other_locks allocator,stdio,plain 0 0",
        "borrower pairs",
    ]);
}

#[test]
fn the_locks_of_glibc_and_of_the_kernel() {
    expect_help([
        "other_locks stdio 10 0",
        "other_locks stdio 0 1",
        "other_locks linker 10 0",
        "other_locks inode 10 1",
        "other_locks inode 0 0",
        "other_locks position 10 1",
        "other_locks position 0 0",
        "other_locks mappings 10 1",
        "other_locks mappings 0 0",
    ]);
}

#[test]
fn locks_that_name_no_owner() {
    let summary = expect_help([
        "other_locks mappings_read 10 0",
        "other_locks allocator 10 0",
        "other_locks bare_futex 0 1",
        "other_locks rust:mutex 10 0",
        "other_locks glib:mutex 0 1",
        "other_locks qt:mutex 10 0",
        "other_locks rust:mutex 10 1 4",
        "other_locks glib:mutex 0 0 4",
        "other_locks bare_futex 0 0 2 3",
    ]);
    assert!(summary.contains("lent by guess to \"holder\""), "{summary}");
}

#[test]
fn guessing_can_be_turned_off() {
    let _machine = Machine::bare();
    let attached = Attached::to("--all --no-guessing");
    assert_eq!(
        output("other_locks bare_futex 10 0"),
        "waited for the hog: yes\n"
    );
    assert_eq!(output("borrower plain"), HELPED);
    attached.stop();
}

#[test]
fn the_holder_goes_where_it_can_run() {
    let _machine = Machine::bare();
    expect_each([
        ("borrower later", HELPED),
        ("borrower busy", HELPED),
        ("borrower again", HELPED),
        (
            "borrower urgent-holder",
            "lent: fifo 40 on 0x1\nafterwards: fifo 60 on 0x2\nwaited for the hog: no\n",
        ),
    ]);
}

#[test]
fn an_idle_waiter_lends_nothing() {
    let _machine = Machine::bare();
    let lines = [
        "idle semaphore 1",
        "idle condition 1",
        "idle condition 0",
        "idle shared_condition 0",
        "idle epoll 0",
        "idle barrier 0",
        "idle counter 0",
        "idle rust:condition 0",
        "idle glib:condition 0",
        "idle qt:semaphore 0",
        "idle cxx:semaphore 0",
        "idle cxx:atomic 0",
    ];
    let never = "rounds in which the low thread ran ahead: 0\n";
    let summary = expect_each(lines.map(|line| (line, never)));
    assert!(summary.contains("lent nothing"), "{summary}");
}

#[test]
fn guessing_stops_where_it_fails() {
    let _machine = Machine::bare();
    let never = "rounds in which the low thread ran ahead: 0\n";
    let summary = expect_each([("idle state 0 0 4", never)]);
    assert!(summary.contains("in 4 waits"), "{summary}");
}

#[test]
fn a_lock_cannot_name_a_stranger() {
    let _machine = Machine::bare();
    let refused = "the stranger ran: no\nafterwards: fifo 10 on 0x2\nwaited for the hog: no\n";
    let summary = expect_each([
        ("borrower stranger plain", refused),
        ("borrower stranger shared", refused),
    ]);
    assert!(summary.contains("does not share it"), "{summary}");
    assert!(!summary.contains("lent to"), "{summary}");
}

#[test]
fn a_loan_stays_inside_the_cpuset() {
    let _machine = Machine::bare();
    let cgroup = Cgroup::with_cpus("narrow", "1");
    let line = format!("borrower cpuset {}", cgroup.0.display());
    let summary = expect_each([(line.as_str(), UNHELPED)]);
    assert!(summary.contains("outside the holder's cpuset"), "{summary}");
}

#[test]
fn we_sleep_while_holders_run() {
    let _machine = Machine::bare();
    let attached = Attached::to("--all");
    let switches = || {
        let threads = fs::read_dir(format!("/proc/{}/task", attached.0.pid())).unwrap();
        let status = threads.map(|it| fs::read_to_string(it.unwrap().path().join("status")));
        let status: String = status.map(Result::unwrap).collect();
        let counts = status.lines().filter(|it| it.contains("ctxt_switches"));
        counts.collect::<Vec<_>>().join("\n")
    };
    output("borrower running");
    let before = switches();
    assert_eq!(output("borrower running"), "waited for the hog: no\n");
    assert_eq!(switches(), before);
    let summary = attached.stop();
    let seen = summary
        .split("lent nothing, and saw ")
        .nth(1)
        .expect(&summary);
    let seen: u32 = seen.split(' ').next().unwrap().parse().unwrap();
    assert!(seen >= 2 * 20, "each of two runs has 20 waits:\n{summary}");
}

#[test]
fn the_threads_of_our_sched_ext_scheduler_are_left_alone() {
    let _machine = Machine::scheduled();
    let attached = Attached::to("--all");
    for line in ["helped plain one 10 0", "helped shared process 0 0"] {
        let mut command = crate::attached::command(line);
        let shimmed = command.env("LD_PRELOAD", built("librtlock_preload.so"));
        assert_eq!(succeed(shimmed), SERVED);
    }
    assert_eq!(output("static_borrower plain"), HELPED);
    let summary = attached.stop();
    let loans: Vec<_> = summary
        .lines()
        .filter(|it| it.contains("lent to"))
        .collect();
    assert!(loans.len() == 1 && loans[0].contains("pose: "), "{summary}");
}

#[test]
fn a_trace_has_the_migration() {
    let _machine = Machine::bare();
    let trace = scratch("attach.trace");
    let attached = Attached::to(&format!("--all --trace {}", trace.display()));
    assert_eq!(output("borrower later"), HELPED);
    attached.stop();
    let report = json(scx_rtlock(["report", "--json"]).arg(&trace));
    let migrations = report["migrations"].as_array().unwrap().iter();
    let fields = ["thread", "lock", "on_behalf_of", "from_cpu", "to_cpu"];
    let routes: Vec<_> = migrations
        .map(|it| fields.map(|field| it[field].to_string()).join(" "))
        .collect();
    assert_eq!(routes, [r#""holder" "pose" "waiter" 1 0"#], "{report}");
}
