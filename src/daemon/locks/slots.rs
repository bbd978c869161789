//! What the arbiter asks, answered from the processes' regions and BPF's tables.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rtlock_arbiter::{self as arbiter, Arbiter, Budget, Host, JobState, Snapshot};
use rtlock_interface::{Entry, Record, Refusal, Section, Slot, Stage, Ticket, Turn, TurnState};
use rtlock_model::{Access, ClusterId, Duration, Instant, LockId, ThreadId};

use super::LockAdapter;

/// The words of a slot that change whenever its entries do.
#[derive(Clone, Copy, PartialEq)]
struct Head {
    news: u32,
    section: Section,
    turn: (Ticket, TurnState),
}

struct Reading {
    head: Head,
    entries: Vec<(usize, Entry)>,
    others: Vec<ThreadId>,
}

impl LockAdapter<'_, '_> {
    /// Reads a slot, with the queues of its locks in our hands. If it keeps changing, its thread sends news.
    fn read_whole(&mut self, id: ThreadId) -> Reading {
        let (region, index) = (
            Arc::clone(&self.registry.threads[id].region),
            self.registry.threads[id].slot,
        );
        let slot = &region.slots[index];
        let read_head = || Head {
            news: slot.status.news.load(SeqCst),
            section: slot.section(),
            turn: Turn(&slot.turn).read(),
        };
        let (mut attempts, mut others, mut first_news) = (0, Vec::new(), None);
        loop {
            let (head, mut entries) = (read_head(), Vec::from_iter(slot.used_entries()));
            let first_news = *first_news.get_or_insert(head.news);
            for (_, entry) in &mut entries {
                let address = entry.address();
                others.extend(
                    self.take_queue_over(region.pid, address)
                        .into_iter()
                        .flatten(),
                );
                // A waiter that another thread has chosen is a holder, though it may not have woken yet.
                if let Some(record) = region.record(address)
                    && (entry.stage(), head.turn.1) == (Some(Stage::Wanted), TurnState::Granted)
                    && (record.waiters().read().successor() == Some(index)
                        || is_held(slot, address))
                {
                    *entry = Entry::new(address, Stage::Held, entry.is_read());
                }
            }
            let is_whole = read_head() == head;
            attempts += 1;
            if is_whole || attempts == 3 {
                // A thread that is busy on another CPU and reports its changes is no fault.
                let is_silent = !is_whole && read_head().news == first_news;
                (self.registry.counters.repaired_decisions).add(is_silent.into());
                return Reading {
                    head,
                    entries,
                    others,
                };
            }
        }
    }
}

fn is_held(slot: &Slot, address: u64) -> bool {
    (slot.used_entries()).any(|(_, it)| it.address() == address && it.stage() == Some(Stage::Held))
}

fn translate(index: usize, entry: Entry, matters: bool) -> Option<arbiter::Entry> {
    Some(arbiter::Entry {
        index,
        address: entry.address(),
        access: match entry.is_read() {
            true => Access::Read,
            false => Access::Write,
        },
        stage: match entry.stage()? {
            Stage::Trying => arbiter::Stage::Trying,
            Stage::Held => arbiter::Stage::Held,
            Stage::Wanted => arbiter::Stage::Wanted,
            Stage::Outside => arbiter::Stage::Outside,
            Stage::Leaving => return None,
        },
        matters,
    })
}

fn may_hold(slot: &Slot, address: u64) -> bool {
    let holds = |(_, entry): (usize, Entry)| {
        entry.address() == address && matches!(entry.stage(), Some(Stage::Held | Stage::Trying))
    };
    slot.section().entries() != 0 && slot.used_entries().any(holds)
}

impl Host for LockAdapter<'_, '_> {
    fn arbiter(&mut self) -> &mut Arbiter {
        &mut self.registry.arbiter
    }

