//! Keeps one user's flood of events from crowding out those of the others.
//!
//! A user's rings are left alone once they have yielded a ration, until the writer has caught up.
//! What no longer fits into them is counted as lost, like any overflow.

use std::collections::HashMap;

/// Observations. The collector's backlog has room for three of these beside all that is being merged.
const RATION: usize = 1 << 18;

/// What each user other than root has yielded since the writer last had nothing to do.
#[derive(Default)]
pub struct Rations(HashMap<u32, usize>);

impl Rations {
    pub fn is_spent(&self, uid: u32) -> bool {
        self.0.get(&uid).is_some_and(|&spent| spent >= RATION)
    }

    pub fn spend(&mut self, uid: u32, observations: usize) {
        if uid != 0 {
            *self.0.entry(uid).or_default() += observations;
        }
    }

    pub fn renew(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_user_who_floods_waits_and_root_never_does() {
        let mut rations = Rations::default();
        for (uid, observations) in [(0, 9 * RATION), (1, RATION - 1), (2, RATION - 1), (2, 1)] {
            rations.spend(uid, observations);
        }
        assert_eq!(
            [0, 1, 2].map(|uid| rations.is_spent(uid)),
            [false, false, true]
        );
        rations.renew();
        assert!(!rations.is_spent(2));
    }
}
