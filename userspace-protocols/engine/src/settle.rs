//! Marks what a call touched, and works through the marks until nothing changes.

use rtlock_model::{ClusterId, Instant, LockId, Rank, ThreadId};

use crate::backlog::CROWD;
use crate::rules::{Admission, Rules};
use crate::state::{Listing, Want};
use crate::storage::set_member;
use crate::{Decision, Engine, Entitlement};

/// Far more steps than any decision takes. What is left after them waits for the next `decide`.
const MAX_STEPS_PER_THREAD: usize = 1024;

impl Engine {
    /// Settles all that happened since the last call, and appends what changed to `out`.
    pub fn decide(&mut self, now: Instant, out: &mut Vec<Decision>) {
        self.now = now;
        self.review_stand_ins(|chosen| chosen < now);
        // Priorities come first because clusters rank by them, and clusters before locks because
        // they admit requests. Only a graph with no stale edge shows a true deadlock.
        let mut steps = 0..=MAX_STEPS_PER_THREAD * (self.threads.len() + self.locks.len() + 1);
        loop {
            if steps.next().is_none() {
                self.unfinished_rounds += 1;
                break;
            } else if let Some(thread) = self.stale_threads.pop() {
                self.refresh(thread);
            } else if let Some(cluster) = self.stale_clusters.pop() {
                self.govern(cluster);
            } else if let Some(lock) = self.stale_locks.pop() {
                self.arbitrate(lock);
            } else if std::mem::take(&mut self.edges_changed) {
                self.untie();
            } else if let Some(lock) = self.crowded.pop() {
                self.thin_out(lock);
            } else {
                break;
            }
        }
        self.round += 1;
        out.append(&mut self.decisions);
        while let Some(thread) = self.unpublished.pop() {
            let ready = self.is_ready(thread);
            let state = &mut self.threads[thread];
            state.section.disturbed |= state.is_active() && (state.entitlement.away || !ready);
            let resumes = state.published.away && !state.entitlement.away && state.want.is_none();
            state.running |= resumes || !state.entitlement.followed;
            let renewed =
                std::mem::take(&mut state.lapsed) && state.entitlement != *Entitlement::NONE;
            if renewed || state.entitlement != state.published {
                state.published.clone_from(&state.entitlement);
                out.push(Decision::Entitled { thread });
            }
        }
    }

    /// How often [`Engine::decide`] has given up on a state that kept changing. That is a fault of ours.
    pub fn unfinished_rounds(&self) -> u64 {
        self.unfinished_rounds
    }

    /// The thread's entitlement as of the latest [`Engine::decide`].
    pub fn entitlement(&self, thread: ThreadId) -> &Entitlement {
        self.threads
            .get(thread)
            .map_or(Entitlement::NONE, |state| &state.published)
    }

    /// The clusters whose threads must come here even for a free lock of a [`gated`](crate::Needs::gated)
    /// protocol. Those protocols look only at the requester's own cluster.
    pub fn shut_gates(&self) -> impl Iterator<Item = ClusterId> {
        self.shut_gates.keys().copied()
    }

    /// Whether there is such a cluster.
    pub fn gate_shut(&self) -> bool {
        !self.shut_gates.is_empty()
    }

    /// A job that waits to be among its cluster's top ones withholds nothing from those, and no
    /// other runs while they all do. If it shut the gate, it would slow down whom it waits for.
    fn shuts_gate(&self, id: ThreadId) -> bool {
        let is_held_back = self.request_of(id).is_some_and(|(want, rules)| {
            !want.issued && matches!(rules.admission, Admission::Top | Admission::Donation)
        });
        !(is_held_back && self.threads[id].holds.is_empty()) && self.is_under(id, Rules::is_gated)
    }

    /// Something about the thread has changed.
    pub(crate) fn touch(&mut self, id: ThreadId) {
        if !self.threads[id].known {
            return;
        }
        self.unfile(id);
        if !self.threads[id].has_incomplete_request() {
            self.end_donation_to(id);
        }
        let thread = &self.threads[id];
        let active = thread.is_active();
        let ranking = if thread.donates_to.is_some() && !active {
            // A donor keeps its place even when its job is done.
            thread.listing.ranking
        } else {
            (active || thread.pending && thread.job.rank < Rank::ORDINARY)
                .then(|| thread.ranking(id))
        };
        let listing = Listing {
            ranking,
            active,
            involves_cluster: thread
                .locks()
                .any(|(lock, _)| self.involves_cluster(thread, lock)),
            shuts_gate: self.shuts_gate(id),
        };
        self.list(id, listing);
        self.touch_cluster(self.threads[id].home());
        self.stale_threads.push(id);
        self.touch_blockers(id);
        for index in 0..self.threads[id].holds.len() {
            self.touch_lock(self.threads[id].holds[index].lock);
        }
        for index in 0..self.threads[id].wanted().len() {
            self.touch_lock(self.threads[id].wanted()[index].0);
        }
    }

