//! What the daemon knows during one attachment of the scheduler: processes, and the threads, locks
//! and clusters that BPF and the engine know by the same numbers.

mod clusters;
pub mod feed;
mod locks;
mod numbers;
mod process;
mod recordings;
mod tasks;
mod thread;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::SeqCst;

use rtlock_arbiter::{Arbiter, JobState, Timers};
use rtlock_engine::Job;
use rtlock_interface::gate;
use rtlock_interface::set_watched;
use rtlock_interface::sys::*;
use rtlock_model::{ClusterId, CpuSet, Instant, Rank, ThreadId};

use super::bpf::{Scheduler, flags, order};
use super::stats::Counters;
use clusters::Clusters;
use locks::Locks;
use numbers::Numbered;
pub use process::Process;
pub use thread::{Declaration, Thread};

pub struct Registry<'a> {
    pub scheduler: Scheduler<'a>,
    pub counters: &'a Counters,
    pub arbiter: Arbiter,
    pub processes: HashMap<i32, Process>,
    pub threads: Numbered<Thread>,
    locks: Locks,
    clusters: Clusters,
    /// When budgets are due.
    replenishments: Timers,
    /// What the processes with gated locks have been told of the gates, unless there is a new one.
    gates: Option<u32>,
    /// Those of the engine that are counted already.
    unfinished_rounds: u64,
}

impl<'a> Registry<'a> {
    pub fn new(scheduler: Scheduler<'a>, counters: &'a Counters) -> Self {
        let mut arbiter = Arbiter::default();
        arbiter.engine.set_cpus(scheduler.online.len() as u32);
        arbiter.engine.expect_threads(RTLOCK_THREADS as usize);
        arbiter.now = Instant::from_nanos(rtlock_interface::now());
        Self {
            scheduler,
            counters,
            arbiter,
            processes: HashMap::new(),
            threads: Numbered::new(RTLOCK_THREADS),
            locks: Locks::new(),
            clusters: Clusters::new(),
            replenishments: Timers::default(),
            gates: None,
            unfinished_rounds: 0,
        }
    }

    /// When the present batch of events was read.
    pub fn now(&self) -> Instant {
        self.arbiter.now
    }

    /// Tells a process that it is served, in the attachment that `epoch` names.
    pub fn add_process(&mut self, process: Process, epoch: u32) {
        let (header, pid) = (&process.region.header, process.region.pid);
        self.doubt_gates();
        header.stalled.store(0, SeqCst);
        header.epoch.store(epoch, SeqCst);
        self.scheduler.set_member(pid, true);
        self.processes.insert(pid, process);
    }

    /// Forgets a process whose threads are retired.
    pub fn remove_process(&mut self, pid: i32) {
        self.forget_locks(pid, |_, _| true);
        if let Some(mut process) = self.processes.remove(&pid) {
            process.count_fallbacks(self.counters, &self.scheduler);
        }
        self.scheduler.set_member(pid, false);
    }

    /// A process may have got its first gated lock.
    pub fn doubt_gates(&mut self) {
        self.gates = None;
    }

    /// Tells the processes in which clusters their gated locks must ask first.
    pub fn publish_gates(&mut self) {
        let shut = self.arbiter.engine.shut_gates();
        let gates = shut.fold(0, |bits, cluster| bits | gate::bit_of(cluster.0));
        if self.gates.replace(gates) != Some(gates) {
            for process in self.processes.values().filter(|it| it.has_gated_locks) {
                process.region.header.gate.store(gates, SeqCst);
            }
        }
    }

    /// Brings the statistics' sizes of the tables up to date.
    pub fn count(&mut self) {
        self.counters.processes.set(self.processes.len() as u64);
        self.counters.threads.set(self.threads.len() as u64);
        self.counters.locks.set(self.locks.len() as u64);
        (self.counters.contended).add(self.arbiter.take_wait_count());
        let unfinished = self.arbiter.engine.unfinished_rounds();
        let seen = std::mem::replace(&mut self.unfinished_rounds, unfinished);
        self.counters.repaired_decisions.add(unfinished - seen);
    }

