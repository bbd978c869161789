//! Interprets what a process, or the daemon, has put into the process's ring.

use rtlock_interface::{CpuMask, RawEvent};
use rtlock_model::trace::{Cause, Claim, Departure, Event, Priority, Sink};
use rtlock_model::{Access, Duration, Instant, Rank, ThreadId};

use super::{Senseless, Transcriber};
use crate::recorder::observation::{Placement, ProcessNumber};

impl<S: Sink> Transcriber<S> {
    pub(super) fn hear(
        &mut self,
        number: ProcessNumber,
        tid: u32,
        said: RawEvent,
    ) -> Result<Option<Event>, Senseless> {
        // The daemon may still speak of a process that has just ended.
        let Some(process) = self.processes.get_mut(&number) else {
            return Ok(None);
        };
        let locks = self.process_locks.entry(process.pid).or_default();
        match said {
            RawEvent::Destroy { lock } => self.locks.destroy(locks, lock),
            RawEvent::Name { lock, part, bytes } => locks.at(lock).add_to_name(part, &bytes),
            RawEvent::Lock {
                lock,
                flags,
                replicas,
            } => {
                locks.at(lock).set_flags(flags);
                locks.at(lock).set_replicas(replicas);
            }
            RawEvent::Cluster {
                cluster,
                word,
                cpus,
            } => {
                let mask = process.clusters.entry(cluster).or_default();
                if word == 0 {
                    *mask = CpuMask::default();
                }
                *mask.get_mut(usize::from(word)).ok_or(Senseless)? = cpus;
            }
            _ => {
                let thread =
                    self.threads
                        .of_process(process.pid, process.own_id(tid), &mut self.sink);
                return self.hear_of_thread(number, thread.ok_or(Senseless)?, said);
            }
        }
        Ok(None)
    }

    fn hear_of_thread(
        &mut self,
        number: ProcessNumber,
        thread: ThreadId,
        said: RawEvent,
    ) -> Result<Option<Event>, Senseless> {
        let process = self.processes.get_mut(&number).ok_or(Senseless)?;
        let locks = self.process_locks.entry(process.pid).or_default();
        if let RawEvent::Request {
            lock,
            flags,
            origin,
            ..
        } = said
        {
            let notes = locks.at(lock);
            notes.set_flags(flags);
            notes.set_origin(origin);
        }
        if let RawEvent::Start { routine } = said {
            if let Some(name) = self.locks.symbols.routine(&locks.space, routine) {
                self.threads.set_routine(thread, &name, &mut self.sink);
            }
            return Ok(None);
        }
        let mut id = |address| self.locks.id(locks, address, &mut self.sink);
        Ok(Some(match said {
            RawEvent::Request {
                lock,
                read,
                contended,
                ..
            } => {
                let access = if read { Access::Read } else { Access::Write };
                Event::Request {
                    thread,
                    lock: id(lock),
                    access,
                    contended,
                }
            }
            RawEvent::Acquire { lock, replica } => Event::Acquire {
                thread,
                lock: id(lock),
                replica,
            },
            RawEvent::Unlock { lock } => Event::Unlock {
                thread,
                lock: id(lock),
            },
            RawEvent::Cancel { lock } => Event::Cancel {
                thread,
                lock: id(lock),
            },
            RawEvent::Busy { lock } => Event::Busy {
                thread,
                lock: id(lock),
            },
            RawEvent::Issue { lock } => Event::Issue {
                thread,
                lock: id(lock),
            },
            RawEvent::Withdraw { lock } => Event::Withdraw {
                thread,
                lock: id(lock),
            },
            RawEvent::Grant { lock } => Event::Grant {
                thread,
                lock: id(lock),
            },
            RawEvent::Overrun { lock } => Event::Overrun {
                thread,
                lock: id(lock),
            },
            RawEvent::LeftModel { lock, how } => {
                let how = Departure::ALL
                    .get(usize::from(how))
                    .copied()
                    .unwrap_or(Departure::Other);
                Event::LeftModel {
                    thread,
                    lock: id(lock),
                    how,
                }
            }
            RawEvent::Release { deadline } => Event::Release {
                thread,
                deadline: (deadline != 0).then(|| Instant::from_nanos(deadline)),
            },
            RawEvent::Complete => Event::Complete { thread },
            RawEvent::Donation { recipient, begins } => {
                let recipient = self
                    .threads
                    .find(process.own_id(recipient))
                    .ok_or(Senseless)?;
                Event::Donation {
                    donor: thread,
                    recipient,
                    begins,
                }
            }
            RawEvent::Entitle { claims, away, lazy } => {
                let first = process.claims.len().checked_sub(claims as usize);
                let mut heard = std::mem::take(&mut process.claims);
                Event::Entitle {
                    thread,
                    claims: heard.split_off(first.ok_or(Senseless)?),
                    away,
                    lazy,
                }
            }
            RawEvent::Claim {
                cluster,
                rank,
                cause,
                lock,
                on_behalf_of,
            } => {
                let lock = (lock != 0).then(|| id(lock));
                let cpus = process.cpus_of(cluster).ok_or(Senseless)?;
                process.claims.push(Claim {
                    cluster: self
                        .threads
                        .cluster(cpus, &mut self.sink)
                        .ok_or(Senseless)?,
                    rank: Rank::from_bits(rank),
                    cause: *Cause::ALL.get(usize::from(cause)).ok_or(Senseless)?,
                    lock,
                    on_behalf_of: self.threads.find(process.own_id(on_behalf_of)),
                });
                return Ok(None);
            }
            RawEvent::Home {
                cluster,
                priority,
                deadline,
                task,
            } => {
                let priority = match (priority, deadline) {
                    (0, 0) => Priority::Ordinary,
                    (_, 0) => Priority::Fixed(priority - 1),
                    _ => Priority::Deadline(Duration::from_nanos(deadline - 1)),
                };
                let home = Placement {
                    cpus: process.cpus_of(cluster).ok_or(Senseless)?,
                    priority,
                };
                self.threads.manage(
                    thread,
                    home,
                    task.filter(|&task| task < self.tasks),
                    &mut self.sink,
                );
                return Ok(None);
            }
            _ => return Err(Senseless),
        }))
    }
}
