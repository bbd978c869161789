//! Finds the task or resource that a program's thread or lock is.

use wildmatch::WildMatch;

use crate::{LockId, Recognition, Resource, System, ThreadId};

/// Linux keeps this much of a thread's name.
const THREAD_NAME_BYTES: usize = 15;

type Constructor = fn(String) -> Recognition;

impl Recognition {
    /// Every kind, with its key. Traces store the position, so kinds are only ever appended.
    pub(crate) const KINDS: [(&'static str, Constructor); 4] = [
        ("symbol", Self::Symbol),
        ("init_in", Self::InitIn),
        ("first_locked_in", Self::FirstLockedIn),
        ("reported_as", Self::ReportedAs),
    ];

    pub(crate) fn kind(&self) -> usize {
        match self {
            Self::Symbol(_) => 0,
            Self::InitIn(_) => 1,
            Self::FirstLockedIn(_) => 2,
            Self::ReportedAs(_) => 3,
        }
    }

    /// Its key in a system file.
    pub fn key(&self) -> &'static str {
        Self::KINDS[self.kind()].0
    }

    /// The name or pattern.
    pub fn text(&self) -> &str {
        let (Self::Symbol(text)
        | Self::InitIn(text)
        | Self::FirstLockedIn(text)
        | Self::ReportedAs(text)) = self;
        text
    }
}

impl Resource {
    fn fits(&self, fact: &Recognition, matches: fn(&str, &str) -> bool) -> bool {
        match &self.recognise[..] {
            [] => {
                matches!(fact, Recognition::Symbol(_) | Recognition::ReportedAs(_))
                    && matches(&self.name, fact.text())
            }
            ways => ways
                .iter()
                .any(|way| way.kind() == fact.kind() && matches(way.text(), fact.text())),
        }
    }
}

fn by_wildcards(pattern: &str, name: &str) -> bool {
    pattern.contains(['*', '?']) && WildMatch::new(pattern).matches(name)
}

impl System {
    /// The task of exactly this name, or else the first whose wildcards match it. A name that Linux
    /// has cut short matches the task that begins with it.
    pub fn task_for_thread(&self, name: &str) -> Option<ThreadId> {
        let first = |matches: fn(&str, &str) -> bool| {
            self.tasks.iter().position(|task| matches(&task.name, name))
        };
        first(|task, name| task == name)
            .or_else(|| {
                first(|task, name| name.len() == THREAD_NAME_BYTES && task.starts_with(name))
            })
            .or_else(|| first(by_wildcards))
            .map(|index| ThreadId(index as u32))
    }

    /// Whether any task names a start routine, as `robot [plan]` does.
    pub fn names_routines(&self) -> bool {
        self.tasks.iter().any(|task| task.name.ends_with(']'))
    }

    /// The task that names both a thread and its start routine.
    pub fn task_for_routine(&self, name: &str, routine: &str) -> Option<ThreadId> {
        let both = format!("{name} [{routine}]");
        let fits = |task: &str| task == both || task.ends_with(']') && by_wildcards(task, &both);
        let index = self.tasks.iter().position(|task| fits(&task.name))?;
        Some(ThreadId(index as u32))
    }

    /// The first resource that names one of a lock's `facts` exactly, or else by wildcards.
    pub fn resource_for_lock(&self, facts: &[Recognition]) -> Option<LockId> {
        let first = |matches| {
            self.resources
                .iter()
                .position(|resource| facts.iter().any(|fact| resource.fits(fact, matches)))
        };
        first(|pattern, name| pattern == name)
            .or_else(|| first(by_wildcards))
            .map(|index| LockId(index as u32))
    }
}
