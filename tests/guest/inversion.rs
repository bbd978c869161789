//! The main job: an unmodified program's priority inversion ends.
//!
//! The program's figures are medians of seven rounds. Its section is 40 ms, of which 24 to 32 are
//! left when the others come, and its hog 400 ms. So each figure says who ran first.

use std::process::Command;

use crate::harness::*;

/// Who ran in whose place.
#[derive(Debug, PartialEq)]
pub struct Signature {
    waiter_waits_for_hog: bool,
    urgent_waits_for_section: bool,
    holder_migrates: bool,
}

const fn signature(waiter: bool, urgent: bool, migrates: bool) -> Signature {
    Signature {
        waiter_waits_for_hog: waiter,
        urgent_waits_for_section: urgent,
        holder_migrates: migrates,
    }
}

const INVERTED: Signature = signature(true, false, false);
const BOOSTED: Signature = signature(false, true, false);
pub const LENT: Signature = signature(false, false, true);

#[track_caller]
pub fn expect(expected: &Signature, command: &mut Command) {
    let result = json(command);
    let [waiter, urgent] = ["waiter_ms", "urgent_ms"].map(|key| result[key].as_f64().unwrap());
    let is_clear = !(40.0..400.0).contains(&waiter) && !(5.0..20.0).contains(&urgent);
    let seen = signature(
        waiter >= 400.0,
        urgent >= 20.0,
        result["holder_migrated"] == true,
    );
    assert!(
        is_clear && seen == *expected,
        "{command:?}: {result} is not {expected:?}"
    );
}

fn run() -> Command {
    let mut command = scx_rtlock(["run", "--"]);
    command.arg(program("inversion"));
    command
}

#[test]
fn bare_linux_has_it_and_run_ends_it_with_a_scheduler_of_its_own() {
    let _machine = Machine::bare();
    expect(&INVERTED, Command::new(program("inversion")).arg("inherit"));
    expect(&LENT, &mut run());
    assert!(!crate::harness::is_attached());
}

#[test]
fn with_no_scheduler_the_shim_changes_nothing() {
    let _machine = Machine::bare();
    expect(&INVERTED, preloaded("inversion").arg("inherit"));
    expect(&BOOSTED, preloaded("inversion").arg("ceiling"));
}

#[test]
fn it_ends_for_every_kind_of_mutex() {
    let _machine = Machine::scheduled();
    for mode in ["none", "inherit", "ceiling"] {
        expect(&LENT, run().arg(mode));
        expect(&LENT, preloaded("inversion").arg(mode));
    }
}

#[test]
fn the_wait_does_not_grow_with_the_hog() {
    let _machine = Machine::scheduled();
    expect(&LENT, run().args(["none", "40", "2000"]));
}

#[test]
fn each_protocol_that_lends_no_cpu_has_its_signature() {
    let _machine = Machine::scheduled();
    let boosting = "msrp fmlp-short mpcp fmlp-long fmlp-plus fmlp-plus-generalized omlp-partitioned omlp-clustered";
    for (protocols, expected) in [("raw pip", INVERTED), (boosting, BOOSTED)] {
        for protocol in protocols.split(' ') {
            expect(
                &expected,
                scx_rtlock(["run", "--protocol", protocol, "--"]).arg(program("inversion")),
            );
        }
    }
}

#[test]
fn a_system_file_picks_the_protocol_of_a_lock_by_its_symbol() {
    let _machine = Machine::scheduled();
    let file = crate::harness::scratch("by-symbol.toml");
    std::fs::write(
        &file,
        "[[resource]]\nname = \"pose\"\nsymbol = \"mutex\"\nprotocol = \"fmlp-plus\"\n",
    )
    .unwrap();
    expect(
        &BOOSTED,
        scx_rtlock(["run", "--config"])
            .arg(file)
            .arg("--")
            .arg(program("inversion")),
    );
}

#[test]
fn a_million_uncontended_pairs_make_no_system_call() {
    let _machine = Machine::scheduled();
    for protocol in [
        "migratory-pi",
        "omip",
        "mrsp",
        "msrp",
        "fmlp-plus",
        "omlp-clustered",
        "pcp",
    ] {
        let said = succeed(preloaded("uncontended").env("RTLOCK_PROTOCOL", protocol));
        assert_eq!(said, "3000000 pairs\n", "{protocol}");
    }
}

#[test]
fn run_keeps_the_programs_output_and_status() {
    let _machine = Machine::scheduled();
    let output = scx_rtlock(["run", "--", "sh", "-c", "echo out; exit 7"])
        .output()
        .unwrap();
    assert_eq!(
        (output.stdout.as_slice(), output.status.code()),
        (&b"out\n"[..], Some(7))
    );
}

#[test]
fn run_waits_for_a_scheduler_that_is_starting() {
    let _machine = Machine::bare();
    let starting = Running::start(&mut scx_rtlock([]));
    eventually("it has its lock", || {
        std::path::Path::new("/run/scx_rtlock/socket").exists()
    });
    assert_eq!(
        succeed(&mut scx_rtlock(["run", "--", "echo", "ran"])),
        "ran\n"
    );
    assert!(is_attached());
    signal(starting.pid(), libc::SIGINT);
    starting.succeed();
}
