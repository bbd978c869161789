/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Every change to what a thread or a CPU competes with, and the one way to make it: take the
 * thread out of the queues, change it, and restore the dispatcher's rule, all under the lock.
 */
#pragma once

#include "scheduler/lending/graph.bpf.h"
#include "scheduler/dispatcher/links.bpf.h"

#define section_number(section) ((u32)((section) >> RTLOCK_SECTION_NUMBER_SHIFT))

enum change_kind {
	CHANGE_ELIGIBILITY,	/* its CPUs or budget have changed */
	CHANGE_LOANS,		/* its loans have, or whether it needs them */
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

static __noinline void alter_thread(const struct change *change)
{
	u32 id = change->thread;
	struct thread *t = thread_at(id);
	struct rtlock_claim *own = claim_at(id);
	u64 rank = own->rank;

	switch (change->kind) {
	case CHANGE_DESCRIBE:
		t->flags = change->flags;
		own->cluster = change->cluster;
		own->thread = own->payer = id;
		break;
	case CHANGE_WAKE:
		if (!t->ready)
			own->arrival = ++arrivals;
		t->ready = true;
		t->is_calling = t->awaits_worker = false;
		break;
	case CHANGE_CALL:
		t->is_calling = true;
		break;
	case CHANGE_CALL_OVERDUE:
		if (t->is_calling)
			t->ready = t->awaits_worker = false;
		break;
	case CHANGE_YIELD:
		own->arrival = ++arrivals;
		break;
	case CHANGE_SLEEP:
		t->ready = false;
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
		own->arrival = own->rank < rank ? ++arrivals : --earliest_arrival;
	own->sibling = first_extra_claim(t);
	if (t->last_loan)
		claim_at(t->last_loan)->sibling = t->entitlement.first_claim;
	if (t->lock && change->kind != CHANGE_SLEEP && change->kind != CHANGE_LOANS)
		mark_holders(t->lock, 0, 0);
}

/* An ordinary holder that runs has no use for a lent CPU until it loses its own. */
static __always_inline bool competes(const struct thread *t)
{
	return t->ready && (is_real_time(t) || t->entitlement.first_claim || !READ_ONCE(t->runs_fair));
}

/* Called outside the lock for a ready thread that a change has left with no CPU. */
static __always_inline void note_queued(u32 id);

/* Global, so that each program verifies the dispatcher once. Follow it with send_kicks(). */
__noinline int apply(const struct change *change)
{
	u32 unplaced = 0, last = 0;
	s32 cpu = this_cpu();

	if (!change)
		return 0;
	bpf_spin_lock(&dispatcher_lock);
	changer = cpu;
	if (change->thread) {
		struct thread *t = thread_at(change->thread);

		unqueue_thread(change->thread);
		alter_thread(change);
		cpu = t->link;
		unplaced = competes(t) ? change->thread : 0;
		if (cpu != NO_CPU) {
			u32 kept = unplaced ? best_claim_on(unplaced, cpu) : 0;

			if (kept) {
				link_claim(cpu, claim_at(kept));
				unplaced = 0;
			} else {
				unlink_cpu(cpu);
			}
		}
	} else {
		cpu = change->cpu;
		cpu_at(cpu)->away = change->kind == CHANGE_CPU_AWAY;
		if (cpu_at(cpu)->away) {
			unplaced = unlink_cpu(cpu);
			cpu = NO_CPU;
		}
	}
	/* Only a CPU that still has its link can bump a thread, and then none is unplaced. */
	if (cpu != NO_CPU)
		unplaced |= refill(cpu, change->kind == CHANGE_YIELD);
	while (unplaced && can_loop)
		unplaced = place(last = unplaced);
	bpf_spin_unlock(&dispatcher_lock);
	if (last && thread_at(last)->queued)
		note_queued(last);
	return 0;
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
