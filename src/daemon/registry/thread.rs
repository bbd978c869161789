//! A thread that the daemon has taken in.

use std::sync::Arc;

use rtlock_interface::{CpuMask, Policy, Slot};
use rtlock_model::trace::Priority;
use rtlock_model::{ClusterId, ThreadId};

use super::feed;
use crate::sys::region::MappedRegion;

/// What a program has declared about a thread's jobs, in nanoseconds.
#[derive(Clone, Copy)]
pub struct Declaration {
    pub budget: u64,
    pub deadline: u64,
    pub period: u64,
}

/// A thread that BPF knows by the same number.
pub struct Thread {
    pub region: Arc<MappedRegion>,
    pub slot: usize,
    /// Its id for us, and for itself.
    pub tid: i32,
    pub own_tid: u32,
    /// Its process is gone or replaced. Only its number is still taken.
    pub retired: bool,

    pub asked: Policy,
    /// While it may set its priority by itself: the last one that we know its slot to have had.
    pub own_priority: Option<u32>,
    pub declared: Option<Declaration>,
    /// Its start routine, if the system file may know it by that.
    pub routine: Option<String>,
    /// Its task in the system file.
    pub task: Option<ThreadId>,
    pub priority: Priority,
    pub home: ClusterId,
    /// If it runs as a split task: the cluster of its first portion, and the index of the present one.
    pub marked: Option<ClusterId>,
    pub portion: usize,
    /// Its real affinity, while we keep that wider than it asked.
    pub widened_to: Option<CpuMask>,

    /// Its section word and news as last read.
    pub section: u64,
    pub news: u32,
    /// What BPF has lent it, as far as a recording has been told.
    pub loans: Vec<feed::Loan>,
    /// The address of the lock with which it was last reported in a deadlock.
    pub deadlocked_on: u64,
}

impl Thread {
    pub fn new(region: Arc<MappedRegion>, slot: usize, tids: (i32, u32), home: ClusterId) -> Self {
        Self {
            region,
            slot,
            tid: tids.0,
            own_tid: tids.1,
            retired: false,
            asked: Policy::default(),
            own_priority: None,
            declared: None,
            routine: None,
            task: None,
            priority: Priority::Ordinary,
            home,
            marked: None,
            portion: 0,
            widened_to: None,
            section: 0,
            news: 0,
            loans: Vec::new(),
            deadlocked_on: 0,
        }
    }

    pub fn pid(&self) -> i32 {
        self.region.pid
    }

    pub fn slot(&self) -> &Slot {
        &self.region.slots[self.slot]
    }

    /// Puts `asked` where the program reads it, but for a priority that the thread may have changed since.
    pub fn show_asked(&self, asked: &Policy) {
        let with_priority = self.own_priority != Some(asked.priority);
        self.region.set_asked(self.slot(), asked, with_priority);
    }

    pub fn is_real_time(&self) -> bool {
        self.priority != Priority::Ordinary
    }
}
