//! Records a trace, whichever scheduler runs.
//!
//! The kernel's tracepoints and each process under the shim fill rings. A collector thread empties
//! them, and a writer thread orders what it got, names threads and locks, and writes the file.
//! Nobody who is traced ever waits for either.

mod collector;
pub mod feed;
mod locks;
mod merge;
mod observation;
mod rations;
mod rescue;
mod tap;
#[cfg(test)]
mod tests;
mod threads;
mod tracer;
mod transcriber;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use collector::{Collector, Shared};
use merge::Merge;
use nix::unistd::gettid;
use observation::Batch;
use rtlock_model::trace::{Header, Source, Writer};
use rtlock_model::{CpuSet, System};
use tracer::{Tracer, pid_namespace};
use transcriber::{Totals, Transcriber};

use crate::invitation::Invitation;
use crate::region::MappedRegion;
use crate::{files, readiness};

/// How often the machine is searched for new processes under the shim.
const SEARCH_PERIOD: Duration = Duration::from_secs(1);

/// Whose locks are recorded. Context switches are always the whole machine's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    /// Those of programs that are started with [`Recorder::environment`].
    #[default]
    Children,
    /// Also those of every other process under the shim.
    Machine,
}

/// What to record.
#[derive(Default)]
pub struct Options {
    /// The system file in force, which goes into the trace.
    pub system: Option<System>,
    pub scope: Scope,
}

/// A recording in progress.
pub struct Recorder {
    path: PathBuf,
    scope: Scope,
    invitation: Invitation,
    shared: Arc<Shared>,
    collector: Option<JoinHandle<Result<()>>>,
    writer: Option<JoinHandle<Result<Totals>>>,
}

fn header(system: Option<System>) -> Result<Header> {
    let possible = fs::read_to_string("/sys/devices/system/cpu/possible");
    let possible: CpuSet = possible
        .context("cannot count the CPUs: mount /sys")?
        .parse()?;
    let source = if readiness::is_ours_loaded() {
        Source::Kernel
    } else {
        Source::OtherScheduler
    };
    let policy = system
        .as_ref()
        .map(|system| system.platform.policy)
        .unwrap_or_default();
    let mut header = Header::new(source, possible.iter().last().unwrap_or(0) + 1, policy);
    header.system = system;
    header.virtual_machine = in_virtual_machine();
    Ok(header)
}

/// On x86 a hypervisor sets a CPU flag; elsewhere QEMU and KVM show in the firmware's tables.
fn in_virtual_machine() -> bool {
    let says = |path, word| fs::read_to_string(path).is_ok_and(|text| text.contains(word));
    says("/proc/cpuinfo", " hypervisor")
        || says("/sys/class/dmi/id/sys_vendor", "QEMU")
        || says("/proc/device-tree/compatible", "dummy-virt")
}

/// Starts an ordinary thread, whatever the caller is.
fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(|| {
        rescue::lower(0);
        work()
    })
}

/// Offers every process under the shim to the collector, until the recording ends.
fn search(found: &Sender<MappedRegion>, shared: &Shared) {
    while !shared.stop.load(Relaxed) {
        MappedRegion::find_all()
            .into_iter()
            .for_each(|region| drop(found.send(region)));
        thread::sleep(SEARCH_PERIOD);
    }
}

impl Recorder {
    /// Begins to write a trace to `path`. Our scheduler, if it is wanted, must already run.
    pub fn start(path: &Path, options: Options) -> Result<Self> {
        let header = header(options.system)?;
        let tracer = Tracer::attach(header.cpus)?;
        let (invitation, door) = Invitation::issue()?;
        // A trace shows what the whole machine did, which is not for every user to see.
        let file = Writer::new(files::create_private(path)?, &header)
            .map_err(files::cannot_write(path))?;

        let shared = Arc::new(Shared::default());
        let (finder, found) = mpsc::channel();
        let (sender, batches) = mpsc::channel();
        let collector = Collector::new(tracer, door, shared.clone(), options.scope);
        let mut recorder = Self {
            path: path.to_owned(),
            scope: options.scope,
            invitation,
            shared: shared.clone(),
            collector: Some(spawn("rtlock-collect", || collector.run(found, sender))?),
            writer: None,
        };
        if options.scope == Scope::Machine {
            let shared = shared.clone();
            spawn("rtlock-search", move || search(&finder, &shared))?;
        }
        recorder.writer = Some(spawn("rtlock-write", move || {
            shared.writer.store(gettid().as_raw(), Relaxed);
            let written = write(file, &header, batches, &shared);
            shared.writer.store(0, Relaxed);
            written
        })?);
        Ok(recorder)
    }

    /// The environment that makes a program under the shim, and its children, part of the trace.
    pub fn environment(&self) -> [(&OsStr, &Path); 1] {
        self.invitation.environment()
    }

    /// Completes the file, and says on standard error what is in it.
    pub fn finish(mut self) -> Result<()> {
        let totals = self.stop();
        let path = self.path.display();
        let totals = totals.with_context(|| {
            format!("the trace {path} ends early, so record it again where there is room")
        })?;
        eprintln!(
            "scx_rtlock: recorded {} events; see `scx_rtlock report {path}`",
            totals.events
        );
        if totals.lost > 0 {
            eprintln!(
                "scx_rtlock: {} more came too fast to be recorded; try again under less load",
                totals.lost
            );
        }
        if totals.processes == 0 {
            eprintln!(
                "scx_rtlock: the trace has no locks, for {}",
                match self.scope {
                    Scope::Children =>
                        "the program did not load the shim: is it statically linked or set-user-ID?",
                    Scope::Machine =>
                        "no process runs under the shim: start one with `scx_rtlock run`",
                }
            );
        }
        Ok(())
    }

    fn stop(&mut self) -> Result<Totals> {
        fn join<T: Default>(thread: Option<JoinHandle<Result<T>>>) -> Result<T> {
            let outcome = thread.map_or(Ok(Ok(T::default())), JoinHandle::join);
            outcome.unwrap_or_else(|_| Err(anyhow!("the recorder crashed; please report that")))
        }
        self.shared.stop.store(true, Relaxed);
        let collected = join(self.collector.take());
        let written = join(self.writer.take());
        collected.and(written)
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// Ends at the first error. The collector then ends too, and turns tracing off everywhere.
fn write(
    file: Writer<fs::File>,
    header: &Header,
    batches: Receiver<Batch>,
    shared: &Shared,
) -> Result<Totals> {
    let mut transcriber = Transcriber::new(file, header, pid_namespace("self"));
    let mut merge = Merge::default();
    for batch in batches {
        let ready = merge.add(batch);
        let count = ready
            .map(|(time, observation)| transcriber.observe(time, observation))
            .count();
        shared.backlog.fetch_sub(count, Relaxed);
        if count > 0 {
            transcriber.sink.flush().inspect_err(|error| {
                eprintln!("scx_rtlock: tracing stops, and the program goes on: {error}");
            })?;
        }
        shared.batches.fetch_sub(1, Relaxed);
    }
    merge
        .finish()
        .for_each(|(time, observation)| transcriber.observe(time, observation));
    transcriber.sink.finish()?;
    Ok(transcriber.totals)
}
