//! The daemon's small part in the loans that BPF makes by itself: it names the holders that BPF
//! cannot see, and copies loans into traces.

use std::sync::atomic::Ordering::SeqCst;

use rtlock_interface::sys::*;
use rtlock_model::trace::{Cause, Event};
use rtlock_model::{ClusterId, Instant, LockId, Rank, ThreadId};

use super::LockAdapter;
use crate::daemon::bpf::{flags, order};
use crate::daemon::registry::feed::{self, Directory, Loan};

impl LockAdapter<'_, '_> {
    /// The address in the thread's process of the lock that BPF knows by this key.
    pub(super) fn address_of(&self, id: ThreadId, space: u64, address: u64) -> u64 {
        match space == u64::from(RTLOCK_SPACE_DAEMON) {
            true => self
                .registry
                .address(id, LockId(address as u32))
                .unwrap_or(0),
            false => address,
        }
    }

    /// Tells BPF whom the threads in `unseen_waits` wait for now.
    pub(super) fn connect_waiters(&mut self) {
        for id in self.registry.arbiter.unseen_waits.clone() {
            let arbiter = &mut self.registry.arbiter;
            let wait = arbiter.knows(id).then(|| arbiter.thread(id).wait.as_ref());
            let Some(wait) = wait.flatten() else {
                arbiter.unseen_waits.remove(&id);
                continue;
            };
            let lock = wait.locks[0].lock;
            let wanted = wait.locks.iter().map(|noted| arbiter.lock(noted.lock));
            let mut holders: Vec<_> = wanted.flat_map(|it| it.holders.clone()).collect();
            // A mutex that was taken with no entry is unknown to the engine, which then lends nothing.
            let is_engines = !holders.is_empty() || wait.ticket.is_some();
            if !is_engines {
                let thread = &self.registry.threads[id];
                let (pid, hint) = (thread.pid(), thread.slot().holder_hint.load(SeqCst));
                holders.extend(self.takeover.bind_by_tid(self.registry, pid, hint));
            }
            holders.retain(|&holder| holder != id);
            self.registry.scheduler.order(rtlock_order {
                flags: flags([(RTLOCK_EDGE_LOANS_ONLY, is_engines)]),
                lock: if is_engines { lock.0 } else { 0 },
                holders: std::array::from_fn(|at| holders.get(at).map_or(0, |it| it.0)),
                ..order(RTLOCK_ORDER_WAIT, id.0)
            });
        }
    }

    /// Copies BPF's new loan records into the traces. Returns whether more may come unannounced.
    pub fn trace_loans(&mut self) -> bool {
        let tables = self.registry.scheduler.tables();
        if tables.reading_records.load(SeqCst) == 0 {
            return false;
        }
        let first = tables.records_read.load(SeqCst);
        if tables.records_written.load(SeqCst) == first {
            // BPF writes a record and then sets the flag, so we see the record or get a notice.
            tables.reading_records.store(0, SeqCst);
        }
        let (end, mut loans) = (tables.records_written.load(SeqCst), Vec::new());
        for number in first..end {
            let record = &self.registry.scheduler.tables().records
                [number as usize % RTLOCK_LOAN_RECORDS as usize];
            let (id, lender) = (
                ThreadId(record.thread.load(SeqCst)),
                record.lender.load(SeqCst),
            );
            let (space, address) = (record.space.load(SeqCst), record.address.load(SeqCst));
            let (at, is_last) = (record.time.load(SeqCst), record.is_last.load(SeqCst) != 0);
            let (cluster, rank) = (record.cluster.load(SeqCst), record.rank.load(SeqCst));
            let cause = match record.kind.load(SeqCst) {
                RTLOCK_LOAN_INHERITANCE => Cause::Inherit,
                RTLOCK_LOAN_OTHER_LOCK => Cause::LendToOwner,
                RTLOCK_LOAN_KERNEL_LOCK => Cause::LendInKernel,
                RTLOCK_LOAN_GUESS => Cause::LendByGuess,
                RTLOCK_LOAN_PRODUCER => Cause::LendToProducer,
                _ => Cause::Lend,
            };
            if !self.takeover.meet(self.registry, id) {
                continue;
            }
            loans.extend((lender != 0).then(|| Loan {
                cluster: ClusterId(cluster),
                rank: Rank::from_bits(rank),
                lender: ThreadId(lender),
                lock: match cause {
                    Cause::Lend | Cause::Inherit => self.address_of(id, space, address),
                    _ => 0,
                },
                cause,
            }));
            if is_last {
                self.trace_loans_of(id, Instant::from_nanos(at), std::mem::take(&mut loans));
            }
        }
        let tables = self.registry.scheduler.tables();
        tables.records_read.store(end, SeqCst);
        self.report_lost_records();
        tables.reading_records.load(SeqCst) != 0
    }

    fn trace_loans_of(&mut self, thread: ThreadId, at: Instant, loans: Vec<Loan>) {
        if self.registry.threads[thread].loans == loans {
            return;
        }
        self.registry.threads[thread].loans = loans;
        let entitlement = self.registry.arbiter.engine.entitlement(thread);
        let event = Event::Entitle {
            thread,
            claims: entitlement.claims.to_vec(),
            away: entitlement.away,
            lazy: entitlement.lazy,
        };
        feed::event(self.registry, at, &event);
    }

    /// Nobody knows whose they were, so every recording hears of them.
    fn report_lost_records(&self) {
        let lost = self
            .registry
            .scheduler
            .tables()
            .records_lost
            .swap(0, SeqCst);
        for process in self.registry.processes.values().filter(|_| lost != 0) {
            if process.region.header.tracing.load(SeqCst) != 0 {
                process.region.trace.lost.fetch_add(lost, SeqCst);
            }
        }
    }
}
