//! Sharing a worker's time among users, so that none can keep the others' calls waiting.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// A user's further calls are dropped, and their callers do without.
const MOST_WAITING: usize = 64;

/// The calls that wait, and the time that each user has had since none did.
pub struct Turns<T>(BTreeMap<u32, (Duration, VecDeque<T>)>);

impl<T> Default for Turns<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Turns<T> {
    pub fn push(&mut self, uid: u32, call: T) {
        let (_, calls) = self.0.entry(uid).or_default();
        if calls.len() < MOST_WAITING {
            calls.push_back(call);
        }
    }

    /// The oldest call of the user who has had the least time.
    pub fn pop(&mut self) -> Option<(u32, T)> {
        let waiting = self.0.iter_mut().filter(|(_, it)| !it.1.is_empty());
        let Some((&uid, (_, calls))) = waiting.min_by_key(|(_, it)| it.0) else {
            self.0.clear();
            return None;
        };
        Some((uid, calls.pop_front()?))
    }

    pub fn charge(&mut self, uid: u32, time: Duration) {
        self.0.entry(uid).or_default().0 += time;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_with_slow_calls_delays_another_by_one_of_them() {
        let mut turns = Turns::default();
        (0..1000).for_each(|_| turns.push(1, 100));
        (0..3).for_each(|_| turns.push(2, 1));
        let served: Vec<_> = std::iter::from_fn(|| {
            let (uid, millis) = turns.pop()?;
            turns.charge(uid, Duration::from_millis(millis));
            Some(uid)
        })
        .collect();
        assert_eq!(
            (&served[..5], served.len()),
            (&[1, 2, 2, 2, 1][..], MOST_WAITING + 3)
        );
    }
}
