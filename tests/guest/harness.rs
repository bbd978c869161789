//! The product, the test programs, and the scheduler that the tests share.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Only ever ends a test that hangs.
const PATIENCE: Duration = Duration::from_secs(90);

/// How late the checker lets a thread be. A guest's wake-ups take up to 20 ms.
pub const TOLERANCE: &str = "40ms";

fn directory(variable: &str) -> PathBuf {
    let is_guest = fs::read_to_string("/proc/mounts")
        .unwrap()
        .contains("lowerdir=/host");
    assert!(
        is_guest,
        "these tests run only in a guest: use tools/test --guest"
    );
    std::env::var_os(variable)
        .expect("tools/test sets this")
        .into()
}

/// A file that `cargo build` made.
pub fn built(name: &str) -> PathBuf {
    directory("RTLOCK_BINARIES").join(name)
}

/// A program from tests/programs.
pub fn program(name: &str) -> PathBuf {
    directory("RTLOCK_PROGRAMS").join(name)
}

/// A path in the guest's memory.
pub fn scratch(name: &str) -> PathBuf {
    PathBuf::from("/dev/shm").join(name)
}

/// A new named pipe there.
pub fn named_pipe(name: &str) -> PathBuf {
    let path = scratch(name);
    succeed(Command::new("mkfifo").arg(&path));
    path
}

pub fn scx_rtlock<const N: usize>(arguments: [&str; N]) -> Command {
    let mut command = Command::new(built("scx_rtlock"));
    command.args(arguments);
    command
}

pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]);
    command
}

/// A test program under `LD_PRELOAD` alone.
pub fn preloaded(name: &str) -> Command {
    let mut command = Command::new(program(name));
    command.env("LD_PRELOAD", built("librtlock_preload.so"));
    command
}

pub fn signal(pid: u32, signal: i32) {
    // SAFETY: the call takes only numbers.
    assert_eq!(unsafe { libc::kill(pid as i32, signal) }, 0);
}

/// Returns once `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A process that is killed if the test ends first.
pub struct Running {
    pub child: Child,
    files: [PathBuf; 2],
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let files = ["out", "err"].map(|stream| scratch(&format!("{number}.{stream}")));
        let [out, err] = files.each_ref().map(|path| File::create(path).unwrap());
        let child = command.stdin(Stdio::null()).stdout(out).stderr(err).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")),
            files,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.files[0]).unwrap()).into_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.files[1]).unwrap()).into_owned()
    }

    /// Calls `look` after each of the program's first lines, at which it waits for `gate` to open.
    pub fn at_gates<T, const N: usize>(&self, gate: &Path, look: impl Fn() -> T) -> [T; N] {
        std::array::from_fn(|passed| {
            eventually("a phase", || self.stdout().lines().count() > passed);
            let seen = look();
            fs::write(gate, "").unwrap();
            seen
        })
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn finish(mut self) -> Output {
        let began = Instant::now();
        while !self.has_ended() {
            assert!(
                began.elapsed() < PATIENCE,
                "it hangs:\n{}{}",
                self.stdout(),
                self.stderr()
            );
            std::thread::sleep(Duration::from_millis(50));
        }
        let (stdout, stderr) = (self.stdout().into(), self.stderr().into());
        Output {
            status: self.child.wait().unwrap(),
            stdout,
            stderr,
        }
    }

    /// Its standard output, once it has succeeded.
    #[track_caller]
    pub fn succeed(self) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = self.finish();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{status}\n{stdout}{stderr}");
        stdout
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.stderr().is_empty() {
            eprintln!("process {} said:\n{}", self.pid(), self.stderr());
        }
        let _ = self.child.kill();
        let began = Instant::now();
        while !self.has_ended() && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(5));
        }
        let is_dead = self.has_ended() || std::thread::panicking();
        assert!(is_dead, "process {} cannot be killed", self.pid());
        self.files
            .iter()
            .for_each(|file| drop(fs::remove_file(file)));
    }
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    Running::start(command).succeed()
}

/// The same, as JSON.
#[track_caller]
pub fn json(command: &mut Command) -> Value {
    let text = succeed(command);
    serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error}: {text}"))
}

