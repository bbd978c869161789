//! The ways to name whom to help. Each ends by itself, and helps nobody else.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::attached::{Attached, Cgroup, HELPED, UNHELPED, output};
use crate::harness::{
    Machine, RcuAndTimers, Running, built, named_pipe, program, scratch, scx_rtlock, shell, succeed,
};

/// A shell whose child waits for a line from a pipe, and only then starts `borrower`.
struct Gated {
    shell: Running,
    pipe: std::path::PathBuf,
}

impl Gated {
    fn start(name: &str, first: &str) -> Self {
        let (pipe, borrower) = (named_pipe(name), program("borrower"));
        let (gate, borrower) = (pipe.display(), borrower.display());
        let script =
            format!("{first}; (echo ready; read line <{gate}; {borrower} plain; true) & wait");
        let shell = Running::start(&mut shell(&script));
        crate::harness::eventually("its child is there", || shell.stdout() == "ready\n");
        Self { shell, pipe }
    }

    fn expect_help(self) {
        fs::write(&self.pipe, "\n").unwrap();
        assert_eq!(self.shell.succeed(), format!("ready\n{HELPED}"));
        fs::remove_file(self.pipe).unwrap();
    }
}

#[test]
fn processes_with_their_descendants() {
    let _machine = Machine::bare();
    let [first, second] = ["first", "second"].map(|name| Gated::start(name, "true"));
    let pids = format!("--pid {} --pid {}", first.shell.pid(), second.shell.pid());
    let attached = Attached::to(&pids);
    assert_eq!(output("borrower alone"), UNHELPED);
    first.expect_help();
    second.expect_help();
    assert_eq!(attached.finish().matches("pose: ").count(), 2);
}

fn expect_help_in(cgroup: &Cgroup, attach: &mut Command) {
    let below = Cgroup::new(&format!(
        "{}/below",
        cgroup.0.file_name().unwrap().display()
    ));
    let gated = Gated::start(
        "gate",
        &format!("echo 0 >{}/cgroup.procs", below.0.display()),
    );
    let attached = Attached::start(attach);
    assert_eq!(output("borrower alone"), UNHELPED);
    gated.expect_help();
    assert_eq!(attached.finish().matches("pose: ").count(), 1);
}

#[test]
fn a_cgroup_with_those_below_it() {
    let _machine = Machine::bare();
    let cgroup = Cgroup::new("robot");
    expect_help_in(&cgroup, scx_rtlock(["attach", "--cgroup"]).arg(&cgroup.0));
}

/// The guest runs no systemd, so a script answers for it.
#[test]
fn a_unit() {
    let _machine = Machine::bare();
    let systemctl = scratch("systemctl");
    let script = "#!/bin/sh\nif [ \"$5\" = robot ]; then echo /robot.service; else echo; fi\n";
    fs::write(&systemctl, script).unwrap();
    fs::set_permissions(&systemctl, fs::Permissions::from_mode(0o755)).unwrap();
    let attach = |unit| {
        let mut command = scx_rtlock(["attach", "--unit", unit]);
        command.env("PATH", scratch(""));
        command
    };
    expect_help_in(&Cgroup::new("robot.service"), &mut attach("robot"));
    let refused = Running::start(&mut attach("absent")).finish();
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("absent is not running"));
}

#[test]
fn a_program_keeps_its_output_status_and_signals_and_may_leave_children() {
    let _machine = Machine::bare();
    let borrower = program("borrower");
    let script = format!(
        "grep SigBlk /proc/self/status; (sleep 0.2; {} plain) & exit 7",
        borrower.display()
    );
    let ended = Running::start(&mut scx_rtlock(["attach", "--", "sh", "-c", &script])).finish();
    assert_eq!(ended.status.code(), Some(7));
    let expected = format!("SigBlk:\t{:016x}\n{HELPED}", 0);
    assert_eq!(String::from_utf8(ended.stdout).unwrap(), expected);
}

const NEW_NAMESPACE: [&str; 4] = ["unshare", "--pid", "--fork", "--mount-proc"];

#[test]
fn a_program_in_a_pid_namespace() {
    let _machine = Machine::bare();
    let attached = Attached::to("--all");
    let run = |name, arguments: &str| {
        let mut command = Command::new(NEW_NAMESPACE[0]);
        command.args(&NEW_NAMESPACE[1..]).arg(program(name));
        succeed(command.args(arguments.split(' ')))
    };
    assert_eq!(run("borrower", "plain"), HELPED);
    // The chain's holders are ordinary, and on PREEMPT_RT their sleeps must end in spite of the hog.
    let _raised = RcuAndTimers::at(60);
    for arguments in [
        "shared process 10 0",
        "plain chain 0 0 4",
        "inherit one 10 0",
    ] {
        assert_eq!(
            run("helped", arguments),
            "waited for the hog: no\n",
            "{arguments}"
        );
    }
    attached.stop();
}

#[test]
fn from_inside_a_pid_namespace() {
    let _machine = Machine::bare();
    // On PREEMPT_RT only a command outside can raise the threads that deliver events.
    let mut idle = Running::start(Command::new("sleep").arg("1h"));
    let outside = Attached::to(&format!("--pid {}", idle.pid()));
    let mut command = Command::new(NEW_NAMESPACE[0]);
    command.args(&NEW_NAMESPACE[1..]).arg(built("scx_rtlock"));
    command.args(["attach", "--"]).arg(program("borrower"));
    let expected = HELPED.replace("0x2\n", "0x2\nits child: fifo 10 on 0x2\n");
    assert_eq!(succeed(command.arg("child")), expected);
    idle.child.kill().unwrap();
    assert!(outside.finish().contains("lent nothing"));
}
