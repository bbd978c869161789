//! Who runs where, in what order. tests/programs/jobs.c explains how a job is written.

use std::process::Command;

use crate::harness::{
    Daemon, Machine, preloaded, program, scratch, scx_rtlock, succeed, violations,
};
use crate::stretches::{Stretch, names_on, read_stretches};
use crate::topology::set_affinity;

fn stretches(command: &mut Command, jobs: &[impl AsRef<str>]) -> Vec<Stretch> {
    read_stretches(&succeed(command.args(jobs.iter().map(AsRef::as_ref))))
}

/// For each of the four CPUs, its threads in order.
fn schedule(command: &mut Command, jobs: &[impl AsRef<str>]) -> [String; 4] {
    let stretches = stretches(command, jobs);
    [0, 1, 2, 3].map(|cpu| names_on(cpu, &stretches).join(" "))
}

/// Jobs are (name, urgency from 1 to 9, CPUs, release, length). Under EDF the urgency becomes a
/// deadline, and the priority is turned upside down to show that it does not count.
fn under(policy: &str, jobs: &[(&str, u32, u32, u32, u32)]) -> [String; 4] {
    let mut system = format!("[platform]\npolicy = \"{policy}\"\n");
    let mut arguments = Vec::new();
    for &(name, urgency, cpus, release, length) in jobs {
        // Deadlines are absolute: a later job with a shorter relative one can still be less urgent.
        let deadline = 2000 - 10 * urgency - release;
        system += &format!("[[task]]\nname = \"{name}\"\ndeadline = \"{deadline}ms\"\n");
        let priority = if policy == "edf" {
            10 - urgency
        } else {
            urgency
        };
        arguments.push(format!("{name},fifo,{priority},{cpus},{release},{length}"));
    }
    let file = scratch("dispatching.toml");
    std::fs::write(&file, system).unwrap();
    schedule(
        scx_rtlock(["run", "--config"])
            .arg(file)
            .arg("--")
            .arg(program("jobs")),
        &arguments,
    )
}

/// The CPUs of one cluster are alike, so their order does not count.
fn sorted(cpus: &[String]) -> Vec<&str> {
    let mut cpus: Vec<_> = cpus.iter().map(String::as_str).collect();
    cpus.sort_unstable();
    cpus
}

fn partitioned(policy: &str) {
    let _machine = Machine::scheduled();
    let jobs = [
        ("low", 1, 0b10, 0, 200),
        ("high", 9, 0b10, 50, 100),
        ("mid", 5, 0b10, 100, 50),
        ("other", 3, 0b100, 0, 50),
    ];
    assert_eq!(under(policy, &jobs), ["", "low high mid low", "other", ""]);
}

fn clustered(policy: &str) {
    let _machine = Machine::scheduled();
    // `low` waits though CPUs 0 and 1 are free, and goes on where a CPU of its cluster is first.
    let jobs = [
        ("away", 9, 0b11, 0, 40),
        ("low", 1, 0b1100, 0, 200),
        ("mid", 5, 0b1100, 50, 150),
        ("high", 9, 0b1100, 100, 250),
    ];
    let cpus = under(policy, &jobs);
    assert_eq!(
        (sorted(&cpus[..2]), sorted(&cpus[2..])),
        (vec!["", "away"], vec!["low high", "mid low"])
    );
}

fn global(policy: &str) {
    let _machine = Machine::scheduled();
    let jobs = [
        ("b", 3, 0b1111, 0, 900),
        ("a", 1, 0b1111, 60, 500),
        ("c", 5, 0b1111, 120, 360),
        ("d", 7, 0b1111, 180, 800),
        ("e", 9, 0b1111, 300, 500),
    ];
    assert_eq!(sorted(&under(policy, &jobs)), ["a e", "b", "c a", "d"]);
}

#[test]
fn partitioned_fixed_priorities() {
    partitioned("fp");
}

#[test]
fn partitioned_edf() {
    partitioned("edf");
}

#[test]
fn clustered_fixed_priorities() {
    clustered("fp");
}

#[test]
fn clustered_edf() {
    clustered("edf");
}

#[test]
fn global_fixed_priorities() {
    global("fp");
}

#[test]
fn global_edf() {
    global("edf");
}

#[test]
fn no_cpu_stays_idle_for_a_thread_that_woke_as_it_fell_free() {
    let _machine = Machine::bare();
    // An ordinary task's visit would end the idling, and so hide it.
    let daemon = Daemon::start(&mut scx_rtlock(["--isolate", "2-3"]));
    let trace = scratch("jostle.trace");
    let mut run = scx_rtlock(["run", "--trace"]);
    succeed(run.arg(&trace).arg("--").arg(program("jostle")).arg("4000"));
    assert_eq!(violations(&trace), None);
    daemon.stop();
}

