//! The daemon's counters, served over scx's statistics socket.

use std::io::Write;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use rtlock_interface::sys::rtlock_counts;
use scx_stats::prelude::*;
use scx_stats_derive::Stats;
use serde::{Deserialize, Serialize};

/// Declares each figure once: as the daemon's atomic, and as a field of what is served.
macro_rules! figures {
    ($($name:ident: $meaning:literal,)*) => {
        #[derive(Default)]
        pub struct Counters {
            $(#[doc = $meaning] pub $name: Counter,)*
            reaction_total_ns: Counter,
            scheduler: Mutex<SchedulerCounts>,
        }

        #[derive(Clone, Debug, Default, Serialize, Deserialize, Stats)]
        #[stat(top)]
        struct Metrics {
            $(#[stat(desc = $meaning)] $name: u64,)*
        }

        impl Counters {
            fn read(&self) -> Metrics {
                let mut metrics = self.scheduler.lock().unwrap_or_else(PoisonError::into_inner).total();
                $(metrics.$name += self.$name.get();)*
                metrics
            }
        }

        impl Metrics {
            fn line(&self) -> String {
                [$(format!("{}={}", stringify!($name), self.$name),)*].join(" ")
            }
        }
    };
}

figures! {
    processes: "Processes under the shim, now",
    threads: "Threads that the daemon knows, now",
    contended: "Requests that had to wait or ask, since the start",
    handoffs: "Unlocks that woke their successor without the daemon",
    lends: "Times that a holder was given a claim on a waiter's CPUs",
    donations: "Priority donations",
    overruns: "Privileged sections that outlasted max_section",
    left_model: "Times that a program did what its protocol's bounds do not cover",
    deadlocks: "Cycles of threads that wait for each other",
    fallbacks: "Times that a full table made a lock or a thread a plain one",
    lost_events: "Forks that the scheduler could not report",
    reactions: "Events from the scheduler",
    reaction_mean_us: "Mean time from an event until the daemon has acted on it",
    reaction_max_us: "Longest such time",
    locks: "Locks that the daemon knows, now",
    lends_in_kernel: "Sleeps in a lock of the kernel's that lent to its owner",
    lends_by_guess: "Waits in a lock with no owner that lent to the threads that might hold it",
    failed_guesses: "Those of them that none of these threads ended",
    lends_to_producers: "Waits for work that lent to a producer",
    repaired_waits: "Times that a waiter's heartbeat made up for a lost wake-up or report",
    repaired_strays: "Ordinary threads that the periodic scan found in no fair queue",
    repaired_stalls: "Times that the scheduler gave up waiting for the daemon",
    repaired_dispatches: "Times that a CPU gave up asking for a dispatch",
    repaired_decisions: "Times that the daemon gave up on a decision that kept changing, or on a slot that did so unreported",
    common_changes: "Wake-ups, sleeps and other changes of real-time threads under the lock that all CPUs share",
}

/// What BPF counts by itself. It is read on demand, so that counting wakes nobody.
#[derive(Default)]
struct SchedulerCounts {
    of_earlier_attachments: Metrics,
    map: Option<MapHandle>,
}

impl SchedulerCounts {
    fn total(&self) -> Metrics {
        let mut total = self.of_earlier_attachments.clone();
        let read = |map: &MapHandle| map.lookup(&0_u32.to_ne_bytes(), MapFlags::ANY).ok()?;
        let bytes = self.map.as_ref().and_then(read).unwrap_or_default();
        let count = |at: usize| {
            let of_cpu = |it: &[u8]| Some(u64::from_ne_bytes(*it.get(at..)?.first_chunk()?));
            let cpus = bytes.chunks(size_of::<rtlock_counts>());
            cpus.filter_map(of_cpu).sum::<u64>()
        };
        macro_rules! add {
            ($($name:ident),*) => {$(
                total.$name += count(offset_of!(rtlock_counts, $name));
            )*};
        }
        add!(contended, handoffs, lends, fallbacks, common_changes);
        add!(
            lends_in_kernel,
            lends_by_guess,
            failed_guesses,
            lends_to_producers
        );
        add!(repaired_strays, repaired_stalls, repaired_dispatches);
        total
    }
}

#[derive(Default)]
pub struct Counter(AtomicU64);

/// Only the event loop writes.
impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.set(self.get() + amount);
    }
}

impl Counters {
    /// Goes on with the counts of a new attachment.
    pub fn follow(&self, map: MapHandle) {
        let mut counts = self
            .scheduler
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        (counts.of_earlier_attachments, counts.map) = (counts.total(), Some(map));
    }

    /// An event has been acted on, this long after it happened.
    pub fn note_reaction(&self, nanos: u64) {
        self.reactions.add(1);
        self.reaction_total_ns.add(nanos);
        self.reaction_mean_us
            .set(self.reaction_total_ns.get() / self.reactions.get() / 1000);
        self.reaction_max_us
            .set(self.reaction_max_us.get().max(nanos / 1000));
    }
}

fn server_data(counters: Arc<Counters>) -> StatsServerData<(), ()> {
    StatsServerData::new()
        .add_meta(Metrics::meta())
        .add_stats("top", Box::new(move |_, _| counters.read().to_json()))
}

/// Serves until the result is dropped. A read-only image may have no place for the socket.
pub fn serve(counters: Arc<Counters>) -> Option<StatsServer<(), ()>> {
    let server = StatsServer::new(server_data(counters)).launch();
    let cure = "link /var/run to /run, or make it writable";
    server
        .inspect_err(|error| log::warn!("there are no statistics: {error:#} ({cure})"))
        .ok()
}

/// `--help-stats`.
pub fn describe() -> Result<()> {
    server_data(Arc::default()).describe_meta(&mut std::io::stdout(), None)
}

/// Prints a line from the running scheduler at each interval, for ever.
pub fn monitor(interval: Duration) -> Result<()> {
    let print = |metrics: Metrics| Ok(writeln!(std::io::stdout(), "{}", metrics.line())?);
    scx_utils::monitor_stats(&[], interval, || false, print)
}
