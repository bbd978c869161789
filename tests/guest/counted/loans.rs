//! Loans through locks that the shim does not see show in the statistics and in traces, by kind.

use std::collections::BTreeSet;

use rtlock_model::trace::{Cause, Event, Reader, Record};

use crate::harness::{Machine, program, scratch, scx_rtlock, succeed, violations};
use crate::inversion::{LENT, expect};

const HELPED: &str = "waited for the hog: no\n";

/// The causes in the trace of `other_locks` with these kinds. `figures` must grow meanwhile.
fn causes(flags: &[&str], kinds: &str, figures: &[&str]) -> BTreeSet<Cause> {
    let (machine, trace) = (Machine::scheduled(), scratch("loans.trace"));
    let read = || Vec::from_iter(figures.iter().map(|it| machine.daemon().figure(it)));
    let (before, mut run) = (read(), scx_rtlock(["run", "--trace"]));
    run.arg(&trace)
        .args(flags)
        .arg("--")
        .arg(program("other_locks"))
        .env("BESIDE_RECORDER", "1");
    assert_eq!(succeed(run.args([kinds, "10", "0"])), HELPED);
    let after = read();
    assert!(
        before.iter().zip(&after).all(|(a, b)| a < b),
        "{figures:?}: {before:?}, {after:?}"
    );
    assert_eq!(violations(&trace), None);
    let claims = Reader::open(&trace)
        .unwrap()
        .flat_map(|record| match record.unwrap() {
            Record::Event(_, Event::Entitle { claims, .. }) => claims,
            _ => Vec::new(),
        });
    claims.map(|claim| claim.cause).collect()
}

#[test]
fn each_lock_of_a_mixed_chain_has_its_kind() {
    use Cause::*;
    let figures = ["lends", "lends_in_kernel", "lends_by_guess"];
    let found = causes(&[], "inode,stdio,rust:mutex,plain", &figures);
    assert_eq!(found, [Lend, LendToOwner, LendInKernel, LendByGuess].into());
}

#[test]
fn a_loan_to_a_producer_has_its_kind() {
    let found = causes(&["--help-producers"], "semaphore", &["lends_to_producers"]);
    assert_eq!(found, [Cause::LendToProducer].into());
}

#[test]
fn guessing_can_be_turned_off() {
    let _machine = Machine::bare();
    let mut run = scx_rtlock(["run", "--no-guessing", "--"]);
    run.arg(program("other_locks"))
        .args(["rust:mutex", "10", "0"]);
    assert_eq!(succeed(&mut run), "waited for the hog: yes\n");
}

/// Each of the daemon's decisions takes an emulator milliseconds of the host's clock, so this is counted.
#[test]
fn each_protocol_that_lends_a_cpu_has_its_signature() {
    let _machine = Machine::scheduled();
    for protocol in ["omip", "mbwi", "mrsp"] {
        let mut run = scx_rtlock(["run", "--protocol", protocol, "--"]);
        expect(&LENT, run.arg(program("inversion")));
    }
}
