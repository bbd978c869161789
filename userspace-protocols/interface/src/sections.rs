//! Whether a thread is the only one of its process in a section of a brokered protocol.
//!
//! Such a protocol may withhold a free lock for the sake of other locks' holders. With no other
//! holder or waiter it never does, so a thread that is alone need not ask.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const COUNT: u32 = 0xfff;
const FIRST_SHIFT: u32 = 12;
const FIRST: u32 = COUNT << FIRST_SHIFT;
const SHARED: u32 = 1 << 31;

/// `rtlock_header.sections`.
///
/// | bits | meaning | changed by |
/// |-|-|-|
/// | 0-11 | how many threads hold or want such a lock | each of them |
/// | 12-23 | one more than the slot of the last that entered when the count was 0 | that thread |
/// | 31 | other processes' sections count too, so nobody is alone | the daemon |
///
/// A thread notes a lock in its slot and then finds that it is alone. Another enters and then asks
/// the daemon, which reads the slot of the first. So one of them sees the other.
#[derive(Clone, Copy)]
pub struct Sections<'a>(pub &'a AtomicU32);

fn only(slot: usize) -> u32 {
    (slot as u32 + 1) << FIRST_SHIFT & FIRST | 1
}

impl Sections<'_> {
    /// Whether a thread that entered now would be alone.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.load(SeqCst) & (COUNT | SHARED) == 0
    }

    /// The thread in `slot` wants its first such lock.
    #[inline]
    pub fn enter(self, slot: usize) {
        let _ = self
            .0
            .fetch_update(SeqCst, SeqCst, |word| match word & COUNT {
                0 => Some(word & SHARED | only(slot)),
                _ => Some(word.wrapping_add(1)),
            });
    }

    /// Whether that thread, which has entered, may take free locks unasked.
    #[inline]
    pub fn is_alone(self, slot: usize) -> bool {
        self.0.load(SeqCst) == only(slot)
    }

    /// A thread has let its last one go.
    #[inline]
    pub fn leave(self) {
        self.0.fetch_sub(1, SeqCst);
    }

    /// The slot of the only thread that may hold a lock unasked.
    pub fn first(self) -> Option<usize> {
        (((self.0.load(SeqCst) & FIRST) >> FIRST_SHIFT) as usize).checked_sub(1)
    }

    /// Nobody is alone from now on.
    pub fn share(self) {
        self.0.fetch_or(SHARED, SeqCst);
    }
}
