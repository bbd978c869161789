//! `--system` and `--perfetto`.

use rtlock_model::{Duration, LockId, Purpose, Recognition, Request, System};
use serde_json::Value;

use super::script::{CURED, INVERSION, Saved, Script};
use super::summary::HOSTILE;

fn measured(trace: &Saved) -> System {
    trace.report(&["--system", "system.toml"]);
    System::read(trace.path("system.toml"), Purpose::Analyze).unwrap()
}

#[test]
fn the_system_file_has_periods_and_execution_times_without_preemptions() {
    let system = measured(&Script::new().rounds(7, 560, INVERSION).save());
    let ms = Duration::from_millis;
    let tasks = system.tasks.iter().map(|task| {
        let cpus = system.cpus_of(task).to_string();
        (
            &*task.name,
            cpus,
            task.priority.unwrap(),
            task.period.unwrap(),
            task.wcet.unwrap(),
            task.requests.clone(),
        )
    });
    assert_eq!(
        tasks.collect::<Vec<_>>(),
        [
            (
                "waiter",
                "0".into(),
                50,
                ms(560),
                ms(1),
                vec![Request::new(LockId(0), 1, ms(1))]
            ),
            (
                "holder",
                "1".into(),
                10,
                ms(560),
                ms(40),
                vec![Request::new(LockId(0), 1, ms(40))]
            ),
            ("hog", "1".into(), 70, ms(560), ms(400), vec![]),
        ]
    );
    assert_eq!(
        system.resource_for_lock(&[Recognition::ReportedAs("mutex".into())]),
        Some(LockId(0))
    );
}

#[test]
fn the_system_file_counts_and_nests_sections_and_knows_a_sporadic_task() {
    let job = |at: u64, rest: &str| {
        format!("{at} run waiter 0; {at} lock waiter mutex; {rest}; {at}.9 sleep waiter")
    };
    let nested = "10.1 lock waiter inner; 10.3 unlock waiter inner; 10.4 unlock waiter mutex";
    let twice = "13.1 unlock waiter mutex; 13.2 lock waiter mutex; 13.3 unlock waiter mutex";
    let jobs = [
        job(0, "0 unlock waiter mutex"),
        job(10, nested),
        job(13, twice),
        job(40, "40 unlock waiter mutex"),
    ];
    let system = measured(&Script::new().rounds(1, 0, &jobs.join(";")).save());

    let us = Duration::from_micros;
    let mut request = Request::new(LockId(0), 2, us(400));
    request.nested.push(Request::new(LockId(1), 1, us(200)));
    let task = &system.tasks[0];
    assert_eq!(
        (task.period, task.sporadic, task.wcet),
        (Some(us(3000)), true, Some(us(900)))
    );
    assert_eq!(task.requests, [request]);
}

/// The period of a thread that wakes at these times, and whether it is sporadic.
fn period_of<const N: usize>(releases: [u32; N]) -> (Duration, bool) {
    let jobs = releases.map(|at| format!("{at} run waiter 0; {at}.1 sleep waiter"));
    let system = measured(&Script::new().rounds(1, 0, &jobs.join(";")).save());
    let task = &system.tasks[0];
    (task.period.unwrap(), task.sporadic)
}

#[test]
fn sleeps_while_a_thread_starts_do_not_hide_its_period() {
    assert_eq!(
        period_of([0, 1, 3, 4, 7, 500, 520, 540, 560]),
        (Duration::from_millis(20), false)
    );
}

#[test]
fn nor_do_those_while_it_ends() {
    let ending = [0, 3, 500, 520, 540, 560, 568, 569, 571, 575];
    assert_eq!(period_of(ending), (Duration::from_millis(20), false));
    let going_on = [0, 3, 500, 520, 540, 560, 568, 569, 600, 650];
    assert_eq!(period_of(going_on), (Duration::from_millis(1), true));
}

#[test]
fn as_a_configuration_it_changes_no_threads_priority() {
    let mut script = Script::new().rounds(3, 560, &INVERSION.replace("waiter", "logger"));
    script.rename_thread("hog", "robot");
    script.rename_thread("holder", "robot");
    script.rename_lock("mutex", HOSTILE);
    let system = measured(&script.save());
    assert_eq!(
        (system.tasks.len(), &*system.resources[0].name),
        (3, HOSTILE)
    );
    assert_eq!(
        ["robot", "logger"].map(|name| system.task_for_thread(name)),
        [None; 2]
    );
}

/// Twelve jobs with a section of 1 ms, the sixth with one of 3 ms, between two with one of 9 ms.
fn with_start_and_end() -> Saved {
    let job = |at: u32, length: u32| {
        let end = at + length;
        format!(
            "{at} run waiter 0; {at} lock waiter mutex; {end} unlock waiter mutex; {end} sleep waiter"
        )
    };
    let regular = (0..12).map(|index| job(100 + 20 * index, if index == 5 { 3 } else { 1 }));
    let jobs: Vec<_> = [job(0, 9)]
        .into_iter()
        .chain(regular)
        .chain([job(340, 9)])
        .collect();
    Script::new().rounds(1, 0, &jobs.join(";")).save()
}