    fn read_slot(&mut self, id: ThreadId) -> Snapshot {
        self.registry.watch(id, true);
        let Reading {
            head,
            entries,
            mut others,
        } = self.read_whole(id);
        let registry = &mut *self.registry;
        let region = Arc::clone(&registry.threads[id].region);
        let is_brokered = |entry: Entry| {
            region
                .record(entry.address())
                .is_some_and(|it| it.is_brokered_unless_alone())
        };
        let asks_for = |it: Entry| {
            matches!(it.stage(), Some(Stage::Wanted | Stage::Outside)) && is_brokered(it)
        };
        if entries.iter().any(|&(_, it)| asks_for(it)) {
            others.extend(self.takeover.bind_lone_thread(registry, region.pid));
        }
        let (may_ask, now) = (registry.process_of(id).asks, registry.now());
        let thread = &mut registry.threads[id];
        (thread.section, thread.news) = (head.section.0, head.news);
        let slot = thread.slot();
        slot.news_seen.store(head.news, SeqCst);
        thread.region.header.stalled.store(0, SeqCst);

        // A time that the thread wrote, but not in the future.
        let time = |stamp| Instant::from_nanos(self.cycles.nanos(stamp)).min(now);
        let given = |word: u64| Some(word).filter(|&it| it != 0);
        let entry = |(index, it): (usize, Entry)| {
            let is_awaited =
                |it: &Record| it.allows_unreported() && it.waiters().read().count() != 0;
            let matters = may_ask && head.section.asks_for(index)
                || is_brokered(it)
                || region.record(it.address()).is_some_and(is_awaited);
            translate(index, it, matters)
        };
        Snapshot {
            section: head.section.number(),
            turn: match head.turn {
                (ticket, TurnState::Waiting) => arbiter::Turn::Waiting(arbiter::Ticket {
                    number: ticket.0,
                    sleeps: ticket.sleeps(),
                }),
                (_, TurnState::Granted) => arbiter::Turn::Granted,
                _ => arbiter::Turn::Idle,
            },
            entries: entries.into_iter().filter_map(entry).collect(),
            requested_at: time(slot.requested_at.load(SeqCst)),
            unlocked_at: given(slot.unlocked_at.load(SeqCst)).map(time),
            expires_at: given(slot.expires_at.load(SeqCst)).map(Instant::from_nanos),
            length: given(slot.length.load(SeqCst)).map(Duration::from_nanos),
            may_fail: Refusal(&slot.refusal).has(Refusal::MAY_FAIL),
            was_unreported: head.turn.1 == TurnState::Waiting
                && Refusal(&slot.refusal).has(Refusal::UNREPORTED),
            others,
        }
    }

    fn has_section_to_report(&self, id: ThreadId) -> bool {
        let slot = self.registry.threads[id].slot();
        slot.section().asks() || slot.unlocked_at.load(SeqCst) != 0
    }

    fn read_job(&mut self, id: ThreadId) -> JobState {
        self.registry.read_job(id)
    }

    fn find_lock(&self, id: ThreadId, address: u64) -> Option<LockId> {
        (self.registry).find_lock(self.registry.threads[id].pid(), address)
    }

    fn lock_at(&mut self, id: ThreadId, address: u64) -> LockId {
        (self.registry).lock_at(self.registry.threads[id].pid(), address)
    }

    fn find_holders(&mut self, waiter: ThreadId, lock: LockId) -> Vec<ThreadId> {
        let (registry, mut found) = (&mut *self.registry, Vec::new());
        let thread = &registry.threads[waiter];
        let (pid, hint) = (thread.pid(), thread.slot().holder_hint.load(SeqCst));
        // A mutex's holder may have no entry, and be waiting itself.
        if registry.arbiter.thread(waiter).ticket().is_none() {
            found.extend(self.takeover.bind_by_tid(registry, pid, hint));
        }
        for (pid, address) in registry.places_of(lock).collect::<Vec<_>>() {
            let process = &registry.processes[&pid];
            let hinted = process.tids.get(&hint);
            if let Some(&id) = hinted.filter(|&&id| may_hold(registry.threads[id].slot(), address))
            {
                found.push(id);
                break;
            }
            let slots = process.region.used_slots().iter().enumerate();
            let slots = slots.filter(|(_, slot)| may_hold(slot, address));
            for slot in slots.map(|(index, _)| index).collect::<Vec<_>>() {
                found.extend(self.takeover.bind(registry, pid, slot));
            }
        }
        found
    }

    fn watch_cluster(&mut self, cluster: ClusterId, is_watched: bool) {
        let cluster = &self.registry.scheduler.tables().clusters[cluster.index()];
        cluster.watched.store(is_watched.into(), SeqCst);
    }

    fn learn_users(&mut self, lock: LockId) {
        self.registry.learn_users(lock);
    }

    fn publish_waiters(&mut self, lock: LockId) {
        self.registry.mark_foreign_waiters(lock);
    }

    fn read_budget(&self, id: ThreadId) -> Option<Budget> {
        let account = self.registry.scheduler.account(id.0);
        let renews_at = Instant::from_nanos(account.renews_at);
        let is_begun = account.budget != 0 && account.spent != 0 && renews_at > self.registry.now();
        is_begun.then(|| Budget {
            left: Duration::from_nanos(account.budget.saturating_sub(account.spent)),
            renews_at,
        })
    }
}
