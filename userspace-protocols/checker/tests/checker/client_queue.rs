//! The queues that threads keep by themselves on a kernel. A trace of the default protocol has no
//! issues, grants or loans.

use rtlock_checker::Rule;
use rtlock_model::Protocol;

use crate::script::{Stage, stage};

fn kernel(cpus: u32, homes: &str) -> Stage {
    stage(Protocol::MigratoryPi, cpus, 1, homes).on_kernel()
}

/// `d` holds `x` on CPU 0, and `c` and then `b` sleep for it on CPUs 2 and 1.
const QUEUED: &str = "0: run d 0; call d x; acquire d x; run c 2; call c x; sleep c; \
    run b 1; call b x; sleep b | 1: unlock d x";

fn after_unlock(script: &str) -> Vec<Rule> {
    kernel(4, "3120").broken(&format!("{QUEUED}; {script}"))
}

#[test]
fn the_most_urgent_sleeper_is_next() {
    assert_eq!(after_unlock("run b 1; acquire b x"), []);
    assert_eq!(after_unlock("run c 2; acquire c x"), [Rule::PriorityOrder]);
}

#[test]
fn only_a_more_urgent_thread_overtakes_the_woken_waiter() {
    assert_eq!(after_unlock("wake b; run a 3; call a x; acquire a x"), []);
    assert_eq!(
        after_unlock("wake b; call d x; acquire d x"),
        [Rule::PriorityOrder]
    );
    let mut equals = kernel(2, "01");
    equals.threads[0].priority = equals.threads[1].priority;
    let script = "0: run a 0; call a x; acquire a x; run b 1; call b x; sleep b \
        | 1: unlock a x; wake b; call a x; acquire a x";
    assert_eq!(equals.broken(script), [Rule::FifoOrder]);
}

#[test]
fn a_waiter_that_came_after_the_unlock_was_not_passed_over() {
    let script = "wake b; run a 3; call a x; sleep a; run b 1; acquire b x";
    assert_eq!(after_unlock(script), []);
}

#[test]
fn an_unlock_wakes_somebody() {
    let late = after_unlock("sleep d | 9: run b 1; acquire b x");
    assert!(late.contains(&Rule::HandOver), "{late:?}");
}

#[test]
fn a_waiter_in_a_signal_handler_is_passed_after_a_while() {
    let script = |at| {
        format!(
            "0: run c 0; call c x; acquire c x; run a 1; call a x; sleep a; run a 1; sleep a; \
            run b 2; call b x; sleep b | 1: unlock c x | {at}: run b 2; acquire b x"
        )
    };
    let broken = |at| kernel(3, "120").broken(&script(at));
    assert_eq!(broken(5), []);
    assert_eq!(broken(1), [Rule::PriorityOrder]);
    assert!(broken(50).contains(&Rule::HandOver));
}

#[test]
fn a_preempted_holder_runs_in_its_waiters_place() {
    let script = |loan| {
        format!(
            "0: run d 0; call d x; acquire d x | 1: run a 0; run b 1; wake c; call b x; sleep b; \
            {loan} | 20: sleep a"
        )
    };
    let broken = |loan| kernel(2, "0110").broken(&script(loan));
    assert_eq!(broken("run d 1"), []);
    assert_eq!(broken("claim d 1 8; run d 1"), []);
    assert!(broken("run c 1").contains(&Rule::Inheritance));
}

#[test]
fn a_holder_that_nobody_waits_for_stays_at_home() {
    let script = "0: run b 0; call b x; acquire b x | 1: run a 0; run b 1 | 20: sleep a";
    assert_eq!(kernel(2, "00").broken(script), [Rule::Placement]);
}

#[test]
fn the_other_waiters_lend_to_the_woken_one() {
    let script = |rest| format!("{QUEUED}; wake b; run a 1; {rest} | 20: sleep d");
    let broken = |rest| kernel(3, "1120").broken(&script(rest));
    assert_eq!(broken("run b 2; acquire b x"), []);
    assert!(broken("wake b").contains(&Rule::Inheritance));
}

#[test]
fn where_the_daemon_keeps_the_queue_its_events_count() {
    // The daemon has not heard of `a` when it grants.
    let script = "0: run c 0; call c x; acquire c x; run b 1; ask b x; sleep b; \
        run a 2; call a x; sleep a | 1: unlock c x; grant b x; issue a x; run b 1; acquire b x";
    assert_eq!(kernel(3, "210").broken(script), []);
}

#[test]
fn a_ticket_lock_stays_free_only_for_a_spinner_that_is_preempted() {
    let broken = |protocol, meanwhile| {
        let script = format!(
            "0: run d 0; call d x; acquire d x; run b 1; call b x; issue b x; run c 2; call c x; issue c x \
            | 1: {meanwhile} unlock d x | 9: sleep a; run b 1; grant b x; acquire b x"
        );
        let stage = stage(protocol, 4, 1, "1120").on_kernel();
        stage.broken(&script).contains(&Rule::HandOver)
    };
    for protocol in [Protocol::LockTicket, Protocol::LockMcs] {
        assert!(!broken(protocol, "run a 1;"));
        assert!(broken(protocol, "run a 3;"));
    }
    assert!(broken(Protocol::Raw, "run a 1;"));
}
