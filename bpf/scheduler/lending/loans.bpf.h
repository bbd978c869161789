/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Lending along the wait-for graph, which is all of the default protocol's scheduling.
 *
 * A holder's loans are copies of its waiters' claims, the best for each cluster. Those include the
 * waiters' own loans and entitlements, so loans follow chains, whatever the locks' protocols.
 */
#pragma once

#include "scheduler/dispatcher/changes.bpf.h"
#include "scheduler/policy/forced_runs.bpf.h"
#include "scheduler/kernel/notices.bpf.h"

static u32 first_free_loan, loans_used;

/* Whether any wait has been traced yet. The clock cannot be read under the lock, and costs time. */
static bool has_traced __read_mostly;

#define is_loan(at) ((at) >= RTLOCK_FIRST_LOAN)

#define for_each_loan(at, t) \
	for ((at) = (t)->first_loan; is_loan(at) && can_loop; (at) = claim_at(at)->sibling)

/* A claim that may run out of budget replaces none. */
static __always_inline bool covers(const struct rtlock_claim *a, const struct rtlock_claim *b)
{
	return a->rank <= b->rank && (a->payer == b->payer || !thread_at(a->payer)->budget);
}

static __always_inline u32 new_pooled_loan(struct thread *t)
{
	u32 at = first_free_loan;

	/* A waiter is just getting a budget, which will merge the partition and renew these loans. */
	if (unless_merged(t->home))
		return 0;
	if (at) {
		first_free_loan = claim_at(at)->sibling;
	} else if (RTLOCK_FIRST_LOAN + loans_used < last_loan(0)) {
		at = RTLOCK_FIRST_LOAN + loans_used++;
	} else {
		__sync_fetch_and_add(&counts->fallbacks, 1);
		return 0;
	}
	if (!t->last_pooled_loan)
		t->last_pooled_loan = at;
	return at;
}

static __always_inline u32 new_loan(u32 id)
{
	struct thread *t = thread_at(id);
	/* Without `zero` the verifier takes a third longer. */
	u32 at = t->first_loan ? new_pooled_loan(t) : last_loan(id + zero);

	if (!at)
		return 0;
	claim_at(at)->sibling = first_extra_claim(t);
	t->first_loan = at;
	return at;
}

/* A holder that may use none of the lent CPUs inherits the rank where it is, as it would on Linux. */
static __always_inline u32 usable_cluster(u32 id, const struct rtlock_claim *claim, u32 lock)
{
	struct thread *t = thread_at(id);
	u32 own = is_real_time(t) ? claim_at(id)->cluster : t->everywhere, lent = claim->cluster, word;

	if (!own || own == lent)
		return lent;
	if (lock_at(lock)->kind == RTLOCK_LOAN_INHERITANCE && claim->payer == claim->thread)
		return own;
	for_each_index(word, nr_cpu_words)
		if (*ELEMENT(cluster_at(lent)->cpus, word) & *ELEMENT(t->allowed, word))
			return lent;
	return own;
}

static __noinline void borrow(u32 id, const struct rtlock_claim *lent, u32 lock)
{
	u32 at, cluster = usable_cluster(id, lent, lock);
	struct thread *t = thread_at(id);
	struct rtlock_claim *loan;

	for_each_loan(at, t) {
		loan = claim_at(at);
		if (loan->cluster != cluster)
			continue;
		if (covers(lent, loan))
			break;
		if (covers(loan, lent))
			return;
	}
	if (!is_loan(at) && !(at = new_loan(id)))
		return;
	loan = claim_at(at);
	loan->rank = lent->rank;
	loan->cluster = cluster;
	loan->payer = lent->payer;
	loan->thread = id;
	loan->lock = lock;
}

static __noinline void borrow_from_waiters(u32 id, u32 lock)
{
	u32 waiter, at, last_cluster = zero, is_traced = zero;
	u64 last_rank = RTLOCK_RANK_ORDINARY;

	for (waiter = lock_at(lock)->first_waiter; waiter && can_loop; waiter = thread_at(waiter)->next_waiter) {
		struct thread *w = thread_at(waiter);
		struct rtlock_claim *own = claim_at(waiter);

		is_traced |= w->wait_traced;
		/* Most waiters have only their own claim, and an earlier one's has covered it. */
		if (own->cluster == last_cluster && own->rank >= last_rank && !own->sibling)
			continue;
		is_traced |= w->loans_traced;
		for_each_claim(at, waiter) {
			struct rtlock_claim *lent = claim_at(at);

			if (lent->rank >= RTLOCK_RANK_ORDINARY || w->loans_only > is_loan(at))
				continue;
			borrow(id, lent, lock);
			if (!thread_at(lent->payer)->budget) {
				last_cluster = lent->cluster;
				last_rank = lent->rank;
			}
		}
	}
	if (is_traced)
		thread_at(id)->loans_traced = true;
}

static __noinline bool is_lent_other_cpus(const struct thread *t)
{
	u32 at, word;

	for_each_loan(at, t)
		for_each_index(word, nr_cpu_words)
			if (*ELEMENT(cluster_at(claim_at(at)->cluster)->cpus, word) & ~*ELEMENT(t->allowed, word))
				return true;
	return false;
}

