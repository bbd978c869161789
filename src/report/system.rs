//! Makes a system file of what was measured.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use anyhow::{Result, ensure};
use rtlock_model::trace::Priority;
use rtlock_model::{ClusterId, CpuSet, Duration, LockId, Platform, Policy, Purpose, Recognition};
use rtlock_model::{Request, Resource, System, Task, ThreadId};

use super::Report;
use super::fact::Span;
use super::measure::{Jobs, Measurements};
use super::names::{about, lasting_name, reported_as};
use super::steady::Releases;
use crate::words::harmless;

const PREAMBLE: &str = "\
# Measured by `scx_rtlock report`. Times are the longest that were seen, which is no bound:
# add a margin before you rely on an analysis.
";

/// The priority of an ordinary thread that shares a lock with a real-time one.
const BELOW_ALL: u32 = 0;

struct Measured {
    thread: ThreadId,
    priority: Priority,
    cpus: CpuSet,
    jobs: Jobs,
}

fn whole_micros(time: Duration) -> Duration {
    Duration::from_micros(time.as_nanos().div_ceil(1000).max(1))
}

fn locks_of(requests: &[Request]) -> Vec<LockId> {
    let inner = requests
        .iter()
        .flat_map(|request| locks_of(&request.nested));
    inner
        .chain(
            requests
                .iter()
                .flat_map(Request::locks)
                .map(|(lock, _)| lock),
        )
        .collect()
}

/// Gives the requests the system's ids and round lengths. Returns the time that they take.
fn tidy(requests: &mut [Request], resources: &BTreeMap<LockId, LockId>) -> Duration {
    let lengths = requests.iter_mut().map(|request| {
        request.resource = resources[&request.resource];
        request
            .with
            .iter_mut()
            .for_each(|(lock, _)| *lock = resources[lock]);
        request.length = whole_micros(request.length).max(tidy(&mut request.nested, resources));
        request.length * request.count.into()
    });
    lengths.sum()
}

/// `name`, or else the first of `name (2)` and so on that is not taken.
fn unique(name: &str, taken: &mut HashMap<String, u32>) -> String {
    let name: String = if name.is_empty() {
        "unnamed".into()
    } else {
        name.chars().take(250).collect()
    };
    let mut candidate = name.clone();
    while taken.contains_key(&candidate) {
        let number = taken
            .entry(name.clone())
            .and_modify(|number| *number += 1)
            .or_default();
        candidate = format!("{name} ({number})");
    }
    taken.insert(candidate.clone(), 1);
    candidate
}

impl Report {
    /// The text of a system file, and what its user should know.
    /// It covers the trace at `path` between two times, and leaves out start-up or shutdown where none is given.
    pub fn system_file(
        &self,
        path: &Path,
        releases: &Releases,
        from: Option<Duration>,
        to: Option<Duration>,
    ) -> Result<(String, Vec<String>)> {
        let (window, mut notes) = (self.window(from, to)?, Vec::new());
        let found = releases.steady_part(window);
        let steady = Span {
            from: from.map_or(found.from, |_| window.from),
            to: to.map_or(found.to, |_| window.to),
        };
        if steady != window {
            let [from, to] = [steady.from, steady.to].map(|at| about(at - self.trace.span.from));
            notes.push(format!("the program seems to do its regular work from {from} to {to}, so start-up and shutdown are left out: --from and --to choose another part"));
        }
        let mut measurements = Measurements::new(releases.regimes(window, steady));
        self.trace.read_again(path, &mut measurements)?;
        let threads = self.choose_threads(measurements, &mut notes);
        ensure!(
            !threads.is_empty(),
            "no thread of the trace is real-time or takes a lock, so there is no system to write: record the program while it is at work"
        );

        let used = threads.iter().flat_map(|it| locks_of(&it.jobs.requests));
        let mut resources: BTreeMap<_, _> = used.map(|lock| (lock, lock)).collect();
        (0..)
            .zip(resources.values_mut())
            .for_each(|(index, id)| *id = LockId(index));

        let mut system = System::new(
            self.platform(&threads),
            self.resources(&resources),
            Vec::new(),
        );
        let names = self.task_names(&threads, &mut notes);
        for (thread, name) in threads.into_iter().zip(names) {
            let task = self.task(thread, name, &system.platform, &resources, &mut notes);
            system.tasks.push(task);
        }
        let mut locks = (0..system.resources.len() as u32).map(LockId);
        system.platform.allow_unsuitable |= locks.any(|lock| system.unsuitable(lock).is_some());
        if let Err(error) = system.validate(Purpose::Analyze) {
            notes.push(format!("edit it before you analyse it: {error}"));
        }
        let is_in_steady_part = |span: Span| span.within(steady).is_some();
        for lock in self
            .summary
            .locks
            .iter()
            .filter(|it| it.counts.slept_during.is_some_and(is_in_steady_part))
        {
            let (name, worst) = (self.names.lock(lock.id), about(lock.max_wait()));
            notes.push(format!("the sections of \"{name}\" are not traced, so no analysis covers the waits for it, of up to {worst}"));
        }
        let comments: String = notes
            .iter()
            .map(|note| format!("# - {}\n", harmless(note)))
            .collect();
        Ok((format!("{PREAMBLE}{comments}\n{}", system.to_toml()), notes))
    }

