//! Handing the engine's entitlements to BPF.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_engine::{Claim, Entitlement};
use rtlock_interface::Section;
use rtlock_interface::sys::*;
use rtlock_model::trace::Cause;
use rtlock_model::{CpuSet, Rank, ThreadId};

use super::real_policies::{RealPolicies, widen};
use crate::daemon::bpf::{flags, order};
use crate::daemon::registry::Registry;

/// An entitlement as BPF gets it.
#[derive(Default, PartialEq)]
struct Terms {
    entitlement: Entitlement,
    is_engaged: bool,
    /// It is an ordinary thread with a claim on CPUs outside its affinity.
    is_confined: bool,
    /// BPF has dropped these terms.
    has_lapsed: bool,
    /// The section word and news that it answers, if BPF has a use for them.
    answers: Option<(u64, u32)>,
}

impl Terms {
    fn flags(&self) -> u32 {
        let Entitlement {
            claims,
            away,
            lazy,
            followed,
        } = &self.entitlement;
        let is_privileged = *lazy || claims.iter().any(|claim| claim.rank.is_privileged());
        flags([
            (RTLOCK_ENTITLED_AWAY, *away),
            (RTLOCK_ENTITLED_LAZY, *lazy),
            (RTLOCK_ENTITLED_FOLLOWED, *followed),
            (RTLOCK_ENTITLED_IN_SECTION, self.is_engaged),
            (RTLOCK_ENTITLED_PRIVILEGED, self.is_engaged && is_privileged),
            (RTLOCK_ENTITLED_CONFINED, self.is_confined),
        ])
    }
}

fn terms(registry: &Registry, id: ThreadId) -> Terms {
    let thread = &registry.threads[id];
    let section = Section(thread.section);
    let known = (registry.arbiter.knows(id)).then(|| registry.arbiter.thread(id));
    let is_engaged = known.is_some_and(|it| it.is_engaged());
    let mut entitlement = registry.arbiter.engine.entitlement(id).clone();
    if known.is_some_and(|it| it.has_overrun()) {
        let had = entitlement.claims.len();
        entitlement
            .claims
            .retain(|claim| !claim.rank.is_privileged());
        entitlement.away &= entitlement.claims.len() == had;
        entitlement.lazy = false;
    }
    // A cpuset may forbid the CPU to which a distributed protocol sends it.
    let allowed = CpuSet::from_words(thread.widened_to.unwrap_or(thread.asked.cpus));
    let is_usable = |claim: &Claim| registry.cpus_of(claim.cluster).overlaps(&allowed);
    entitlement.away &= entitlement.claims.is_empty() || entitlement.claims.iter().any(is_usable);
    let answers = (is_engaged || section.asks()).then_some((section.0, thread.news));
    let own = registry.own_cpus(thread);
    let is_outside = |claim: &Claim| {
        claim.cluster != thread.home && !registry.cpus_of(claim.cluster).is_subset(&own)
    };
    let job = registry.scheduler.job(id);
    let needs_affinity = !thread.retired && job.needs_affinity.load(SeqCst) != 0;
    Terms {
        is_confined: !thread.is_real_time()
            && (needs_affinity || entitlement.claims.iter().any(is_outside)),
        has_lapsed: false,
        entitlement,
        is_engaged,
        answers,
    }
}

/// What a confined thread has in place of its fair queue.
fn ordinary_claim(registry: &mut Registry, id: ThreadId) -> Option<Claim> {
    Some(Claim {
        cluster: registry.cluster(registry.own_cpus(&registry.threads[id]))?,
        rank: Rank::ORDINARY,
        cause: Cause::Boost,
        lock: None,
        on_behalf_of: None,
    })
}

/// What BPF has for a thread, and the numbers of the claims in that.
#[derive(Default)]
struct Sent {
    terms: Terms,
    claims: Vec<u32>,
}

pub struct Entitlements {
    sent: BTreeMap<ThreadId, Sent>,
    free_claims: Vec<u32>,
}

impl Entitlements {
    pub fn new() -> Self {
        Self {
            sent: BTreeMap::new(),
            free_claims: (RTLOCK_THREADS..RTLOCK_FIRST_LOAN).rev().collect(),
        }
    }

    /// BPF must hear the thread's next entitlement, even if that is the same.
    pub fn note_lapse(&mut self, id: ThreadId) {
        self.sent.entry(id).or_default().terms.has_lapsed = true;
    }

    /// The thread is dead, and BPF has forgotten it.
    pub fn forget(&mut self, id: ThreadId) {
        let claims = self.sent.remove(&id).map(|sent| sent.claims);
        self.free_claims.extend(claims.into_iter().flatten());
    }

    /// Writes claims into BPF's table as a chain. Returns their numbers, the first claim's last.
    fn write_claims(
        &mut self,
        registry: &mut Registry,
        id: ThreadId,
        claims: &[Claim],
    ) -> Vec<u32> {
        let mut numbers = Vec::new();
        for claim in claims.iter().rev() {
            let Some(number) = self.free_claims.pop() else {
                registry.counters.fallbacks.add(1);
                break;
            };
            let lender = claim.on_behalf_of.filter(|_| claim.cause == Cause::Lend);
            let written = rtlock_claim {
                rank: claim.rank.to_bits(),
                cluster: claim.cluster.0,
                thread: id.0,
                sibling: numbers.last().copied().unwrap_or(0),
                payer: lender.unwrap_or(id).0,
                arrival: 0,
                next: 0,
                previous: 0,
                lock: 0,
            };
            registry.scheduler.set_claim(number, written);
            numbers.push(number);
        }
        numbers
    }

    /// Hands the thread's entitlement to BPF, for the section that we last read.
    pub fn send(&mut self, registry: &mut Registry, real: &mut RealPolicies, id: ThreadId) {
        let terms = terms(registry, id);
        registry.watch(id, terms.is_engaged);
        if terms == self.sent.entry(id).or_default().terms {
            return;
        }
        let thread = &mut registry.threads[id];
        // It is confined from before its affinity is widened until after it is narrowed again.
        if !thread.is_real_time() && !terms.is_confined && thread.widened_to.is_some() {
            let _ = real.restore(thread);
        }
        let mut claims = terms.entitlement.claims.clone();
        if terms.is_confined {
            claims.extend(ordinary_claim(registry, id));
        }
        let claims = self.write_claims(registry, id, &claims);
        let (section, news) = terms.answers.unwrap_or_default();
        registry.scheduler.order(rtlock_order {
            flags: terms.flags(),
            section,
            news,
            first_claim: claims.last().copied().unwrap_or(0),
            ..order(RTLOCK_ORDER_ENTITLE, id.0)
        });
        let thread = &mut registry.threads[id];
        if terms.is_confined && thread.widened_to.is_none() {
            real.note_asked(thread);
            thread.slot().widened.store(1, SeqCst);
            let _ = widen(thread);
        }
        let former = self.sent.insert(id, Sent { terms, claims });
        (self.free_claims).extend(former.into_iter().flat_map(|sent| sent.claims));
    }
}
