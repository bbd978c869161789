//! Measures each thread as a task: when its jobs come, and what they do.

use std::collections::HashMap;

use rtlock_model::trace::{Priority, ThreadKind};
use rtlock_model::{ClusterId, Duration, Instant, LockId, Request, Step, Task, ThreadId};

use super::fact::{Cast, Fact, Observer, entry};
use super::names::rounded;

/// A job's steps beyond this many count towards its execution time only.
const MOST_STEPS: usize = 300_000;

/// A thread's start looks like a job, and so may this many more sleeps as it starts, or as it ends.
const STRAY_SLEEPS: usize = 8;

/// One thread's jobs.
#[derive(Default)]
pub struct Jobs {
    declared: bool,
    last_release: Option<Instant>,
    gaps: Vec<Duration>,
    /// For how long it had each priority and home outside its sections. Inside one it may have a
    /// lock's ceiling, and at first it has its parent's.
    settings: Vec<((Priority, Option<ClusterId>), Duration)>,
    /// The present job so far, and the locks that it holds.
    steps: Vec<Step>,
    held: Vec<LockId>,
    computed: Duration,
    pub wcet: Duration,
    /// Enough to cover every job. Locks have the trace's ids.
    pub requests: Vec<Request>,
}

impl Jobs {
    fn complete(&mut self) {
        self.wcet = self.wcet.max(std::mem::take(&mut self.computed));
        if self.steps.iter().any(|step| matches!(step, Step::Lock(_))) {
            let mut task = Task::default();
            task.requests = std::mem::take(&mut self.requests);
            task.steps = std::mem::take(&mut self.steps);
            task.steps
                .extend(self.held.drain(..).rev().map(Step::Unlock));
            self.requests = task.demand();
        }
        self.steps.clear();
    }

    fn ran(&mut self, length: Duration, setting: (Priority, Option<ClusterId>)) {
        self.computed += length;
        match self.steps.last_mut() {
            _ if self.held.is_empty() => {
                match self.settings.iter_mut().find(|(old, _)| *old == setting) {
                    Some((_, total)) => *total += length,
                    None => self.settings.push((setting, length)),
                }
            }
            Some(Step::Compute(so_far)) => *so_far += length,
            _ => self.steps.push(Step::Compute(length)),
        }
    }

    /// The priority and home that it mostly ran with, a real-time one if it had any.
    pub fn setting(&self) -> Option<(Priority, Option<ClusterId>)> {
        let weight = |((priority, _), time): &&((Priority, _), Duration)| {
            (*priority != Priority::Ordinary, *time)
        };
        self.settings
            .iter()
            .max_by_key(weight)
            .map(|(setting, _)| *setting)
    }

    /// The period, and whether releases are irregular, in which case it is the shortest gap.
    pub fn period(&self) -> Option<(Duration, bool)> {
        let first = usize::from(!self.declared && self.gaps.len() > 1);
        let gaps = &self.gaps[first..];
        let settled = || settled_gap(gaps).filter(|_| !self.declared);
        match regular_gap(gaps).or_else(settled) {
            Some(period) => Some((period, false)),
            None => Some((*gaps.iter().min()?, true)),
        }
    }
}

/// The typical gap, if two thirds of them are within a tenth of it.
fn regular_gap(gaps: &[Duration]) -> Option<Duration> {
    let mut gaps = gaps.to_vec();
    gaps.sort_unstable();
    let (all, median) = (gaps.len(), *gaps.get(gaps.len() / 2)?);
    gaps.retain(|&gap| gap * 10 >= median * 9 && gap * 10 <= median * 11);
    let mean = gaps.iter().copied().sum::<Duration>().as_nanos() / gaps.len() as u64;
    (gaps.len() * 3 >= all * 2).then(|| rounded(Duration::from_nanos(mean)))
}

/// The same without the sleeps of a thread's start and end. Those of its end fit in one period.
fn settled_gap(gaps: &[Duration]) -> Option<Duration> {
    let cuts = || 0..=STRAY_SLEEPS;
    let mut cuts = cuts().flat_map(|end| cuts().map(move |start| (start, end)));
    cuts.find_map(|(start, end)| {
        let (steady, last) = gaps.split_at(gaps.len().checked_sub(end)?);
        let steady = steady.get(start..).filter(|it| it.len() >= 3)?;
        regular_gap(steady).filter(|&period| last.iter().copied().sum::<Duration>() < period)
    })
}

/// The jobs of the program's threads.
#[derive(Default)]
pub struct Measurements(Vec<Option<Box<Jobs>>>);

impl Measurements {
    fn of(&mut self, thread: ThreadId, cast: &Cast) -> Option<&mut Jobs> {
        let is_programs = cast.thread(thread).kind == ThreadKind::Program;
        is_programs.then(|| &mut **entry(&mut self.0, thread.index()).get_or_insert_default())
    }

    /// A job that is under way counts as far as it has come.
    pub fn finish(self) -> HashMap<ThreadId, Jobs> {
        let measured = (0..)
            .zip(self.0)
            .filter_map(|(id, jobs)| Some((ThreadId(id), *jobs?)));
        let mut measured: HashMap<_, _> = measured.collect();
        measured.values_mut().for_each(Jobs::complete);
        measured
    }

    fn measure(&mut self, fact: &Fact, cast: &Cast) -> Option<()> {
        match *fact {
            Fact::Ran {
                thread,
                span,
                spinning: false,
                ..
            } => {
                let setting = (cast.thread(thread).priority, cast.thread(thread).cluster);
                self.of(thread, cast)?.ran(span.length(), setting);
            }
            Fact::Acquired {
                thread,
                lock,
                access,
                ..
            } => {
                let jobs = self.of(thread, cast)?;
                if jobs.steps.len() < MOST_STEPS && !jobs.held.contains(&lock) {
                    jobs.held.push(lock);
                    jobs.steps.push(Step::Lock(vec![(lock, access)]));
                }
            }
            Fact::Held { thread, lock, .. } => {
                let jobs = self.of(thread, cast)?;
                jobs.held
                    .remove(jobs.held.iter().position(|held| *held == lock)?);
                jobs.steps.push(Step::Unlock(lock));
            }
            Fact::Released {
                thread,
                at,
                declared,
            } => {
                let jobs = self.of(thread, cast)?;
                if declared && !jobs.declared {
                    let settings = std::mem::take(&mut jobs.settings);
                    *jobs = Jobs {
                        declared,
                        settings,
                        ..Jobs::default()
                    };
                }
                jobs.gaps
                    .extend(jobs.last_release.replace(at).map(|last| at - last));
            }
            Fact::Completed { thread, .. } => self.of(thread, cast)?.complete(),
            Fact::Lost { .. } => self.0.iter_mut().flatten().for_each(|jobs| {
                jobs.complete();
                jobs.last_release = None;
            }),
            _ => {}
        }
        Some(())
    }
}

impl Observer for Measurements {
    fn learn(&mut self, fact: &Fact, cast: &Cast) {
        self.measure(fact, cast);
    }
}
