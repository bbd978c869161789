/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Every change to what a thread or a CPU competes with, and the one way to make it: take the
 * thread out of the queues, change it, and restore the dispatcher's rule, all under one lock.
 */
#pragma once

#include "scheduler/lending/graph.bpf.h"
#include "scheduler/dispatcher/links.bpf.h"

#define section_number(section) ((u32)((section) >> RTLOCK_SECTION_NUMBER_SHIFT))

enum change_kind {
	CHANGE_ELIGIBILITY,	/* its CPUs or budget have changed */
	CHANGE_LOANS,		/* its loans have, or whether it needs them; or it is only to be placed */
	CHANGE_WAKE,
	CHANGE_SLEEP,
	CHANGE_CALL,		/* it sleeps, but keeps its place */
	CHANGE_CALL_OVERDUE,	/* no longer, unless it has woken */
	CHANGE_PRIORITY,	/* its base rank has changed */
	CHANGE_YIELD,		/* go behind threads of equal rank */
	CHANGE_DESCRIBE,
	CHANGE_ENTITLE,
	CHANGE_EXPIRE,		/* drop the entitlement, if it still has this serial */
	CHANGE_LAPSE,		/* the same, and its confinement too */
	CHANGE_CPU_AWAY,
	CHANGE_CPU_BACK,
};

struct change {
	u32 kind;
	u32 thread;
	s32 cpu;
	u32 flags;
	u32 cluster;
	struct entitlement entitlement;
};

static __always_inline void rank_job(u32 id)
{
	struct thread *t = thread_at(id);
	struct rtlock_job *job = job_at(id);

	job->rank = t->base_rank + (t->flags & RTLOCK_THREAD_EDF ? job->released_at : 0);
	claim_at(id)->rank = job->rank;
}

static __always_inline void expire(struct thread *t)
{
	t->entitlement.flags &= RTLOCK_ENTITLED_CONFINED;
	t->entitlement.first_claim = 0;
}

static __always_inline void entitle(u32 id, const struct entitlement *new)
{
	struct thread *t = thread_at(id);
	u32 serial = t->entitlement.serial + 1;
	s32 age = section_number(t->seen.section) - section_number(new->section);

	t->entitlement = *new;
	t->entitlement.serial = serial;
	if ((age > 0 && (new->flags & RTLOCK_ENTITLED_IN_SECTION)) ||
	    (!age && t->overran && (new->flags & RTLOCK_ENTITLED_PRIVILEGED)))
		expire(t);
}

/* Arrivals count away from the middle. Loans and entitlements have 0, and so precede their equals. */
#define MIDDLE_ARRIVAL (1ULL << 62)
#define last_among_equals(partition) (MIDDLE_ARRIVAL + ++partition_at(partition)->arrivals)
#define first_among_equals(partition) (MIDDLE_ARRIVAL - ++partition_at(partition)->front_arrivals)

