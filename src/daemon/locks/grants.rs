//! Giving threads their turns: through a holder that is told who is next, or directly. A grant is
//! taken back from a thread that does not come for its lock, because it is in a signal handler or
//! stopped. A thread that is merely preempted keeps it, as the protocols say.

use std::collections::BTreeMap;

use rtlock_arbiter::Offer;
use rtlock_interface::{Stage, Successor, Ticket, Turn, TurnState, futex};
use rtlock_model::{Duration, Instant, ThreadId};

use crate::daemon::registry::Registry;

/// How long a thread has to wake up, and how often we look after that.
const PATIENCE: Duration = Duration::from_millis(3);

/// A thread that has run for so many ticks is busy with something else.
const MOST_TICKS: u32 = 3;

/// A grant that the thread has not been seen to use.
struct OpenGrant {
    ticket: Ticket,
    given_at: Instant,
    ticks: u32,
}

#[derive(Default)]
pub struct Grants {
    /// Those that stand in holders' slots.
    offers: Vec<Offer>,
    open: BTreeMap<ThreadId, OpenGrant>,
}

impl Grants {
    /// Returns whether the request still waited.
    pub(super) fn give(&mut self, registry: &Registry, id: ThreadId, ticket: Ticket) -> bool {
        let has_waited = (registry.threads[id].slot()).answer(ticket, TurnState::Granted);
        let grant = OpenGrant {
            ticket,
            given_at: registry.now(),
            ticks: registry.scheduler.activity(id.0).ticks,
        };
        self.open.insert(id, grant);
        has_waited
    }

    /// The same for a grant that another thread has begun to give.
    pub(super) fn give_again(&mut self, registry: &Registry, id: ThreadId, ticket: Ticket) {
        if !self.give(registry, id, ticket) {
            futex::wake(&registry.threads[id].slot().turn);
        }
    }

    /// Tells each holder its successor, if that is in the same process.
    pub(super) fn make_offers(&mut self, registry: &Registry) {
        for offer in registry.arbiter.offers() {
            let [from, to] = [offer.holder, offer.successor].map(|id| &registry.threads[id]);
            if from.pid() == to.pid() {
                let successor = Successor(&from.slot().successors[offer.held.entry]);
                successor.offer(rtlock_interface::Offer {
                    slot: to.slot as u16,
                    ticket: Ticket(offer.ticket.number),
                });
                self.offers.push(offer);
            }
        }
    }

    /// Takes back every offer, before the engine hears anything that could change a successor. Where
    /// that is too late, the engine hears of the hand-off.
    pub fn withdraw_offers(&mut self, registry: &mut Registry) {
        for offer in std::mem::take(&mut self.offers) {
            let slot = registry.threads[offer.holder].slot();
            if !Successor(&slot.successors[offer.held.entry]).withdraw() {
                continue;
            }
            registry.arbiter.note_hand_off(&offer);
            registry.counters.handoffs.add(1);
            // The unlocker may have been preempted before it could wake the successor.
            self.give_again(registry, offer.successor, Ticket(offer.ticket.number));
        }
    }

    /// How soon [`Self::revoke_unused`] must be called again.
    pub fn patience(&self) -> Option<Duration> {
        (!self.open.is_empty()).then_some(PATIENCE)
    }

    /// Returns the threads that have lost their grants.
    pub(super) fn revoke_unused(&mut self, registry: &Registry) -> Vec<ThreadId> {
        let mut revoked = Vec::new();
        self.open.retain(|&id, grant| {
            let Some(slot) = registry.is_live(id).then(|| registry.threads[id].slot()) else {
                return false;
            };
            let is_open = Turn(&slot.turn).read() == (grant.ticket, TurnState::Granted)
                && (slot.used_entries()).any(|(_, entry)| entry.stage() == Some(Stage::Wanted));
            let activity = registry.scheduler.activity(id.0);
            let is_absent = registry.now() >= grant.given_at + PATIENCE
                && (!activity.is_ready || activity.ticks.wrapping_sub(grant.ticks) >= MOST_TICKS);
            let is_revoked = is_open && is_absent && Turn(&slot.turn).revoke(grant.ticket);
            revoked.extend(is_revoked.then_some(id));
            is_open && !is_revoked
        });
        revoked
    }
}
