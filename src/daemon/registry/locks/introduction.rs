//! A process's first use of a lock whose protocol, name or sharing it must ask for.

use std::sync::atomic::Ordering::SeqCst;

use rtlock_arbiter::needs_of;
use rtlock_engine::LockSpec;
use rtlock_interface::Sections;
use rtlock_interface::sys::rtlock_call;
use rtlock_model::{CpuSet, LockId, Rank};

use super::{Lock, Registry};
use crate::daemon::control::NewLock;
use crate::daemon::system_file::slack;
use crate::sys::text_of;

const MOST_REPLICAS: u32 = 1024;

impl Registry<'_> {
    /// The system file comes first, then what the program chose for the lock, then its default.
    fn define_lock(&mut self, pid: i32, new_lock: &NewLock, call: &rtlock_call) -> LockId {
        let process = &self.processes[&pid];
        let system = std::sync::Arc::clone(&process.system);
        let given = Some(text_of(&call.name)).filter(|name| !name.is_empty());
        let by_name = system
            .resources
            .iter()
            .position(|it| Some(&it.name) == given.as_ref());
        let resource = by_name.map(|index| LockId(index as u32));
        let resource = resource.or_else(|| system.resource_for_lock(&new_lock.recognitions));
        let resource = resource.filter(|_| process.rights.may_be_real_time());
        let declared = resource.map(|id| &system.resources[id.index()]);

        let chosen = process.vet_protocol(call.protocol).unwrap_or_else(|_| {
            log::warn!(
                "process {pid} may not have the protocol that it chose for a lock, which gets {}",
                process.protocol
            );
            None
        });
        let fallback = chosen.unwrap_or(process.protocol);
        let mut spec = resource.map_or(LockSpec::new(fallback), |id| LockSpec::of(&system, id));
        if resource.is_some_and(|id| {
            system.resources[id.index()].protocol.is_none() && system.protocol_of(id) != fallback
        }) {
            spec.protocol = fallback;
        }
        spec.scope = resource.map_or(pid as u32, |_| process.system_scope);
        let is_pool = declared.is_some_and(|it| it.pool);
        if spec.replicas == 1 {
            let units = call.origin.units.load(SeqCst) * u32::from(is_pool);
            spec.replicas = call.replicas.max(units).clamp(1, MOST_REPLICAS);
        }
        let priorities = process
            .threads
            .values()
            .map(|&it| self.threads[it].asked.priority);
        let highest = priorities.fold(process.rights.max_priority, u32::max);
        let may_rise = process.rights.privileged || call.ceiling <= highest;
        spec.ceiling = spec
            .ceiling
            .or((call.ceiling != 0 && may_rise).then(|| Rank::fixed(call.ceiling)));
        let site = declared
            .and_then(|it| it.cpu)
            .filter(|&cpu| self.scheduler.online.contains(cpu));
        spec.cluster = site.and_then(|cpu| self.cluster(CpuSet::single(cpu)));
        let has_zone = resource.is_some() && needs_of(spec.protocol).zoned;
        let quantum = rtlock_engine::quantum(&system).filter(|_| has_zone);
        spec.slack = quantum.map(slack).unwrap_or_default();

        let lock = Lock {
            places: Vec::new(),
            shared: new_lock.shared,
            is_pool,
            has_request_priorities: spec.has_request_priorities(),
            resource,
            name: declared.map(|it| it.name.clone()).or(given),
        };
        self.add_lock(lock, spec, quantum)
    }

    /// No thread is alone in its section if a group of locks spans processes. Returns the processes
    /// of which that is so because of this lock.
    pub fn share_sections(&mut self, pid: i32, address: u64) -> Vec<i32> {
        let is_brokered = |&id: &LockId| self.arbiter.lock(id).needs.spares_lone_thread;
        let id = self.find_lock(pid, address).filter(is_brokered);
        let Some((id, process)) = id.zip(self.processes.get_mut(&pid)) else {
            return Vec::new();
        };
        let (lock, scope) = (&self.locks.all[id], process.system_scope);
        process.has_brokered_resources |= lock.resource.is_some();
        let peers = self.processes.values().filter(|it| {
            lock.resource.is_some() && it.has_brokered_resources && it.system_scope == scope
        });
        let mut sharing: Vec<_> = peers
            .map(|it| it.region.pid)
            .filter(|&it| it != pid)
            .collect();
        if lock.shared.is_some() || !sharing.is_empty() {
            sharing.push(pid);
        }
        for pid in &sharing {
            Sections(&self.processes[pid].region.header.sections).share();
        }
        sharing
    }

    /// Completes a lock's record. Returns whether the process's threads need more than before.
    pub fn introduce(
        &mut self,
        pid: i32,
        new_lock: &NewLock,
        call: &rtlock_call,
    ) -> Result<bool, i32> {
        let address = new_lock.address;
        let id = self.find_lock(pid, address).unwrap_or_else(|| {
            self.make_room(pid, address);
            let known = new_lock
                .shared
                .and_then(|place| self.locks.shared.get(&place).copied());
            let id = known.unwrap_or_else(|| self.define_lock(pid, new_lock, call));
            self.add_place(id, pid, address);
            id
        });
        let flags = self.flags_of(id);
        let process = self.processes.get_mut(&pid).ok_or(libc::ESRCH)?;
        let record = process.region.record(address).ok_or(libc::EINVAL)?;
        if self.locks.all[id].shared.is_some() {
            record.tail.store(id.0, SeqCst);
        }
        record.flags.store(flags, SeqCst);
        let needs_more = process.provide_for(self.arbiter.lock(id).needs);
        self.doubt_gates();
        self.mark_foreign_waiters(id);
        self.trace_lock(id, pid, address);
        Ok(needs_more)
    }
}
