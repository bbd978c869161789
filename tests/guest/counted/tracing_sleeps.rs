//! A trace accounts for every sleep of a real-time thread, in any kind of lock or in none.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::{Machine, RcuAndTimers, json, program, scratch, scx_rtlock, succeed};
use crate::tracing::{pick, report, traced};

/// The trace of a shell that runs each line, as a test program and its arguments.
fn record(lines: impl IntoIterator<Item = String>, with_shim: bool) -> PathBuf {
    let (trace, programs) = (scratch("sleeps.trace"), program(""));
    let lines = lines
        .into_iter()
        .map(|line| format!("{}{line}\n", programs.display()));
    let script = String::from(if with_shim { "" } else { "unset LD_PRELOAD\n" })
        + &lines.collect::<String>();
    succeed(
        scx_rtlock(["record", "--trace"])
            .arg(&trace)
            .args(["--", "sh", "-ec", &script])
            .env("BESIDE_RECORDER", "1"),
    );
    trace
}

/// The findings in which the hog held somebody up, in the order of time.
fn behind_the_hog(findings: &Value) -> Vec<&Value> {
    let all = findings.as_array().unwrap().iter();
    let mut found: Vec<_> = all.filter(|it| it["stalls"][0]["by"] == "hog").collect();
    found.sort_by_key(|it| it["at"].as_f64().unwrap() as u64);
    found
}

/// Each of the locks must be an inversion of its kind, with the waiter on CPU `cpu`.
fn expect_inversions(
    locks: &[(&str, &str)],
    holder_priority: u32,
    cpu: u32,
    with_shim: bool,
) -> Value {
    let lines = locks
        .iter()
        .map(|(lock, _)| format!("other_locks {lock} {holder_priority} {cpu}"));
    let report = report(&record(lines, with_shim));
    let found = behind_the_hog(&report["inversions"]).into_iter();
    let found = found
        .filter(|it| it["waiter"] == "waiter")
        .map(|it| pick(it, &["kind", "holder"]));
    let expected = locks.iter().map(|(_, kind)| json!([kind, "holder"]));
    assert_eq!(
        found.collect::<Vec<_>>(),
        expected.collect::<Vec<_>>(),
        "{report:#}"
    );
    report
}

const USER_LOCKS: [(&str, &str); 7] = [
    ("plain", "pthread"),
    ("stdio", "stdio"),
    ("linker", "pthread"),
    ("allocator", "futex"),
    ("rust:mutex", "futex"),
    ("glib:mutex", "futex"),
    ("qt:mutex", "futex"),
];

#[test]
fn every_lock_of_a_program_without_the_shim_shows_its_holder_its_hog_and_the_waiters_stack() {
    let _machine = Machine::bare();
    let report = expect_inversions(&USER_LOCKS, 10, 0, false);
    for inversion in behind_the_hog(&report["inversions"]) {
        let stack = inversion["waiter_stack"].to_string();
        assert!(stack.contains("main (other_locks.c:"), "{inversion:#}");
    }
}

#[test]
fn so_it_does_with_the_shim_on_one_cpu_behind_an_ordinary_holder() {
    let _machine = Machine::bare();
    // The holder sleeps in its section, and is held up only once it has woken.
    let _raised = RcuAndTimers::at(60);
    expect_inversions(&USER_LOCKS, 0, 1, true);
}

