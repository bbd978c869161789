//! What the daemon is not needed for: the default protocol, short waits under the others, another
//! program's free locks, and parsing users' files.

use std::fs;

use crate::harness::{
    Daemon, Machine, Running, eventually, named_pipe, preloaded, shell, signal, succeed,
};

/// How often the daemon's threads that take part in locking have left a CPU.
fn switches(daemon: &Daemon) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.0.pid())).unwrap();
    let statuses = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
    let count = |line: &str| {
        line.split_once("ctxt_switches:")?
            .1
            .trim()
            .parse::<u64>()
            .ok()
    };
    statuses
        .map(|status| status.lines().filter_map(count).sum::<u64>())
        .sum()
}

#[test]
fn smoke_it_never_runs_while_real_time_threads_contend() {
    let machine = Machine::scheduled();
    let daemon = machine.daemon();
    for kind in ["plain", "inherit", "inherit,shared", "rwlock"] {
        let before = ["contended", "lends", "handoffs"].map(|name| (name, daemon.figure(name)));
        let gate = named_pipe(kind);
        let program = Running::start(preloaded("contenders").arg(kind).arg(&gate));
        let counts: [_; 2] = program.at_gates(&gate, || switches(daemon));
        program.succeed();
        assert_eq!(counts[0], counts[1], "{kind}");
        for (name, before) in before {
            assert!(daemon.figure(name) >= before + 20, "{name} of {kind}");
        }
    }
}

#[test]
fn it_reads_a_request_that_was_made_outside_the_scheduler() {
    let _machine = Machine::scheduled();
    for protocol in ["pcp", "omlp-clustered", "pip", "migratory-pi"] {
        let said = succeed(preloaded("real_fifo").env("RTLOCK_PROTOCOL", protocol));
        assert_eq!(said, "0 were late\n", "{protocol}");
    }
}

/// How many events the daemon gets while `program` runs under `protocol`.
fn reactions(machine: &Machine, protocol: &str, program: &str) -> u64 {
    let before = machine.daemon().figure("reactions");
    let (name, arguments) = program.split_once(' ').unwrap();
    succeed(
        preloaded(name)
            .env("RTLOCK_PROTOCOL", protocol)
            .args(arguments.split(' ')),
    );
    machine.daemon().figure("reactions") - before
}

#[test]
fn it_hears_of_no_wait_in_a_plain_queue_and_of_only_the_long_ones_in_others() {
    let machine = Machine::scheduled();
    let plain = "msrp fmlp-short spin-priority rw-phase-fair mrsp pip omip mpcp fmlp-plus";
    for protocol in plain.split(' ') {
        let count = reactions(&machine, protocol, "brief 100 200");
        assert!(count < 50, "{protocol}: {count} for 100 waits");
    }
    for protocol in ["fmlp-long", "spin-fifo-preemptable"] {
        let [short, long] =
            ["brief 100 3", "brief 100 200"].map(|it| reactions(&machine, protocol, it));
        assert!(short < 50 && 100 < long, "{protocol}: {short} and {long}");
    }
}

#[test]
fn it_hears_of_no_brokered_lock_that_a_thread_takes_alone() {
    let machine = Machine::scheduled();
    let program = format!("jobs alone,fifo,9,1,0,{}1", "<a+<b+>b+>a+".repeat(10));
    for protocol in [
        "group-lock",
        "rnlp-spin",
        "rnlp-donation",
        "rw-rnlp",
        "p-pcp",
        "k-fmlp",
    ] {
        let count = reactions(&machine, protocol, &program);
        assert!(count < 20, "{protocol}: {count} for 20 locks");
    }
    assert!(reactions(&machine, "lock-server", &program) >= 40);
}

#[test]
fn a_thread_that_it_has_not_met_gets_its_policy_back() {
    for how in [libc::SIGTERM, libc::SIGKILL] {
        let _machine = Machine::bare();
        let daemon = Daemon::plain();
        let program = Running::start(
            preloaded("newborn").args([daemon.0.pid() as i32, how].map(|it| it.to_string())),
        );
        assert_eq!(program.succeed(), "creator: 1 45 1\nnew thread: 1 60 2\n");
        daemon.0.finish();
    }
}

#[test]
fn a_busy_gated_lock_sends_only_its_own_clusters_requests_to_the_daemon() {
    let machine = Machine::scheduled();
    let requests = || machine.daemon().figure("contended");
    for protocol in ["omlp-clustered", "pcp", "fmlp-plus-generalized"] {
        let jobs = |jobs: &[&str]| {
            Running::start(
                preloaded("jobs")
                    .env("RTLOCK_PROTOCOL", protocol)
                    .args(jobs),
            )
        };
        let (pipe, before) = (named_pipe(&format!("busy-{protocol}")), requests());
        let holder = format!("holder,fifo,1,1,0,<a+@{}+>a", pipe.display());
        let busy = jobs(&[&holder, "waiter,fifo,2,1,20,<a+>a"]);
        eventually("the waiter asks", || requests() > before);
        let asked = [2, 1].map(|cpus| {
            let before = requests();
            jobs(&[&format!("alone,fifo,9,{cpus},0,{}1", "<a+>a+".repeat(10))]).succeed();
            requests() - before
        });
        assert_eq!(asked, [0, 10], "{protocol}");
        fs::write(&pipe, "").unwrap();
        busy.succeed();
    }
}

/// The daemon's child that reads symbols, if it is alive.
fn symbol_reader(daemon: &Daemon) -> Option<u32> {
    let search = format!("pgrep -P {} -f read-symbols || true", daemon.0.pid());
    succeed(&mut shell(&search)).trim().parse().ok()
}

#[test]
fn symbols_are_read_without_privileges_by_a_process_that_may_die() {
    let machine = Machine::scheduled();
    for _ in 0..2 {
        let mut program = preloaded("jobs");
        program.env("RTLOCK_CONFIG", "tests/linux/pool.toml");
        succeed(program.arg("alone,fifo,9,1,0,<a+1+>a"));
        let reader = symbol_reader(machine.daemon()).unwrap();
        let status = fs::read_to_string(format!("/proc/{reader}/status")).unwrap();
        for line in [
            "Uid:\t65534\t65534\t65534\t65534",
            "Gid:\t65534\t65534\t65534\t65534",
            "CapPrm:\t0000000000000000",
            "NoNewPrivs:\t1",
        ] {
            assert!(status.contains(line), "{status}");
        }
        // Beside its streams it has only programs, and none of the daemon's maps or sockets.
        let others = format!("cd /proc/{reader}/fd; readlink [3-9]*");
        let others = succeed(&mut shell(&others));
        let is_program = |path: &str| fs::read(path).is_ok_and(|it| it.starts_with(b"\x7fELF"));
        assert!(others.lines().all(is_program), "{others}");
        signal(reader, libc::SIGKILL);
        eventually("it is dead", || symbol_reader(machine.daemon()).is_none());
    }
}