/* Writes the thread's loans down for a trace, all or none. Claim 0 stands for no loan. */
static __noinline void record_loans(u32 id, u64 now)
{
	struct thread *t = thread_at(id);
	u64 next = tables.records_written;
	u32 at = t->first_loan;

	do {
		struct rtlock_loan_record *record = ELEMENT(tables.records, next);
		struct rtlock_claim *loan = claim_at(at);

		if (next++ - READ_ONCE(tables.records_read) >= RTLOCK_LOAN_RECORDS) {
			__sync_fetch_and_add(&tables.records_lost, 1);
			return;
		}
		at = loan->sibling;
		record->time = now;
		record->rank = loan->rank;
		record->space = lock_at(loan->lock)->name.space;
		record->address = lock_at(loan->lock)->name.address;
		record->thread = id;
		record->lender = loan->payer;
		record->cluster = loan->cluster;
		record->kind = lock_at(loan->lock)->kind;
		record->is_last = !is_loan(at);
	} while (is_loan(at) && can_loop);
	__sync_lock_test_and_set(&tables.records_written, next);
}

static __always_inline void collect_loans(u32 id)
{
	struct thread *t = thread_at(id);
	u32 hold;

	unqueue_thread(id);
	if (t->last_pooled_loan) {
		claim_at(t->last_pooled_loan)->sibling = first_free_loan;
		first_free_loan = t->first_loan;
	}
	t->first_loan = t->last_pooled_loan = 0;
	t->loans_traced = false;
	for (hold = t->first_hold; hold && can_loop; hold = hold_at(hold)->next)
		borrow_from_waiters(id, hold / RTLOCK_HOLDERS);
	claim_at(id)->sibling = first_extra_claim(t);
	if (!t->first_loan)
		t->everywhere = 0;
	t->lacks_cpus = !is_real_time(t) && is_lent_other_cpus(t);
}

/* The daemon polls the records, from the first until it finds none, and sooner if they pile up. */
static __always_inline bool must_announce_records(void)
{
	return !__sync_lock_test_and_set(&tables.reading_records, true) ||
	       tables.records_written - tables.records_read > RTLOCK_LOAN_RECORDS / 2;
}

/* Whether it has a CPU by its own claim, and no other claim that could change that. */
static __always_inline bool runs_unaided(u32 id)
{
	struct thread *t = thread_at(id);

	return !first_extra_claim(t) && t->link != NO_CPU && cpu_at(t->link)->payer == id &&
	       cpu_at(t->link)->rank == claim_at(id)->rank && cpu_at(t->link)->cluster == claim_at(id)->cluster;
}

/*
 * Works out the loans of one stale thread, under the lock that covers thread `near`. Returns that
 * stale thread, out of the queues, if it must be placed again.
 */
__noinline u32 renew_loans(u32 near)
{
	u64 now = has_traced ? bpf_ktime_get_ns() : 0;
	u32 id, partition, notices = 0;
	struct partition_lock *held = try_lock_home_of(near, &partition);
	struct rtlock_job *job;
	struct thread *t;
	bool was_traced, had_loans, must_place;

	if (!held)
		return 0;
	id = partition_at(partition)->first_stale;
	if (!id) {
		bpf_spin_unlock(&held->lock);
		return 0;
	}
	t = thread_at(id);
	job = job_at(id);
	partition_at(partition)->first_stale = t->next_stale;
	t->loans_stale = false;
	was_traced = t->loans_traced;
	had_loans = t->first_loan;
	collect_loans(id);

	if (had_loans != !!t->first_loan && __sync_lock_test_and_set(&job->needs_affinity, false))
		notices |= RTLOCK_NOTICE_AFFINITY;
	if (was_traced || t->loans_traced) {
		record_loans(id, now);
		/* The daemon must meet an unknown thread while that is alive. */
		if (must_announce_records() || !has_slot(t))
			notices |= RTLOCK_NOTICE_RECORDS;
	}
	if (t->lock && t->ancestor == id)
		notices |= RTLOCK_NOTICE_DEADLOCK;
	else if (t->lock)
		mark_holders(t->lock, t->depth + 1, t->depth & (t->depth - 1) ? t->ancestor : id);
	t->is_unplaced = must_place = t->ready && !runs_unaided(id);
	bpf_spin_unlock(&held->lock);
	if (notices)
		notify(id, notices);
	return must_place ? id : 0;
}

/* Only the daemon can widen an affinity. It is asked once the holder is left without a CPU. */
static __always_inline void ask_for_affinity(u32 id)
{
	struct thread *t = thread_at(id);

	if (t->lacks_cpus && t->ready && t->link == NO_CPU && !t->runs_fair &&
	    !__sync_lock_test_and_set(&job_at(id)->needs_affinity, true))
		notify(id, RTLOCK_NOTICE_AFFINITY);
}

/* A merge moves a partition's stale threads to the common list. It separates again only once that is empty. */
static __always_inline bool may_have_stale(u32 near)
{
	u32 partition = unless_merged(READ_ONCE(thread_at(near)->home));

	if (READ_ONCE(partition_at(partition)->first_stale))
		return true;
	if (!partition)
		return false;
	keep_order();
	return READ_ONCE(partition_at(partition)->state) != SEPARATE;
}

__noinline int update_all_loans(u32 near)
{
	do {
		u32 id = renew_loans(near);

		if (id) {
			change_thread(id, CHANGE_LOANS);
			ask_for_affinity(id);
			unpin(id);
		}
	} while (may_have_stale(near) && can_loop);
	return 0;
}

/* For a thread whose affinity has changed. Follow it with update_loans(). */
__noinline int reconsider_loans(u32 id)
{
	u32 partition;
	struct partition_lock *held = lock_home_of(id, &partition);

	if (!held)
		return 0;
	if (thread_at(id)->first_loan)
		mark_stale(id, 0, 0);
	bpf_spin_unlock(&held->lock);
	return 0;
}

/* Brings the loans up to date after a change to thread `near`, or with 0 under the common lock. Follow it with send_kicks(). */
static __always_inline void update_loans(u32 near)
{
	if (may_have_stale(near))
		update_all_loans(near);
}
