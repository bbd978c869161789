//! The ways to record a robot, and to get from its trace to a verdict.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rtlock_model::trace::{Event, Reader, Record, ThreadKind};
use rtlock_model::{Duration, Purpose, System};
use serde_json::{Value, json};

use crate::harness::{
    Machine, RcuAndTimers, Running, eventually, json, program, scratch, scx_rtlock, shell, succeed,
};
use crate::tracing::{pick, report, traced};

/// One that runs without the shim until it is dropped.
fn running_rover() -> Running {
    let rover = Running::start(Command::new(program("rover")).arg("100000"));
    eventually("the rover starts", || !rover.stdout().is_empty());
    rover
}

/// The rover's inversion, which must be in the report.
#[track_caller]
fn steering_behind_routing(report: &Value) -> &Value {
    let is_it = |it: &&Value| {
        pick(it, &["waiter", "holder"]) == json!(["steering", "mapping"])
            && it["stalls"][0]["by"] == "routing"
    };
    let found = report["inversions"].as_array().unwrap().iter().find(is_it);
    found.unwrap_or_else(|| panic!("{report:#}"))
}

#[test]
fn record_analyze_advise_run_and_check_work_in_a_row_unedited() {
    let _machine = Machine::bare();
    let [before, measured, best, after] =
        ["before.trace", "measured.toml", "best.toml", "after.trace"].map(scratch);
    succeed(&mut traced("record", &before, "rover", &["16"]));
    succeed(scx_rtlock(["report", "--system"]).args([&measured, &before]));

    let (system, text) = (
        System::read(&measured, Purpose::Analyze).unwrap(),
        fs::read_to_string(&measured).unwrap(),
    );
    let task = |name| {
        system
            .tasks
            .iter()
            .find(|it| it.name == name)
            .unwrap_or_else(|| panic!("{text}"))
    };
    assert!(
        task("mapping").wcet < Some(Duration::from_millis(40)),
        "{text}"
    );
    assert!(
        ["mapping", "routing", "steering", "lidar", "filter"]
            .iter()
            .all(|&it| !task(it).sporadic),
        "{text}"
    );
    assert!(
        task("telemetry (not real-time)").period > task("steering").period,
        "{text}"
    );
    assert_eq!(system.tasks.len(), 6, "{text}");

    succeed(scx_rtlock(["analyze"]).arg(&measured));
    succeed(scx_rtlock(["advise", "--keep-tasks", "--output"]).args([&best, &measured]));
    // With an odd number of cycles another call takes the map first.
    let mut run = scx_rtlock(["run", "--trace"]);
    succeed(
        run.arg(&after)
            .arg("--config")
            .arg(&best)
            .arg("--")
            .arg(program("rover"))
            .arg("15"),
    );
    succeed(scx_rtlock(["check"]).arg(&after));

    let map = steering_behind_routing(&report(&before))["lock"].clone();
    let is_the_resource = |it: &Record| matches!(it, Record::Lock(lock) if map == *lock.name && lock.resource.is_some());
    assert!(
        Reader::open(&after)
            .unwrap()
            .flatten()
            .any(|it| is_the_resource(&it))
    );
    let compared = json(scx_rtlock(["report", "--json", "--against"]).args([&before, &after]));
    let locks = compared["against"]["locks"].as_array().unwrap();
    let change = locks.iter().find(|it| it["name"] == map).unwrap();
    assert!(
        change["before"]["inversions"].as_u64() > change["after"]["inversions"].as_u64(),
        "{compared:#}"
    );
}

#[test]
fn a_heap_lock_has_one_name_whoever_takes_it_first_and_both_stacks_are_shown() {
    let _machine = Machine::bare();
    let trace = scratch("names.trace");
    let [even, odd] = ["4", "5"].map(|cycles| {
        succeed(&mut traced("record", &trace, "rover", &[cycles]));
        steering_behind_routing(&report(&trace)).clone()
    });
    assert_eq!(even["lock"], odd["lock"]);
    for (stack, call) in [
        ("waiter_stack", "steer (rover.c:"),
        ("holder_stack", "update_map (rover.c:"),
    ] {
        assert!(even[stack].to_string().contains(call), "{even:#}");
    }
}