static __always_inline void alter_thread(const struct change *change, u32 partition)
{
	u32 id = change->thread;
	struct thread *t = thread_at(id);
	struct rtlock_claim *own = claim_at(id);
	u64 rank = own->rank;

	/* The two most frequent changes leave its other claims as they are. */
	if (change->kind == CHANGE_WAKE || change->kind == CHANGE_SLEEP) {
		if (change->kind == CHANGE_WAKE) {
			if (!t->ready)
				own->arrival = last_among_equals(partition);
			t->is_calling = t->awaits_worker = false;
		}
		t->ready = change->kind == CHANGE_WAKE;
		rank_job(id);
		return;
	}
	switch (change->kind) {
	case CHANGE_DESCRIBE:
		t->flags = change->flags;
		partition_at(t->home)->holders -= !!t->first_hold;
		WRITE_ONCE(t->home, is_real_time(t) ? change->cluster : COMMON);
		partition_at(t->home)->holders += !!t->first_hold;
		own->cluster = change->cluster;
		own->thread = own->payer = id;
		break;
	case CHANGE_CALL:
		t->is_calling = true;
		break;
	case CHANGE_CALL_OVERDUE:
		if (t->is_calling)
			t->ready = t->awaits_worker = false;
		break;
	case CHANGE_YIELD:
		own->arrival = last_among_equals(partition);
		break;
	case CHANGE_ENTITLE:
		entitle(id, &change->entitlement);
		break;
	case CHANGE_EXPIRE:
		if (t->entitlement.serial == change->entitlement.serial)
			expire(t);
		break;
	case CHANGE_LAPSE:
		if (t->entitlement.serial == change->entitlement.serial)
			t->entitlement.flags = t->entitlement.first_claim = 0;
		break;
	}
	rank_job(id);
	/* As in Linux, a raised thread goes last among its new equals, and a lowered one first. */
	if ((change->kind == CHANGE_DESCRIBE || change->kind == CHANGE_PRIORITY) && own->rank != rank)
		own->arrival = own->rank < rank ? last_among_equals(partition) : first_among_equals(partition);
	own->sibling = first_extra_claim(t);
	if (t->first_loan)
		claim_at(last_loan(id))->sibling = t->entitlement.first_claim;
}

/* An ordinary holder that runs has no use for a lent CPU until it loses its own. */
static __always_inline bool competes(const struct thread *t)
{
	return t->ready && (is_real_time(t) || t->entitlement.first_claim || !READ_ONCE(t->runs_fair));
}

/* Called outside the lock for a ready thread that a change has left with no CPU. */
static __always_inline void note_queued(u32 id);

/* The partition that has the change's thread or CPU whenever it is not merged. */
static __always_inline u32 partition_of(const struct change *change)
{
	return change->thread ? READ_ONCE(thread_at(change->thread)->home) : READ_ONCE(cpu_at(change->cpu)->partition);
}

/* Whether it may give its thread a claim on another cluster, or the thread has an entitlement's. */
static __always_inline bool may_leave_home(const struct change *change)
{
	return change->kind == CHANGE_DESCRIBE || change->kind == CHANGE_ENTITLE ||
	       thread_at(change->thread)->entitlement.first_claim;
}

/* Whether the holders for which its thread waits must borrow anew. */
static __always_inline bool changes_loans(const struct change *change)
{
	return thread_at(change->thread)->lock && change->kind != CHANGE_SLEEP && change->kind != CHANGE_LOANS;
}

/* Whether `partition`, whose lock is held, can make the change alone. */
static __always_inline bool is_for_partition(const struct change *change, u32 partition)
{
	s32 link;

	if (READ_ONCE(partition_at(partition)->state) != SEPARATE)
		return false;
	keep_order();
	if (partition_of(change) != partition || may_leave_home(change) || changes_loans(change) ||
	    !is_self_contained(thread_at(change->thread)))
		return false;
	/* A loan ends a moment before the link that it gave. */
	link = READ_ONCE(thread_at(change->thread)->link);
	return link == NO_CPU || cpu_at(link)->partition == partition;
}

/* A partition that must merge before the common lock covers the change's thread or CPU, or COMMON. */
static __always_inline u32 partition_needed_for(const struct change *change)
{
	if (!nr_separate)
		return COMMON;
	if (!change->thread)
		return partition_of(change);
	return partition_needed_by(change->thread) ?: partition_within(change->cluster);
}

/* The same for a thread that the change leaves without a CPU. In a separate partition all those are self-contained. */
static __always_inline u32 partition_needed_to_place(u32 id, u32 partition)
{
	return partition + zero || !nr_separate ? COMMON : partition_needed_by(id);
}