/// Copies the evidence of a failure to where it outlasts the guest.
pub fn keep(file: &Path) {
    let folder = built("../failures");
    fs::create_dir_all(&folder).unwrap();
    let number = fs::read_dir(&folder).unwrap().count();
    let copy = folder.join(format!("{number}-{}", file.file_name().unwrap().display()));
    fs::copy(file, &copy).unwrap();
    eprintln!("kept {}", copy.canonicalize().unwrap().display());
}

/// What the checker says of a trace that breaks a rule.
pub fn violations(trace: &Path) -> Option<String> {
    let output =
        Running::start(scx_rtlock(["check", "--tolerance", TOLERANCE]).arg(trace)).finish();
    (!output.status.success()).then(|| {
        keep(trace);
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    })
}

pub fn scheduler_state() -> String {
    let state = fs::read_to_string("/sys/kernel/sched_ext/state");
    state.as_deref().map_or("absent", str::trim).into()
}

pub fn is_attached() -> bool {
    scheduler_state() == "enabled"
}

/// Only PREEMPT_RT has these threads, at priority 1. While a hog starves them, neither attaching nor
/// detaching ends, nor does an ordinary thread's sleep. `rcub` lends its priority to an RCU reader
/// that the hog has preempted. This keeps them at another priority.
pub struct RcuAndTimers;

impl RcuAndTimers {
    pub fn at(priority: u32) -> Self {
        Self::set_priority(priority);
        Self
    }

    fn set_priority(priority: u32) {
        let script = format!(
            "for it in $(pgrep '^(rcuc|rcub|ktimers)/'); do chrt -f -p {priority} $it; done"
        );
        succeed(&mut shell(&script));
    }
}

impl Drop for RcuAndTimers {
    fn drop(&mut self) {
        Self::set_priority(1);
    }
}

/// The counters that move when the daemon is so late. A wait for it may span two of its reactions.
const TIME_OUTS: [(&str, Duration); 2] = [
    ("repaired_stalls", Duration::from_millis(50)),
    ("repaired_waits", Duration::from_millis(250)),
];

/// Whether the present test injects faults.
static HAS_FAULTS: AtomicBool = AtomicBool::new(false);

/// A scheduler in the foreground, and the repairs that it has been seen to make.
pub struct Daemon(pub Running, RefCell<BTreeMap<String, u64>>);

impl Daemon {
    /// With no options.
    pub fn plain() -> Self {
        Self::start(&mut scx_rtlock([]))
    }

    pub fn start(command: &mut Command) -> Self {
        let mut daemon = Self(Running::start(command), RefCell::default());
        daemon.await_attachment(1);
        // A failing test shows the kernel's and the scheduler's state, before it kills its processes.
        let (pid, log) = (daemon.0.pid(), daemon.0.files[1].clone());
        std::panic::set_hook(Box::new(move |failure| {
            eprintln!("{failure}");
            let columns = "pid,tid,cls,rtprio,stat,psr,time,wchan:24,comm";
            if let Ok(threads) = Command::new("ps").args(["-eLo", columns]).output() {
                eprintln!("{}", String::from_utf8_lossy(&threads.stdout));
            }
            // SAFETY: the call takes only numbers. The log is there until the child is reaped.
            if log.exists() && unsafe { libc::kill(pid as i32, libc::SIGUSR1) } == 0 {
                std::thread::sleep(Duration::from_secs(2));
                eprintln!("{}", fs::read_to_string(&log).unwrap_or_default());
            }
        }));
        daemon
    }

    pub fn attachments(&self) -> usize {
        self.0.stderr().matches("scheduling CPUs").count()
    }

    pub fn await_attachment(&mut self, count: usize) {
        eventually("the scheduler attaches", || {
            assert!(
                !self.0.has_ended(),
                "the scheduler ended:\n{}",
                self.0.stderr()
            );
            self.attachments() >= count
        });
    }

    /// Until it has logged `text`, which an ordinary thread does for it.
    pub fn await_line(&self, text: &str) {
        eventually(text, || self.0.stderr().contains(text));
    }

    /// The figures of `--monitor`.
    fn figures(&self) -> BTreeMap<String, u64> {
        let monitor = Running::start(&mut scx_rtlock(["--monitor", "100"]));
        eventually("statistics arrive", || monitor.stdout().ends_with('\n'));
        let line = monitor.stdout();
        let pairs = line
            .split_whitespace()
            .map(|it| it.split_once('=').unwrap());
        let figure = |(name, value): (&str, &str)| (name.into(), value.parse().unwrap());
        pairs.map(figure).collect()
    }

