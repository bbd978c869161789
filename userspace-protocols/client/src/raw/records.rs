//! Locks' records: which protocol a lock has, who uses it, and whether anybody waits.
//!
//! Records only keep order. A race over one can let a thread go out of turn, but exclusion is the
//! lock's own, and the daemon finds holders and waiters by their slots.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use rtlock_interface::sys::*;
use rtlock_interface::{Record, Region};

use super::{RawLock, Tag, Thread, daemon, process};

#[inline(always)]
pub(super) fn find(region: &Region, address: u64) -> Option<&Record> {
    match region.header.records_used.load(Relaxed) {
        0 => None,
        _ => region.record(address),
    }
}

fn clear(record: &Record) {
    if record.flags.swap(0, Release) & RTLOCK_LOCK_SHARED != 0 {
        record.tail.store(0, Relaxed);
    }
    record.generation.fetch_add(1, Release);
    record.users.iter().for_each(|word| word.store(0, Relaxed));
}

/// Whether nothing would be lost with it.
fn is_dispensable(record: &Record) -> bool {
    let needs = record.flags.load(Acquire) & !(RTLOCK_LOCK_LENDING | RTLOCK_LOCK_ORDER);
    record.waiters.load(Acquire) == 0 && u32::from(needs as u16) == RTLOCK_LOCK_READY
}

fn insert(region: &Region, address: u64) -> Option<&Record> {
    let take = |record: &Record, from| {
        let swapped = record
            .address
            .compare_exchange(from, address, AcqRel, Acquire);
        swapped.is_ok() || swapped == Err(address)
    };
    let evict = |record: &&Record| {
        let other = record.address.load(Acquire);
        is_dispensable(record) && take(record, other) && {
            clear(record);
            true
        }
    };
    region.header.records_used.store(1, Release);
    let ways = region.bucket(address);
    let record = ways.iter().find(|record| take(record, 0));
    let record = record.or_else(|| ways.iter().find(evict));
    if record.is_none() {
        region.header.fallbacks.fetch_add(1, Relaxed);
    }
    record
}

fn introduce(me: Thread, record: &Record, lock: &dyn RawLock) {
    let offset = std::ptr::from_ref(record) as usize - me.region.records.as_ptr() as usize;
    let index = (offset / size_of::<Record>()) as u32;
    let mut call = rtlock_call::new(RTLOCK_CALL_INTRODUCE_LOCK, me.region, index);
    let (description, origin) = (lock.describe(), lock.origin());
    call.replicas = description.replicas;
    call.ceiling = description.ceiling;
    call.protocol = description
        .protocol
        .map_or(0, |id| u32::from(id.number()) + 1);
    *call.origin.init_site.get_mut() = origin.init_site;
    *call.origin.use_site.get_mut() = origin.use_site;
    *call.origin.ordinal.get_mut() = origin.ordinal;
    *call.origin.units.get_mut() = description.units;
    for (to, from) in call.name.iter_mut().zip(description.name) {
        *to = *from;
    }
    if lock.is_shared() {
        record.flags.fetch_or(RTLOCK_LOCK_SHARED, Release);
    }
    me.call(call);
}

/// The lock's record, of which the caller is then a user.
#[cold]
pub(super) fn obtain(me: Thread, lock: &dyn RawLock) -> Option<&'static Record> {
    complete(me, lock).inspect(|record| record.set_user(me.index(), true))
}

/// Introduces a new lock now if its first use would, so that this need not wait for the daemon.
pub fn prepare(lock: &dyn RawLock) {
    let is_named = |me: &Thread| names_matter(me.region) && !lock.describe().name.is_empty();
    if let Some(me) = Thread::current().filter(|me| lock.is_declared() || is_named(me)) {
        complete(me, lock);
    }
}

fn names_matter(region: &Region) -> bool {
    region.header.names_matter.load(Relaxed) & RTLOCK_NAMES_OF_LOCKS != 0
}

/// The lock's record, made and completed if need be. `None` if no daemon serves or there is no room.
fn complete(me: Thread, lock: &dyn RawLock) -> Option<&'static Record> {
    let header = &me.region.header;
    if !daemon::is_serving(me.region) {
        return None;
    }
    claim_address(lock);
    let record = find(me.region, lock.address()).or_else(|| insert(me.region, lock.address()))?;
    if record.flags.load(Acquire) & RTLOCK_LOCK_READY == 0 {
        let default = header.default_flags.load(Relaxed) | RTLOCK_LOCK_READY;
        let uses_ceilings = RTLOCK_LOCK_ASKS | RTLOCK_LOCK_GATED | RTLOCK_LOCK_BROKERED;
        let has_ceiling = default & uses_ceilings != 0 && lock.describe().ceiling != 0;
        if names_matter(me.region) || has_ceiling || lock.is_shared() || lock.is_declared() {
            introduce(me, record, lock);
        }
        // Unanswered, it gets the default rather than a call at every use.
        let complete = |flags| (flags & RTLOCK_LOCK_READY == 0).then_some(flags | default);
        let _ = record.flags.fetch_update(AcqRel, Acquire, complete);
    }
    Some(record)
}

/// Drops the record of an earlier lock at the same address that was never destroyed. True if
/// there may have been one.
#[inline(always)]
fn claim_address(lock: &dyn RawLock) -> bool {
    let is_new = lock.tag().is_some_and(Tag::make_known) && !lock.is_shared();
    if is_new {
        remove(lock.address());
    }
    is_new
}

/// The record that a thread about to take the lock must obey, if there is one.
#[inline(always)]
pub(super) fn for_use(me: Thread, lock: &dyn RawLock) -> Option<&'static Record> {
    let mut record = find(me.region, lock.address());
    if record.is_some() && claim_address(lock) {
        record = None;
    }
    let is_user = |record: &Record| {
        record.flags.load(Acquire) & RTLOCK_LOCK_READY != 0 && me.is_user_of(record)
    };
    let needs_one = me.slot.eager.load(Relaxed) != 0 || lock.is_shared() || lock.is_declared();
    match needs_one && !record.is_some_and(is_user) {
        true => obtain(me, lock),
        false => record,
    }
}

/// Whether the semaphore at `address` has been found to be a pool.
#[inline]
pub fn is_pool(address: u64) -> bool {
    let record = process::region().and_then(|region| find(region, address));
    record.is_some_and(|record| record.flags.load(Acquire) & RTLOCK_LOCK_POOL != 0)
}

/// Whether the system file declares a semaphore a pool. The first call asks the daemon.
pub fn is_declared_pool(lock: &dyn RawLock) -> bool {
    if process::region().is_some_and(names_matter) {
        Thread::current().and_then(|me| obtain(me, lock));
    }
    is_pool(lock.address())
}

pub(super) fn remove(address: u64) {
    if let Some(record) = process::region().and_then(|region| find(region, address)) {
        clear(record);
        record.address.store(0, Release);
    }
}
