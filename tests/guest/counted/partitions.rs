//! CPUs whose threads have nothing to do with each other take no common lock.

use std::fs;

use crate::harness::{Machine, Running, eventually, named_pipe, preloaded};

#[test]
fn smoke_separate_cpus_take_their_own_locks_also_after_sharing_a_mutex() {
    let machine = Machine::scheduled();
    let gate = named_pipe("apart");
    let program = Running::start(preloaded("apart").arg(&gate));
    let figures = [1, 2, 3, 4].map(|lines| {
        eventually("a phase", || program.stdout().lines().count() == lines);
        let figures = ["common_changes", "contended"].map(|it| machine.daemon().figure(it));
        fs::write(&gate, "").unwrap();
        figures
    });
    program.succeed();
    assert_eq!(figures[0], figures[1]);
    assert!(figures[2][0] > figures[1][0] && figures[2][1] > figures[1][1]);
    assert_eq!(figures[2], figures[3]);
}
