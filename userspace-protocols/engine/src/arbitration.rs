//! Decides who gets a lock, or the locks of a family that are decided together.

use rtlock_model::trace::Departure;
use rtlock_model::{Access, LockId, ThreadId};

use crate::rules::{Admission, Order, Presence, QueueTopology, Withholding};
use crate::state::{Want, conflict};
use crate::{Decision, Engine};

/// The threads that one arbitration is about.
pub(crate) struct Contenders {
    pub lock: LockId,
    pub holders: Vec<ThreadId>,
    /// Those whose request one of its locks governs, in the order of their calls.
    pub waiters: Vec<ThreadId>,
}

impl Contenders {
    /// Each holder and waiter once.
    pub fn members(&self) -> impl Iterator<Item = ThreadId> {
        let only_waiting = self
            .waiters
            .iter()
            .filter(|waiter| !self.holders.contains(waiter));
        self.holders.iter().chain(only_waiting).copied()
    }
}

impl Engine {
    /// Grants at most one request. That may change priorities, the rules for other locks and who
    /// is hidden, and marks the lock to be arbitrated again.
    pub(crate) fn arbitrate(&mut self, lock: LockId) {
        let Some(contenders) = self.contenders(lock) else {
            return;
        };
        self.admit_to(&contenders);
        self.advance(&contenders);
        let mut queue = contenders.waiters.clone();
        queue.retain(|&waiter| self.threads[waiter].want.is_some());
        queue.sort_by_cached_key(|&waiter| self.queue_key(waiter));

        let (mut ahead, mut blockers) = (Vec::new(), Vec::new());
        for waiter in queue {
            blockers.clear();
            self.find_blockers(&contenders, waiter, &ahead, &mut blockers);
            let contends = self.contends(&contenders, waiter);
            let outside = self
                .request_of(waiter)
                .is_some_and(|(want, _)| want.outside);
            if !outside && (contends && blockers.is_empty() || self.rereads(waiter)) {
                return self.grant(waiter);
            }
            if self.overtakes(waiter) && !ahead.iter().any(|&it| self.yields_to(waiter, it)) {
                return blockers.iter().for_each(|&woken| self.revoke(woken));
            }
            if self.is_withheld_by_stalled(waiter, &blockers) {
                return self.grant_against_rules(waiter);
            }
            if contends || outside {
                ahead.push(waiter);
            }
            self.link(waiter, &blockers);
        }
    }

    /// `None` if nobody waits.
    pub(crate) fn contenders(&self, lock: LockId) -> Option<Contenders> {
        let family = self.locks[lock]
            .family()
            .and_then(|key| self.families.get(&key));
        let linked = family.is_none().then(|| self.linked_by_sets(lock));
        let locks = family.map(|family| &family.busy).or(linked.as_ref())?;
        let governed = |&id: &LockId| {
            let waiters = self.locks[id].waiters.iter().copied();
            waiters.filter(move |&waiter| self.threads[waiter].wanted()[0].0 == id)
        };
        let mut waiters: Vec<_> = locks.iter().flat_map(governed).collect();
        if waiters.is_empty() {
            return None;
        }
        waiters.sort_by_key(|&waiter| self.request_of(waiter).map(|(want, _)| want.arrival));
        let holders = locks.iter().flat_map(|&id| &self.locks[id].holders);
        let mut holders: Vec<_> = holders.map(|holder| holder.thread).collect();
        holders.sort_unstable();
        holders.dedup();
        Some(Contenders {
            lock,
            holders,
            waiters,
        })
    }