    pub(crate) fn touch_blockers(&mut self, id: ThreadId) {
        for &blocker in &self.threads[id].blockers {
            self.stale_threads.push(blocker);
        }
    }

    /// The thread's turn may have come.
    pub(crate) fn touch_request(&mut self, id: ThreadId) {
        if let Some(want) = &self.threads[id].want {
            self.stale_locks.push(want.lock());
        }
    }

    pub(crate) fn touch_cluster(&mut self, id: ClusterId) {
        let touched = &self.clusters[id];
        // Spinners of two clusters can together fill a third, in which a holder lives.
        let between = touched.overlapping.iter().map(|&id| &self.clusters[id]);
        let between = between.filter(|it| touched.involved > 0 && !it.active.is_empty());
        let beyond = between.flat_map(|it| &it.overlapping);
        for &id in touched.overlapping.iter().chain([&id]).chain(beyond) {
            let cluster = &self.clusters[id];
            if cluster.involved > 0 || !cluster.imposed_on.is_empty() {
                self.stale_clusters.push(id);
            }
        }
    }

    pub(crate) fn touch_lock(&mut self, id: LockId) {
        let busy = self.locks[id].parties().next().is_some();
        self.set_busy(id, busy);
        let lock = &self.locks[id];
        let relative = lock
            .family()
            .and_then(|key| self.families.get(&key)?.busy.first());
        self.stale_locks.push(relative.copied().unwrap_or(id));
        if lock.waiters.len() > CROWD {
            self.crowded.push(id);
        }
        // A set is decided with its first lock.
        for &waiter in &lock.waiters {
            if let [(first, _), _, ..] = self.threads[waiter].wanted() {
                self.stale_locks.push(*first);
            }
        }
    }

    pub(crate) fn set_busy(&mut self, id: LockId, busy: bool) {
        let lock = &mut self.locks[id];
        if std::mem::replace(&mut lock.busy, busy) == busy {
            return;
        }
        if let Some(key) = lock.family() {
            let family = &mut self.families.entry(key).or_default().busy;
            set_member(family, id, busy);
            family
                .first()
                .inspect(|&&relative| self.stale_locks.push(relative));
        }
    }

    pub(crate) fn list(&mut self, id: ThreadId, new: Listing) {
        let old = std::mem::replace(&mut self.threads[id].listing, new);
        if old == new {
            return;
        }
        let home = self.threads[id].home();
        self.touch_cluster(home);
        let cluster = &mut self.clusters[home];
        if old.ranking != new.ranking {
            old.ranking.map(|ranking| cluster.pending.remove(&ranking));
            cluster.pending.extend(new.ranking);
        }
        if old.active != new.active {
            set_member(&mut cluster.active, id, new.active);
        }
        cluster.involved = cluster.involved + usize::from(new.involves_cluster)
            - usize::from(old.involves_cluster);
        if old.shuts_gate != new.shuts_gate {
            let count = self.shut_gates.entry(home).or_default();
            *count = *count + usize::from(new.shuts_gate) - usize::from(old.shuts_gate);
            if *count == 0 {
                self.shut_gates.remove(&home);
            }
        }
    }

    /// A number larger than any before.
    pub(crate) fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// A thread's request and the rules that govern it.
    pub(crate) fn request_of(&self, thread: ThreadId) -> Option<(&Want, &Rules)> {
        let want = self.threads[thread].want.as_ref()?;
        Some((want, &self.locks[want.lock()].rules))
    }

    pub(crate) fn edit_request(&mut self, thread: ThreadId, edit: impl FnOnce(&mut Want)) {
        self.threads[thread].want.as_mut().map(edit);
    }

    /// Whether the thread holds or wants a lock with such rules.
    pub(crate) fn is_under(&self, thread: ThreadId, test: impl Fn(&Rules) -> bool) -> bool {
        self.threads[thread]
            .locks()
            .any(|(lock, _)| test(&self.locks[lock].rules))
    }
}
