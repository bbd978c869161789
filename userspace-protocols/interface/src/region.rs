//! Finding things in a process's region.

use std::ffi::CStr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;

use crate::sys::*;
use crate::{
    Entry, Policy, Record, Region, Section, Slot, Turn, TurnState, Waiters, futex, handoff::Ticket,
};

/// The name of the memfd behind a region, by which a restarted daemon finds it.
pub const REGION_NAME: &CStr = c"scx_rtlock";

/// The size of a region's mapping: whole pages of any size.
pub const REGION_BYTES: usize = size_of::<Region>().next_multiple_of(1 << 16);

impl Region {
    /// The slots that have ever been taken.
    #[inline]
    pub fn used_slots(&self) -> &[Slot] {
        let used = self.header.slots_used.load(Acquire) as usize;
        self.slots.get(..used).unwrap_or(&self.slots)
    }

    /// Overwrites what the thread in `slot` has asked for. Only the daemon may call this.
    pub fn set_asked(&self, slot: &Slot, policy: &Policy, with_priority: bool) {
        self.header.policies_written.fetch_add(1, SeqCst);
        fence(SeqCst);
        match with_priority {
            true => slot.asked.set(policy),
            false => slot.asked.set_all_but_priority(policy),
        }
        self.header.policies_written.fetch_add(1, SeqCst);
    }

    /// [`Slot::asked_policy`], but never half of one and half of another, unless the daemon died there.
    pub fn asked(&self, slot: &Slot) -> Option<Policy> {
        let mut asked = None;
        for _ in 0..1000 {
            let written = self.header.policies_written.load(Acquire);
            asked = slot.asked_policy();
            fence(Acquire);
            if written.is_multiple_of(2) && written == self.header.policies_written.load(Relaxed) {
                break;
            }
        }
        asked
    }

    /// The records among which the lock at `address` has its own, if it has one.
    #[inline]
    pub fn bucket(&self, address: u64) -> &[Record] {
        let hash = (address.wrapping_mul(0x61c8_8647) >> (32 - RTLOCK_BUCKETS.ilog2())) as usize;
        let first = hash % RTLOCK_BUCKETS as usize * RTLOCK_WAYS as usize;
        let ways = self.records.get(first..first + RTLOCK_WAYS as usize);
        ways.unwrap_or_default()
    }

    /// The record of the lock at `address`.
    #[inline]
    pub fn record(&self, address: u64) -> Option<&Record> {
        let is_it = |record: &&Record| record.address.load(Acquire) == address;
        let (first, others) = self.bucket(address).split_first()?;
        Some(first)
            .filter(is_it)
            .or_else(|| others.iter().find(is_it))
    }
}

impl Record {
    /// Its word `waiters`.
    #[inline]
    pub fn waiters(&self) -> Waiters<'_> {
        Waiters(&self.waiters)
    }

    /// Whether a request for the lock may stay unreported.
    #[inline]
    pub fn allows_unreported(&self) -> bool {
        self.flags.load(Acquire) & RTLOCK_LOCK_LENDING != 0
    }

    /// Whether the lock is brokered, but not for a thread that is [alone](crate::Sections).
    #[inline]
    pub fn is_brokered_unless_alone(&self) -> bool {
        let both = RTLOCK_LOCK_BROKERED | RTLOCK_LOCK_UNLESS_ALONE;
        self.flags.load(Acquire) & both == both
    }

    /// What a shared lock is called in all of its mappings, once the daemon has said.
    pub fn shared_number(&self) -> Option<u32> {
        let wanted = RTLOCK_LOCK_SHARED | RTLOCK_LOCK_READY;
        let is_known = self.flags.load(Acquire) & wanted == wanted;
        Some(self.tail.load(Relaxed)).filter(|number| is_known && *number != 0)
    }

    /// Whether the thread in slot number `slot` has used the lock.
    #[inline]
    pub fn has_user(&self, slot: usize) -> bool {
        self.users[slot / 64 % RTLOCK_USER_WORDS as usize].load(Relaxed) >> (slot % 64) & 1 != 0
    }

    /// Notes that it has, or that it is gone.
    pub fn set_user(&self, slot: usize, uses: bool) {
        let (word, bit) = (slot / 64 % RTLOCK_USER_WORDS as usize, 1 << (slot % 64));
        match uses {
            true => self.users[word].fetch_or(bit, Relaxed),
            false => self.users[word].fetch_and(!bit, Relaxed),
        };
    }
}

impl Slot {
    /// The thread's section word.
    #[inline]
    pub fn section(&self) -> Section {
        Section(self.status.section.load(Relaxed))
    }

    /// The entries in use, with their indices.
    pub fn used_entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        let entries = self.entries.iter().map(|word| Entry(word.load(SeqCst)));
        entries
            .enumerate()
            .filter(|(_, entry)| entry.stage().is_some())
    }

    /// Answers a request and wakes its thread. False if it no longer waits.
    pub fn answer(&self, ticket: Ticket, answer: TurnState) -> bool {
        let answered = Turn(&self.turn).answer(ticket, answer);
        if answered && ticket.sleeps() {
            futex::wake(&self.turn);
        }
        answered
    }

    /// Whether the daemon wants to hear of every change of the entries.
    #[inline]
    pub fn is_watched(&self, order: std::sync::atomic::Ordering) -> bool {
        self.watched.load(order) & crate::sys::RTLOCK_WATCH_CHANGES != 0
    }

    /// What the program asked for, while the real policy is not that.
    pub fn managed_policy(&self) -> Option<Policy> {
        (self.managed.load(Acquire) != 0).then(|| self.asked.get())
    }

    /// The same, also for an ordinary thread whose affinity is widened while it holds a lock.
    pub fn asked_policy(&self) -> Option<Policy> {
        let widened = || (self.widened.load(Acquire) != 0).then(|| self.asked.get());
        self.managed_policy().or_else(widened)
    }
}
