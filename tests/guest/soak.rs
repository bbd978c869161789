//! Random faults for a long time, under the counters.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rtlock_model::Protocol;

use crate::counters::{Counters, counting, families};
use crate::harness::{Daemon, Machine, Running, eventually, is_attached, signal};
use crate::overload::storm;
use crate::scenarios::violations_in_random_system;
use crate::topology::set_online;
use crate::trust::unprivileged;

/// What allocators keep for themselves comes and goes by less than this, in kB.
const SLACK: u64 = 2048;

fn private_memory(daemon: &Daemon) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.0.pid())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))
        .unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// Faults that the daemon lives through.
fn strike(daemon: &mut Daemon, random: &mut oorandom::Rand32) -> &'static str {
    let pause = Duration::from_millis(random.rand_range(100..3000).into());
    match random.rand_range(0..12) {
        0 => {
            let (cpu, attachments) = (random.rand_range(2..4), daemon.attachments());
            set_online(cpu, false);
            daemon.await_attachment(attachments + 1);
            set_online(cpu, true);
            daemon.await_attachment(attachments + 2);
            "hotplug"
        }
        1 | 2 => {
            signal(daemon.0.pid(), libc::SIGSTOP);
            sleep(pause);
            signal(daemon.0.pid(), libc::SIGCONT);
            "stop"
        }
        3 | 4 => {
            let _storm = storm();
            sleep(pause);
            "storm"
        }
        5 | 6 => {
            let how = ["noise", "calls"][random.rand_range(0..2) as usize];
            let _unruly = Running::start(unprivileged("unruly", 5).arg(how));
            sleep(pause);
            how
        }
        _ => {
            let family = families()
                .cycle()
                .nth(random.rand_range(0..100) as usize)
                .unwrap();
            let _victim = Running::start(&mut counting(family));
            sleep(pause);
            "client killed"
        }
    }
}

#[test]
#[ignore = "long: tools/test --soak"]
fn soak() {
    let _machine = Machine::bare();
    let seconds = std::env::var("RTLOCK_SOAK_SECONDS")
        .unwrap()
        .parse()
        .unwrap();
    let (began, length) = (Instant::now(), Duration::from_secs(seconds));
    let mut random = oorandom::Rand32::new(seconds);
    let mut daemon = Daemon::plain();
    let mut counters = Counters::start();
    // The first third also kills and restarts it. Then one daemon warms up, and must not grow.
    let mut warm = 0;
    while began.elapsed() < length {
        let third = (3.0 * began.elapsed().div_duration_f64(length)) as u32;
        let attachments = daemon.attachments();
        let fault = strike(&mut daemon, &mut random);
        eventually("the threads are ours", || counters.are_managed());
        counters.expect_progress();
        assert!(
            is_attached() && (fault == "hotplug" || daemon.attachments() == attachments),
            "{}",
            daemon.0.stderr()
        );
        let memory = private_memory(&daemon);
        println!("{:4} s  {fault:14} {memory} kB", began.elapsed().as_secs());
        match third {
            0 if random.rand_range(0..4) == 0 => {
                drop(daemon);
                eventually("the policies are back", || {
                    counters.have_what_they_asked_for() && !is_attached()
                });
                daemon = Daemon::plain();
            }
            0 | 1 => warm = warm.max(memory),
            _ => assert!(memory <= warm + SLACK, "it grew from {warm} kB"),
        }
        // After all that, the protocols are still obeyed. The checker needs the CPUs to itself.
        if random.rand_range(0..20) == 0 {
            counters.finish();
            let seed = random.rand_u32().into();
            let found = violations_in_random_system(Protocol::Omip, seed);
            assert!(found.is_none(), "seed {seed}:\n{}", found.unwrap());
            counters = Counters::start();
        }
    }
    counters.finish();
    daemon.stop();
}
