//! The threads that take calls. They do all that may block or take long, and hand the event
//! loop only what is ready. One more thread reads symbols and files, so that no quick call waits for that.

mod shared_memory;
mod turns;

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result, ensure};
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtlock_interface::sys::*;
use rtlock_interface::{DAEMON_SOCKET, LockOrigin, Policy, ROOT_SOCKET};
use rtlock_model::{Purpose, Recognition, System};

use super::system_file::read_system;
use super::{chores, sysctls};
use crate::launch::service::SYSTEM_VARIABLE;
use crate::symbols::{AddressSpace, Symbols};
use crate::sys::differences;
use crate::sys::listener::{Call, CallListener};
use crate::sys::maps::SharedPlace;
use crate::sys::procfs::{self, PidNamespace, Status};
use crate::sys::region::MappedRegion;
use crate::sys::rights::Rights;
use crate::sys::root::{Root, path_of};
use turns::Turns;

/// Calls that may wait for the event loop before the workers stop taking more.
const QUEUE_DEPTH: usize = 64;

/// A process that joins.
pub struct NewProcess {
    pub region: MappedRegion,
    pub uid: u32,
    pub rights: Rights,
    /// Its pid namespace, if that is below ours.
    pub namespace: Option<PidNamespace>,
    pub system: Option<System>,
    pub real_time_threads: Vec<i32>,
}

fn own_system(pid: i32, path: &Path) -> Result<System> {
    let file = Root::of(pid).files_at(path).next();
    let file = file.context("no regular file of that name can be read")?;
    read_system(&path_of(&file), Purpose::Run)
}

impl NewProcess {
    pub fn new(region: MappedRegion) -> Result<Self> {
        let status = Status::read(region.pid)?;
        let uid = status.effective_uid().context("no user")?;
        // We would read the file with root's rights.
        let path = (uid == 0).then(|| procfs::path_in_environment(region.pid, SYSTEM_VARIABLE));
        let system = path.flatten().and_then(|path| {
            let ignored = || format!("ignoring {SYSTEM_VARIABLE}={}", path.display());
            let system = own_system(region.pid, &path).with_context(ignored);
            system.inspect_err(|error| log::warn!("{error:#}")).ok()
        });
        let mut rights = Rights::of(region.pid, &status);
        let is_real_time = |&tid: &i32| Policy::real(tid).is_ok_and(|it| it.is_real_time());
        let real_time_threads: Vec<_> = procfs::threads_of(region.pid)
            .filter(is_real_time)
            .collect();
        rights.has_had_real_time =
            !rights.extends_to_all_threads() && !real_time_threads.is_empty();
        Ok(Self {
            uid,
            rights,
            namespace: (status.is_nested().then(|| PidNamespace::of(region.pid))).transpose()?,
            real_time_threads,
            system,
            region,
        })
    }
}

/// A lock that a process introduces.
pub struct NewLock {
    pub address: u64,
    pub shared: Option<SharedPlace>,
    pub recognitions: Vec<Recognition>,
}

pub enum CallKind {
    Join(NewProcess),
    Introduce(NewLock),
    /// With the name of its start routine, if the call gives that.
    Thread(Option<String>),
}

pub struct PreparedCall {
    pub call: Call,
    pub rights: Rights,
    pub kind: CallKind,
}

/// The lock that a call introduces, and whether the system file may know it by a symbol.
fn new_lock(call: &Call, rights: Rights) -> Result<(NewLock, bool)> {
    let region = MappedRegion::open(call.pid, call.message.region)?;
    let record = region.records.get(call.message.index as usize);
    let address = record.context("no such record")?.address.load(Relaxed);
    let by_name = region.header.names_matter.load(Relaxed) & RTLOCK_NAMES_OF_LOCKS != 0;
    let new_lock = NewLock {
        address,
        shared: SharedPlace::of(call.pid, address),
        recognitions: Vec::new(),
    };
    Ok((
        new_lock,
        by_name && call.message.name[0] == 0 && rights.may_be_real_time(),
    ))
}

/// Does the quick part of a call. Returns whether there is a slow one too.
fn prepare(call: Call) -> Result<(PreparedCall, bool)> {
    let status = Status::read(call.pid)?;
    ensure!(
        status.effective_uid() == Some(call.uid),
        "it has changed its user"
    );
    let rights = Rights::of(call.pid, &status);
    let (kind, is_slow) = match call.message.kind {
        RTLOCK_CALL_JOIN => {
            let new_process = NewProcess::new(MappedRegion::open(call.pid, call.message.region)?)?;
            (
                CallKind::Join(new_process),
                call.message.index == RTLOCK_CALL_STRICT,
            )
        }
        RTLOCK_CALL_INTRODUCE_LOCK => {
            let (new_lock, by_symbol) = new_lock(&call, rights)?;
            (CallKind::Introduce(new_lock), by_symbol)
        }
        _ => {
            let has_routine = call.message.origin.init_site.load(Relaxed) != 0;
            (
                CallKind::Thread(None),
                has_routine && rights.may_be_real_time(),
            )
        }
    };
    let has_policy = matches!(&kind, CallKind::Join(it) if !it.real_time_threads.is_empty());
    if has_policy
        || matches!(
            call.message.policy.get().class,
            libc::SCHED_RR | libc::SCHED_DEADLINE
        )
    {
        sysctls::read();
    }
    Ok((PreparedCall { call, rights, kind }, is_slow))
}

