//! When a request may join its lock's queue. A nested request passes tokens and donation unasked.

use std::borrow::Cow;

use rtlock_model::{ClusterId, Duration, LockId, ThreadId};

use crate::arbitration::Contenders;
use crate::rules::{Admission, QueueTopology, Rules};
use crate::state::Want;
use crate::{Decision, Engine};

impl Engine {
    /// Applies the rules that concern only the users of the same locks.
    pub(crate) fn admit_to(&mut self, contenders: &Contenders) {
        let Rules {
            admission,
            topology,
            ..
        } = self.locks[contenders.lock].rules;
        let mut waiters = Cow::from(&contenders.waiters);
        // Requests that come together get their slots by priority, so that is their order of issue.
        if topology == QueueTopology::Hybrid {
            let urgency = |&waiter: &ThreadId| self.threads[waiter].urgency;
            waiters.to_mut().sort_by_key(urgency);
        }
        for &waiter in waiters.iter() {
            let thread = &self.threads[waiter];
            let admitted = match admission {
                Admission::Always => true,
                // One that the engine itself has suspended was not preempted.
                Admission::WhileRunning => thread.running || thread.published.away,
                Admission::WhileInBudget => !thread.exhausted || !thread.holds.is_empty(),
                Admission::IfBudgetLasts => {
                    let left = thread.want.as_ref().and_then(|want| want.budget_left);
                    thread.has_incomplete_request()
                        || left.is_none_or(|left| left >= self.length_of(waiter, contenders.lock))
                }
                Admission::InTime if self.could_be_late(waiter, contenders.lock) => {
                    self.cancel(self.now, waiter);
                    self.decisions.push(Decision::Refused { thread: waiter });
                    continue;
                }
                Admission::InTime => true,
                Admission::TakingOver if thread.running => {
                    self.take_over(contenders, waiter);
                    true
                }
                _ => thread.has_incomplete_request(),
            };
            if admitted {
                self.issue(waiter);
            } else {
                self.withdraw(waiter);
            }
        }
        if admission == Admission::RequestDonation {
            self.donate_among_requests(contenders);
        }
    }

    /// Whether a new request would close a cycle, or the sections ahead of it take longer than its
    /// thread accepts. One that sets no limit, or insists, accepts both.
    fn could_be_late(&self, waiter: ThreadId, lock: LockId) -> bool {
        let thread = &self.threads[waiter];
        let may_fail = |want: &Want| !want.issued && !want.insists;
        let may_fail = thread.want.as_ref().is_some_and(may_fail);
        let is_ahead = |&other: &ThreadId| {
            let is_new = |want: &Want| !want.issued && want.lock() == lock;
            !self.threads[other].want.as_ref().is_some_and(is_new)
        };
        let ahead = || self.locks[lock].parties().filter(is_ahead);
        thread.spec.max_wait.is_some_and(|limit| {
            let wait = || {
                ahead()
                    .map(|other| self.length_of(other, lock))
                    .sum::<Duration>()
            };
            may_fail && (wait() > limit || ahead().any(|other| self.path(other, waiter).is_some()))
        })
    }

    /// Applies the rules that concern a whole cluster, best waiter first.
    pub(crate) fn admit_from(&mut self, cluster: ClusterId) {
        let held_back = |&waiter: &ThreadId| {
            self.request_of(waiter)
                .is_some_and(|(want, rules)| !want.issued && rules.admits_by_cluster())
        };
        let mut waiters: Vec<_> = self.clusters[cluster]
            .active
            .iter()
            .copied()
            .filter(held_back)
            .collect();
        waiters.sort_unstable_by_key(|&waiter| self.threads[waiter].ranking(waiter));
        for waiter in waiters {
            let has_token = || self.token_holders(cluster).count() < self.clusters[cluster].size();
            let admitted = match self.request_of(waiter).map(|(_, rules)| rules.admission) {
                Some(Admission::TokenOnRetry) => has_token() && self.is_scheduled(waiter),
                Some(Admission::TokenByPriority) => has_token(),
                _ => {
                    self.threads[waiter].donates_to.is_none()
                        && self.top(cluster).any(|job| job == waiter)
                }
            };
            if admitted {
                self.issue(waiter);
            }
            self.touch_request(waiter);
        }
    }

