//! Pacing the work for which no thread waits. The event loop outranks all real-time threads, so
//! it does such work in short turns with pauses between them, however much there is.

use std::collections::VecDeque;

use rtlock_model::{Duration, Instant, ThreadId};

/// A turn ends with the first piece of work that ends later than this after its start.
const TURN: Duration = Duration::from_micros(40);

/// A pause is so many times as long as the turn before it.
const PAUSE_FACTOR: u64 = 4;

/// For how long other work can put a turn off.
const LONGEST_DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Backlog {
    /// The threads with late notices.
    pub threads: VecDeque<ThreadId>,
    next_turn: Option<Instant>,
    paused_until: Instant,
}

impl Backlog {
    /// When the next turn is due. `has_other_work` is about what is kept elsewhere.
    pub fn next_turn(&mut self, now: Instant, has_other_work: bool) -> Option<Instant> {
        let is_left = has_other_work || !self.threads.is_empty();
        self.next_turn = is_left.then(|| self.next_turn.unwrap_or(now.max(self.paused_until)));
        self.next_turn
    }

    /// Whether a turn begins now. `is_awaited` says that a thread waits for the present round's result.
    pub fn is_due(&self, now: Instant, is_awaited: bool) -> bool {
        let delay = if is_awaited {
            LONGEST_DELAY
        } else {
            Duration::ZERO
        };
        self.next_turn.is_some_and(|due| now >= due + delay)
    }

    /// Whether the turn that `began` then goes on after a piece of work.
    pub fn goes_on(&mut self, began: Instant, now: Instant) -> bool {
        let length = now - began;
        self.next_turn = None;
        self.paused_until = now + Duration::from_nanos(length.as_nanos() * PAUSE_FACTOR);
        length < TURN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_is_short_and_followed_by_a_longer_pause_and_gives_way_for_a_while() {
        let at = |micros| Instant::ZERO + Duration::from_micros(micros);
        let mut backlog = Backlog::default();
        assert_eq!(backlog.next_turn(at(0), false), None);
        backlog.threads.push_back(ThreadId(1));
        assert_eq!(backlog.next_turn(at(100), false), Some(at(100)));
        assert!(backlog.is_due(at(100), false) && !backlog.is_due(at(100), true));
        assert!(backlog.goes_on(at(100), at(130)) && !backlog.goes_on(at(100), at(150)));
        assert_eq!(backlog.next_turn(at(150), false), Some(at(350)));
        assert!(!backlog.is_due(at(349), false) && backlog.is_due(at(10_350), true));
    }
}
