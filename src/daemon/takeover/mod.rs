//! Taking processes and threads over from the kernel's own scheduling, and giving them back.

mod description;
mod entitlements;
mod limits;
mod placement;
mod processes;
mod quanta;
mod real_policies;
mod requests;
mod split;
mod sweeps;
mod threads;

use std::sync::Arc;

use rtlock_model::{Instant, System, ThreadId};

use super::registry::Registry;
use crate::recovery::guardian::{Guardian, SavedPolicies};
use entitlements::Entitlements;
pub use limits::{enforce_time_limit, signal_overrun};
use quanta::Quanta;
use real_policies::RealPolicies;
pub use split::follow_split;
use sweeps::Sweeps;

pub struct Takeover<'a> {
    real: RealPolicies<'a>,
    entitlements: Entitlements,
    quanta: Quanta,
    sweeps: Sweeps,
    /// The daemon's own system file, or an empty one.
    system: Arc<System>,
    /// Names this attachment to the processes.
    epoch: u32,
    /// Threads that are new or have called, and may hold locks that nobody has read of.
    unread: Vec<ThreadId>,
}

impl<'a> Takeover<'a> {
    pub fn new(guardian: &'a mut Guardian, system: Arc<System>) -> Self {
        Self {
            real: RealPolicies::new(guardian),
            entitlements: Entitlements::new(),
            quanta: Quanta::default(),
            sweeps: Sweeps::new(),
            system,
            epoch: (rtlock_interface::now() >> 10) as u32 | 1,
            unread: Vec::new(),
        }
    }

    /// The threads whose slots must be read before the next decision.
    pub fn take_unread(&mut self) -> Vec<ThreadId> {
        std::mem::take(&mut self.unread)
    }

    /// Hands the thread's entitlement to BPF, for the section that we last read.
    pub fn send_entitlement(&mut self, registry: &mut Registry, id: ThreadId) {
        self.entitlements.send(registry, &mut self.real, id);
    }

    /// BPF has dropped the thread's entitlement.
    pub fn note_lapse(&mut self, registry: &mut Registry, id: ThreadId) {
        self.entitlements.note_lapse(id);
        registry.arbiter.unsent.insert(id);
    }

    /// Hands out the Pfair quanta that are due.
    pub fn begin_quanta(&mut self, registry: &mut Registry) {
        self.quanta.begin(registry);
    }

    pub fn next_quantum(&self) -> Option<Instant> {
        self.quanta.next_due()
    }

    /// The scheduler is gone, so the guardian need no longer keep these.
    pub fn note_detached(&mut self, given_back: &SavedPolicies) {
        (given_back.keys()).for_each(|&tid| self.real.note_settled(tid));
    }
}
