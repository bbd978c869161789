/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A thread's claims, and the queues in which they wait for a CPU.
 *
 * A real-time thread has its own claim, on its home cluster at its base rank, and its entitlement
 * and its loans may add more. While it is ready but has no CPU, each claim stands in its cluster's
 * queue, which is sorted by rank and then arrival. Everything here needs the cluster's lock.
 */
#pragma once

#include "scheduler/dispatcher/partitions.bpf.h"

/* A thread's last loan has a fixed place, so that a partition needs no free list. Those before it come from a pool. */
#define last_loan(id) (RTLOCK_CLAIMS - RTLOCK_THREADS + (id))

/* Its loans come before its entitlement. */
static __always_inline u32 first_extra_claim(const struct thread *t)
{
	return t->first_loan ?: t->entitlement.first_claim;
}

static __always_inline u32 first_claim(u32 id)
{
	struct thread *t = thread_at(id);
	bool own = is_real_time(t) && !(t->entitlement.flags & RTLOCK_ENTITLED_AWAY);

	return own ? id : first_extra_claim(t);
}

#define for_each_claim(at, id) \
	for ((at) = first_claim(id); (at) && can_loop; (at) = claim_at(at)->sibling)

static __always_inline bool precedes(const struct rtlock_claim *a, const struct rtlock_claim *b)
{
	return a->rank != b->rank ? a->rank < b->rank : a->arrival < b->arrival;
}

static __always_inline bool is_funded(const struct rtlock_claim *claim)
{
	struct rtlock_job *job = job_at(claim->payer);

	return !(job->exhausted_until | job->throttled_until);
}

static __always_inline bool may_run_on(const struct thread *t, s32 cpu)
{
	return has_cpu(t->allowed, cpu) && (t->pinned == NO_CPU || t->pinned == cpu);
}

static __noinline void queue_claim(u32 at)
{
	struct rtlock_claim *claim = claim_at(at);
	struct rtlock_cluster *cluster = cluster_at(claim->cluster);
	u32 next = cluster->first, previous = cluster->last;

	if (!previous || !precedes(claim, claim_at(previous)))
		next = 0;
	while (next && !precedes(claim, claim_at(next)) && can_loop)
		next = claim_at(next)->next;

	if (next) {
		previous = claim_at(next)->previous;
		claim_at(next)->previous = at;
	} else {
		cluster->last = at;
	}
	if (previous)
		claim_at(previous)->next = at;
	else
		cluster->first = at;
	claim->next = next;
	claim->previous = previous;
}

static __always_inline void queue_thread(u32 id)
{
	u32 at;

	for_each_claim(at, id) {
		queue_claim(at);
		if (first_extra_claim(thread_at(id)))
			partition_at(claim_at(at)->cluster)->queued_with_others++;
	}
	thread_at(id)->queued = true;
}

static __noinline void unqueue_claims(u32 id)
{
	u32 at;

	thread_at(id)->queued = false;
	for_each_claim(at, id) {
		struct rtlock_claim *claim = claim_at(at);
		struct rtlock_cluster *cluster = cluster_at(claim->cluster);

		if (claim->next)
			claim_at(claim->next)->previous = claim->previous;
		else
			cluster->last = claim->previous;
		if (claim->previous)
			claim_at(claim->previous)->next = claim->next;
		else
			cluster->first = claim->next;
		if (first_extra_claim(thread_at(id)))
			partition_at(claim->cluster)->queued_with_others--;
	}
}

static __always_inline void unqueue_thread(u32 id)
{
	if (thread_at(id)->queued)
		unqueue_claims(id);
}

/* A partition that must merge before the common lock covers the thread and all its claims, or COMMON. */
static __noinline u32 partition_needed_by(u32 id)
{
	u32 at, partition;

	for_each_claim(at, id)
		if ((partition = partition_within(claim_at(at)->cluster)))
			return partition;
	return unless_merged(thread_at(id)->home);
}

/* The best of a thread's claims that covers `cpu`, or 0. */
static __noinline u32 best_claim_on(u32 id, s32 cpu)
{
	u32 at, best = zero;

	if (!may_run_on(thread_at(id), cpu))
		return 0;
	for_each_claim(at, id) {
		struct rtlock_claim *claim = claim_at(at);

		if (has_cpu(cluster_at(claim->cluster)->cpus, cpu) && is_funded(claim) &&
		    (!best || claim->rank < claim_at(best)->rank))
			best = at;
	}
	return best;
}

static __noinline u32 first_usable(u32 cluster, s32 cpu)
{
	u32 at;

	for (at = cluster_at(cluster)->first; at && can_loop; at = claim_at(at)->next)
		if (may_run_on(thread_at(claim_at(at)->thread), cpu) && is_funded(claim_at(at)))
			return at;
	return 0;
}

/* The best queued claim that could use `cpu`, or 0. */
static __noinline u32 best_queued_for(s32 cpu)
{
	struct rtlock_cpu_clusters *clusters = ELEMENT(tables.cpus, cpu);
	u32 i, best = 0;

	for_each_index(i, clusters->count) {
		u32 cluster = *ELEMENT(clusters->ids, i);
		u32 at = cluster_at(cluster)->first ? first_usable(cluster, cpu) : 0;

		if (at && (!best || precedes(claim_at(at), claim_at(best))))
			best = at;
	}
	return best;
}