    /// The lock, and those that a chain of requests for sets ties to it. A plain queue keeps its order
    /// on each lock of a set, so they are decided together.
    fn linked_by_sets(&self, first: LockId) -> Vec<LockId> {
        let (mut linked, mut visited) = (vec![first], 0);
        let (protocol, rules) = (self.locks[first].spec.protocol, &self.locks[first].rules);
        let is_plain = (rules.topology, rules.admission, rules.presence)
            == (QueueTopology::None, Admission::Always, Presence::Anywhere);
        while let Some(&lock) = linked.get(visited).filter(|_| is_plain) {
            visited += 1;
            let waiters = self.locks[lock].waiters.iter();
            for &(other, _) in waiters.flat_map(|&waiter| self.threads[waiter].wanted()) {
                if !linked.contains(&other) && self.locks[other].spec.protocol == protocol {
                    linked.push(other);
                }
            }
        }
        linked
    }

    /// The threads that keep a waiter from its locks; none if it only has to [`Self::contends`].
    fn find_blockers(
        &self,
        contenders: &Contenders,
        waiter: ThreadId,
        ahead: &[ThreadId],
        out: &mut Vec<ThreadId>,
    ) {
        let Some((want, rules)) = self.request_of(waiter) else {
            return;
        };
        if rules.topology.has_replica_queues() && want.issued && !want.outside {
            out.extend(self.replica_blocker(contenders, waiter));
        }
        // An unclaimed request behind the replicas' FIFOs lends to nobody, but one that is nested
        // needs its edges for a cycle to show.
        let overflows = rules.topology == QueueTopology::BoundedReplicas
            && want.place.is_none()
            && !want.outside;
        if out.is_empty() && (!overflows || !self.threads[waiter].holds.is_empty()) {
            self.find_conflicting_holders(waiter, want, out);
        }
        if !out.is_empty() || want.outside {
            return;
        }
        if !want.issued {
            return self.find_admission_blockers(contenders, waiter, out);
        }
        out.extend(self.withheld_by(contenders, waiter));
        if out.is_empty() {
            out.extend(ahead.iter().find(|&&other| self.yields_to(waiter, other)));
        }
    }

    fn find_conflicting_holders(&self, waiter: ThreadId, want: &Want, out: &mut Vec<ThreadId>) {
        for &wanted in &want.locks {
            for holder in self.holders_against(waiter, wanted) {
                if !out.contains(&holder) {
                    out.push(holder);
                }
            }
        }
    }

    /// The holders that leave the waiter no room. Under the RW-RNLP its own read is not
    /// in the way of its upgrade.
    pub(crate) fn holders_against(
        &self,
        waiter: ThreadId,
        (lock, access): (LockId, Access),
    ) -> impl Iterator<Item = ThreadId> {
        let lock = &self.locks[lock];
        let holders = if lock.admits(access) {
            &[][..]
        } else {
            &lock.holders
        };
        let against = holders.iter().filter(move |holder| {
            let upgrades = (holder.thread, holder.access) == (waiter, Access::Read);
            conflict(holder.access, access) && !(upgrades && lock.rules.order == Order::Entitled)
        });
        against.map(|holder| holder.thread)
    }

    /// Whether the waiter is at the last stage of its queue, and where it must be to be granted.
    fn contends(&self, contenders: &Contenders, waiter: ThreadId) -> bool {
        self.request_of(waiter).is_some_and(|(want, rules)| {
            want.place.is_some()
                && match rules.presence {
                    Presence::Anywhere => true,
                    Presence::Running => self.threads[waiter].running,
                    Presence::BeforeZone => {
                        let (thread, length) = (
                            &self.threads[waiter],
                            self.length_of(waiter, contenders.lock),
                        );
                        !thread.exhausted
                            && !self.locks[contenders.lock].spec.is_frozen(self.now, length)
                    }
                    Presence::Scheduled => self.is_scheduled(waiter),
                    Presence::AnyRunning => contenders.waiters.iter().any(|&any| {
                        let other = &self.threads[any];
                        other.want.is_some() && (other.running || other.published.away)
                    }),
                }
        })
    }

    /// A reader that asks again must not queue behind a writer that waits for it.
    fn rereads(&self, waiter: ThreadId) -> bool {
        let thread = &self.threads[waiter];
        let holds = |wanted| thread.held().any(|held| held == wanted);
        thread
            .wanted()
            .iter()
            .all(|&wanted| wanted.1 == Access::Read && holds(wanted))
    }

