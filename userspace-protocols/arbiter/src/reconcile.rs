//! Bringing the engine up to date with what a thread's slot says.

use std::collections::BTreeSet;

use rtlock_engine::Request;
use rtlock_model::ThreadId;

use crate::{Entry, Host, Noted, Snapshot, Stage, Turn, Wait};

impl Entry {
    fn may_hold(self) -> bool {
        matches!(self.stage, Stage::Held | Stage::Trying)
    }
}

/// Tells the engine what the scheduler knows of the thread's job.
pub fn sync_job(host: &mut impl Host, id: ThreadId) {
    let state = host.read_job(id);
    host.arbiter().set_job(id, state);
}

/// Reads the thread's slot, and the slots of those it waits for.
pub fn reconcile(host: &mut impl Host, id: ThreadId) {
    let (mut pending, mut read, mut requests) = (vec![id], BTreeSet::new(), Vec::new());
    while let Some(id) = pending.pop() {
        if !host.arbiter().knows(id) || !read.insert(id) {
            continue;
        }
        let mut seen = host.read_slot(id);
        pending.append(&mut seen.others);
        let Some(wait) = take_in(host, id, &seen) else {
            continue;
        };
        for noted in &wait.locks {
            let lock = host.arbiter().lock(noted.lock);
            // Those that an earlier waiter has found report their unlocks.
            if lock.waiters <= 1 || lock.holders.is_empty() || wait.ticket.is_none() {
                pending.extend(host.find_holders(id, noted.lock));
            }
        }
        requests.push((id, wait, seen));
    }
    // The engine hears of a request only after the holders that it must wait for.
    requests.reverse();
    requests.sort_by_key(|(.., seen)| {
        (
            !seen.was_unreported,
            seen.was_unreported.then_some(seen.requested_at),
        )
    });
    for (id, wait, seen) in requests {
        submit(host, id, &wait, &seen);
    }
}

/// Returns the thread's wait, if that is new.
fn take_in(host: &mut impl Host, id: ThreadId, seen: &Snapshot) -> Option<Wait> {
    let arbiter = host.arbiter();
    arbiter.unsent.insert(id);
    let thread = arbiter.thread_mut(id);
    let turn = match seen.turn {
        Turn::Waiting(ticket) if thread.granted == Some(ticket) => Turn::Granted,
        turn => turn,
    };
    let is_same_section = std::mem::replace(&mut thread.section, seen.section) == seen.section;
    let holds = thread.holds.clone();
    sync_job(host, id);

    for noted in holds {
        let is_it = |entry: &Entry| {
            // A thread that has its grant is a holder, though it may not have woken yet.
            let holds = entry.may_hold() || turn == Turn::Granted && entry.stage == Stage::Wanted;
            entry.index == noted.entry
                && holds
                && host.find_lock(id, entry.address) == Some(noted.lock)
        };
        if !(is_same_section && seen.entries.iter().any(is_it)) {
            host.arbiter().end_hold(id, noted);
        }
    }
    for &entry in seen.entries.iter().filter(|entry| entry.may_hold()) {
        adopt_if_it_matters(host, id, entry, seen);
    }
    if let Some(at) = seen.unlocked_at {
        host.arbiter().engine.set_segment_start(id, at);
    }

    let wait = wait_in(host, id, turn, seen);
    let arbiter = host.arbiter();
    if wait == arbiter.thread(id).wait {
        // Whoever holds the lock of a thread that waits outside may have taken it unseen.
        return wait.filter(|wait| wait.ticket.is_none());
    }
    if arbiter.end_wait(id).is_some() {
        arbiter.engine.cancel(arbiter.now, id);
    }
    let wait = wait?;
    arbiter.begin_wait(id, wait.clone());
    // The scheduler has counted a sleep that was not reported.
    arbiter.waits += u64::from(!(seen.was_unreported && wait.ticket.is_some_and(|it| it.sleeps)));
    if let Some(at) = seen.expires_at.filter(|_| wait.ticket.is_some()) {
        arbiter.expiries.set(id, at);
    }
    // Before the holders are looked for, so that none comes unseen afterwards.
    (wait.locks.iter()).for_each(|noted| host.publish_waiters(noted.lock));
    Some(wait)
}

/// A hold also matters if the engine has the lock in use.
fn adopt_if_it_matters(host: &mut impl Host, id: ThreadId, entry: Entry, seen: &Snapshot) {
    let known = host.find_lock(id, entry.address);
    let arbiter = host.arbiter();
    let is_wanted = known.is_some_and(|lock| !arbiter.lock(lock).is_idle());
    let mut holds = arbiter.thread(id).holds.iter();
    if holds.any(|noted| noted.entry == entry.index) || !(entry.matters || is_wanted) {
        return;
    }
    let lock = host.lock_at(id, entry.address);
    let arbiter = host.arbiter();
    let state = arbiter.lock(lock);
    let is_taken = state.holders.len() >= state.replicas as usize;
    if state.holders.contains(&id) || entry.stage == Stage::Trying && is_taken {
        return;
    }
    let since = match state.needs.stamped {
        true => seen.requested_at,
        false => arbiter.now,
    };
    if arbiter.thread(id).wanted().iter().any(|it| it.lock == lock) {
        arbiter.end_wait(id);
    }
    host.learn_users(lock);
    let (arbiter, access) = (host.arbiter(), entry.access);
    arbiter.engine.adopt(arbiter.now, id, lock, access, since);
    let entry = entry.index;
    let noted = Noted {
        lock,
        access,
        entry,
    };
    arbiter.begin_hold(id, noted);
    sync_job(host, id);
}

fn wait_in(host: &mut impl Host, id: ThreadId, turn: Turn, seen: &Snapshot) -> Option<Wait> {
    let (stage, ticket) = match turn {
        Turn::Waiting(ticket) => (Stage::Wanted, Some(ticket)),
        _ => (Stage::Outside, None),
    };
    let mut locks: Vec<Noted> = Vec::new();
    for entry in seen.entries.iter().filter(|entry| entry.stage == stage) {
        let lock = host.lock_at(id, entry.address);
        if locks.iter().all(|noted| noted.lock != lock) {
            // An idle lock could be removed while the next one is looked up.
            host.arbiter().lock_mut(lock).waiters += 1;
            locks.push(Noted {
                lock,
                access: entry.access,
                entry: entry.index,
            });
        }
    }
    for noted in &locks {
        host.arbiter().lock_mut(noted.lock).waiters -= 1;
    }
    (!locks.is_empty()).then_some(Wait { locks, ticket })
}

fn submit(host: &mut impl Host, id: ThreadId, wait: &Wait, seen: &Snapshot) {
    let arbiter = host.arbiter();
    if !arbiter.knows(id) || arbiter.thread(id).wait.as_ref() != Some(wait) {
        return;
    }
    (wait.locks.iter()).for_each(|noted| host.learn_users(noted.lock));
    sync_job(host, id);
    let (arbiter, Noted { lock, access, .. }) = (host.arbiter(), wait.locks[0]);
    if wait.ticket.is_none() {
        return arbiter.engine.wait_outside(arbiter.now, id, lock, access);
    }
    let mut request = Request::all(wait.locks.iter().map(|it| (it.lock, it.access)).collect());
    (request.length, request.insists) = (seen.length, !seen.may_fail);
    request.since = seen.was_unreported.then_some(seen.requested_at);
    arbiter.engine.request(arbiter.now, id, request);
    if arbiter.lock(lock).needs.metered
        && let Some(budget) = host.read_budget(id)
    {
        host.arbiter().meter_request(id, budget);
    }
    host.arbiter().await_quantum(id);
}