#[test]
fn a_running_process_is_recorded_by_its_pid_cgroup_or_unit_or_with_the_whole_machine() {
    let _machine = Machine::bare();
    let (rover, trace, tools) = (running_rover(), scratch("running.trace"), scratch("tools"));
    let (pid, cgroup) = (rover.pid().to_string(), scratch("cgroups/rover.service"));
    succeed(&mut shell(&format!(
        "mkdir {tools} {root}; mount -t cgroup2 none {root}; mkdir -p {cgroup}/inner; echo {pid} >{cgroup}/inner/cgroup.procs",
        tools = tools.display(),
        root = scratch("cgroups").display(),
        cgroup = cgroup.display(),
    )));
    // The guest has no systemd.
    fs::write(
        tools.join("systemctl"),
        format!(
            "#!/bin/sh\n[ \"$5\" != rover.service ] || echo {}\n",
            cgroup.display()
        ),
    )
    .unwrap();
    fs::set_permissions(tools.join("systemctl"), PermissionsExt::from_mode(0o755)).unwrap();
    let record = |target: &[&str]| {
        let mut command = scx_rtlock(["record", "--for", "500ms", "--trace"]);
        Running::start(command.arg(&trace).args(target).env("PATH", &tools))
    };
    for target in [
        &["--pid", &pid][..],
        &["--cgroup", cgroup.to_str().unwrap()],
        &["--unit", "rover.service"],
        &["--all"],
    ] {
        record(target).succeed();
        let report = report(&trace);
        let lock = &steering_behind_routing(&report)["lock"];
        assert!(
            lock.as_str().unwrap().starts_with("steer (rover.c:"),
            "{target:?}: {lock}"
        );
    }
    let refused = record(&["--unit", "other.service"]).finish();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("is not running"));

    let stranger = Running::start(Command::new("sleep").arg("1000"));
    record(&["--pid", &stranger.pid().to_string()]).succeed();
    assert_eq!(
        pick(&report(&trace), &["inversions", "threads"]),
        json!([[], []])
    );
}

#[test]
fn a_thread_that_sleeps_throughout_gets_no_all_clear() {
    let _machine = Machine::bare();
    let (sleeper, trace) = (
        Running::start(Command::new("chrt").args(["-f", "50", "sleep", "1000"])),
        scratch("asleep.trace"),
    );
    let status = || fs::read_to_string(format!("/proc/{}/stat", sleeper.pid())).unwrap();
    eventually("it sleeps", || status().contains("(sleep) S"));
    succeed(
        scx_rtlock([
            "record",
            "--for",
            "100ms",
            "--pid",
            &sleeper.pid().to_string(),
            "--trace",
        ])
        .arg(&trace),
    );
    let output = Running::start(scx_rtlock(["report", "--fail-on-inversion"]).arg(trace)).finish();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stdout).contains("What \"sleep\" slept in"));
}

#[test]
fn the_flight_recorder_writes_only_the_last_moments_and_only_for_a_long_wait() {
    let _machine = Machine::bare();
    let (rover, trace) = (running_rover(), scratch("flight.trace"));
    let fly = |threshold, length| {
        let mut command = scx_rtlock([
            "record",
            "--last",
            "200ms",
            "--threshold",
            threshold,
            "--for",
            length,
            "--trace",
        ]);
        succeed(
            command
                .arg(&trace)
                .args(["--pid", &rover.pid().to_string()]),
        );
    };
    fly("1s", "200ms");
    assert!(!trace.exists());
    fly("2ms", "1600ms");
    for file in [trace.clone(), scratch("flight-2.trace")] {
        let report = report(&file);
        steering_behind_routing(&report);
        assert!(
            report["truncated"] == false && report["duration"].as_f64() < Some(1.2e6),
            "{report:#}"
        );
    }
}

