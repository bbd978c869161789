//! What a protocol's locks cost on a kernel. `tools/bench classes` measures it.

use rtlock_engine::Entry;
use rtlock_model::{Duration, LockId, Overheads, Protocol, System};

/// When a protocol needs the daemon. The cheapest class comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CostClass {
    /// Never.
    Client,
    /// When a holder or a spinner is about to lose its CPU.
    Deferred,
    /// For a wait that is not brief.
    Contended,
    /// Also for a free lock, while the requester's cluster or process has a busy one.
    Gated,
    /// For every lock and unlock.
    Brokered,
}

impl CostClass {
    /// `None` if the protocol does not run on a kernel.
    pub fn of(protocol: Protocol) -> Option<Self> {
        use Protocol::*;
        let needs = rtlock_engine::needs(protocol).filter(|it| it.on_kernel)?;
        let waits_unheard = needs.spins || !needs.asks_at_sleep;
        Some(match (protocol, needs.entry) {
            (MigratoryPi | LockTas | LockTicket | LockMcs, _) => Self::Client,
            (_, Entry::Free) if needs.plain_queue.is_some() && waits_unheard => Self::Deferred,
            (_, Entry::Brokered) if needs.spares_lone_thread => Self::Gated,
            (_, Entry::Free) => Self::Contended,
            (_, Entry::Gated) => Self::Gated,
            (_, Entry::Brokered) => Self::Brokered,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Deferred => "deferred",
            Self::Contended => "contended",
            Self::Gated => "gated",
            Self::Brokered => "brokered",
        }
    }

    /// The dearest lock operation of this class or a cheaper one, in hand-offs of the default protocol.
    fn factor(self) -> u64 {
        match self {
            Self::Client => 1,
            Self::Deferred => 4,
            Self::Contended | Self::Gated | Self::Brokered => 6,
        }
    }
}

/// The system's overheads, which are those of its dearest protocol, if all its locks had `protocol`.
pub fn overheads_under(system: &System, protocol: Protocol) -> Overheads {
    let locks = (0..system.resources.len() as u32).map(LockId);
    let given = locks.filter_map(|it| CostClass::of(system.protocol_of(it)));
    let mut overheads = system.platform.overheads;
    if let Some((old, new)) = given.max().zip(CostClass::of(protocol)) {
        for time in [&mut overheads.lock, &mut overheads.unlock] {
            let scaled = time.as_nanos().saturating_mul(new.factor());
            *time = Duration::from_nanos(scaled.div_ceil(old.factor()));
        }
    }
    overheads
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lock_and_unlock_scale_and_never_twice() {
        let system = |protocol: &str, lock: Duration| {
            let text = format!(
                "[platform]\nprotocol = '{protocol}'\noverheads = {{ release = '7us', lock = '{lock}' }}\n\
                 [[resource]]\nname = 'a'"
            );
            System::parse(text, rtlock_model::Purpose::Run).unwrap()
        };
        let micros = Duration::from_micros;
        let default = system("migratory-pi", micros(10));
        let dear = overheads_under(&default, Protocol::Omip);
        assert!(dear.lock > micros(20) && dear.release == micros(7));
        let advised = system("omip", dear.lock);
        assert_eq!(overheads_under(&advised, Protocol::Mpcp), dear);
        let back = overheads_under(&advised, Protocol::DEFAULT);
        assert_eq!(back, default.platform.overheads);
    }
}