    pub fn figure(&self, name: &str) -> u64 {
        self.figures()[name]
    }

    /// Without a fault, a silent repair means a race. A time-out on a daemon that really was slow may
    /// instead mean that the host has held up a virtual CPU, unless the clock counts instructions.
    fn expect_no_new_repairs(&self) {
        let mut repairs = self.figures();
        let slowest = Duration::from_micros(repairs["reaction_max_us"]);
        let test = std::thread::current();
        let is_counted = test.name().is_some_and(|it| it.starts_with("counted::"));
        let is_explained = |&(counter, time_out): &(&str, Duration), name: &str| {
            counter == name && !is_counted && slowest >= time_out / 2
        };
        let may_be_the_hosts = |name: &str| TIME_OUTS.iter().any(|it| is_explained(it, name));
        repairs.retain(|name, count| name.starts_with("repaired_") && *count != 0);
        let before = self.1.replace(repairs.clone());
        repairs.retain(|name, count| before.get(name) != Some(count) && !may_be_the_hosts(name));
        assert!(
            HAS_FAULTS.load(Relaxed) || repairs.is_empty(),
            "{before:?} became {repairs:?}, and the daemon's slowest reaction took {slowest:?}"
        );
    }

    /// Ctrl-C. Returns what it said.
    pub fn stop(self) -> String {
        self.expect_no_new_repairs();
        signal(self.0.pid(), libc::SIGINT);
        let output = self.0.finish();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && !is_attached(), "{said}");
        said
    }
}

/// Whether a report is of a CPU that went down with tasks left, yet lists only the one that stops it.
/// Linux 6.12 counts its fair server as a task, and stops it only after that check.
fn takes_server_for_task(report: &str) -> bool {
    let mut tasks = report.lines().filter(|line| line.contains("\tpid: "));
    report.contains("Dying CPU not properly vacated")
        && report.contains("enqueued tasks (2 total)")
        && tasks
            .next()
            .is_some_and(|it| it.contains("name: migration/"))
        && tasks.next().is_none()
}

/// Whether the kernel's log has a warning, other than those that are the fault of Linux 6.12 itself:
/// it miscounts its fair server when a CPU goes, and leaves the `SCHED_FIFO` class's balancing
/// undone when any scheduler attaches or detaches.
fn has_warning(log: &str) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let its_own = ["dl_rq->running_bw > old", "rq->balance_callback && "];
    let mut reports = log.split("[ cut here ]");
    reports.any(|report| {
        let excused = release.starts_with("6.12.")
            && (its_own.iter().any(|it| report.contains(it)) || takes_server_for_task(report));
        report.contains("BUG:") || report.contains("WARNING:") && !excused
    })
}

static SHARED: Mutex<Option<Daemon>> = Mutex::new(None);

/// The guest, for one test. At the end the kernel must not have warned, and a shared scheduler
/// must still be attached and have made no silent repair.
pub struct Machine(MutexGuard<'static, Option<Daemon>>);

impl Machine {
    /// With no scheduler loaded.
    pub fn bare() -> Self {
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        shared.take().map(Daemon::stop);
        eventually("the last scheduler is gone", || !is_attached());
        Self(shared)
    }

    /// With a scheduler that has no options.
    pub fn scheduled() -> Self {
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        shared.get_or_insert_with(Daemon::plain);
        Self(shared)
    }

    /// The test injects faults, which the scheduler may have to repair.
    pub fn with_faults(self) -> Self {
        HAS_FAULTS.store(true, Relaxed);
        self
    }

    pub fn daemon(&self) -> &Daemon {
        self.0.as_ref().unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            HAS_FAULTS.store(false, Relaxed);
            *self.0 = None;
            return;
        }
        let log = succeed(Command::new("dmesg").arg("--read-clear"));
        assert!(!has_warning(&log), "{log}");
        if let Some(daemon) = self
            .0
            .take_if(|daemon| !is_attached() || daemon.attachments() != 1)
        {
            panic!("the scheduler was ejected:\n{}", daemon.0.stderr());
        }
        self.0.iter().for_each(Daemon::expect_no_new_repairs);
        HAS_FAULTS.store(false, Relaxed);
    }
}
