//! What its process's system file and rights make of a thread: its priority, budget and portions.

use rtlock_model::trace::Priority;
use rtlock_model::{CpuSet, Duration, Portion, Task, ThreadId};

use super::{Process, Thread};

impl Process {
    /// The task of the system file that has a thread's name, and perhaps its start routine.
    pub fn task_of(
        &self,
        name: impl FnOnce() -> String,
        routine: Option<&str>,
    ) -> Option<ThreadId> {
        let name = (!self.system.tasks.is_empty()).then(name)?;
        let by_both = routine.and_then(|it| self.system.task_for_routine(&name, it));
        by_both.or_else(|| self.system.task_for_thread(&name))
    }

    pub fn task(&self, thread: &Thread) -> Option<&Task> {
        self.system.tasks.get(thread.task?.index())
    }

    /// The system file comes first, then a declared task, then the policy. Neither of the first two
    /// gives more than the process could have asked Linux for, but for the operator's deadlines.
    pub fn priority_of(&self, thread: &Thread) -> Priority {
        use rtlock_model::Policy::{Fifo, Fp};
        let has_right = self.rights.extends_to_all_threads() || thread.asked.is_real_time();
        let task = self.task(thread).filter(|_| has_right);
        let declared = thread
            .declared
            .filter(|_| has_right)
            .map(|it| Duration::from_nanos(it.deadline));
        let highest = self.rights.max_priority.max(thread.asked.priority);
        let allowed = |priority: &u32| self.rights.privileged || *priority <= highest;
        let configured = match self.system.platform.policy {
            Fp => task
                .and_then(|it| it.priority)
                .filter(allowed)
                .map(Priority::Fixed),
            Fifo => task.map(|_| Priority::Deadline(Duration::ZERO)),
            _ => {
                let deadline = |task: &Task| {
                    task.relative_deadline().or(task
                        .jobs
                        .iter()
                        .filter_map(|job| job.deadline)
                        .min())
                };
                task.and_then(deadline).or(declared).map(Priority::Deadline)
            }
        };
        configured.unwrap_or(match thread.asked.class {
            libc::SCHED_FIFO | libc::SCHED_RR => Priority::Fixed(thread.asked.priority),
            libc::SCHED_DEADLINE => Priority::Deadline(Duration::from_nanos(thread.asked.deadline)),
            _ => declared
                .filter(|_| self.rights.privileged)
                .map_or(Priority::Ordinary, Priority::Deadline),
        })
    }

    /// CPU time and its period, in nanoseconds; 0 is unlimited.
    pub fn budget_of(&self, thread: &Thread) -> (u64, u64) {
        let configured = self.task(thread).and_then(|task| task.budget);
        let asked = &thread.asked;
        match (configured, thread.declared) {
            (Some(budget), _) => (budget.amount.as_nanos(), budget.period.as_nanos()),
            (_, Some(declared)) if declared.budget != 0 => (declared.budget, declared.period),
            _ if asked.class == libc::SCHED_DEADLINE => (asked.runtime, asked.period),
            _ => (0, 0),
        }
    }

    fn portions(&self, thread: &Thread) -> &[Portion] {
        self.task(thread).map_or(&[], |task| &task.split)
    }

    /// Where a split task runs one of its portions.
    pub fn cpus_of_portion(&self, thread: &Thread, index: usize) -> Option<CpuSet> {
        let cluster = self.portions(thread).get(index)?.cluster;
        self.system.platform.clusters.get(cluster.index()).copied()
    }

    /// How long a job has run at the end of each portion. The last has no end.
    pub fn portion_ends(&self, thread: &Thread) -> impl Iterator<Item = u64> {
        let portions = self.portions(thread);
        (1..)
            .zip(portions)
            .scan(0, |end: &mut u64, (number, portion)| {
                *end = end.saturating_add(portion.length.as_nanos());
                Some(if number < portions.len() {
                    *end
                } else {
                    u64::MAX
                })
            })
    }
}
