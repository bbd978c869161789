//! What threads and the daemon tell a recorder, and how it is packed into a cell of the ring.

/// How many bytes of a name one [`RawEvent::Name`] carries.
pub const NAME_PART: usize = 24;

/// Where a lock came from: the plain form of `rtlock_origin`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LockOrigin {
    /// The return address of the call that initialised the lock, or 0.
    pub init_site: u64,
    /// The return address of the call that takes it, or 0.
    pub use_site: u64,
    /// How many locks `init_site` had initialised before.
    pub ordinal: u32,
}

/// An event about one thread.
///
/// A lock is its address in the process that owns the ring. A thread is its id in that process's
/// namespace, and 0 is no thread. Clusters have the daemon's numbers. `flags` are those of the
/// lock's `rtlock_record`, or 0 if it has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described above")]
#[non_exhaustive]
pub enum RawEvent {
    /// The thread calls for a lock.
    Request {
        lock: u64,
        read: bool,
        contended: bool,
        flags: u32,
        origin: LockOrigin,
    },
    /// It really has the lock.
    Acquire { lock: u64, replica: u32 },
    /// It is about to let go.
    Unlock { lock: u64 },
    /// It gave up its request.
    Cancel { lock: u64 },
    /// Its request joined the protocol's queue.
    Issue { lock: u64 },
    /// A preemption took its request out of that queue.
    Withdraw { lock: u64 },
    /// The daemon, or the previous holder, granted its request.
    Grant { lock: u64 },
    /// A declared job begins. The absolute `deadline` is 0 if there is none.
    Release { deadline: u64 },
    /// A declared job ends.
    Complete,
    /// The next lock at this address is another one.
    Destroy { lock: u64 },
    /// A part of a lock's name, padded with zeros. Part 0 begins a new name.
    Name {
        lock: u64,
        part: u8,
        bytes: [u8; NAME_PART],
    },
    /// What the daemon made of a lock.
    Lock {
        lock: u64,
        flags: u32,
        replicas: u32,
    },
    /// One word of a cluster's CPU mask. Word 0 begins a new mask.
    Cluster { cluster: u32, word: u8, cpus: u64 },
    /// The thread's home, one more than its fixed priority or relative deadline (both 0: an
    /// ordinary thread), and its index among the tasks of the system file.
    Home {
        cluster: u32,
        priority: u32,
        deadline: u64,
        task: Option<u32>,
    },
    /// One claim of the thread's next [`RawEvent::Entitle`]. `lock` is 0 if there is none.
    Claim {
        cluster: u32,
        rank: u64,
        cause: u8,
        lock: u64,
        on_behalf_of: u32,
    },
    /// The thread's entitlement is now the last `claims` claims.
    Entitle { claims: u32, away: bool, lazy: bool },
    /// The thread begins or ends to donate its priority.
    Donation { recipient: u32, begins: bool },
    /// Its privileged section lasted too long.
    Overrun { lock: u64 },
    /// It did something that the protocol's bounds do not cover.
    LeftModel { lock: u64, how: u8 },
    /// Its `trylock` has failed.
    Busy { lock: u64 },
    /// The thread begins, in the function at this address.
    Start { routine: u64 },
}

/// An event as a cell holds it.
#[derive(Clone, Copy)]
pub(crate) struct Packed {
    /// The kind in the low byte, and a small argument in each of the next two.
    pub kind: u32,
    pub words: [u64; 4],
}

const REQUEST: u8 = 1;
const ACQUIRE: u8 = 2;
const UNLOCK: u8 = 3;
const CANCEL: u8 = 4;
const ISSUE: u8 = 5;
const WITHDRAW: u8 = 6;
const GRANT: u8 = 7;
const RELEASE: u8 = 8;
const COMPLETE: u8 = 9;
const DESTROY: u8 = 10;
const NAME: u8 = 11;
const LOCK: u8 = 12;
const CLUSTER: u8 = 13;
const HOME: u8 = 14;
const CLAIM: u8 = 15;
const ENTITLE: u8 = 16;
const DONATION: u8 = 17;
const OVERRUN: u8 = 18;
const LEFT_MODEL: u8 = 19;
const BUSY: u8 = 20;
const START: u8 = 21;

fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

fn low(word: u64) -> u32 {
    word as u32
}

fn high(word: u64) -> u32 {
    (word >> 32) as u32
}

impl RawEvent {
    #[inline]
    pub(crate) fn pack(self) -> Packed {
        let (kind, small, words): (u8, [u8; 2], [u64; 4]) = match self {
            Self::Request {
                lock,
                read,
                contended,
                flags,
                origin,
            } => (
                REQUEST,
                [read.into(), contended.into()],
                [
                    lock,
                    origin.init_site,
                    origin.use_site,
                    pair(origin.ordinal, flags),
                ],
            ),
            Self::Acquire { lock, replica } => (ACQUIRE, [0; 2], [lock, replica.into(), 0, 0]),
            Self::Unlock { lock } => (UNLOCK, [0; 2], [lock, 0, 0, 0]),
            Self::Cancel { lock } => (CANCEL, [0; 2], [lock, 0, 0, 0]),
            Self::Issue { lock } => (ISSUE, [0; 2], [lock, 0, 0, 0]),
            Self::Withdraw { lock } => (WITHDRAW, [0; 2], [lock, 0, 0, 0]),
            Self::Grant { lock } => (GRANT, [0; 2], [lock, 0, 0, 0]),
            Self::Release { deadline } => (RELEASE, [0; 2], [deadline, 0, 0, 0]),
            Self::Complete => (COMPLETE, [0; 2], [0; 4]),
            Self::Destroy { lock } => (DESTROY, [0; 2], [lock, 0, 0, 0]),
            Self::Name { lock, part, bytes } => {
                let mut words = [lock; 4];
                for (word, chunk) in words.iter_mut().skip(1).zip(bytes.as_chunks().0) {
                    *word = u64::from_le_bytes(*chunk);
                }
                (NAME, [part, 0], words)
            }
            Self::Lock {
                lock,
                flags,
                replicas,
            } => (LOCK, [0; 2], [lock, pair(flags, replicas), 0, 0]),
            Self::Cluster {
                cluster,
                word,
                cpus,
            } => (CLUSTER, [word, 0], [cluster.into(), cpus, 0, 0]),
            Self::Home {
                cluster,
                priority,
                deadline,
                task,
            } => (
                HOME,
                [task.is_some().into(), 0],
                [
                    pair(cluster, priority),
                    deadline,
                    task.unwrap_or(0).into(),
                    0,
                ],
            ),
            Self::Claim {
                cluster,
                rank,
                cause,
                lock,
                on_behalf_of,
            } => (
                CLAIM,
                [cause, 0],
                [lock, pair(cluster, on_behalf_of), rank, 0],
            ),
            Self::Entitle { claims, away, lazy } => (
                ENTITLE,
                [away.into(), lazy.into()],
                [claims.into(), 0, 0, 0],
            ),
            Self::Donation { recipient, begins } => {
                (DONATION, [begins.into(), 0], [recipient.into(), 0, 0, 0])
            }
            Self::Overrun { lock } => (OVERRUN, [0; 2], [lock, 0, 0, 0]),
            Self::LeftModel { lock, how } => (LEFT_MODEL, [how, 0], [lock, 0, 0, 0]),
            Self::Busy { lock } => (BUSY, [0; 2], [lock, 0, 0, 0]),
            Self::Start { routine } => (START, [0; 2], [routine, 0, 0, 0]),
        };
        Packed {
            kind: u32::from_le_bytes([kind, small[0], small[1], 0]),
            words,
        }
    }

