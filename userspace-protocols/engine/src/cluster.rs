//! The rules that look at all jobs of a cluster.

use rtlock_model::trace::Cause;
use rtlock_model::{ClusterId, LockId, Rank, ThreadId};

use crate::Engine;
use crate::priority_rule::{claim, is_deadline};
use crate::rules::{Admission, Lending, Order, Presence, PriorityRule, Rules};
use crate::state::{Imposed, Thread};

/// What a cluster's rules impose on its threads; a thread may appear several times.
pub(crate) type Impositions = Vec<(ThreadId, Imposed)>;

pub(crate) const SUSPENDED: Imposed = Imposed {
    boost: None,
    suspended: true,
};

impl Engine {
    /// Whether the engine must hear of every release and completion in the cluster, and of every
    /// lock held there. It is up to date after any call.
    pub fn watches(&self, id: ClusterId) -> bool {
        self.clusters.get(id).is_some_and(|cluster| {
            let mut active = cluster.active.iter().map(|&thread| &self.threads[thread]);
            cluster.involved > 0
                && active.any(|thread| {
                    thread
                        .locks()
                        .any(|(lock, _)| self.ranks_jobs(thread, lock))
                })
        })
    }

    /// Whether the thread's holding or wanting the lock makes other jobs of its cluster matter.
    fn ranks_jobs(&self, thread: &Thread, lock: LockId) -> bool {
        let rules = &self.locks[lock].rules;
        let ceiling = || self.locks[lock].ceiling(|cluster| cluster == thread.home());
        matches!(
            rules.admission,
            Admission::TokenOnRetry | Admission::Top | Admission::Donation
        ) || rules.presence == Presence::Scheduled
            || rules.order == Order::MostBlocked
            || rules.holding == PriorityRule::SegmentBoosted
                && self.clusters[thread.home()].size() > 1
            || rules.holding == PriorityRule::LocalCeiling && ceiling().is_some_and(is_deadline)
            || leaves_ceiling_behind(rules)
    }

    pub(crate) fn involves_cluster(&self, thread: &Thread, lock: LockId) -> bool {
        let rules = &self.locks[lock].rules;
        rules.spins || rules.admits_by_cluster() || self.ranks_jobs(thread, lock)
    }

    /// The c pending jobs of the highest base priority.
    pub(crate) fn top(&self, cluster: ClusterId) -> impl Iterator<Item = ThreadId> {
        let cluster = &self.clusters[cluster];
        cluster
            .pending
            .iter()
            .take(cluster.size())
            .map(|&(.., job)| job)
    }

    pub(crate) fn is_ready(&self, thread: ThreadId) -> bool {
        let state = &self.threads[thread];
        state.pending && (state.want.is_none() || self.spins(thread))
    }

    /// Whether a waiter would run if it were ready. One that has just asked, or that holds other
    /// locks, counts as running.
    pub(crate) fn is_scheduled(&self, waiter: ThreadId) -> bool {
        let thread = &self.threads[waiter];
        if !thread.holds.is_empty()
            || thread
                .want
                .as_ref()
                .is_some_and(|want| want.round == self.round)
        {
            return true;
        }
        let (home, rank) = (thread.home(), thread.job.rank);
        let cluster = &self.clusters[home];
        let before = cluster
            .pending
            .iter()
            .take_while(|&&(other, ..)| other <= rank)
            .map(|&(.., job)| job);
        let raised = cluster
            .active
            .iter()
            .copied()
            .filter(|&job| self.threads[job].job.rank > rank);
        let mut rivals = before.chain(raised).filter(|&job| {
            let other = &self.threads[job];
            let own = !other.entitlement.away
                && !other.exhausted
                && other.job.rank <= rank
                && other.job.rank < Rank::ORDINARY;
            let mut claims = other.entitlement.claims.iter();
            job != waiter
                && self.is_ready(job)
                && (own || claims.any(|claim| claim.cluster == home && claim.rank <= rank))
        });
        rivals.nth(cluster.size() - 1).is_none()
    }

    pub(crate) fn govern(&mut self, id: ClusterId) {
        if !self.donate_in_cluster(id) {
            return;
        }
        self.admit_from(id);
        let mut impositions = Impositions::new();
        for index in 0..self.clusters[id].active.len() {
            let thread = self.clusters[id].active[index];
            self.accrue_blocking(thread);
            if self
                .request_of(thread)
                .is_some_and(|(_, rules)| rules.presence == Presence::Scheduled)
            {
                self.touch_request(thread);
            }
            if self.is_under(thread, |rules| rules.holding == PriorityRule::LocalCeiling) {
                self.stale_threads.push(thread);
                let may_be_away = self.may_lose_home(thread);
                self.threads[thread].section.may_be_away |= may_be_away;
                self.keep_out_below_ceiling(thread, &mut impositions);
            }
            self.suspend_donor(thread, &mut impositions);
            self.break_tie_for_holder(thread, &mut impositions);
        }
        self.boost_segments(id, &mut impositions);
        self.make_room_for_holders(id, &mut impositions);
        self.impose(id, impositions);
    }

