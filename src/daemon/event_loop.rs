//! The event loop: takes notices, calls, signals and time-outs to the parts that act on them.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signalfd::SignalFd;
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rtlock_arbiter::reconcile;
use rtlock_interface::CycleClock;
use rtlock_interface::sys::*;
use rtlock_model::{Duration, Instant, System, ThreadId};

use super::backlog::Backlog;
use super::bpf::{Exit, Scheduler, order};
use super::control::{CallKind, NewProcess, PreparedCall, RequestWorkers};
use super::dump::dump;
use super::locks::{Grants, LockAdapter, Queues};
use super::outsiders::Outsiders;
use super::registry::Registry;
use super::stats::Counters;
use super::sysctls;
use super::takeover::{self, Takeover};
use crate::recovery::detacher::Detacher;
use crate::recovery::guardian::Guardian;
use crate::sys::differences;
use crate::sys::listener::Call;

/// What the loop polls besides processes, whose tokens are their ids.
const CALLS: u64 = 1 << 32;
const SIGNALS: u64 = CALLS + 1;
const OTHER: u64 = CALLS + 2;

/// Well within the time for which a recorder waits for late events.
const RECORD_POLL: Duration = Duration::from_millis(100);

fn readable(token: u64) -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN, token)
}

/// Why the loop ended.
#[derive(PartialEq)]
pub enum Ending {
    Stopped,
    Ejected,
}

/// The daemon during one attachment of the scheduler.
pub struct Daemon<'a> {
    registry: Registry<'a>,
    takeover: Takeover<'a>,
    grants: Grants,
    queues: Queues,
    cycles: CycleClock,
    backlog: Backlog,
    outsiders: Outsiders,
    poll: Epoll,
    /// BPF's count, when we last made up for them.
    events_lost: u64,
}

impl<'a> Daemon<'a> {
    pub fn new(
        scheduler: Scheduler<'a>,
        guardian: &'a mut Guardian,
        counters: &'a Counters,
        system: Arc<System>,
    ) -> nix::Result<Self> {
        Ok(Self {
            registry: Registry::new(scheduler, counters),
            takeover: Takeover::new(guardian, system),
            grants: Grants::default(),
            queues: Queues::default(),
            cycles: CycleClock::start(),
            backlog: Backlog::default(),
            outsiders: Outsiders::default(),
            poll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events_lost: 0,
        })
    }

    fn locks(&mut self) -> LockAdapter<'_, 'a> {
        LockAdapter {
            registry: &mut self.registry,
            takeover: &mut self.takeover,
            grants: &mut self.grants,
            queues: &mut self.queues,
            cycles: &self.cycles,
        }
    }

    /// Takes in the processes that were there before us, with the locks that they hold and want.
    pub fn resume(&mut self, processes: impl Iterator<Item = NewProcess>) {
        self.publish_rr_slice();
        for process in processes {
            let pid = process.region.pid;
            let _ = self.takeover.join(&mut self.registry, process);
            self.note_join(pid);
            while self.takeover.is_sweeping() {
                self.takeover.sweep_on(&mut self.registry);
            }
            self.locks().read_unread();
        }
        self.locks().settle();
    }

    /// Serves until a signal or the kernel ends it. SIGHUP has `config` read again.
    pub fn serve(
        &mut self,
        workers: &RequestWorkers,
        signals: &SignalFd,
        config: Option<&Path>,
    ) -> Result<Ending> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        (self.poll).add(self.registry.scheduler.wake_fd(), readable(OTHER))?;
        self.poll.add(&timer, readable(OTHER))?;
        self.poll.add(&*workers.wake_fd, readable(CALLS))?;
        self.poll.add(signals, readable(SIGNALS))?;