#[test]
fn start_up_and_shutdown_are_left_out_and_from_and_to_choose_a_part() {
    let trace = with_start_and_end();
    let wcet = |flags: &str| {
        let said = trace.judge(&format!("--system system {flags}"), 0);
        let system = System::read(trace.path("system"), Purpose::Analyze).unwrap();
        (
            system.tasks[0].wcet.unwrap().to_string(),
            said.contains("start-up and shutdown are left out"),
        )
    };
    assert_eq!(wcet(""), ("3ms".to_owned(), true));
    assert_eq!(wcet("--from 210ms --to 330ms"), ("1ms".to_owned(), false));
    trace.refuses(
        "trace --system system --from 1s",
        "the trace is 349 ms long",
    );
}

#[test]
fn two_wake_ups_at_start_up_or_shutdown_make_no_period() {
    let wakes = |name: &str, at: u32| {
        format!(
            "{at}.1 run {name} 1; {at}.2 sleep {name}; {at}.3 run {name} 1; {at}.4 sleep {name}"
        )
    };
    let jobs = (1..12).map(|it| format!("{it}00 run waiter 0; {it}01 sleep waiter"));
    let steps = [wakes("hog", 0)]
        .into_iter()
        .chain(jobs)
        .chain([wakes("holder", 1200)]);
    let trace = Script::new()
        .rounds(1, 0, &steps.collect::<Vec<_>>().join(";"))
        .save();
    let said = trace.judge("--system system", 0);
    let system = System::read(trace.path("system"), Purpose::Analyze).unwrap();
    assert_eq!(system.tasks.len(), 1, "{said}");
    for name in ["hog", "holder"] {
        assert!(said.contains(&format!("\"{name}\" is left out")), "{said}");
    }
}

#[test]
fn an_ordinary_thread_is_not_held_to_the_gaps_between_its_sections() {
    let burst = (0..3).map(|it| format!("50.{it}0 run logger 0; 50.{it}0 lock logger mutex; 50.{it}9 unlock logger mutex; 50.{it}9 sleep logger"));
    let steps = format!(
        "0 run waiter 0; 0 lock waiter mutex; 5 unlock waiter mutex; 5 sleep waiter; {}",
        burst.collect::<Vec<_>>().join(";")
    );
    let trace = Script::new().rounds(9, 100, &steps).save();
    assert!(
        trace
            .judge("--system system", 0)
            .contains("\"logger\" is not real-time and has no period")
    );
    let system = System::read(trace.path("system"), Purpose::Analyze).unwrap();
    let logger = &system.tasks[1];
    assert_eq!(
        (logger.period, logger.deadline),
        (Some(Duration::from_millis(700)), None)
    );
    assert_eq!(
        logger.requests,
        [Request::new(LockId(0), 21, Duration::from_micros(90))]
    );
}

fn perfetto(flags: &[&str]) -> Vec<Value> {
    let trace = Script::new().rounds(7, 560, CURED).save();
    trace.report(&[&["--perfetto", "perfetto.json"], flags].concat());
    let mut file: Value = serde_json::from_str(&trace.read("perfetto.json")).unwrap();
    serde_json::from_value(file["traceEvents"].take()).unwrap()
}

#[test]
fn each_migration_is_a_flow_between_the_holders_slices_on_two_cpus() {
    let events = perfetto(&[]);
    let of_kind = |kind: &'static str| events.iter().filter(move |event| event["ph"] == kind);
    let bound = |flow: &Value| {
        let (at, track) = (flow["ts"].as_f64().unwrap(), &flow["tid"]);
        let slice = of_kind("X").find(|slice| {
            let from = slice["ts"].as_f64().unwrap();
            slice["tid"] == *track && from < at && at < from + slice["dur"].as_f64().unwrap()
        });
        let name = of_kind("M").find(|it| it["name"] == "thread_name" && it["tid"] == *track);
        format!(
            "{} on {}",
            slice.unwrap()["name"],
            name.unwrap()["args"]["name"]
        )
    };
    assert_eq!(of_kind("s").count(), 7);
    for start in of_kind("s") {
        let ends: Vec<_> = of_kind("f")
            .filter(|end| end["id"] == start["id"])
            .map(bound)
            .collect();
        assert_eq!(
            (&*bound(start), ends),
            (
                r#""holder" on "CPU 1""#,
                vec![r#""holder" on "CPU 0""#.to_owned()]
            )
        );
    }
}

#[test]
fn a_window_limits_the_timeline() {
    let events = perfetto(&["--from", "560ms", "--to", "1s"]);
    let times = events
        .iter()
        .filter(|event| event["ph"] != "M")
        .map(|event| event["ts"].as_f64().unwrap());
    assert!(times.clone().count() > 0 && times.into_iter().all(|at| (560e3..=1e6).contains(&at)));
    assert_eq!(events.iter().filter(|event| event["ph"] == "s").count(), 1);
}