    /// The waiters that only more urgent jobs keep from issuing their requests, in clusters where no
    /// request is issued. Those jobs are ready, so such a thread would not run if it were ready too,
    /// and could as well ask again when it does run.
    pub fn premature_requests(&self) -> impl Iterator<Item = ThreadId> {
        let clusters = (0..self.clusters.len() as u32).map(|id| &self.clusters[ClusterId(id)]);
        let quiet = clusters.filter(|cluster| {
            let mut active = cluster.active.iter().map(|&id| &self.threads[id]);
            cluster.involved > 0 && active.all(|it| !it.has_incomplete_request())
        });
        quiet
            .flat_map(|it| it.active.iter().copied())
            .filter(|&id| {
                use Admission::*;
                let admission = self.request_of(id).map(|(_, rules)| rules.admission);
                matches!(admission, Some(Top | Donation | TokenOnRetry))
                    && self.threads[id].donates_to.is_none()
            })
    }

    /// The holders and waiters that keep a request from being issued.
    pub(crate) fn find_admission_blockers(
        &self,
        contenders: &Contenders,
        waiter: ThreadId,
        out: &mut Vec<ThreadId>,
    ) {
        let thread = &self.threads[waiter];
        let home = thread.home();
        let in_the_way = |&other: &ThreadId| other != waiter && self.threads[other].is_active();
        match (
            thread.donates_to,
            self.locks[contenders.lock].rules.admission,
        ) {
            (_, Admission::TokenOnRetry | Admission::TokenByPriority) => {
                out.extend(self.token_holders(home))
            }
            (
                Some(recipient),
                Admission::Top | Admission::Donation | Admission::RequestDonation,
            ) => out.push(recipient),
            (None, Admission::Top | Admission::Donation) => {
                let top = self
                    .top(home)
                    .map(|job| self.threads[job].donates_to.unwrap_or(job));
                out.extend(top.filter(in_the_way));
                out.sort_unstable();
                out.dedup();
            }
            (None, Admission::RequestDonation) => {
                out.extend(contenders.members().filter(|&other| {
                    self.threads[other].home() == home
                        && self.threads[other].has_incomplete_request()
                }))
            }
            _ => {}
        }
    }

    fn token_holders(&self, cluster: ClusterId) -> impl Iterator<Item = ThreadId> {
        self.clusters[cluster]
            .active
            .iter()
            .copied()
            .filter(|&thread| {
                self.threads[thread].has_incomplete_request()
                    && self.is_under(thread, |rules| {
                        matches!(
                            rules.admission,
                            Admission::TokenOnRetry | Admission::TokenByPriority
                        )
                    })
            })
    }

    /// Gives a new request the place of one that was preempted in the same cluster.
    fn take_over(&mut self, contenders: &Contenders, waiter: ThreadId) {
        if self.request_of(waiter).is_none_or(|(want, _)| want.issued) {
            return;
        }
        let preempted = contenders.waiters.iter().find_map(|&other| {
            let thread = &self.threads[other];
            let place = thread.want.as_ref()?.place?;
            // One that the engine itself has suspended was not preempted.
            (!thread.running
                && !thread.published.away
                && thread.home() == self.threads[waiter].home())
            .then_some((other, place))
        });
        if let Some((other, place)) = preempted {
            self.withdraw(other);
            self.edit_request(waiter, |want| want.place = Some(place));
        }
    }

    pub(crate) fn issue(&mut self, thread: ThreadId) {
        if let Some(want) = self.threads[thread]
            .want
            .as_mut()
            .filter(|want| !want.issued)
        {
            want.issued = true;
            let issued = want
                .locks
                .iter()
                .map(|&(lock, _)| Decision::Issued { thread, lock });
            self.decisions.extend(issued);
            let ticket = self.ticket();
            self.edit_request(thread, |want| want.issue = ticket);
            // A section that had to wait for its admission is as old as that.
            let waited = self
                .request_of(thread)
                .is_some_and(|(want, _)| want.round != self.round);
            if waited && self.threads[thread].holds.is_empty() {
                self.stamp(self.now, thread);
            }
            self.touch(thread);
        }
    }

    fn withdraw(&mut self, thread: ThreadId) {
        if let Some(want) = self.threads[thread]
            .want
            .as_mut()
            .filter(|want| want.issued && !want.outside)
        {
            (want.issued, want.slot, want.place) = (false, None, None);
            let withdrawn = want
                .locks
                .iter()
                .map(|&(lock, _)| Decision::Withdrawn { thread, lock });
            self.decisions.extend(withdrawn);
            self.touch(thread);
        }
    }
}
