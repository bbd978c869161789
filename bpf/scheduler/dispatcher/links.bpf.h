/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The dispatcher: which thread belongs on which CPU.
 *
 * Each CPU is linked to at most one thread, and no queued claim outranks the link of a CPU that it
 * covers. That one rule gives partitioned, clustered and global scheduling under any ranks, and
 * lends a waiter's CPU to a holder that has a claim there. A link is an intention: the CPU follows
 * it at its next dispatch, unless the running thread's preemption is deferred (sections.bpf.h).
 *
 * All this runs under a lock (partitions.bpf.h), where no call may ask which CPU it runs on. That is `changer`.
 */
#pragma once

#include "scheduler/dispatcher/claims.bpf.h"
#include "scheduler/dispatcher/kicks.bpf.h"

/* A bit for each ordinary thread that was parked for a link, and must go back to a fair queue. */
static u64 strays[RTLOCK_THREADS / 64];
static u32 has_strays __read_mostly;

/* ops.enqueue sets `parked_at` and then reads the link, so one of us sees the other. */
static __always_inline void note_if_stray(s32 changer, u32 id)
{
	struct thread *t = thread_at(id);

	if (needs_link(t) || !__sync_val_compare_and_swap(&t->parked_at, 0, 0))
		return;
	set_bit_ordered(strays, id);
	__sync_lock_test_and_set(&has_strays, true);
	queue_kick(changer, t->last_cpu);
}

/* Frees `cpu`, and returns the thread that was linked to it. */
static __always_inline u32 unlink_cpu(s32 changer, s32 cpu)
{
	struct cpu_state *c = cpu_at(cpu);
	u32 id = c->linked;

	if (id)
		thread_at(id)->link = NO_CPU;
	c->linked = c->cluster = 0;
	c->rank = RTLOCK_RANK_IDLE;
	queue_kick(changer, cpu);
	return id;
}

static __always_inline void link_claim(s32 cpu, const struct rtlock_claim *claim)
{
	struct cpu_state *c = cpu_at(cpu);

	c->linked = claim->thread;
	c->rank = claim->rank;
	c->cluster = claim->cluster;
	c->payer = claim->payer;
	thread_at(claim->thread)->link = cpu;
}

/* Whether a better claim of another cluster is queued for `cpu`. Inline, for the stack has no frame to spare. */
static __always_inline bool is_wanted_by_other_cluster(s32 cpu, const struct rtlock_claim *claim)
{
	struct rtlock_cpu_clusters *clusters = ELEMENT(tables.cpus, cpu);
	u32 i;

	for_each_index(i, clusters->count) {
		u32 cluster = *ELEMENT(clusters->ids, i), head = cluster_at(cluster)->first;

		if (head && cluster != claim->cluster && claim_at(head)->rank < claim->rank)
			return true;
	}
	return false;
}

/*
 * Gives `cpu` to a claim, and returns the thread that loses it. A thread that is still scheduled on
 * another CPU of the cluster stays there, and that CPU's link moves here instead, unless that would
 * leave a better claim waiting.
 */
static __noinline u32 take_cpu(s32 changer, s32 cpu, u32 at)
{
	struct rtlock_claim *claim = claim_at(at);
	s32 scheduled_on = thread_at(claim->thread)->scheduled_on;
	u32 bumped = unlink_cpu(changer, cpu);

	if (scheduled_on != NO_CPU && scheduled_on != cpu) {
		struct cpu_state *here = cpu_at(cpu), *there = cpu_at(scheduled_on);

		queue_kick(changer, scheduled_on);
		if (there->linked && there->cluster == claim->cluster &&
		    may_run_on(thread_at(there->linked), cpu) && !is_wanted_by_other_cluster(scheduled_on, claim)) {
			here->linked = there->linked;
			here->rank = there->rank;
			here->cluster = there->cluster;
			here->payer = there->payer;
			thread_at(here->linked)->link = cpu;
			cpu = scheduled_on;
		}
	}
	link_claim(cpu, claim);
	return bumped;
}

/* Among CPUs of one rank: where the thread is scheduled, then an idle one, then where it last ran. Never 0. */
static __always_inline u32 cpu_preference(const struct thread *t, s32 cpu)
{
	return 1 + zero + (t->scheduled_on == cpu) * 4 + !cpu_at(cpu)->busy * 2 + (t->last_cpu == cpu);
}

/* An entitlement that comes just in time keeps the CPU against an equal. */
static __always_inline bool outranks(const struct rtlock_claim *claim, const struct thread *t, s32 cpu)
{
	return cpu_at(cpu)->rank + (t->scheduled_on == cpu && !claim->arrival) > claim->rank &&
	       !cpu_at(cpu)->away && may_run_on(t, cpu);
}

/* The CPU whose link a claim outranks by most, or NO_CPU. */
static __noinline s32 weakest_cpu(u32 at)
{
	struct rtlock_claim *claim = claim_at(at);
	struct thread *t = thread_at(claim->thread);
	s32 best = NO_CPU + zero;
	/* Kept, not looked up: with `best` as an index the verifier takes over twice as long. */
	u64 best_rank = zero;
	u32 best_preference = zero, word;
	u64 bits;
	s32 cpu;

	for_each_cpu_in(cpu, word, bits, cluster_at(claim->cluster)->cpus) {
		u64 rank = cpu_at(cpu)->rank;
		u32 preference;

		if (!outranks(claim, t, cpu))
			continue;
		preference = cpu_preference(t, cpu);
		if (rank > best_rank || (rank == best_rank && preference > best_preference)) {
			best = cpu;
			best_rank = rank;
			best_preference = preference;
		}
	}
	return best;
}

/* Links or queues a ready thread, home first. Returns the thread that it bumps. */
static __noinline u32 place(s32 changer, u32 id)
{
	u32 at;

	for_each_claim(at, id) {
		struct rtlock_claim *claim = claim_at(at);
		s32 cpu = cluster_at(claim->cluster)->only_cpu - 1;

		if ((cpu != NO_CPU && !outranks(claim, thread_at(id), cpu)) || !is_funded(claim))
			continue;
		if (cpu != NO_CPU || (cpu = weakest_cpu(at)) != NO_CPU)
			return take_cpu(changer, cpu, (claim->sibling ? best_claim_on(id, cpu) : 0) ?: at);
	}
	queue_thread(id);
	note_if_stray(changer, id);
	return 0;
}

/* Offers `cpu` to the queued claims, to those of its link's own rank if that `yields`. */
static __noinline u32 refill(s32 changer, s32 cpu, bool yields)
{
	u32 at = best_queued_for(cpu);

	if (!at || claim_at(at)->rank >= cpu_at(cpu)->rank + yields)
		return 0;
	unqueue_thread(claim_at(at)->thread);
	return take_cpu(changer, cpu, at);
}