    fn impose(&mut self, cluster: ClusterId, mut impositions: Impositions) {
        impositions.sort_by_key(|&(thread, _)| thread);
        let mut affected = std::mem::take(&mut self.clusters[cluster].imposed_on);
        affected.extend(impositions.iter().map(|&(thread, _)| thread));
        affected.sort_unstable();
        affected.dedup();
        let mut impositions = impositions.into_iter().peekable();
        affected.retain(|&id| {
            let own = std::iter::from_fn(|| impositions.next_if(|&(thread, _)| thread == id));
            let imposed = own.fold(Imposed::default(), |all, (_, one)| Imposed {
                boost: all.boost.or(one.boost),
                suspended: all.suspended || one.suspended,
            });
            if std::mem::replace(&mut self.threads[id].imposed, imposed) != imposed {
                self.stale_threads.push(id);
            }
            imposed != Imposed::default()
        });
        self.clusters[cluster].imposed_on = affected;
    }

    /// Whether anything could take its CPU from a thread that runs at a ceiling.
    fn may_lose_home(&self, id: ThreadId) -> bool {
        let thread = &self.threads[id];
        let cluster = &self.clusters[thread.home()];
        let at_home = thread
            .standing
            .iter()
            .filter(|it| it.cause == Cause::Ceiling);
        let ceiling = at_home.map(|it| it.rank).fold(thread.job.rank, Rank::min);
        let mut overlapping = cluster.overlapping.iter();
        cluster.pending.first().is_some_and(|it| it.0 < ceiling)
            || cluster.active.len() > 1
            || overlapping.any(|&it| !self.clusters[it].pending.is_empty())
            || self.has_remote_locks
            || thread.locks().nth(1).is_some()
            || thread.exhausted
            || thread.section.disturbed
            || ceiling >= Rank::ORDINARY
    }

    /// A holder may be away on a waiter's CPU, and its ceiling must hold at home all the same.
    fn keep_out_below_ceiling(&self, holder: ThreadId, out: &mut Impositions) {
        let thread = &self.threads[holder];
        let home = thread.home();
        let is_at_home = thread.blocked.is_empty() || !thread.section.may_be_away;
        if is_at_home || thread.stalled || self.clusters[home].size() > 1 {
            return;
        }
        let locks = thread.held().map(|(lock, _)| &self.locks[lock]);
        let ceilings = locks.filter(|lock| leaves_ceiling_behind(&lock.rules));
        if let Some(ceiling) = ceilings
            .filter_map(|lock| lock.ceiling(|cluster| cluster == home))
            .min()
        {
            let below = self.clusters[home]
                .pending
                .iter()
                .map(|&(.., job)| job)
                .filter(|&job| {
                    self.threads[job].spec.level >= ceiling && !self.threads[job].is_active()
                });
            out.extend(below.map(|job| (job, SUSPENDED)));
        }
    }

    /// Restricted segment boosting on more than one CPU: the ready holder with the oldest request is
    /// boosted, and with it the c-1 better jobs whose independent segments are oldest and began first.
    fn boost_segments(&self, id: ClusterId, out: &mut Impositions) {
        let cluster = &self.clusters[id];
        let boostable = cluster.active.iter().filter_map(|&holder| {
            let thread = &self.threads[holder];
            let (lock, _) = thread.held().find(|&(lock, _)| {
                self.locks[lock].rules.holding == PriorityRule::SegmentBoosted
            })?;
            self.is_ready(holder)
                .then_some((thread.section.stamp, holder, lock))
        });
        let Some((stamp, holder, lock)) = boostable.min().filter(|_| cluster.size() > 1) else {
            return;
        };
        let mut boost = |thread, order, cause| {
            let boost = Some(claim(id, Rank::boosted(order), cause, lock));
            out.push((
                thread,
                Imposed {
                    boost,
                    suspended: false,
                },
            ));
        };
        boost(holder, stamp.as_nanos(), Cause::Boost);
        let holder = &self.threads[holder];
        let better = cluster
            .pending
            .iter()
            .take_while(|&&(rank, ..)| rank < holder.job.rank);
        let mut companions: Vec<_> = better
            .filter_map(|&(rank, released_at, job)| {
                let thread = &self.threads[job];
                let began = released_at.max(thread.unlocked_at);
                (thread.pending
                    && !thread.is_active()
                    && thread.donates_to.is_none()
                    && began <= holder.section.began)
                    .then_some((began, rank, job))
            })
            .collect();
        companions.sort_unstable();
        for &(.., job) in companions.iter().take(cluster.size() - 1) {
            boost(job, stamp.as_nanos().saturating_add(1), Cause::CoBoost);
        }
    }
}

fn leaves_ceiling_behind(rules: &Rules) -> bool {
    rules.holding == PriorityRule::LocalCeiling && rules.lending == Lending::Allocation
}