    /// The real-time threads and those that share a lock with one, or else all that take locks.
    fn choose_threads(&self, measurements: Measurements, notes: &mut Vec<String>) -> Vec<Measured> {
        let cast = &self.trace.cast;
        let measured = measurements
            .finish()
            .into_iter()
            .filter(|(it, _)| cast.is_programs(*it));
        let measured = measured.map(|(thread, jobs)| {
            let last = (cast.thread(thread).priority, cast.thread(thread).cluster);
            let setting = jobs
                .setting()
                .filter(|(priority, _)| *priority != Priority::Ordinary);
            let (priority, home) = setting.unwrap_or(last);
            let all = CpuSet::first_n(self.trace.header.cpus);
            let cpus = home.map_or(all, |home| cast.clusters[home.index()]);
            Measured {
                thread,
                priority,
                cpus,
                jobs,
            }
        });
        let mut threads: Vec<_> = measured.collect();
        threads.sort_by_key(|it| it.thread);
        threads.retain(|it| {
            let is_absent = it.jobs.setting().is_none() && it.jobs.requests.is_empty();
            if is_absent && it.priority != Priority::Ordinary {
                notes.push(format!(
                    "\"{}\" is left out, for it did not run in the part that was measured",
                    self.names.thread(it.thread)
                ));
            }
            !is_absent
        });
        let real_time = || {
            threads
                .iter()
                .filter(|it| it.priority != Priority::Ordinary)
        };
        let all_ordinary = real_time().next().is_none();
        let critical: HashSet<_> = real_time()
            .flat_map(|it| locks_of(&it.jobs.requests))
            .collect();
        threads.retain(|it| {
            let matters = |lock: &LockId| all_ordinary || critical.contains(lock);
            it.priority != Priority::Ordinary || locks_of(&it.jobs.requests).iter().any(matters)
        });
        threads
    }

    fn platform(&self, threads: &[Measured]) -> Platform {
        let header = &self.trace.header;
        let mut platform = header
            .system
            .as_ref()
            .map(|it| it.platform.clone())
            .unwrap_or_default();
        let has_deadline = |it: &Measured| matches!(it.priority, Priority::Deadline(_));
        let by_deadline = header.policy == Policy::Fp && threads.iter().any(has_deadline);
        platform.policy = if by_deadline {
            Policy::Edf
        } else {
            header.policy
        };
        platform.cpus = platform.cpus.max(header.cpus);
        let mut homes: Vec<_> = threads.iter().map(|it| it.cpus).collect();
        homes.retain(|home| !platform.clusters.contains(home));
        homes.sort_by_cached_key(|home| home.iter().collect::<Vec<_>>());
        homes.dedup();
        platform.clusters.extend(homes);
        platform
    }

    fn resources(&self, used: &BTreeMap<LockId, LockId>) -> Vec<Resource> {
        let mut taken = HashMap::new();
        let resources = used.keys().map(|&lock| {
            let lock = self.trace.cast.lock(lock);
            let system = self.trace.header.system.as_ref();
            let configured = system
                .zip(lock.resource)
                .and_then(|(it, index)| it.resources.get(index as usize));
            let mut resource = configured
                .cloned()
                .unwrap_or_else(|| Resource::new("", None));
            resource.name = unique(&lock.name, &mut taken);
            resource.protocol = lock.protocol.or(resource.protocol);
            (resource.replicas, resource.cpu) = (lock.replicas, lock.cpu.or(resource.cpu));
            let aliases = lock.aliases.iter().cloned().map(Recognition::ReportedAs);
            resource.recognise = lock.recognise.iter().cloned().chain(aliases).collect();
            if reported_as(lock) == [&*resource.name] {
                resource.recognise.clear();
            }
            resource
        });
        resources.collect()
    }