    /// Whether the number belongs to a thread that is still ours.
    pub fn is_live(&self, thread: ThreadId) -> bool {
        self.threads.get(thread.0).is_some_and(|it| !it.retired)
    }

    /// The process of a live thread.
    pub fn process_of(&self, thread: ThreadId) -> &Process {
        &self.processes[&self.threads[thread].pid()]
    }

    /// The online CPUs that a thread has asked for.
    pub fn own_cpus(&self, thread: &Thread) -> CpuSet {
        CpuSet::from_words(thread.asked.cpus).intersection(&self.scheduler.online)
    }

    /// Tells the thread whether to report the changes of its entries.
    pub fn watch(&self, id: ThreadId, changes: bool) {
        let thread = &self.threads[id];
        let process = self.processes.get(&thread.pid());
        let unlocks = process.is_some_and(|process| process.stamps_unlocks);
        let bits = flags([
            (RTLOCK_WATCH_CHANGES, changes),
            (RTLOCK_WATCH_UNLOCKS, unlocks),
        ]);
        set_watched(&thread.slot().watched, bits);
    }

    /// What BPF knows of the thread's job. A budget that is spent gets a time for its replenishment.
    pub fn read_job(&mut self, id: ThreadId) -> JobState {
        let (job, thread) = (self.scheduler.job(id), &self.threads[id]);
        let is_pending = job.pending.load(SeqCst) != 0;
        let exhausted_until = job.exhausted_until.load(SeqCst);
        if exhausted_until != 0 {
            (self.replenishments).set(id, Instant::from_nanos(exhausted_until));
        }
        JobState {
            is_pending,
            has_news: thread.slot().status.news.load(SeqCst) != thread.news,
            job: Job {
                rank: Rank::from_bits(job.rank.load(SeqCst)),
                released_at: Instant::from_nanos(job.released_at.load(SeqCst)),
            },
            is_unfunded: exhausted_until != 0 || job.throttled_until.load(SeqCst) != 0,
            is_running: job.running.load(SeqCst) != 0,
        }
    }

    /// Tells the engine that.
    pub fn sync_job(&mut self, id: ThreadId) {
        let state = self.read_job(id);
        self.arbiter.set_job(id, state);
    }

    /// Has BPF refill the budgets that are due.
    pub fn replenish(&mut self) {
        while let Some((at, id)) = self.replenishments.pop_due(self.now()) {
            let exhausted_until = self.scheduler.job(id).exhausted_until.load(SeqCst);
            if self.is_live(id) && exhausted_until == at.as_nanos() {
                self.scheduler.order(order(RTLOCK_ORDER_REPLENISH, id.0));
                self.sync_job(id);
            }
        }
    }

    /// When a budget or a request next needs us.
    pub fn next_timer(&self) -> Option<Instant> {
        let times = [self.replenishments.earliest(), self.arbiter.next_timer()];
        times.into_iter().flatten().min()
    }

    /// The CPUs of a cluster; none if its number is out of use.
    pub fn cpus_of(&self, cluster: ClusterId) -> CpuSet {
        self.clusters.cpus_of(cluster)
    }

    fn clusters_in_use(&self) -> BTreeSet<ClusterId> {
        let of_threads = self.threads.iter().flat_map(|(_, thread)| {
            let own = self.clusters.find(&self.own_cpus(thread));
            [thread.home].into_iter().chain(thread.marked).chain(own)
        });
        let everywhere = self.clusters.find(&self.scheduler.online);
        let of_engine = self.arbiter.clusters_in_use();
        of_threads.chain(of_engine).chain(everywhere).collect()
    }

    /// The cluster of these CPUs, or `None` if there are too many clusters.
    pub fn cluster(&mut self, cpus: CpuSet) -> Option<ClusterId> {
        if let Some(known) = self.clusters.find(&cpus) {
            return Some(known);
        }
        let mut id = self.clusters.add(cpus, self.scheduler.tables());
        if id.is_none() {
            let in_use = self.clusters_in_use();
            self.clusters.keep_only(&in_use, self.scheduler.tables());
            id = self.clusters.add(cpus, self.scheduler.tables());
        }
        self.arbiter.set_cluster(id?, &cpus);
        id
    }
}
