//! Nothing is left changed.

use std::process::Command;

use crate::attached::{Attached, HELPED, expect_each, output};
use crate::harness::{Machine, RcuAndTimers, eventually, signal, succeed};

const TAKEN_BACK: &str = "lent: fifo 80 on 0x1\nran again behind the hog: no\n\
                          afterwards: fifo 10 on 0x2\nwaited for the hog: no\n";

fn helped_and_then(afterwards: &str) -> String {
    HELPED.replace("fifo 10 on 0x2", afterwards)
}

/// On PREEMPT_RT we raise some of them.
fn kernel_threads() -> String {
    let threads = succeed(Command::new("ps").args(["--ppid", "2", "-o", "comm,cls,rtprio"]));
    threads
        .lines()
        .filter(|it| it.contains("irq_work"))
        .collect()
}

/// Has the program send `attached` a signal during a loan.
fn interrupt(attached: &Attached, signal: i32) {
    let line = format!("borrower signal {}:{signal}", attached.0.pid());
    assert_eq!(output(&line), TAKEN_BACK);
}

#[test]
fn after_ctrl_c() {
    let (_machine, before) = (Machine::bare(), kernel_threads());
    let attached = Attached::to("--all --max-loan 1h");
    interrupt(&attached, libc::SIGINT);
    assert!(attached.finish().contains("lent to \"holder\""));
    assert_eq!(kernel_threads(), before);
}

#[test]
fn after_kill_9() {
    let (_machine, before) = (Machine::bare(), kernel_threads());
    let attached = Attached::to("--all --max-loan 1h");
    interrupt(&attached, libc::SIGKILL);
    assert_eq!(attached.0.finish().status.code(), None);
    eventually("the kernel's threads are as before", || {
        kernel_threads() == before
    });
}

#[test]
fn after_ctrl_z() {
    let _machine = Machine::bare();
    let attached = Attached::to("--all --max-loan 1h");
    interrupt(&attached, libc::SIGTSTP);
    signal(attached.0.pid(), libc::SIGCONT);
    assert_eq!(output("borrower plain"), HELPED);
    attached.stop();
}

#[test]
fn after_the_longest_loan() {
    let _machine = Machine::bare();
    let attached = Attached::to("--all --max-loan 20ms");
    assert_eq!(output("borrower endless"), TAKEN_BACK);
    assert!(attached.stop().contains("reached its limit"));
}

#[test]
fn an_ordinary_holder_keeps_its_class_nice_value_and_timer_slack() {
    let _machine = Machine::bare();
    let expected = "lent: fifo 80 on 0x1, reset on fork\nafterwards: batch 0 on 0x2, reset on fork\n\
                    nice 5, timer slack 123456\nwaited for the hog: no\n";
    let survives = helped_and_then("other 0 on 0x2");
    expect_each([
        ("borrower ordinary", expected),
        ("borrower rttime", &survives),
    ]);
}

#[test]
fn the_programs_own_change_wins() {
    let _machine = Machine::bare();
    let round_robin = helped_and_then("rr 60 on 0x2").replace("fifo", "rr");
    let mut cases = vec![
        ("borrower set-priority", helped_and_then("fifo 60 on 0x2")),
        ("borrower set-affinity", helped_and_then("fifo 10 on 0x3")),
        ("borrower round-robin", round_robin),
    ];
    // Linux 6.1 keeps no trace of a request for the affinity that a thread already has.
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    if !release.starts_with("6.1.") {
        cases.push(("borrower set-lent-cpu", helped_and_then("fifo 10 on 0x1")));
    }
    expect_each(cases.iter().map(|(line, it)| (*line, it.as_str())));
}

#[test]
fn what_is_born_during_a_loan_does_not_keep_it() {
    let _machine = Machine::bare();
    let inherits = helped_and_then("fifo 10 on 0x2\nits child: fifo 10 on 0x2");
    let has_its_own = helped_and_then("fifo 10 on 0x2\nits child: fifo 60 on 0x3");
    expect_each([
        ("borrower thread", inherits.as_str()),
        ("borrower child", &inherits),
        ("borrower explicit-thread", &has_its_own),
    ]);
}

#[test]
fn two_commands_do_not_fight() {
    let (_machine, before) = (Machine::bare(), kernel_threads());
    let [first, second] = [(); 2].map(|()| Attached::to("--all"));
    for line in ["borrower plain", "borrower busy", "borrower again"] {
        assert_eq!(output(line), HELPED, "{line}");
    }
    // Half of these holders are ordinary, and sleep in their sections.
    let raised = RcuAndTimers::at(60);
    assert_eq!(output("borrower pairs"), "waited for the hog: no\n");
    drop(raised);
    first.stop();
    // On PREEMPT_RT the second takes over the kernel's threads within a tenth of a second.
    eventually("the second can hear", || {
        before.is_empty() || kernel_threads() != before
    });
    assert_eq!(output("borrower plain"), HELPED);
    second.stop();
    assert_eq!(kernel_threads(), before);
}
