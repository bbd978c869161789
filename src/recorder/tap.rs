//! Reads the ring of one process.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{fs, process};

use anyhow::{Result, ensure};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use rtlock_interface::{RawEvent, Slot, TraceReader, now};
use rtlock_model::CpuSet;

use super::observation::{Arrival, Observation, Observations, Placement, ProcessNumber};
use super::tracer::{OUR_NAME, pid_namespace};
use crate::symbols::AddressSpace;
use crate::sys::procfs::Status;
use crate::sys::region::MappedRegion;

/// Keeps a process's tracing on for as long as it exists.
///
/// `rtlock_header.tracing` is the pid of the one recorder that may read the ring. Another one
/// takes it over only from a recorder that has crashed.
pub struct Tap {
    pub region: MappedRegion,
    pub process: ProcessNumber,
    /// The process's effective user when it was tapped.
    pub uid: u32,
    reader: TraceReader,
    space: Arc<AddressSpace>,
}

fn is_recorder(pid: u32) -> bool {
    let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
    // One that was killed and is not yet reaped has a name, but no program.
    name.trim_end() == OUR_NAME && fs::read_link(format!("/proc/{pid}/exe")).is_ok()
}

fn thread_in(slot: &Slot) -> Option<(u32, Option<Placement>)> {
    let asked = slot.managed_policy().map(|asked| {
        let cpus = CpuSet::from_words(asked.cpus);
        Placement::of_policy(asked.class, asked.priority, asked.deadline, cpus)
    });
    Some((slot.tid.load(Relaxed), asked)).filter(|(tid, _)| *tid != 0)
}

impl Tap {
    /// Turns tracing on, and announces the process in `out`.
    pub fn open(
        region: MappedRegion,
        process: ProcessNumber,
        out: &mut Observations,
    ) -> Result<Self> {
        let (pid, other) = (region.pid, region.header.tracing.load(SeqCst));
        ensure!(
            !is_recorder(other),
            "process {other} is already recording process {pid}: end that recording first"
        );
        let space = Arc::new(AddressSpace::read(pid)?);
        let uid = Status::read(pid).ok().and_then(|it| it.effective_uid());
        let arrival = Arrival {
            process,
            pid: pid as u32,
            namespace: pid_namespace(&pid.to_string()),
            space: space.clone(),
            threads: region.used_slots().iter().filter_map(thread_in).collect(),
        };
        out.push((now(), Observation::Arrived(Box::new(arrival))));
        let reader = TraceReader::new(&region.trace);
        region.header.tracing.store(process::id(), SeqCst);
        Ok(Self {
            region,
            process,
            uid: uid.unwrap_or(u32::MAX),
            reader,
            space,
        })
    }

    /// Whether the process may still say something.
    pub fn is_alive(&self) -> bool {
        kill(Pid::from_raw(self.region.pid), None).is_ok()
    }

    /// Appends what the process has said. Returns the time up to which that is all.
    pub fn drain(&mut self, out: &mut Observations) -> u64 {
        let (process, first) = (self.process, out.len());
        let mut strange_at = None;
        let drained = self.reader.drain(&self.region.trace, |said| {
            let addresses = match said.event {
                RawEvent::Request { lock, origin, .. } => [lock, origin.init_site, origin.use_site],
                RawEvent::Start { routine } => [routine, 0, 0],
                _ => [0; 3],
            };
            if addresses
                .iter()
                .any(|&it| it != 0 && !self.space.covers(it))
            {
                strange_at = Some(said.time.min(strange_at.unwrap_or(u64::MAX)));
            }
            out.push((
                said.time,
                Observation::Said {
                    process,
                    tid: said.tid,
                    event: said.event,
                },
            ));
        });
        // Locks are named later, when the process may be gone, so its mappings are saved now.
        if let Some(time) = strange_at
            && let Ok(space) = AddressSpace::read(self.region.pid)
        {
            self.space = Arc::new(space);
            out.insert(
                first,
                (
                    time,
                    Observation::Mapped(self.region.pid as u32, self.space.clone()),
                ),
            );
        }
        let now = now();
        out[first..]
            .iter_mut()
            .for_each(|(time, _)| *time = now.min(*time));
        if drained.lost > 0 {
            let last = out[first..].iter().map(|(time, _)| *time).max();
            out.push((last.unwrap_or(now), Observation::Lost(drained.lost)));
        }
        drained.complete_until
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let _ = self
            .region
            .header
            .tracing
            .compare_exchange(process::id(), 0, SeqCst, SeqCst);
    }
}