    /// A task's name selects threads in a configuration. A name that would select a thread with
    /// another priority, or make an ordinary thread real-time, is changed to select none.
    fn task_names(&self, threads: &[Measured], notes: &mut Vec<String>) -> Vec<String> {
        let cast = &self.trace.cast;
        let (mut settings, mut by_routine) =
            (HashMap::<&str, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
        for thread in cast
            .threads
            .iter()
            .filter(|it| it.kind == rtlock_model::trace::ThreadKind::Program)
        {
            let task = threads
                .binary_search_by_key(&thread.id, |it| it.thread)
                .ok();
            let setting = task.map(|index| (threads[index].priority, threads[index].cpus));
            settings.entry(&thread.name).or_default().push(setting);
            if thread.tid != thread.pid {
                let key = (thread.process.as_deref(), thread.routine.as_deref());
                by_routine.entry(key).or_default().push(setting);
            }
        }
        let mut taken = HashMap::new();
        let names = threads.iter().map(|it| {
            let name = &cast.thread(it.thread).name;
            let namesakes = settings.get(&**name).map_or(&[][..], |all| all);
            let (shown, pattern) = (self.names.thread(it.thread), name.replace('*', "?"));
            if it.priority == Priority::Ordinary {
                return unique(&format!("{pattern} (not real-time)"), &mut taken);
            }
            let are_alike = |all: &[Option<_>]| all.iter().all(|other| *other == Some((it.priority, it.cpus)));
            if are_alike(namesakes) {
                return unique(&pattern, &mut taken);
            }
            let thread = cast.thread(it.thread);
            // A thread whose routine is not known may have the same.
            let share_routine = |routine| by_routine.get(&(thread.process.as_deref(), routine)).map_or(&[][..], |all| all);
            let lasting = lasting_name(thread);
            if lasting != *name && are_alike(share_routine(thread.routine.as_deref())) && are_alike(share_routine(None)) {
                notes.push(format!("--config finds \"{shown}\" only if {} is the routine that pthread_create got: else name it with pthread_setname_np", thread.routine.as_deref().unwrap_or_default()));
                return unique(&lasting.replace('*', "?"), &mut taken);
            }
            notes.push(format!("unlike threads share the name of \"{shown}\", so --config leaves it as it is: name it with pthread_setname_np"));
            unique(&format!("{} #{}", lasting.replace('*', "?"), thread.tid), &mut taken)
        });
        names.collect()
    }

    fn task(
        &self,
        Measured {
            thread,
            priority,
            cpus,
            mut jobs,
        }: Measured,
        name: String,
        platform: &Platform,
        resources: &BTreeMap<LockId, LockId>,
        notes: &mut Vec<String>,
    ) -> Task {
        let mut task = Task::new(name);
        let cluster = platform
            .clusters
            .iter()
            .position(|cluster| *cluster == cpus);
        task.cluster = cluster.map(|index| ClusterId(index as u32));
        match priority {
            Priority::Fixed(level) => task.priority = Some(level),
            Priority::Deadline(deadline) => {
                task.deadline = Some(deadline).filter(|it| *it > Duration::ZERO)
            }
            _ => task.priority = Some(BELOW_ALL),
        }
        let (shown, measured) = (self.names.thread(thread), jobs.regime.span.length());
        let (period, sporadic) = match jobs.period() {
            _ if !jobs.regime.is_real_time => {
                notes.push(format!("\"{shown}\" is not real-time and has no period or deadline: its task is one job with all its sections of the {} that were measured", about(measured)));
                (measured, true)
            }
            Some((gap, true)) => {
                notes.push(format!("\"{shown}\" wakes irregularly, so its period and deadline are the shortest time between two of its jobs"));
                (gap, true)
            }
            Some(period) => period,
            None => {
                notes.push(format!(
                    "\"{shown}\" had one job only, so its period is the time that was measured"
                ));
                (measured, true)
            }
        };
        (task.period, task.sporadic) = (
            Some(Duration::from_micros((period.as_nanos() / 1000).max(1))),
            sporadic,
        );
        task.wcet = Some(whole_micros(jobs.wcet).max(tidy(&mut jobs.requests, resources)));
        task.requests = jobs.requests;
        task
    }
}