#[test]
fn top_shows_requested_priorities_locks_waits_and_loans() {
    let _machine = Machine::scheduled();
    let rover = Running::start(crate::harness::preloaded("rover").arg("100000"));
    eventually("the rover starts", || !rover.stdout().is_empty());
    let tables = succeed(&mut scx_rtlock(["top", "--for", "1500ms"]));
    assert!(tables.matches("PRIORITY").count() >= 2, "{tables}");
    let row = tables
        .lines()
        .rfind(|line| line.contains("steering"))
        .unwrap();
    let cells: Vec<_> = row
        .split("  ")
        .map(str::trim)
        .filter(|it| !it.is_empty())
        .collect();
    let [
        _,
        "rover",
        "steering",
        "80",
        "0",
        waits,
        worst,
        _,
        _,
        loans,
        lock,
    ] = cells[..]
    else {
        panic!("{tables}");
    };
    assert!(
        waits != "0" && worst != "-" && loans != "0" && lock.contains("rover.c:"),
        "{tables}"
    );
}

/// How often one of our threads took a CPU from a real-time thread of the program.
fn preemptions_by_us(trace: &Path) -> usize {
    let (mut threads, mut preemptions) = (std::collections::HashMap::new(), 0);
    for record in Reader::open(trace).unwrap().flatten() {
        match record {
            Record::Thread(thread) => drop(threads.insert(thread.id, thread)),
            Record::Event(
                _,
                Event::Switch {
                    from: Some(from),
                    runnable: true,
                    to: Some(to),
                    ..
                },
            ) => {
                let is_watched =
                    threads[&from].priority == rtlock_model::trace::Priority::Fixed(50);
                preemptions += usize::from(is_watched && threads[&to].kind == ThreadKind::Daemon);
            }
            _ => {}
        }
    }
    preemptions
}

#[test]
fn the_recorder_stays_off_a_cpu_that_a_real_time_thread_keeps_busy() {
    let _machine = Machine::bare();
    // The timer of `timeout` may be on the busy CPU.
    let _raised = RcuAndTimers::at(60);
    let trace = scratch("busy.trace");
    for cpu in ["0", "1"] {
        let busy = [
            "--",
            "timeout",
            "0.4",
            "taskset",
            "-c",
            cpu,
            "chrt",
            "-f",
            "50",
            "sh",
            "-c",
            "while :; do :; done",
        ];
        let output =
            Running::start(scx_rtlock(["record", "--trace"]).arg(&trace).args(busy)).finish();
        assert_eq!(
            (output.status.code(), preemptions_by_us(&trace)),
            (Some(124), 0)
        );
    }
}

#[test]
fn a_measured_system_finds_unnamed_threads_by_their_start_routines() {
    let _machine = Machine::bare();
    let [trace, file] = ["unnamed.trace", "unnamed.toml"].map(scratch);
    let placed = |output: String| ["plan on CPU 0", "steer on CPU 1"].map(|it| output.contains(it));
    assert_eq!(
        placed(succeed(&mut traced("record", &trace, "unnamed", &[]))),
        [true; 2]
    );
    succeed(scx_rtlock(["report", "--system"]).args([&file, &trace]));
    let mut system = System::read(&file, Purpose::Analyze).unwrap();
    let mut names: Vec<_> = system.tasks.iter().map(|it| &*it.name).collect();
    names.sort_unstable();
    assert_eq!(names, ["unnamed [plan]", "unnamed [steer]"]);
    system.platform.clusters.reverse();
    fs::write(&file, system.to_toml()).unwrap();
    let mut run = scx_rtlock(["run", "--config"]);
    assert_eq!(
        placed(succeed(run.arg(file).arg("--").arg(program("unnamed")))),
        [false; 2]
    );
}