/// Does the slow part. `None` if the call is answered.
fn complete(mut prepared: PreparedCall, symbols: &mut Symbols) -> Option<PreparedCall> {
    match &mut prepared.kind {
        CallKind::Introduce(lock) => {
            let origin = &prepared.call.message.origin;
            let origin = LockOrigin {
                init_site: origin.init_site.load(Relaxed),
                use_site: origin.use_site.load(Relaxed),
                ordinal: origin.ordinal.load(Relaxed),
            };
            let space = AddressSpace::read(prepared.call.pid).ok()?;
            lock.recognitions = symbols.identify(&space, lock.address, origin).recognitions;
        }
        CallKind::Thread(routine) => {
            let space = AddressSpace::read(prepared.call.pid).ok()?;
            *routine =
                symbols.routine(&space, prepared.call.message.origin.init_site.load(Relaxed));
        }
        _ if differences::all(true).is_empty() => {}
        _ => {
            prepared.call.answer(libc::EBUSY);
            return None;
        }
    }
    Some(prepared)
}

/// The way to the event loop.
#[derive(Clone)]
struct Outbox(mpsc::SyncSender<PreparedCall>, Arc<EventFd>);

impl Outbox {
    fn send(&self, prepared: PreparedCall) {
        drop((self.0.send(prepared), self.1.write(1)));
    }
}

fn take_calls(
    mut listener: CallListener,
    ready: &Outbox,
    slow: &mpsc::SyncSender<PreparedCall>,
) -> Result<()> {
    loop {
        let Some(call) = listener.next_call(None)? else {
            continue;
        };
        let pid = call.pid;
        match prepare(call) {
            Ok((prepared, false)) => ready.send(prepared),
            Ok((prepared, true)) => drop(slow.try_send(prepared)),
            Err(error) => log::debug!("ignoring a call from process {pid}: {error:#}"),
        }
    }
}

/// Starts a thread, and returns its id.
fn spawn(work: impl FnOnce() + Send + 'static) -> Result<i32> {
    let (sender, receiver) = mpsc::channel();
    let thread = std::thread::Builder::new().name("scx_rtlock call".into());
    thread.spawn(move || {
        let _ = sender.send(nix::unistd::gettid().as_raw());
        work();
    })?;
    Ok(receiver.recv()?)
}

/// The daemon's two sockets, each with its thread. The sockets go when this is dropped.
pub struct RequestWorkers {
    pub tids: Vec<i32>,
    pub calls: mpsc::Receiver<PreparedCall>,
    /// What [`Self::reload`] has read.
    pub systems: mpsc::Receiver<System>,
    system_sender: mpsc::Sender<System>,
    /// Readable when there are calls or systems.
    pub wake_fd: Arc<EventFd>,
}

impl RequestWorkers {
    pub fn start() -> Result<Self> {
        let wake_fd = Arc::new(EventFd::from_flags(
            EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
        )?);
        let (sender, calls) = mpsc::sync_channel(QUEUE_DEPTH);
        let ready = Outbox(sender, Arc::clone(&wake_fd));
        let (mut tids, (slow, slow_calls)) = (Vec::new(), mpsc::sync_channel(QUEUE_DEPTH));
        for (path, mode) in [(ROOT_SOCKET, 0o600), (DAEMON_SOCKET, 0o666)] {
            let (listener, ready, slow) = (
                CallListener::open(Path::new(path), mode)?,
                ready.clone(),
                slow.clone(),
            );
            tids.push(spawn(move || {
                if let Err(error) = take_calls(listener, &ready, &slow) {
                    log::error!("no more calls are taken on {path}: {error:#}");
                }
            })?);
        }
        tids.push(spawn(move || {
            let mut symbols = Symbols::unprivileged();
            let mut turns = Turns::<PreparedCall>::default();
            for first in &slow_calls {
                turns.push(first.call.uid, first);
                while let Some((uid, next)) = turns.pop() {
                    let began = std::time::Instant::now();
                    complete(next, &mut symbols)
                        .into_iter()
                        .for_each(|it| ready.send(it));
                    turns.charge(uid, began.elapsed());
                    slow_calls
                        .try_iter()
                        .for_each(|it| turns.push(it.call.uid, it));
                }
            }
        })?);
        let (system_sender, systems) = mpsc::channel();
        Ok(Self {
            tids,
            calls,
            systems,
            system_sender,
            wake_fd,
        })
    }

    /// Has the daemon's system file read again.
    pub fn reload(&self, path: &Path) {
        let (sender, wake_fd) = (self.system_sender.clone(), Arc::clone(&self.wake_fd));
        let path = path.to_owned();
        chores::defer(move || match read_system(&path, Purpose::Run) {
            Ok(system) => drop((sender.send(system), wake_fd.write(1))),
            Err(error) => log::error!("keeping the old system file: {error:#}"),
        });
    }
}

impl Drop for RequestWorkers {
    fn drop(&mut self) {
        for path in [DAEMON_SOCKET, ROOT_SOCKET] {
            let _ = std::fs::remove_file(path);
        }
    }
}
