//! CPUs whose threads have nothing to do with each other take no common lock.

use crate::harness::{Machine, Running, named_pipe, preloaded};

#[test]
fn smoke_separate_cpus_lend_under_their_own_locks_also_after_sharing_a_mutex() {
    let machine = Machine::scheduled();
    let gate = named_pipe("apart");
    let program = Running::start(preloaded("apart").arg(&gate));
    let figures = || ["common_changes", "lends"].map(|it| machine.daemon().figure(it));
    let [before, after, merged, last] = program.at_gates(&gate, figures);
    program.succeed();
    for (begin, end) in [(before, after), (merged, last)] {
        assert_eq!(end[0], begin[0]);
        assert!(end[1] >= begin[1] + 200);
    }
    assert!(merged[0] > after[0]);
}