    /// The event that was packed, or `None` for garbage.
    pub(crate) fn unpack(packed: Packed) -> Option<Self> {
        let [kind, first, second, 0] = packed.kind.to_le_bytes() else {
            return None;
        };
        let [lock, a, b, c] = packed.words;
        let word = lock;
        Some(match kind {
            REQUEST => Self::Request {
                lock,
                read: first != 0,
                contended: second != 0,
                flags: high(c),
                origin: LockOrigin {
                    init_site: a,
                    use_site: b,
                    ordinal: low(c),
                },
            },
            ACQUIRE => Self::Acquire {
                lock,
                replica: low(a),
            },
            UNLOCK => Self::Unlock { lock },
            CANCEL => Self::Cancel { lock },
            ISSUE => Self::Issue { lock },
            WITHDRAW => Self::Withdraw { lock },
            GRANT => Self::Grant { lock },
            RELEASE => Self::Release { deadline: word },
            COMPLETE => Self::Complete,
            DESTROY => Self::Destroy { lock },
            NAME => Self::Name {
                lock,
                part: first,
                bytes: [a, b, c]
                    .map(u64::to_le_bytes)
                    .as_flattened()
                    .try_into()
                    .ok()?,
            },
            LOCK => Self::Lock {
                lock,
                flags: low(a),
                replicas: high(a),
            },
            CLUSTER => Self::Cluster {
                cluster: low(word),
                word: first,
                cpus: a,
            },
            HOME => Self::Home {
                cluster: low(word),
                priority: high(word),
                deadline: a,
                task: (first != 0).then_some(low(b)),
            },
            CLAIM => Self::Claim {
                cluster: low(a),
                rank: b,
                cause: first,
                lock,
                on_behalf_of: high(a),
            },
            ENTITLE => Self::Entitle {
                claims: low(word),
                away: first != 0,
                lazy: second != 0,
            },
            DONATION => Self::Donation {
                recipient: low(word),
                begins: first != 0,
            },
            OVERRUN => Self::Overrun { lock },
            LEFT_MODEL => Self::LeftModel { lock, how: first },
            BUSY => Self::Busy { lock },
            START => Self::Start { routine: lock },
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_event_survives_packing() {
        let lock = 0x7fff_1234_5678;
        let origin = LockOrigin {
            init_site: u64::MAX,
            use_site: 2,
            ordinal: 3,
        };
        for event in [
            RawEvent::Request {
                lock,
                read: true,
                contended: false,
                flags: u32::MAX,
                origin,
            },
            RawEvent::Acquire { lock, replica: 4 },
            RawEvent::Unlock { lock },
            RawEvent::Cancel { lock },
            RawEvent::Issue { lock },
            RawEvent::Withdraw { lock },
            RawEvent::Grant { lock },
            RawEvent::Release { deadline: 1 << 40 },
            RawEvent::Complete,
            RawEvent::Destroy { lock },
            RawEvent::Name {
                lock,
                part: 2,
                bytes: *b"abcdefghijklmnopqrstuvwx",
            },
            RawEvent::Lock {
                lock,
                flags: 5,
                replicas: 6,
            },
            RawEvent::Cluster {
                cluster: 7,
                word: 15,
                cpus: u64::MAX,
            },
            RawEvent::Home {
                cluster: 1,
                priority: 80,
                deadline: 9,
                task: Some(0),
            },
            RawEvent::Home {
                cluster: 1,
                priority: 0,
                deadline: 0,
                task: None,
            },
            RawEvent::Claim {
                cluster: 1,
                rank: 1 << 62,
                cause: 3,
                lock,
                on_behalf_of: 77,
            },
            RawEvent::Entitle {
                claims: 2,
                away: false,
                lazy: true,
            },
            RawEvent::Donation {
                recipient: 8,
                begins: true,
            },
            RawEvent::Overrun { lock },
            RawEvent::LeftModel { lock, how: 2 },
            RawEvent::Busy { lock },
            RawEvent::Start { routine: lock },
        ] {
            assert_eq!(RawEvent::unpack(event.pack()), Some(event));
        }
    }
}
