//! A process under the shim, and the protocols that it may have.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_arbiter::needs_of;
use rtlock_engine::{Entry, Needs, PlainLending, PlainOrder};
use rtlock_interface::CycleClock;
use rtlock_interface::sys::*;
use rtlock_model::{LockId, Protocol, System, ThreadId};

use crate::daemon::bpf::{Scheduler, flags};
use crate::daemon::control::NewProcess;
use crate::daemon::stats::Counters;
use crate::sys::procfs::{self, PidNamespace};
use crate::sys::region::MappedRegion;
use crate::sys::rights::Rights;

/// What lets the client keep a protocol's requests from the daemon.
pub fn queue_flags(protocol: Protocol) -> u32 {
    needs_of(protocol).plain_queue.map_or(0, |queue| {
        let lending = match queue.lending {
            PlainLending::Rank => RTLOCK_LOCK_LENDS_RANK,
            PlainLending::Cpus => RTLOCK_LOCK_LENDS_CPUS,
            _ => RTLOCK_LOCK_LENDS_NOTHING,
        };
        lending
            | match queue.order {
                PlainOrder::Fifo => RTLOCK_LOCK_FIFO,
                PlainOrder::Priority => RTLOCK_LOCK_BY_PRIORITY,
                PlainOrder::PhaseFair => RTLOCK_LOCK_PHASE_FAIR,
                _ => 0,
            }
    })
}

/// What else the client must know about a protocol.
pub fn record_flags(protocol: Protocol) -> u32 {
    let needs = needs_of(protocol);
    let in_cycles = needs.stamped && CycleClock::is_usable();
    u32::from(protocol.number()) << RTLOCK_LOCK_PROTOCOL_SHIFT
        | flags([
            (RTLOCK_LOCK_ASKS, needs.asks),
            (RTLOCK_LOCK_GATED, needs.gated),
            (RTLOCK_LOCK_UNLESS_ALONE, needs.spares_lone_thread),
            (RTLOCK_LOCK_BROKERED, needs.entry == Entry::Brokered),
            (RTLOCK_LOCK_STAMPED, needs.stamped && !in_cycles),
            (RTLOCK_LOCK_CYCLES, in_cycles),
            (RTLOCK_LOCK_SPINS, needs.spins),
            (RTLOCK_LOCK_TAS, protocol == Protocol::LockTas),
            (RTLOCK_LOCK_TICKET, protocol == Protocol::LockTicket),
            (RTLOCK_LOCK_MCS, protocol == Protocol::LockMcs),
        ])
}

/// A process under the shim.
pub struct Process {
    pub region: Arc<MappedRegion>,
    /// Its pidfd, which the event loop polls.
    pub handle: OwnedFd,
    pub uid: u32,
    pub rights: Rights,
    /// Its pid namespace, if that is below ours.
    pub namespace: Option<PidNamespace>,
    pub system: Arc<System>,
    /// The system file is its own, and not the daemon's.
    pub has_own_system: bool,
    /// Of the groups in that file. Processes with equal files have the same.
    pub system_scope: u32,
    /// Of the locks that have none of their own.
    pub protocol: Protocol,
    /// Whether any of its locks has a protocol that is asked before a preemption.
    pub asks: bool,
    /// Whether any has one that is asked when a holder sleeps, too.
    pub asks_at_sleep: bool,
    /// Whether it has a resource of its system file that a lone thread takes unasked.
    pub(super) has_brokered_resources: bool,
    /// Whether any has one that needs the times of unlocks, in cycles.
    pub stamps_unlocks: bool,
    /// Whether any has a gated protocol.
    pub(super) has_gated_locks: bool,
    /// By slot number.
    pub threads: HashMap<usize, ThreadId>,
    /// By the id in the slot.
    pub tids: HashMap<u32, ThreadId>,
    /// By address.
    pub(super) locks: HashMap<u64, LockId>,
    /// How many were left when we last forgot some.
    pub(super) locks_kept: usize,
    /// The recording that has been told about it.
    pub(super) recording: u32,
    fallbacks_seen: u32,
    repairs_seen: u32,
    pub deadlocks: u32,
}

impl Process {
    /// It gets `default_system` unless it brings its own. Fails with an errno.
    pub fn new(new: NewProcess, default_system: &Arc<System>, scope: u32) -> Result<Self, i32> {
        Ok(Self {
            handle: procfs::process_handle(new.region.pid).map_err(|_| libc::ESRCH)?,
            region: Arc::new(new.region),
            uid: new.uid,
            rights: new.rights,
            namespace: new.namespace,
            has_own_system: new.system.is_some(),
            system_scope: scope,
            system: (new.system).map_or_else(|| Arc::clone(default_system), Arc::new),
            protocol: Protocol::DEFAULT,
            asks: false,
            asks_at_sleep: false,
            has_brokered_resources: false,
            stamps_unlocks: false,
            has_gated_locks: false,
            threads: HashMap::new(),
            tids: HashMap::new(),
            locks: HashMap::new(),
            locks_kept: 0,
            recording: 0,
            fallbacks_seen: 0,
            repairs_seen: 0,
            deadlocks: 0,
        })
    }

