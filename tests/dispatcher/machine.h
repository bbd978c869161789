/* What the daemon and the kernel's callbacks do to the dispatcher. Threads, clusters and claims count from 1. */
#pragma once

/* Far sooner than in the kernel, so that partitions separate and merge all the time. */
#define SEPARATE_AFTER 2

#include "scheduler/lending/loans.bpf.h"

enum { CPUS = 8, CLAIMS_PER_ENTITLEMENT = 4 };

static __always_inline void note_queued(u32 id)
{
}

static void boot(void)
{
	for (int cpu = 0; cpu < CPUS; cpu++)
		cpus[cpu].rank = RTLOCK_RANK_IDLE;
	threads[0].link = NO_CPU;
}

/* The number may have stood for other CPUs before. */
static void set_cluster(u32 id, u64 mask)
{
	cluster_at(id)->cpus[0] = mask;
	cluster_at(id)->only_cpu = mask & (mask - 1) ? 0 : lowest_bit(mask) + 1;
	for (int cpu = 0; cpu < CPUS; cpu++) {
		tables.cpus[cpu].ids[id - 1] = mask >> cpu & 1 ? id : 0;
		if (tables.cpus[cpu].count < id)
			tables.cpus[cpu].count = id;
	}
}

static void set_home(u32 id, u32 cluster)
{
	apply(&(struct change){ CHANGE_DESCRIBE, id, .flags = RTLOCK_THREAD_REAL_TIME, .cluster = cluster });
}

static void add_thread(u32 id, u32 home, u64 rank)
{
	struct thread *t = thread_at(id);

	t->link = t->scheduled_on = t->pinned = t->last_cpu = NO_CPU;
	t->allowed[0] = -1;
	t->base_rank = rank;
	set_home(id, home);
}

/* Only the claims' clusters and ranks count. They must not be stored where BPF's still are, so two ranges take turns. */
static void give_entitlement(u32 id, bool is_away, const struct rtlock_claim *claims, int count)
{
	struct change change = { .kind = CHANGE_ENTITLE, .thread = id };
	u32 at = RTLOCK_THREADS + (2 * id + thread_at(id)->entitlement.serial % 2) * CLAIMS_PER_ENTITLEMENT;
	u32 *link = &change.entitlement.first_claim;

	change.entitlement.flags = is_away ? RTLOCK_ENTITLED_AWAY : 0;
	for (int i = 0; i < count; i++, at++) {
		*claim_at(at) = (struct rtlock_claim){ claims[i].rank, claims[i].cluster, .thread = id, .payer = id };
		*link = at;
		link = &claim_at(at)->sibling;
	}
	apply(&change);
}

static void follow_links(void)
{
	for (int cpu = 0; cpu < CPUS; cpu++)
		thread_at(cpus[cpu].scheduled)->scheduled_on = NO_CPU;
	for (int cpu = 0; cpu < CPUS; cpu++) {
		struct thread *t = thread_at(cpus[cpu].scheduled = cpus[cpu].linked);

		t->scheduled_on = t->last_cpu = cpu;
		cpus[cpu].busy = cpus[cpu].linked;
	}
}
