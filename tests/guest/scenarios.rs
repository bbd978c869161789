//! The files of tests/scenarios and seeded random systems, rehearsed on the real kernel: the order
//! is the simulator's, and the independent checker finds nothing.

use std::fs;
use std::path::{Path, PathBuf};

use rtlock_model::trace::{Reader, Sink};
use rtlock_model::{Duration, Protocol, System};
use rtlock_simulator::{Outline, Scenario, random_system};

use crate::harness::{Machine, keep, scratch, scx_rtlock, succeed, violations};

/// Makes the scenarios' closest events 30 ms apart, which is more than a guest's worst wake-up.
const SLOWDOWN: u64 = 60;

const TRACE: &str = "rehearsal.trace";

fn runs(protocol: Protocol) -> bool {
    rtlock_engine::needs(protocol).is_some_and(|needs| needs.on_kernel)
}

pub fn rehearse(system: &System, until: Duration) -> PathBuf {
    let (file, trace) = (scratch("rehearsal.toml"), scratch(TRACE));
    // Sections here are far longer than any real one.
    let mut system = system.clone();
    system.platform.max_section = Some(until);
    fs::write(&file, system.to_toml()).unwrap();
    succeed(
        scx_rtlock(["rehearse", "--until", &until.to_string(), "--trace"])
            .arg(&trace)
            .arg(file),
    );
    trace
}

/// How a rehearsal departs from the scenario's order, and what the checker finds in it.
fn play(scenario: &Scenario, protocol: Protocol) -> (Vec<String>, Option<String>) {
    let scenario = scenario.under(protocol).slowed(SLOWDOWN);
    let trace = rehearse(&scenario.system, scenario.until);
    let mut outline = Outline::new(&scenario.system);
    Reader::open(&trace)
        .unwrap()
        .for_each(|record| outline.record(record.unwrap()));
    (scenario.differences(&outline), violations(&trace))
}

fn scenarios(prefix: &str) -> Vec<(String, Scenario)> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios");
    let only = std::env::var("RTLOCK_SCENARIOS").unwrap_or_default();
    let mut names: Vec<_> = fs::read_dir(&directory)
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap())
        .collect();
    names.retain(|name| {
        name.starts_with(prefix)
            && name.ends_with(".toml")
            && only.split(',').any(|it| name.contains(it))
    });
    names.sort();
    let read = |name: String| {
        let scenario =
            Scenario::parse(&fs::read_to_string(directory.join(&name)).unwrap()).unwrap();
        (name, scenario)
    };
    names.into_iter().map(read).collect()
}

fn expect_all(cases: impl IntoIterator<Item = (String, Scenario, Protocol)>) {
    let _machine = Machine::scheduled();
    let (mut played, mut failures) = (0, Vec::new());
    for (name, scenario, protocol) in cases.into_iter().filter(|case| runs(case.2)) {
        let (differences, violations) = play(&scenario, protocol);
        // A trace with violations is kept already.
        if !differences.is_empty() && violations.is_none() {
            keep(&scratch(TRACE));
        }
        let problems = differences.iter().chain(&violations);
        failures.extend(problems.map(|problem| format!("{name} under {protocol}: {problem}")));
        played += 1;
    }
    assert!(
        played > 0 && failures.is_empty(),
        "of {played}:\n{}",
        failures.join("\n")
    );
}

fn under_own_protocol(prefix: &str) -> impl Iterator<Item = (String, Scenario, Protocol)> {
    scenarios(prefix).into_iter().map(|(name, scenario)| {
        let own = scenario.protocols[0];
        (name, scenario, own)
    })
}

#[test]
fn the_surveys_figures() {
    expect_all(under_own_protocol("figure-"));
}

#[test]
fn the_surveys_lower_bounds() {
    expect_all(under_own_protocol("lower-bound-"));
}

#[test]
fn mechanisms_on_two_clusters_of_two() {
    expect_all(under_own_protocol("clusters-"));
}

#[test]
fn a_woken_waiter_is_overtaken() {
    expect_all(under_own_protocol("woken-waiter-"));
}

#[test]
fn without_its_mechanism_a_scenario_fails() {
    let _machine = Machine::scheduled();
    for (name, scenario) in scenarios("clusters-") {
        assert!(!play(&scenario, scenario.unlike[0]).0.is_empty(), "{name}");
    }
}

/// Each protocol in the first scenario that is its own, or else that it shares.
#[test]
#[ignore = "long: tools/test --full"]
fn every_protocol_that_claims_to_run() {
    let all = scenarios("");
    let cases = Protocol::ALL
        .iter()
        .filter(|&&protocol| runs(protocol))
        .map(|&protocol| {
            let places = all.iter().filter_map(|case| {
                Some((
                    case.1.protocols.iter().position(|&it| it == protocol)?,
                    case,
                ))
            });
            let (_, (name, scenario)) = places
                .min_by_key(|place| place.0)
                .unwrap_or_else(|| panic!("{protocol} has no scenario"));
            (name.clone(), scenario.clone(), protocol)
        });
    expect_all(cases);
}

#[test]
#[ignore = "long: tools/test --full"]
fn every_scenario() {
    expect_all(under_own_protocol(""));
}

/// Rehearses the first system for two CPUs from this seed on.
pub fn violations_in_random_system(protocol: Protocol, seed: u64) -> Option<String> {
    let mut systems = (seed..).map(|seed| random_system(protocol, seed, Duration::from_millis(5)));
    let system = systems.find(|system| system.platform.cpus == 2).unwrap();
    violations(&rehearse(&system, Duration::from_millis(2000)))
}

#[test]
fn random_systems_of_each_family_pass_the_checker() {
    let _machine = Machine::scheduled();
    let families = "migratory-pi omip mrsp msrp mpcp omlp-clustered fmlp-plus-generalized rw-phase-fair ck-omlp rnlp-spin dpcp";
    let mut failures = Vec::new();
    for protocol in families
        .split(' ')
        .map(|id| id.parse::<Protocol>().unwrap())
    {
        let found = violations_in_random_system(protocol, 0);
        failures.extend(
            found
                .iter()
                .map(|violation| format!("{protocol}: {violation}")),
        );
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
