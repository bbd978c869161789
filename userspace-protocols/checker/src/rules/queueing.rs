//! What may stand in a queue, and for how long.

use rtlock_model::{Access, Protocol, ThreadId};

use super::Finding;
use super::dispatch::is_preempted;
use crate::Rule;
use crate::spec::{Queue, Trait};
use crate::world::{Lock, MOST_PATIENCE, Thread, Use, World};

pub fn hand_over(world: &World, lock: &Lock) -> Option<Finding> {
    // With a queue per replica, one may idle while another has waiters.
    let wanted = if lock.spec.queue == Queue::Unjudged {
        1
    } else {
        lock.def.replicas.max(1) as usize
    };
    if lock.spec.has(Trait::Withholds) || world.holders(lock).count() >= wanted {
        return None;
    }
    let breach = |thread: &Thread| {
        let text = "{lock} stays free while {thread} is queued";
        Finding::new(Rule::HandOver, thread.id(), text).lock(lock.def.id)
    };
    let mut waiters = world.present(lock);
    if !world.has_client_queue(lock) {
        // A request for several locks keeps those behind it waiting until it has all.
        if waiters
            .clone()
            .any(|(thread, request)| !request.holds() && thread.waits().count() > 1)
        {
            return None;
        }
        let queued = waiters.filter_map(|(thread, request)| Some((request.queued()?, thread)));
        let (_, first) = queued.min_by_key(|(since, _)| *since)?;
        let has_its_turn =
            lock.spec.has(Trait::TakesOwnTurn) && !world.is_simulation() && first.cpu.is_none();
        return (!has_its_turn).then(|| breach(first));
    }
    // Somebody must be woken. One that was woken before may now sleep in a signal handler.
    let (thread, _) = waiters
        .clone()
        .find(|(_, request)| request.slept.is_some() && !request.woken)?;
    let mut finding = breach(thread);
    if waiters.clone().any(|(_, request)| request.woken) {
        finding.grace = MOST_PATIENCE;
    }
    waiters
        .all(|(thread, _)| !thread.runnable)
        .then_some(finding)
}

pub fn tokens(world: &World, lock: &Lock, thread: &Thread, request: &Use) -> Option<Finding> {
    let per_lock = lock.spec.has(Trait::TokenPerCpuAndLock);
    if !request.is_incomplete() || !per_lock && !lock.spec.has(Trait::TokenPerCpu) {
        return None;
    }
    // Where keeping the CPU is the only token, a thread that is out of budget makes room for another.
    if lock.spec.spins() && !lock.spec.lazy && world.declared.has_budgets() {
        return None;
    }
    // A thread that another protocol has raised gets past a holder's ceiling, and runs on after that.
    if per_lock && lock.spec.spins() && world.protocols.len() > 1 {
        return None;
    }
    let counts = |theirs: &Use| {
        theirs.is_incomplete()
            && if per_lock {
                theirs.lock == request.lock
            } else {
                world[theirs.lock].def.protocol == lock.def.protocol
            }
    };
    let stamp = |request: &Use| request.issued.or(request.granted);
    let neighbours = world
        .active()
        .filter(|other| other.id() != thread.id() && other.def.cluster == thread.def.cluster);
    let earlier = neighbours.filter(|other| {
        other
            .uses
            .iter()
            .any(|theirs| counts(theirs) && stamp(theirs) < stamp(request))
    });
    (thread.is_real_time() && earlier.count() >= world.home(thread).cpus.len()).then(|| {
        Finding::new(
            Rule::Tokens,
            thread.id(),
            "{thread} has issued a request for {lock}, though its cluster already has one per CPU",
        )
    })
}

pub fn withdrawal(world: &World, lock: &Lock, thread: &Thread, request: &Use) -> Option<Finding> {
    (lock.spec.has(Trait::Withdraws) && request.queued().is_some() && is_preempted(world, thread))
        .then(|| {
            Finding::new(
                Rule::Withdrawal,
                thread.id(),
                "{thread} stays in the queue of {lock} while it is preempted",
            )
        })
}

pub fn stamps(world: &World, lock: &Lock, thread: &Thread, request: &Use) -> Option<Finding> {
    request
        .queued()
        .filter(|_| lock.spec.queue == Queue::Stamp)
        .filter(|_| world.holders(lock).count() >= lock.def.replicas as usize)?;
    let conflicts =
        |held: &Use| held.holds() && [held, request].iter().any(|it| it.access == Access::Write);
    let (younger, _) = world
        .present(lock)
        .find(|(holder, held)| conflicts(held) && thread.asked_before(holder))?;
    Some(
        Finding::new(
            Rule::StampOrder,
            thread.id(),
            "{thread} waits for {lock} behind the younger request of {other}",
        )
        .other(younger.id()),
    )
}

pub fn group(world: &World, lock: &Lock, thread: &Thread, request: &Use) -> Option<Finding> {
    let is_kin = |theirs: &Use| {
        let other = &world[theirs.lock];
        other.def.protocol == lock.def.protocol && world.declared.are_grouped(&lock.def, &other.def)
    };
    if !request.holds() || !lock.spec.has(Trait::Grouped) {
        return None;
    }
    let mut others = world.active().filter(|other| other.id() != thread.id());
    let in_scope = |other: &Thread| lock.def.resource.is_some() || other.def.pid == thread.def.pid;
    let other = others.find(|other| in_scope(other) && other.holds().any(is_kin))?;
    let text = "{thread} holds {lock} while {other} holds a lock of its group";
    Some(Finding::new(Rule::Group, thread.id(), text).other(other.id()))
}

pub fn deadlock(world: &World, lock: &Lock, thread: &Thread, request: &Use) -> Option<Finding> {
    let stuck = lock.spec.has(Trait::DeadlockFree)
        && !request.holds()
        && waits_for_itself(world, thread, lock.def.protocol);
    stuck.then(|| {
        Finding::new(
            Rule::Deadlock,
            thread.id(),
            "{thread} waits for {lock}, whose holder in turn waits for it",
        )
    })
}

fn waits_for_itself(world: &World, thread: &Thread, protocol: Option<Protocol>) -> bool {
    let mut reached: Vec<ThreadId> = Vec::new();
    let mut next = thread.holds().next().map(|_| thread.id());
    let mut visited = 0;
    while let Some(id) = next {
        let wanted = world[id]
            .waits()
            .map(|wait| &world[wait.lock])
            .filter(|lock| lock.def.protocol == protocol);
        for holder in wanted.flat_map(|lock| world.holders(lock)).map(Thread::id) {
            if holder != id && !reached.contains(&holder) {
                reached.push(holder);
            }
        }
        next = reached.get(visited).copied();
        visited += 1;
    }
    reached.contains(&thread.id())
}
