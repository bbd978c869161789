//! Whatever works with glibc works preloaded, and every way of waiting gets the protocol's help.

use std::fs;
use std::process::Command;

use crate::harness::{Machine, built, preloaded, program, scratch, scx_rtlock, succeed};

const WAYS: [&str; 10] = [
    "mutex",
    "recursive",
    "writer-behind-reader",
    "reader-behind-writer",
    "timed",
    "condition",
    "robust",
    "processes",
    "spin",
    "c11",
];

fn configured(system: &str, name: &str) -> Command {
    let file = scratch("shim.toml");
    fs::write(&file, system).unwrap();
    let mut command = scx_rtlock(["run", "--config"]);
    command.arg(file).arg("--").arg(program(name));
    command
}

#[track_caller]
fn assert_conforms(protocols: &[&str]) {
    let machine = Machine::bare();
    let expected = succeed(&mut Command::new(program("conformance")));
    assert!(expected.contains("policy 0x1"), "nothing was real-time");
    drop(machine);
    let _machine = Machine::scheduled();
    for protocol in protocols {
        let found = succeed(preloaded("conformance").env("RTLOCK_PROTOCOL", protocol));
        for (number, (expected, found)) in expected.lines().zip(found.lines()).enumerate() {
            assert_eq!(found, expected, "line {} under {protocol}", number + 1);
        }
        assert_eq!(found.lines().count(), expected.lines().count());
    }
}

#[test]
fn every_call_answers_as_glibc_does() {
    assert_conforms(&["migratory-pi"]);
}

#[test]
#[ignore = "long: tools/test --full"]
fn it_does_under_every_family_of_protocols() {
    assert_conforms(&["omip", "fmlp-plus", "omlp-clustered", "mrsp", "pcp"]);
}

#[test]
fn jemalloc_may_come_before_or_after_the_shim() {
    let _machine = Machine::scheduled();
    let shim = built("librtlock_preload.so").display().to_string();
    for order in [[&shim, "libjemalloc.so.2"], ["libjemalloc.so.2", &shim]] {
        let under = |name| {
            let mut command = Command::new(program(name));
            command.env("LD_PRELOAD", order.join(" "));
            command.env("MALLOC_CONF", "background_thread:true,stats_print:true");
            command
        };
        let output = under("ways_to_wait").arg("condition").output().unwrap();
        assert_eq!(output.stdout, b"helped\n");
        assert!(String::from_utf8_lossy(&output.stderr).contains("jemalloc statistics"));
        succeed(under("conformance").arg("fork_with_locks_held"));
    }
}

#[test]
fn signals_go_by_priority_with_and_without_a_scheduler() {
    for machine in [Machine::bare, Machine::scheduled] {
        let _machine = machine();
        succeed(preloaded("conformance").arg("signals_go_by_priority"));
    }
}

#[test]
fn every_way_of_waiting_is_inverted_without_help() {
    let _machine = Machine::scheduled();
    for way in WAYS {
        let said = succeed(
            preloaded("ways_to_wait")
                .env("RTLOCK_PROTOCOL", "raw")
                .arg(way),
        );
        assert_eq!(said, "inverted\n", "{way}");
    }
}

#[test]
fn every_way_of_waiting_gets_help() {
    let _machine = Machine::scheduled();
    for way in WAYS {
        assert_eq!(
            succeed(preloaded("ways_to_wait").arg(way)),
            "helped\n",
            "{way}"
        );
    }
}

#[test]
fn a_waiter_that_times_out_takes_back_what_it_lent() {
    let _machine = Machine::scheduled();
    let said = succeed(preloaded("ways_to_wait").arg("time-out"));
    assert_eq!(said, "helped\n");
}

#[test]
fn a_semaphore_gets_help_once_it_is_declared_a_pool() {
    let _machine = Machine::scheduled();
    let with = |symbol: &str| {
        let system =
            format!("[[resource]]\nname = '{symbol}'\nreplicas = 2\nprotocol = 'ck-omlp'\n");
        succeed(configured(&system, "ways_to_wait").arg("semaphore"))
    };
    assert_eq!(with("another"), "inverted\n");
    assert_eq!(with("pool"), "helped\n");
}

#[test]
fn ticket_and_mcs_waiters_spin_and_are_served_as_they_came() {
    let _machine = Machine::scheduled();
    let under = |protocol| succeed(preloaded("spinners").env("RTLOCK_PROTOCOL", protocol));
    assert_eq!(under("migratory-pi"), "2 3 1 slept\n");
    assert_eq!(under("lock-ticket"), "1 2 3 spun\n");
    assert_eq!(under("lock-mcs"), "1 2 3 spun\n");
    assert!(under("lock-tas").ends_with(" spun\n"));
}

#[test]
fn the_c_api_keeps_its_promises_alone_and_under_the_shim() {
    let _machine = Machine::scheduled();
    for protocol in ["migratory-pi", "omip", "rnlp-dgl", "ck-omlp"] {
        succeed(Command::new(program("contract")).arg(protocol));
    }
    succeed(&mut preloaded("contract"));
}

#[test]
fn both_examples_run_and_their_traces_name_the_lock() {
    let _machine = Machine::scheduled();
    let trace = scratch("example.trace");
    for example in [program("control"), built("examples/control")] {
        let mut run = scx_rtlock(["run", "--trace"]);
        assert_eq!(
            succeed(run.arg(&trace).arg("--").arg(example)),
            "pose 101\n"
        );
        let report = crate::harness::json(scx_rtlock(["report", "--json"]).arg(&trace));
        let mut locks = report["locks"].as_array().unwrap().iter();
        let pose = locks.find(|lock| lock["name"] == "pose");
        assert_eq!(
            pose.map(|lock| &lock["acquisitions"]),
            Some(&51.into()),
            "{report}"
        );
    }
}

#[test]
fn run_says_when_it_saw_no_locks() {
    let _machine = Machine::scheduled();
    let said = |program: &[&str]| {
        let output = scx_rtlock(["run", "--"]).args(program).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(said(&["busybox", "true"]).contains("saw no locks: the program did not load"));
    assert!(said(&["true"]).contains("saw no locks: the program took no pthread lock"));
    let locking = program("ways_to_wait");
    assert!(!said(&[locking.to_str().unwrap(), "mutex"]).contains("saw no locks"));
    let script = format!("{} mutex", locking.display());
    assert!(!said(&["busybox", "sh", "-c", &script]).contains("saw no locks"));
}

#[test]
fn the_daemon_never_writes_over_a_priority_that_a_thread_has_given_itself() {
    let _machine = Machine::scheduled();
    assert_eq!(succeed(&mut preloaded("own_priorities")), "0 were lost\n");
}