    /// The protocol with this number plus one, if the process may have it; else an errno.
    pub fn vet_protocol(&self, number: u32) -> Result<Option<Protocol>, i32> {
        let Some(number) = number.checked_sub(1) else {
            return Ok(None);
        };
        let protocol = u16::try_from(number).ok().and_then(Protocol::from_number);
        let protocol = protocol.ok_or(libc::ENOSYS)?;
        let needs = rtlock_engine::needs(protocol).filter(|needs| needs.on_kernel);
        let outranks = needs.ok_or(libc::ENOSYS)?.privileged;
        let configured =
            self.system.platform.protocol == Some(protocol) && self.rights.may_be_real_time();
        match !outranks || self.rights.privileged || configured {
            true => Ok(Some(protocol)),
            false => Err(libc::EPERM),
        }
    }

    /// Notes what one of its locks needs of its threads. Returns whether that is more than before.
    pub fn provide_for(&mut self, needs: Needs) -> bool {
        let before = (self.asks, self.asks_at_sleep, self.stamps_unlocks);
        self.asks |= needs.asks;
        self.asks_at_sleep |= needs.asks_at_sleep;
        self.has_gated_locks |= needs.gated;
        self.stamps_unlocks |= needs.segmented && CycleClock::is_usable();
        before != (self.asks, self.asks_at_sleep, self.stamps_unlocks)
    }

    /// Whether its real-time threads must make a record of every lock that they use.
    pub fn is_eager(&self) -> bool {
        record_flags(self.protocol) as u16 != 0 || !self.system.resources.is_empty()
    }

    /// Whether we may hear late of a thread's new priority, since no ceiling or task depends on it.
    pub fn sets_own_priorities(&self) -> bool {
        self.protocol == Protocol::DEFAULT
            && self.system.tasks.is_empty()
            && self.system.resources.is_empty()
    }

    /// Publishes its default protocol, and has its locks introduced anew. Fails if it does not get
    /// the protocol that it wants.
    pub fn configure(&mut self) -> Result<(), i32> {
        let wanted = self.vet_protocol(self.region.header.protocol.load(SeqCst));
        let configured = self
            .system
            .platform
            .protocol
            .filter(|_| self.rights.may_be_real_time());
        self.protocol = wanted
            .unwrap_or_default()
            .or(configured)
            .unwrap_or(Protocol::DEFAULT);
        self.provide_for(needs_of(self.protocol));
        let header = &self.region.header;

        let named = |bit, any: bool| {
            if any && self.rights.may_be_real_time() {
                bit
            } else {
                0
            }
        };
        let names = named(RTLOCK_NAMES_OF_THREADS, !self.system.tasks.is_empty())
            | named(RTLOCK_NAMES_OF_ROUTINES, self.system.names_routines())
            | named(RTLOCK_NAMES_OF_LOCKS, !self.system.resources.is_empty());
        header.names_matter.store(names, SeqCst);
        let needs_entries =
            self.protocol != Protocol::DEFAULT || names & RTLOCK_NAMES_OF_LOCKS != 0;
        header.needs_entries.store(needs_entries.into(), SeqCst);
        let sets = flags([
            (RTLOCK_SETS_WITHIN_LIMIT | RTLOCK_SETS_AT_BIRTH, true),
            (RTLOCK_SETS_WITH_CAPABILITY, self.rights.privileged),
        ]);
        (header.sets_priorities).store(sets * u32::from(self.sets_own_priorities()), SeqCst);
        header.default_flags.store(
            record_flags(self.protocol) | queue_flags(self.protocol),
            SeqCst,
        );
        if header.records_used.load(SeqCst) != 0 {
            for record in self.region.records.iter() {
                if record.flags.load(SeqCst) & RTLOCK_LOCK_READY != 0 {
                    record
                        .shared_number()
                        .inspect(|_| record.tail.store(0, SeqCst));
                    record.flags.store(0, SeqCst);
                    record.waiters().hand_back();
                }
            }
        }
        wanted.map(drop)
    }

    /// Our id for the thread that calls itself `own_tid`.
    pub fn resolve(&self, own_tid: u32) -> Option<i32> {
        match &self.namespace {
            Some(namespace) => namespace.resolve(own_tid),
            None => i32::try_from(own_tid).ok(),
        }
    }

    pub fn slot_of(&self, own_tid: u32) -> Option<usize> {
        let mut slots = self.region.used_slots().iter();
        slots.position(|slot| slot.tid.load(SeqCst) == own_tid)
    }

    /// Adds the fall-backs and repairs that it has counted since we last looked.
    pub(super) fn count_fallbacks(&mut self, counters: &Counters, scheduler: &Scheduler) {
        let header = &self.region.header;
        let repairs = header.repairs.load(SeqCst).max(self.repairs_seen);
        let seen = std::mem::replace(&mut self.repairs_seen, repairs);
        counters.repaired_waits.add((repairs - seen).into());
        let fallbacks = header.fallbacks.load(SeqCst).max(self.fallbacks_seen);
        let seen = std::mem::replace(&mut self.fallbacks_seen, fallbacks);
        counters.fallbacks.add((fallbacks - seen).into());
        if seen == 0 && fallbacks != 0 {
            log::warn!(
                "process {} is past a limit on threads, nesting or locks; some of its locks are plain ones",
                scheduler.describe(self.region.pid)
            );
        }
    }
}