#[test]
fn equals_are_served_as_they_came_and_a_preempted_one_keeps_its_place() {
    let _machine = Machine::scheduled();
    let jobs = [
        "a,fifo,5,2,0,250",
        "c,fifo,5,2,100,20",
        "b,fifo,5,2,50,20",
        "high,fifo,6,2,150,20",
    ];
    assert_eq!(schedule(&mut preloaded("jobs"), &jobs)[1], "a high a b c");
}

#[test]
fn round_robin_rotates_among_equals_only() {
    let _machine = Machine::scheduled();
    let jobs = ["a,rr,5,2,0,250", "b,rr,5,2,30,250", "low,rr,4,2,60,20"];
    assert_eq!(
        schedule(&mut preloaded("jobs"), &jobs)[1],
        "a b a b a b low"
    );
}

#[test]
fn a_cpu_is_lent_through_nested_locks_and_the_holders_go_home() {
    let _machine = Machine::scheduled();
    let jobs = [
        "inner,fifo,1,4,0,<b+150+>b+20",
        "outer,fifo,2,2,30,<a+10+<b+20+>b+20+>a+20",
        "hog1,fifo,8,2,70,500",
        "hog2,fifo,8,4,90,500",
        "waiter,fifo,5,1,130,<a+20+>a",
    ];
    let cpus = schedule(&mut preloaded("jobs"), &jobs);
    assert_eq!(
        cpus,
        [
            "inner outer waiter",
            "outer hog1 outer",
            "inner hog2 inner",
            ""
        ]
    );
}

fn with_an_ordinary_holder() -> [String; 4] {
    let _machine = Machine::scheduled();
    let jobs = [
        "holder,other,0,2,0,<a+200+>a+30",
        "hog,fifo,8,2,50,400",
        "waiter,fifo,5,1,100,<a+20+>a",
    ];
    schedule(&mut preloaded("jobs"), &jobs)
}

#[test]
fn a_cpu_is_lent_to_an_ordinary_holder() {
    assert_eq!(with_an_ordinary_holder()[0], "holder waiter");
}

#[test]
fn an_ordinary_holder_uses_no_cpu_but_its_own_and_the_lent_one() {
    assert_eq!(with_an_ordinary_holder()[2..], ["", ""]);
}

#[test]
fn an_ordinary_holder_runs_on_when_its_waiter_gives_up() {
    let _machine = Machine::scheduled();
    let jobs = [
        "holder,other,0,4,0,<a+200+>a",
        "waiter,fifo,5,2,30,?a60",
        "late,fifo,5,4,500,1",
    ];
    // A stranded holder waits for `late`, unless some other task happens to stir its CPU first.
    for _ in 0..5 {
        assert_eq!(schedule(&mut preloaded("jobs"), &jobs)[2], "holder late");
    }
}

/// The share of `name` up to the last stretch of `rival`.
fn share(stretches: &[Stretch], name: &str, rival: &str) -> f64 {
    let contested = &stretches[..=stretches.iter().rposition(|it| it.name == rival).unwrap()];
    let used = |who: &str| {
        contested
            .iter()
            .filter(|it| it.name == who)
            .map(|it| it.milliseconds)
            .sum::<f64>()
    };
    used(name) / (used(name) + used(rival))
}

#[test]
fn ordinary_threads_share_by_their_nice_values() {
    let _machine = Machine::scheduled();
    // Linux weighs nice 0 and 5 as 1024 and 335.
    let nice = share(
        &stretches(
            &mut preloaded("jobs"),
            &["a,other,0,2,0,1000", "b,other,5,2,0,600"],
        ),
        "b",
        "a",
    );
    assert!((0.20..0.30).contains(&nice), "{nice}");
}

#[test]
fn ordinary_threads_keep_their_reserve_and_no_more() {
    let _machine = Machine::scheduled();
    let jobs = ["hog,fifo,99,2,0,2000", "ordinary,other,0,2,20,300"];
    let reserve = share(&stretches(&mut preloaded("jobs"), &jobs), "ordinary", "hog");
    assert!((0.03..0.07).contains(&reserve), "{reserve}");
}

#[test]
fn isolated_cpus_get_only_what_is_pinned_to_them() {
    let _machine = Machine::bare();
    let daemon = Daemon::start(&mut scx_rtlock(["--isolate", "1-3"]));
    let jobs = [
        "a,other,0,15,0,100",
        "b,other,0,15,0,100",
        "pinned,other,0,4,0,20",
        "rt,fifo,5,8,0,20",
    ];
    assert_eq!(
        schedule(&mut preloaded("jobs"), &jobs)[1..],
        ["", "pinned", "rt"]
    );
    // Each test has a thread of its own, which ends with it.
    let cpus = [0b1000, 0b1111].map(|mask| {
        set_affinity(0, mask);
        // SAFETY: the call takes nothing.
        unsafe { libc::sched_getcpu() }
    });
    assert_eq!(cpus, [3, 0]);
    daemon.stop();
}
