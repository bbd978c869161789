//! The daemon: loads the scheduler, takes processes in, and puts the engine's decisions into effect.
//!
//! Each part uses only those below it: `event_loop`, `locks`, `takeover`, `registry`, and then `bpf`,
//! `control`, `backlog`, `stats`, `sysctls` and `chores`.

mod backlog;
mod bpf;
mod chores;
mod control;
mod dump;
mod event_loop;
mod locks;
mod outsiders;
mod registry;
pub mod stats;
mod sysctls;
mod system_file;
mod takeover;

use std::mem::MaybeUninit;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rtlock_interface::Policy;
use rtlock_interface::sys::{RTLOCK_BINDING_EVENT_LOOP, RTLOCK_BINDING_WORKER};
use rtlock_model::{CpuSet, Purpose};

use crate::launch::service;
use crate::recovery::detacher::Detacher;
use crate::recovery::guardian::Guardian;
use crate::sys::memory::lock_memory;
use crate::sys::region::MappedRegion;
use crate::sys::{differences, procfs};
use bpf::{Scheduler, Settings};
use chores::Chores;
pub use chores::DeferredLog;
use control::{NewProcess, RequestWorkers};
use event_loop::{Daemon, Ending};
#[cfg(test)]
pub use registry::feed;
pub use system_file::read_system;

const DEFAULT_RESERVE_PERCENT: u32 = 5;

/// How to run.
pub struct Options {
    pub config: Option<PathBuf>,
    /// In place of the system file's.
    pub reserve_percent: Option<u32>,
    pub isolated: CpuSet,
    pub may_guess: bool,
    pub exit_dump_len: u32,
    pub verbose: bool,
}

/// Makes the calling thread, and those that it starts, ordinary and free to run anywhere. It goes
/// before other ordinary work, or attaching would take long on a busy machine.
fn become_ordinary() {
    let _ = Policy {
        cpus: [u64::MAX; _],
        ..Policy::default()
    }
    .set_real(0);
    // SAFETY: the call takes only numbers.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) };
}

fn hotplug_count() -> Option<String> {
    std::fs::read_to_string("/sys/kernel/sched_ext/hotplug_seq").ok()
}

/// The signals that stop us, and those that ask for a reload and a dump. Every thread that is
/// started afterwards leaves them to the result.
pub fn catch_signals() -> Result<SignalFd> {
    let signals = SigSet::from_iter([
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGUSR1,
    ]);
    signals.thread_block()?;
    Ok(SignalFd::with_flags(
        &signals,
        SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
    )?)
}

/// Runs the scheduler until a signal stops it or the kernel ejects it for good. `ready` is called
/// each time that it has attached.
pub fn run(options: &Options, signals: &SignalFd, mut ready: impl FnMut()) -> Result<()> {
    let read = |path: &PathBuf| read_system(path, Purpose::Run).map(Arc::new);
    let mut system = options
        .config
        .as_ref()
        .map(read)
        .transpose()?
        .unwrap_or_default();
    let lock = service::become_the_daemon()?;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    become_ordinary();
    // Clearing a huge page would hold up every real-time thread of the CPU.
    let _ = rustix::thread::disable_transparent_huge_pages(true);

    let _chores = Chores::start()?;
    let mut guardian = Guardian::start(lock.try_clone()?)?;
    let workers = RequestWorkers::start()?;
    let detacher = Detacher::start()?;
    let counters = Arc::<stats::Counters>::default();
    let _stats = stats::serve(Arc::clone(&counters));
    differences::timer_threads().inspect(|it| log::info!("{it}"));
    (differences::outsiders(false).iter()).for_each(|it| log::info!("{it}"));
    std::thread::Builder::new().spawn(differences::watch_cpu_settings)?;
    let reserve = options.reserve_percent.or(system.platform.reserve_percent);
    let settings = Settings {
        reserve_percent: reserve.unwrap_or(DEFAULT_RESERVE_PERCENT),
        isolated: options.isolated,
        may_guess: options.may_guess,
        exit_dump_len: options.exit_dump_len,
        verbose: options.verbose,
    };
    let worker_roles = workers.tids.iter().copied().zip(RTLOCK_BINDING_WORKER..);
    let own_threads: Vec<_> = worker_roles
        .chain([(nix::unistd::gettid().as_raw(), RTLOCK_BINDING_EVENT_LOOP)])
        .collect();

    loop {
        let mut object = MaybeUninit::uninit();
        let hotplugs = hotplug_count();
        let scheduler = match Scheduler::attach(&mut object, &settings, &own_threads) {
            // The topology was changing as we read it, or the kernel has refused it as stale.
            Err(_) if hotplug_count() != hotplugs => continue,
            attached => attached?,
        };
        scheduler.link_id().inspect(|&id| guardian.share_link(id));
        guardian.share_tables(scheduler.place_of_tables()?);
        counters.follow(scheduler.counts()?);
        sysctls::read();
        lock_memory()?;
        log::info!("scheduling CPUs {}", scheduler.online);
        let mut daemon = Daemon::new(scheduler, &mut guardian, &counters, Arc::clone(&system))?;
        let regions = MappedRegion::find_all().into_iter();
        daemon.resume(regions.flat_map(NewProcess::new));
        ready();

        let ending = daemon.serve(&workers, signals, options.config.as_deref());
        system = daemon.system();
        let exit = daemon.detach(&detacher);
        become_ordinary();

        if ending? == Ending::Stopped {
            log::info!("detached");
            return Ok(());
        } else if exit.stalled {
            log::warn!("{:#}", exit.info.report().err().context("no reason")?);
            if let Some(hog) = exit.hog {
                log::warn!(
                    "{}, a real-time thread outside our control, kept a CPU to itself: run its program under the shim",
                    procfs::describe(hog)
                );
            }
        } else if !exit.info.should_restart() {
            let ejected = "the kernel ejected the scheduler (start it again, and report this if nobody asked for it)";
            exit.info.report().context(ejected)?;
            bail!(ejected);
        }
        log::info!("attaching again");
    }
}
