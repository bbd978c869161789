//! The calls that report what threads do.

use rtlock_model::trace::Departure;
use rtlock_model::{Access, Duration, Instant, LockId, ThreadId};

use crate::rules::QueueTopology;
use crate::state::{Hold, Holder, Phase, Section, Want};
use crate::storage::set_member;
use crate::{Engine, Job, Request};

impl Engine {
    /// The thread has this pending job, or with `None` sleeps for a reason unrelated to locks.
    pub fn set_job(&mut self, thread: ThreadId, job: Option<Job>) {
        if !self.knows(thread) {
            return;
        }
        let state = &mut self.threads[thread];
        if job != state.pending.then_some(state.job) {
            state.pending = job.is_some();
            state.job = job.unwrap_or(state.job);
            self.touch(thread);
        }
    }

    /// A thread whose entitlement is `followed` gets or loses its CPU.
    pub fn set_running(&mut self, now: Instant, thread: ThreadId, running: bool) {
        self.now = now;
        if !self.knows(thread) {
            return;
        }
        let state = &mut self.threads[thread];
        if state.published.followed && state.running != running {
            state.running = running;
            // A holder that loses its borrowed CPU chooses again, once the choice has had its effect.
            if !running && state.want.is_none() && self.is_dispatched(thread) {
                self.stand_in(thread, None);
            }
            if !running {
                self.review_stand_ins_behind(thread);
            }
            self.touch(thread);
        }
    }

    /// The thread has used up its budget, or got a new one.
    pub fn set_exhausted(&mut self, now: Instant, thread: ThreadId, exhausted: bool) {
        self.now = now;
        if self.knows(thread) && self.threads[thread].exhausted != exhausted {
            self.threads[thread].exhausted = exhausted;
            self.touch(thread);
        }
    }

    /// What is left of a waiter's budget, or `None` if that is full. A [`metered`](crate::Needs)
    /// protocol must hear it with each request, and at each replenishment until the grant.
    pub fn set_budget_left(&mut self, thread: ThreadId, left: Option<Duration>) {
        if self.knows(thread) {
            self.edit_request(thread, |want| want.budget_left = left);
            self.touch_request(thread);
        }
    }

    /// Time has passed, which may be all that the thread's request waits for.
    pub fn reconsider(&mut self, thread: ThreadId) {
        if self.knows(thread) {
            self.touch_request(thread);
        }
    }

    /// Whether the dispatcher ignores the thread's privileged claims and its laziness, because its
    /// section has lasted too long. Those that spin for it then suspend.
    pub fn set_demoted(&mut self, thread: ThreadId, demoted: bool) {
        if self.knows(thread) && self.threads[thread].demoted != demoted {
            self.threads[thread].demoted = demoted;
            self.touch(thread);
        }
    }

    /// The thread's latest unlock, which the engine did not hear of, was at this time.
    pub fn set_segment_start(&mut self, thread: ThreadId, at: Instant) {
        if self.knows(thread) && self.threads[thread].unlocked_at < at {
            self.threads[thread].unlocked_at = at;
            self.touch(thread);
        }
    }

    /// The thread wants locks, and waits for [`Granted`](crate::Decision::Granted). This replaces
    /// any request that it had.
    pub fn request(&mut self, now: Instant, thread: ThreadId, mut request: Request) {
        let locks = &mut request.locks;
        locks.retain(|&(lock, _)| self.knows_lock(lock));
        merge_repeats(locks);
        if !self.knows(thread) || locks.is_empty() {
            return;
        }
        self.cancel(now, thread);
        let (since, lock) = (request.since, request.locks[0].0);
        self.begin_waiting(since.unwrap_or(now), thread, request);
        self.touch(thread);
        // It does not compete for a FIFO slot with requests that came later.
        if since.is_some()
            && self.locks[lock].rules.topology != QueueTopology::None
            && let Some(contenders) = self.contenders(lock)
        {
            self.admit_to(&contenders);
            self.advance(&contenders);
        }
    }

    /// The thread is blocked in the real lock. It lends like a waiter and is ahead of the queue,
    /// but is never granted: [`Engine::adopt`] or [`Engine::cancel`] ends its wait. This replaces
    /// its request, or a grant that it could not use.
    pub fn wait_outside(&mut self, now: Instant, thread: ThreadId, lock: LockId, access: Access) {
        if !self.knows(thread) || !self.knows_lock(lock) {
            return;
        }
        self.now = now;
        let was_active = self.threads[thread].is_active();
        let section = std::mem::take(&mut self.threads[thread].section);
        self.drop_want(thread);
        self.drop_hold(thread, lock);
        self.begin_waiting(now, thread, Request::one(lock, access));
        let state = &mut self.threads[thread];
        if was_active {
            state.section = section;
        }
        if let Some(want) = &mut state.want {
            (want.outside, want.issued) = (true, true);
        }
        self.touch(thread);
    }