    /// Whether exclusion alone would let the waiter have its locks.
    pub(crate) fn could_take(&self, waiter: ThreadId) -> bool {
        self.request_of(waiter).is_some_and(|(want, _)| {
            !want.outside
                && want
                    .locks
                    .iter()
                    .all(|&wanted| self.holders_against(waiter, wanted).next().is_none())
        })
    }

    /// A thread that sleeps in its section may be waiting for this very waiter to get on, so it
    /// withholds no lock but those that it holds. A group counts as one lock.
    fn is_withheld_by_stalled(&self, waiter: ThreadId, blockers: &[ThreadId]) -> bool {
        let is_free = |&(lock, _): &(LockId, Access)| {
            self.locks[lock].holders.len() < self.locks[lock].replicas()
        };
        self.request_of(waiter).is_some_and(|(want, rules)| {
            blockers
                .iter()
                .any(|&blocker| self.threads[blocker].stalled)
                && !want.outside
                && rules.withholding != Withholding::Group
                && want.locks.iter().all(is_free)
        })
    }

    pub(crate) fn grant_against_rules(&mut self, waiter: ThreadId) {
        if let Some((want, _)) = self.request_of(waiter) {
            self.report(waiter, want.lock(), Departure::Bypassed);
            self.grant(waiter);
        }
    }

    fn grant(&mut self, thread: ThreadId) {
        self.issue(thread);
        let Some(mut want) = self.drop_want(thread) else {
            return;
        };
        let mut first_replica = None;
        for &(lock, access) in &want.locks {
            let held = access == Access::Read
                && self.threads[thread]
                    .held()
                    .any(|held| held == (lock, access));
            want.rereads |= held;
            if !held {
                let replica = self.add_hold(self.now, thread, lock, access, want.replica);
                first_replica.get_or_insert(replica);
            }
        }
        self.threads[thread].last_grant = want;
        self.threads[thread].woken = false;
        let replica = first_replica.unwrap_or(0);
        self.decisions.push(Decision::Granted { thread, replica });
        self.touch(thread);
    }

    /// The replica of a lock that a thread was granted last, while it holds that.
    pub fn replica(&self, thread: ThreadId, lock: LockId) -> Option<u32> {
        let mut holders = self.locks.get(lock)?.holders.iter();
        Some(holders.rfind(|holder| holder.thread == thread)?.replica)
    }

    /// The former name of [`Self::successor`].
    #[deprecated = "use `successor`"]
    pub fn heir(&self, holder: ThreadId, lock: LockId) -> Option<ThreadId> {
        self.successor(holder, lock)
    }

    /// The one thread that would be granted the lock if its holder unlocked now, so that the holder
    /// can hand it over directly. `None` if that takes a decision.
    pub fn successor(&self, holder: ThreadId, lock: LockId) -> Option<ThreadId> {
        let lock = self.locks.get(lock)?;
        let rules = &lock.rules;
        let plain = !rules.is_collective()
            && !rules.served
            && !rules.is_remote()
            && !rules.follows_waiters()
            && rules.order != Order::MostBlocked
            && rules.admission != Admission::TokenByPriority
            && lock.replicas() == 1
            && matches!(lock.holders[..], [only] if only.thread == holder);
        let writes_alone = |&waiter: &ThreadId| {
            self.request_of(waiter).is_some_and(|(want, _)| {
                !want.outside && matches!(want.locks[..], [(_, Access::Write)])
            })
        };
        if !plain || !lock.waiters.iter().all(writes_alone) {
            return None;
        }
        let best = *lock
            .waiters
            .iter()
            .min_by_key(|&&waiter| self.queue_key(waiter))?;
        let (want, _) = self.request_of(best)?;
        (want.issued && best != holder).then_some(best)
    }
}
