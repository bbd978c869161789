//! How many wait for a lock, and who chooses the next: the threads themselves, or the daemon.

use crate::atomic::{AtomicU32, Ordering::SeqCst};

const COUNT: u32 = 0xfff;
const SUCCESSOR_SHIFT: u32 = 12;
const SUCCESSOR: u32 = COUNT << SUCCESSOR_SHIFT;
const DEPARTURE: u32 = 1 << 24;
const DEPARTURES: u32 = 0x7f * DEPARTURE;
const IN_DAEMON: u32 = 1 << 31;

/// `rtlock_record.waiters`. While it is not 0, nobody takes the lock unasked.
///
/// | bits | meaning | changed by |
/// |-|-|-|
/// | 0-11 | how many threads of this process wait | each of them |
/// | 12-23 | one more than the slot of the waiter that a thread has chosen, until that leaves | the chooser, the waiter |
/// | 24-30 | how many have left since the count was 0 | each of them |
/// | 31 | only the daemon chooses: it knows the lock's threads, or another process waits | the daemon |
///
/// A choice is a compare-and-swap on the whole word, read before the look at the lock and its
/// waiters. So it fails if anybody has come, left or chosen since, or the daemon has taken over.
#[derive(Clone, Copy)]
pub struct Waiters<'a>(pub &'a AtomicU32);

/// The word at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitersSeen(u32);

impl WaitersSeen {
    /// How many threads of this process wait.
    pub fn count(self) -> u32 {
        self.0 & COUNT
    }

    /// The slot of the waiter that a thread has chosen.
    pub fn successor(self) -> Option<usize> {
        (((self.0 & SUCCESSOR) >> SUCCESSOR_SHIFT) as usize).checked_sub(1)
    }

    /// Whether only the daemon chooses.
    pub fn is_in_daemon(self) -> bool {
        self.0 & IN_DAEMON != 0
    }

    /// Whether a thread may choose now.
    pub fn is_open(self) -> bool {
        self.count() != 0 && self.0 & (SUCCESSOR | IN_DAEMON) == 0
    }

    /// Whether nobody has been chosen or has left between the two.
    pub fn is_same_turn(self, other: Self) -> bool {
        (self.0 ^ other.0) & (SUCCESSOR | DEPARTURES) == 0
    }
}

impl Waiters<'_> {
    /// Reads the word.
    #[inline]
    pub fn read(self) -> WaitersSeen {
        WaitersSeen(self.0.load(SeqCst))
    }

    /// One more waits.
    pub fn join(self) {
        self.0.fetch_add(1, SeqCst);
    }

    /// The thread in `slot` waits no longer.
    pub fn leave(self, slot: usize) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |word| {
            let seen = WaitersSeen(word);
            let stays = seen.successor() != Some(slot);
            Some(match seen.count().checked_sub(1)? {
                0 => word & IN_DAEMON,
                count => {
                    let kept = word & (IN_DAEMON | if stays { SUCCESSOR } else { 0 });
                    kept | word.wrapping_add(DEPARTURE) & DEPARTURES | count
                }
            })
        });
    }

    /// Makes the waiter in `slot` the successor, unless the word has changed since it was open.
    pub fn choose(self, seen: WaitersSeen, slot: usize) -> bool {
        let chosen = seen.0 | (slot as u32 + 1) << SUCCESSOR_SHIFT & SUCCESSOR;
        (self.0.compare_exchange(seen.0, chosen, SeqCst, SeqCst)).is_ok()
    }

    /// From now on only the daemon chooses. Returns the word as it was.
    pub fn take_over(self) -> WaitersSeen {
        WaitersSeen(self.0.fetch_or(IN_DAEMON, SeqCst))
    }

    /// The daemon knows of no holder and no waiter any more.
    pub fn hand_back(self) {
        let is_ours = |word| (word & IN_DAEMON != 0).then_some(word & !(IN_DAEMON | SUCCESSOR));
        let _ = self.0.fetch_update(SeqCst, SeqCst, is_ours);
    }
}
