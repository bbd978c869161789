//! How a waiter gets its turn: from the daemon, or straight from the thread that unlocks.

use crate::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

/// Where a thread's latest request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TurnState {
    /// There was none, or the thread took it back.
    Idle,
    /// It waits.
    Waiting,
    /// The protocol lets it take the lock.
    Granted,
    /// No protocol will answer: it waits in the lock itself.
    Dismissed,
}

/// Names one request of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub u32);

const STATE: u32 = 3;
const SLEEPS: u32 = 4;
const NEXT: u32 = 8;

impl Ticket {
    /// Whether the waiter needs a wake-up, or spins.
    pub const fn sleeps(self) -> bool {
        self.0 & SLEEPS != 0
    }

    /// The value of the turn word while the request waits.
    pub const fn waiting(self) -> u32 {
        self.0 | TurnState::Waiting as u32
    }
}

/// `rtlock_slot.turn`: a [`TurnState`] in bits 0-1, the [`Ticket`] above.
///
/// | from | to | who |
/// |-|-|-|
/// | any | `Waiting`, new ticket | the thread, once its entries say what it wants |
/// | `Waiting` | `Granted` | the daemon, the unlocker whom the daemon named the successor, or the thread that chose it |
/// | `Waiting` | `Dismissed` | the daemon, when it leaves or is out of room, or the request expires or is refused |
/// | `Waiting` | `Idle` | the thread, on a time-out |
/// | `Granted` | `Dismissed` | the daemon, when the thread does not come for the lock |
///
/// `Waiting` is left only by a compare-and-swap on the whole word, so a request gets one answer,
/// and a late answer misses the next request. The thread sleeps on the word as a futex, so no
/// wake-up is lost.
#[derive(Clone, Copy)]
pub struct Turn<'a>(pub &'a AtomicU32);

impl Turn<'_> {
    /// Opens a request.
    #[inline]
    pub fn open(self, sleeps: bool) -> Ticket {
        let serial = self.0.load(SeqCst) & !(STATE | SLEEPS);
        let ticket = Ticket(serial.wrapping_add(NEXT) | if sleeps { SLEEPS } else { 0 });
        self.0.store(ticket.waiting(), SeqCst);
        ticket
    }

    /// The latest request and where it stands.
    #[inline]
    pub fn read(self) -> (Ticket, TurnState) {
        let word = self.0.load(SeqCst);
        let state = match word & STATE {
            0 => TurnState::Idle,
            1 => TurnState::Waiting,
            2 => TurnState::Granted,
            _ => TurnState::Dismissed,
        };
        (Ticket(word & !STATE), state)
    }

    /// Ends the wait, unless it has ended already.
    #[inline]
    pub fn answer(self, ticket: Ticket, answer: TurnState) -> bool {
        self.0
            .compare_exchange(ticket.waiting(), ticket.0 | answer as u32, SeqCst, SeqCst)
            .is_ok()
    }

    /// Takes a grant back. The thread may have seen it already, and then finds out from the lock.
    pub fn revoke(self, ticket: Ticket) -> bool {
        let [granted, dismissed] =
            [TurnState::Granted, TurnState::Dismissed].map(|state| ticket.0 | state as u32);
        let revoked = self.0.compare_exchange(granted, dismissed, SeqCst, SeqCst);
        revoked.is_ok()
    }

    /// Ends the thread's own request, wherever it stands.
    #[inline]
    pub fn close(self) {
        self.0.fetch_and(!STATE, SeqCst);
    }
}

/// `rtlock_slot.refusal`: how a request may end with [`TurnState::Dismissed`], and how it has.
///
/// | value | meaning | set by |
/// |-|-|-|
/// | even | which of this type's constants apply | the thread, before it opens a request |
/// | the [`Ticket`] and 1 | that request fails | the daemon, before it dismisses it |
/// | the [`Ticket`] and 3 | it is to be made again, and no longer counts among the lock's waiters | the same |
#[derive(Clone, Copy)]
pub struct Refusal<'a>(pub &'a AtomicU32);

impl Refusal<'_> {
    /// The caller expects that the call may fail.
    pub const MAY_FAIL: u32 = 2;
    /// The thread can make the request again.
    pub const MAY_REPEAT: u32 = 4;
    /// The request has stood in its queue since the slot's `requested_at`, without the daemon.
    pub const UNREPORTED: u32 = 8;

    /// Says which of those apply to the next request.
    pub fn allow(self, terms: u32) {
        self.0.store(terms, SeqCst);
    }

    /// Whether one applies to the present request.
    pub fn has(self, term: u32) -> bool {
        self.0.load(SeqCst) & (term | 1) == term
    }

    fn end(self, term: u32, verdict: u32) -> bool {
        let if_allowed = |word| (word & (term | 1) == term).then_some(verdict);
        self.0.fetch_update(SeqCst, SeqCst, if_allowed).is_ok()
    }

    /// Refuses a request, if that is allowed.
    pub fn refuse(self, ticket: Ticket) {
        self.end(Self::MAY_FAIL, ticket.0 | 1);
    }

    /// Whether this request was refused.
    pub fn concerns(self, ticket: Ticket) -> bool {
        self.0.load(SeqCst) == ticket.0 | 1
    }

    /// Marks a request to be made again. False if that is not allowed.
    pub fn send_back(self, ticket: Ticket) -> bool {
        self.end(Self::MAY_REPEAT, ticket.0 | 3)
    }

    /// Whether the thread's latest request has ended in that way.
    pub fn is_sent_back(self, turn: Turn) -> bool {
        let (ticket, state) = turn.read();
        state == TurnState::Dismissed && self.0.load(SeqCst) == ticket.0 | 3
    }
}

/// The request that an unlock should grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The waiter's slot, in the holder's process.
    pub slot: u16,
    /// Its request.
    pub ticket: Ticket,
}

const OFFERED: u64 = 1 << 62;
const TAKEN: u64 = 1 << 63;

/// One of `rtlock_slot.successors`: who is next for the lock in the entry of the same index.
///
/// | bits 63, 62 | meaning | set by |
/// |-|-|-|
/// | 0, 0 | the unlocker leaves the decision to the daemon | the daemon, before it changes its mind |
/// | 0, 1 | an [`Offer`] stands | the daemon |
/// | 1, 1 | the unlocker has taken it, and grants it | the holder |
///
/// The daemon withdraws an offer before it tells the engine anything about the lock. Either the
/// unlocker finds nothing or the daemon finds `TAKEN`, so one unlock never makes two grants.
#[derive(Clone, Copy)]
pub struct Successor<'a>(pub &'a AtomicU64);

impl Successor<'_> {
    /// Names the successor.
    pub fn offer(self, offer: Offer) {
        let word = OFFERED | u64::from(offer.slot) << 32 | u64::from(offer.ticket.0);
        self.0.store(word, SeqCst);
    }

    /// Takes the offer back. True if that is too late: the successor has been, or is being, granted.
    pub fn withdraw(self) -> bool {
        self.0.swap(0, SeqCst) & TAKEN != 0
    }

    /// Takes the standing offer, for the unlocker to grant.
    #[inline]
    pub fn take(self) -> Option<Offer> {
        let stands = |word| (word & (OFFERED | TAKEN) == OFFERED).then_some(word | TAKEN);
        let word = self.0.fetch_update(SeqCst, SeqCst, stands).ok()?;
        Some(Offer {
            slot: (word >> 32) as u16,
            ticket: Ticket(word as u32),
        })
    }
}