    /// The thread has held the lock since `since`, whatever the engine thought.
    pub fn adopt(
        &mut self,
        now: Instant,
        thread: ThreadId,
        lock: LockId,
        access: Access,
        since: Instant,
    ) {
        if !self.knows(thread) || !self.knows_lock(lock) {
            return;
        }
        self.now = now;
        if self.threads[thread].held().any(|(held, _)| held == lock) {
            return;
        }
        if self.threads[thread]
            .wanted()
            .iter()
            .any(|&(wanted, _)| wanted == lock)
        {
            self.drop_want(thread);
        } else {
            self.begin_request(since, thread, &[(lock, access)]);
            self.threads[thread].section.phase = Phase::Satisfied;
        }
        if !self.locks[lock].admits(self.locks[lock].effective(access)) {
            self.report(thread, lock, Departure::Bypassed);
        }
        self.add_hold(since, thread, lock, access, None);
        self.touch(thread);
    }

    /// The thread gives up its request.
    pub fn cancel(&mut self, now: Instant, thread: ThreadId) {
        self.now = now;
        if self.knows(thread) && self.drop_want(thread).is_some() {
            self.end_request(now, thread);
        }
    }

    /// The thread releases a lock.
    pub fn unlock(&mut self, now: Instant, thread: ThreadId, lock: LockId) {
        self.now = now;
        if !self.knows(thread) {
            return;
        }
        if let Some(hold) = self.drop_hold(thread, lock) {
            if hold.access == Access::Write {
                self.end_write_phase(lock);
            }
            self.end_request(now, thread);
        }
    }

    fn begin_waiting(&mut self, now: Instant, thread: ThreadId, request: Request) {
        let Request {
            mut locks,
            length,
            insists,
            ..
        } = request;
        self.begin_request(now, thread, &locks);
        for (lock, access) in &mut locks {
            *access = self.locks[*lock].effective(*access);
            self.locks[*lock].waiters.push(thread);
        }
        let arrival = self.ticket();
        let state = &mut self.threads[thread];
        (state.pending, state.running, state.woken) = (true, true, false);
        state.section.length = length;
        state.want = Some(Want {
            locks,
            requested_at: now,
            arrival,
            round: self.round,
            insists,
            ..Want::default()
        });
    }

    fn begin_request(&mut self, at: Instant, thread: ThreadId, locks: &[(LockId, Access)]) {
        for &(lock, _) in locks {
            self.add_user(lock, thread);
            self.report_unsuitable_request(thread, lock);
        }
        if !self.threads[thread].is_active() {
            self.threads[thread].section = Section::default();
            self.stamp(at, thread);
        }
        self.reserve(thread, locks);
    }

    /// Dates a section. Stamps of one instant differ, so that ranks made of them do.
    pub(crate) fn stamp(&mut self, at: Instant, thread: ThreadId) {
        let (last_time, last_stamp) = self.last_stamp;
        let stamp = if at >= last_time {
            at.max(last_stamp + Duration::from_nanos(1))
        } else {
            at
        };
        self.last_stamp = self.last_stamp.max((at, stamp));
        let section = &mut self.threads[thread].section;
        (section.began, section.stamp) = (at, stamp);
    }

    fn end_request(&mut self, now: Instant, thread: ThreadId) {
        if !self.threads[thread].is_active() {
            self.stand_in(thread, None);
            self.threads[thread].unlocked_at = now;
            self.threads[thread].lapsed = true;
        }
        self.touch(thread);
    }

    pub(crate) fn drop_want(&mut self, thread: ThreadId) -> Option<Want> {
        self.threads[thread].want.as_ref()?;
        self.unfile(thread);
        self.link(thread, &[]);
        let want = self.threads[thread].want.take()?;
        for &(lock, _) in &want.locks {
            set_member(&mut self.locks[lock].waiters, thread, false);
            self.touch_lock(lock);
        }
        Some(want)
    }

    /// Returns the replica, which is `preferred` if that is free.
    pub(crate) fn add_hold(
        &mut self,
        since: Instant,
        thread: ThreadId,
        lock: LockId,
        access: Access,
        preferred: Option<u32>,
    ) -> u32 {
        let state = &mut self.locks[lock];
        let access = state.effective(access);
        let free = preferred.into_iter().chain(0..state.spec.replicas);
        let replica = { free }
            .find(|&replica| replica < state.spec.replicas && state.holder_of(replica).is_none())
            .unwrap_or(0);
        state.holders.push(Holder {
            thread,
            access,
            replica,
        });
        state.last_cluster = Some(self.threads[thread].home());
        self.threads[thread].holds.push(Hold {
            lock,
            access,
            since,
        });
        replica
    }

    pub(crate) fn drop_hold(&mut self, thread: ThreadId, lock: LockId) -> Option<Hold> {
        let holds = &mut self.threads[thread].holds;
        let hold = holds.remove(holds.iter().rposition(|hold| hold.lock == lock)?);
        self.threads[thread].woken = false;
        let holders = &mut self.locks[lock].holders;
        holders.remove(holders.iter().rposition(|holder| holder.thread == thread)?);
        self.touch_lock(lock);
        Some(hold)
    }
}

/// Leaves each lock in the list once, to be written if any entry says so.
fn merge_repeats(locks: &mut Vec<(LockId, Access)>) {
    for index in (1..locks.len()).rev() {
        let (lock, access) = locks[index];
        if let Some((_, first)) = locks[..index].iter_mut().find(|(other, _)| *other == lock) {
            if access == Access::Write {
                *first = access;
            }
            locks.remove(index);
        }
    }
}