        let (mut ready, mut events, mut alarm) = ([EpollEvent::empty(); 32], Vec::new(), None);
        let mut polls_records = false;
        while !self.registry.scheduler.has_exited() {
            let patience = (self.grants.patience()).or(polls_records.then_some(RECORD_POLL));
            let millis = patience.map(|it| (it.as_nanos() / 1_000_000) as u16);
            let count = match self.poll.wait(&mut ready, EpollTimeout::from(millis)) {
                Err(Errno::EINTR) => continue,
                count => count?,
            };
            let (mut calls, mut reloaded) = (Vec::new(), None);
            if ready[..count].iter().any(|it| it.data() == CALLS) {
                let _ = workers.wake_fd.read();
                calls.extend(workers.calls.try_iter());
                reloaded = workers.systems.try_iter().last();
            }
            // After the calls are taken: a fork or an exec must be heard before the child's call.
            self.registry.scheduler.take_events(&mut events);
            if self.registry.scheduler.is_being_ejected() {
                break;
            }
            self.registry.arbiter.now = Instant::from_nanos(rtlock_interface::now());
            // First, while the threads that they speak of are known.
            polls_records = self.locks().trace_loans();
            self.grants.withdraw_offers(&mut self.registry);
            events.iter().for_each(|event| self.handle_event(event));
            self.publish_rr_slice();
            self.take_late_notices();
            self.work_off_backlog(!calls.is_empty() || events.iter().any(|it| it.thread != 0));
            for token in ready[..count].iter().map(EpollEvent::data) {
                match token {
                    SIGNALS => match signals.read_signal()?.map(|info| info.ssi_signo as i32) {
                        Some(libc::SIGHUP) => config.into_iter().for_each(|it| workers.reload(it)),
                        Some(libc::SIGUSR1) => dump(&self.registry),
                        Some(_) => return Ok(Ending::Stopped),
                        None => {}
                    },
                    CALLS | OTHER => {}
                    pid => self.takeover.follow_exit(&mut self.registry, pid as i32),
                }
            }
            if let Some(system) = reloaded {
                self.takeover
                    .reconfigure(&mut self.registry, Arc::new(system));
                log::info!("read the system file again");
            }
            let answers: Vec<_> = calls.into_iter().map(|it| self.receive(it)).collect();
            self.recover_lost_events();
            self.locks().read_unread();
            self.handle_timers();
            self.locks().settle();
            self.acknowledge(&events);
            for (call, result) in answers {
                call.answer(result.err().unwrap_or(0));
            }

            let due = self.next_timer();
            if std::mem::replace(&mut alarm, due) != due {
                let at = rtlock_interface::timespec(due.map_or(0, Instant::as_nanos));
                timer.set(
                    Expiration::OneShot(TimeSpec::from(at)),
                    TimerSetTimeFlags::TFD_TIMER_ABSTIME,
                )?;
            }
        }
        Ok(Ending::Ejected)
    }

    /// The system file that is in force.
    pub fn system(&self) -> Arc<System> {
        self.takeover.system()
    }

    /// Gives every thread back, and detaches the scheduler if the kernel has not.
    pub fn detach(mut self, detacher: &Detacher) -> Exit {
        let given_back = self.takeover.abandon_all(&mut self.registry);
        let exit = self.registry.scheduler.detach(detacher, &given_back);
        self.takeover.note_detached(&given_back);
        exit
    }

    fn receive(&mut self, prepared: PreparedCall) -> (Call, Result<(), i32>) {
        let PreparedCall { call, rights, kind } = prepared;
        let joins = matches!(kind, CallKind::Join(_));
        let result = (self.takeover).receive(&mut self.registry, &call, rights, kind);
        if joins {
            self.note_join(call.pid);
        }
        (call, result)
    }

    /// From now on we hear when the process ends.
    fn note_join(&mut self, pid: i32) {
        if let Some(process) = self.registry.processes.get(&pid) {
            let once = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, pid as u64);
            let _ = self.poll.add(&process.handle, once);
            self.outsiders.note_join(pid, self.registry.now());
        }
    }

    fn handle_event(&mut self, event: &rtlock_event) {
        let (registry, takeover) = (&mut self.registry, &mut self.takeover);
        let (id, other) = (ThreadId(event.thread), event.other as i32);
        match (event.thread, event.other) {
            (0, 0) => {}
            (_, 0) => {
                let notices = registry.scheduler.job(id).notices.swap(0, SeqCst);
                self.handle_notices(id, notices);
            }
            (0, RTLOCK_EVENT_EXEC..) => {
                takeover.follow_exec(registry, other & i32::MAX, event.time)
            }
            (0, _) => takeover.follow_departure(registry, other),
            _ => takeover.hand_over_to_child(registry, id, other),
        }
    }

    fn take_late_notices(&mut self) {
        let registry = &self.registry;
        if registry.scheduler.tables().has_late.swap(0, SeqCst) == 0 {
            return;
        }
        if let Some((pid, name)) = registry.scheduler.take_outsider()
            && !registry.processes.contains_key(&pid)
        {
            self.outsiders.suspect(pid, name, registry.now());
        }
        for word in 0..RTLOCK_THREADS / 64 {
            let bits = self.registry.scheduler.tables().late[word as usize].swap(0, SeqCst);
            let set = (0..u64::BITS - bits.leading_zeros()).filter(|bit| bits >> bit & 1 != 0);
            (self.backlog.threads).extend(set.map(|bit| ThreadId(word * 64 + bit)));
        }
    }

    fn work_off_backlog(&mut self, is_awaited: bool) {
        let now = || Instant::from_nanos(rtlock_interface::now());
        self.backlog
            .next_turn(self.registry.now(), self.takeover.is_sweeping());
        if !self.backlog.is_due(self.registry.now(), is_awaited) {
            return;
        }
        let began = now();
        loop {
            match self.backlog.threads.pop_front() {
                Some(id) => {
                    let job = self.registry.scheduler.job(id);
                    self.handle_notices(id, job.late_notices.swap(0, SeqCst));
                }
                None => self.takeover.sweep_on(&mut self.registry),
            }
            let is_left = !self.backlog.threads.is_empty() || self.takeover.is_sweeping();
            if !(self.backlog.goes_on(began, now()) && is_left) {
                return;
            }
        }
    }

    fn publish_rr_slice(&self) {
        (self.registry.scheduler.tables().rr_slice).store(sysctls::rr_slice(), SeqCst);
    }

    fn handle_notices(&mut self, id: ThreadId, notices: u32) {
        let has = |bits: u32| notices & bits != 0;
        let locks = &mut self.locks();
        if has(RTLOCK_NOTICE_EXEC) {
            locks.takeover.hand_over_to_new_program(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_EXIT) {
            return locks.takeover.free_thread(locks.registry, id);
        }
        // Its creator may not have put its id into its slot yet.
        if locks.registry.scheduler.born_with(id).is_some()
            && !locks.takeover.meet(locks.registry, id)
        {
            return locks.registry.scheduler.put_off(id, notices);
        }
        if has(RTLOCK_NOTICE_DYING) {
            locks.takeover.retire(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_POLICY) && locks.registry.is_live(id) {
            locks.takeover.review_policy(locks.registry, id, false);
        }
        if has(RTLOCK_NOTICE_DEADLOCK) {
            locks.report_schedulers_deadlock(id);
        }
        if has(RTLOCK_NOTICE_AFFINITY) {
            locks.takeover.review_affinity(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_WAIT) && locks.takeover.meet(locks.registry, id) {
            locks.registry.arbiter.unseen_waits.insert(id);
        }
        if !locks.registry.is_live(id) {
            return;
        }
        locks.registry.catch_up(locks.registry.threads[id].pid());
        if has(RTLOCK_NOTICE_PRIORITY_REFUSED) {
            locks.registry.threads[id].own_priority = None;
        }
        if has(RTLOCK_NOTICE_PRIORITY | RTLOCK_NOTICE_PRIORITY_REFUSED) {
            locks.takeover.follow_own_priority(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_TIME_LIMIT) {
            takeover::enforce_time_limit(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_THROTTLED) {
            takeover::signal_overrun(locks.registry, id);
        }
        if has(RTLOCK_NOTICE_ROTATED) {
            sysctls::read_later();
        }
        if has(RTLOCK_NOTICE_OVERRUN) {
            locks.note_overrun(id);
        }
        if has(RTLOCK_NOTICE_LAPSE) {
            locks.takeover.note_lapse(locks.registry, id);
        }
        match has(RTLOCK_NOTICE_NEWS | RTLOCK_NOTICE_ASK | RTLOCK_NOTICE_WAIT) {
            true => reconcile(locks, id),
            false => locks.registry.sync_job(id),
        }
        takeover::follow_split(locks.registry, id);
    }

    /// What a full ring has lost is news of other tasks, so we look at all that could matter.
    fn recover_lost_events(&mut self) {
        let registry = &mut self.registry;
        let lost = registry.scheduler.tables().events_lost.load(SeqCst);
        let known = std::mem::replace(&mut self.events_lost, lost);
        if lost > known {
            if registry.counters.lost_events.get() == 0 {
                log::warn!("the event ring was full; `--monitor` counts what it lost");
            }
            registry.counters.lost_events.add(lost - known);
            for pid in registry.processes.keys().copied().collect::<Vec<_>>() {
                self.takeover.review_threads(registry, pid, Vec::new());
            }
        }
    }

    fn handle_timers(&mut self) {
        self.registry.replenish();
        self.takeover.begin_quanta(&mut self.registry);
        self.locks().expire();
        while let Some((name, pid)) = self.outsiders.pop_due(self.registry.now()) {
            let thread = format!("{name:?} of process {pid}, which has delayed a thread of ours,");
            log::warn!("{}", differences::outsider(&thread));
        }
    }

    fn next_timer(&mut self) -> Option<Instant> {
        let times = [
            (self.backlog).next_turn(self.registry.now(), self.takeover.is_sweeping()),
            self.registry.next_timer(),
            self.takeover.next_quantum(),
            self.outsiders.next_due(),
        ];
        times.into_iter().flatten().min()
    }

    /// Lets the preemptions go ahead that waited for these events to be decided.
    fn acknowledge(&mut self, events: &[rtlock_event]) {
        let Registry {
            scheduler,
            counters,
            ..
        } = &self.registry;
        let tables = scheduler.tables();
        tables.events_settled.fetch_add(events.len() as u64, SeqCst);
        if tables.deferring.iter().any(|cpus| cpus.load(SeqCst) != 0) {
            scheduler.order(order(RTLOCK_ORDER_RESUME, 0));
        }
        let done = rtlock_interface::now();
        (events.iter()).for_each(|event| counters.note_reaction(done.saturating_sub(event.time)));
        self.registry.count();
    }
}