/* Makes the change, and offers the CPU that it affects to the queues. Returns a thread that is left to be placed, or 0. */
static __always_inline u32 begin_change(s32 changer, const struct change *change, u32 partition)
{
	u32 unplaced = 0;
	s32 cpu;

	if (change->thread) {
		struct thread *t = thread_at(change->thread);

		unqueue_thread(change->thread);
		t->is_unplaced = t->loans_stale;
		alter_thread(change, partition);
		if (changes_loans(change)) {
			mark_holders(t->lock, 0, 0);
			cpu_at(changer)->loans_due = true;
		}
		cpu = t->link;
		unplaced = competes(t) ? change->thread : 0;
		if (cpu != NO_CPU) {
			u32 kept = unplaced ? best_claim_on(unplaced, cpu) : 0;

			if (kept) {
				link_claim(cpu, claim_at(kept));
				unplaced = 0;
			} else {
				unlink_cpu(changer, cpu);
			}
		}
	} else {
		cpu = change->cpu;
		cpu_at(cpu)->away = change->kind == CHANGE_CPU_AWAY;
		if (cpu_at(cpu)->away)
			return unlink_cpu(changer, cpu);
	}
	/* Only a CPU that still has its link can bump a thread, and then none is unplaced. */
	return cpu == NO_CPU ? unplaced : unplaced | refill(changer, cpu, change->kind == CHANGE_YIELD);
}

/* Ends a change under the common lock. A stale thread may still have loans, though it holds nothing. */
static __always_inline void consider_separating(s32 changer, const struct change *change)
{
	u32 home = thread_at(change->thread)->home;
	struct partition *partition = partition_at(home);

	if (!home)
		return;
	ELEMENT(counts, changer)->common_changes++;
	if (may_leave_home(change))
		partition->contained_changes = 0;
	else if (++partition->contained_changes >= SEPARATE_AFTER && !partition->holders &&
		 !partitions[COMMON].first_stale && !partition_within(home))
		separate_if_possible(home);
}

/*
 * Returns 0 unless it had the wrong lock or has had to merge a partition: then NOT_BEGUN, or a thread that is left to be placed.
 * Global, so that each program verifies the dispatcher once.
 */
__noinline int try_change(const struct change *change)
{
	u32 partition, needed, unplaced = NOT_BEGUN, last = zero;
	struct partition_lock *held;
	s32 changer = this_cpu();

	if (!change)
		return 0;
	partition = unless_merged(partition_of(change));
	held = lock_of(partition);
	if (!held)
		return 0;
	bpf_spin_lock(&held->lock);
	if (partition)
		needed = is_for_partition(change, partition) ? COMMON : partition;
	else
		needed = partition_needed_for(change);
	if (!needed) {
		/* The verifier forgets which lock this is, and so follows the rest only once. */
		partition += zero;
		unplaced = begin_change(changer, change, partition);
		while (unplaced && !(needed = partition_needed_to_place(unplaced, partition)) && can_loop)
			unplaced = place(changer, last = unplaced);
		if (!needed && !partition)
			consider_separating(changer, change);
	}
	bpf_spin_unlock(&held->lock);
	if (needed) {
		merge_partition(needed);
		return unplaced;
	}
	if (last && thread_at(last)->queued)
		note_queued(last);
	return 0;
}

__noinline int finish_change(const struct change *change, int left)
{
	struct change rest = { .kind = CHANGE_LOANS };

	while (left && can_loop) {
		if (left != NOT_BEGUN)
			rest.thread = left;
		left = rest.thread ? try_change(&rest) : try_change(change);
	}
	return 0;
}

/* Follow it with send_kicks(). */
static __always_inline void apply(const struct change *change)
{
	int left = try_change(change);

	if (left)
		finish_change(change, left);
}

static __always_inline void change_thread(u32 id, enum change_kind kind)
{
	struct change change = { .kind = kind, .thread = id };

	change.entitlement.serial = thread_at(id)->entitlement.serial;
	apply(&change);
}

static __always_inline void change_cpu(s32 cpu, enum change_kind kind)
{
	struct change change = { .kind = kind, .cpu = cpu };

	apply(&change);
}