#[test]
fn the_kernels_locks_do_too() {
    let _machine = Machine::bare();
    let locks = [
        ("inode", "rwsem"),
        ("position", "kernel-mutex"),
        ("mappings", "rwsem"),
        ("mappings_read", "rwsem"),
    ];
    // PREEMPT_RT raises the holder above this hog, so there the waits are no inversions.
    let report = match std::fs::read_to_string("/proc/version")
        .unwrap()
        .contains("PREEMPT_RT")
    {
        true => report(&record(
            locks.map(|(lock, _)| format!("other_locks {lock} 10 0")),
            false,
        )),
        false => expect_inversions(&locks, 10, 0, false),
    };
    let names = report["locks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].as_str().unwrap());
    let names: Vec<_> = names.collect();
    for name in ["mmap_lock", " in pwrite64", " in lseek"] {
        assert!(names.iter().any(|it| it.ends_with(name)), "{names:?}");
    }
}

#[test]
fn a_chain_of_different_locks_is_followed_to_the_preempted_holder() {
    let _machine = Machine::bare();
    let report = report(&record(
        ["other_locks bare_futex,stdio 10 0".to_owned()],
        false,
    ));
    let found = behind_the_hog(&report["inversions"]);
    let sentence = found
        .iter()
        .find(|it| it["waiter"] == "waiter")
        .map(|it| it["sentence"].to_string());
    assert!(
        sentence.is_some_and(|it| it.contains("depended on")),
        "{report:#}"
    );
}

#[test]
fn a_preempted_producer_is_listed_apart_and_with_the_shim_so_is_polling() {
    let _machine = Machine::bare();
    for with_shim in [false, true] {
        let kinds = ["semaphore", "condition", "pool", "polled"];
        let lines = kinds.map(|kind| format!("other_locks {kind} 10 0"));
        let report = report(&record(lines, with_shim));
        let found = behind_the_hog(&report["producer_waits"]).into_iter();
        let found: Vec<_> = found
            .map(|it| pick(it, &["waiter", "kind", "producer"]))
            .collect();
        assert_eq!(
            found,
            vec![json!(["waiter", "condition", "holder"]); 3],
            "{report:#}"
        );
        assert!(
            behind_the_hog(&report["inversions"]).is_empty(),
            "{report:#}"
        );
        let pollers = behind_the_hog(&report["polls"]).into_iter();
        let pollers: Vec<_> = pollers.map(|it| it["waiter"].clone()).collect();
        assert_eq!(pollers, vec!["waiter"; with_shim.into()], "{report:#}");
    }
}

#[test]
fn a_thread_that_waits_for_work_suffers_no_inversion_though_its_word_counts_like_a_lock() {
    let _machine = Machine::bare();
    let kinds = ["semaphore", "condition", "epoll", "barrier", "counter"];
    let report = report(&record(kinds.map(|kind| format!("idle {kind} 0")), false));
    let long = |it: &&Value| it["wait"].as_f64() > Some(1000.0);
    assert_eq!(
        report["inversions"].as_array().unwrap().iter().find(long),
        None
    );
    let threads = report["threads"].as_array().unwrap().iter();
    let idlers = threads.filter(|it| {
        ["condition", "poll"]
            .iter()
            .any(|kind| it["sleeps"][kind].as_u64() >= Some(4))
    });
    assert!(idlers.count() >= kinds.len(), "{report:#}");
}

#[test]
fn an_idle_program_is_reported_with_nothing() {
    let _machine = Machine::bare();
    let trace = scratch("idle.trace");
    let idle = "-- chrt -f 50 sleep 0.2".split(' ');
    succeed(scx_rtlock(["record", "--trace"]).arg(&trace).args(idle));
    let report = json(scx_rtlock(["report", "--json", "--fail-on-inversion"]).arg(trace));
    assert_eq!(
        pick(&report, &["inversions", "producer_waits"]),
        json!([[], []])
    );
    assert_eq!(report["threads"][0]["sleeps"]["timer"], 1, "{report:#}");
}

#[test]
fn the_time_that_help_takes_is_no_inversion() {
    let _machine = Machine::scheduled();
    let trace = scratch("helped.trace");
    for lock in ["plain", "stdio", "rust:mutex"] {
        succeed(&mut traced(
            "run",
            &trace,
            "other_locks",
            &[lock, "10", "0"],
        ));
        let report = report(&trace);
        assert!(
            behind_the_hog(&report["inversions"]).is_empty(),
            "{report:#}"
        );
        let waiter = report["threads"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == "waiter");
        assert!(
            waiter.is_some_and(|it| it["waits"] != 0 && it["loans"] != 0),
            "{report:#}"
        );
    }
}
