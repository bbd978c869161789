/*
 * The scheduler's dispatcher as an ordinary program. It reads these lines, in which threads, clusters
 * and claims count from 1:
 *
 *   cluster ID CPU-MASK
 *   thread ID HOME RANK
 *   wake ID | sleep ID
 *   entitle ID IS-AWAY [CLUSTER RANK]...
 *   switch				each CPU follows its link, and the links are printed
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "scheduler/dispatcher/changes.bpf.h"

enum { CPUS = 8, CLAIMS_PER_ENTITLEMENT = 4 };

static bool has_more;

static __always_inline void note_queued(u32 id)
{
}

static u64 next_number(void)
{
	char *word = strtok(NULL, " \n");

	has_more = word;
	return word ? strtoull(word, NULL, 10) : 0;
}

static void add_cluster(u32 id)
{
	u64 mask = cluster_at(id)->cpus[0] = next_number();

	cluster_at(id)->only_cpu = mask & (mask - 1) ? 0 : lowest_bit(mask) + 1;
	for (int cpu = 0; cpu < CPUS; cpu++)
		if (mask >> cpu & 1)
			tables.cpus[cpu].ids[tables.cpus[cpu].count++] = id;
}

static void add_thread(u32 id)
{
	struct change change = { .kind = CHANGE_DESCRIBE, .thread = id, .flags = RTLOCK_THREAD_REAL_TIME };
	struct thread *t = thread_at(id);

	t->link = t->scheduled_on = t->pinned = t->last_cpu = NO_CPU;
	t->allowed[0] = -1;
	change.cluster = next_number();
	t->base_rank = next_number();
	apply(&change);
}

/* The new claims must not be those that BPF still has, so two ranges take turns. */
static void give_entitlement(u32 id)
{
	struct change change = { .kind = CHANGE_ENTITLE, .thread = id };
	u32 at = RTLOCK_THREADS + (2 * id + thread_at(id)->entitlement.serial % 2) * CLAIMS_PER_ENTITLEMENT;
	u32 *link = &change.entitlement.first_claim;

	change.entitlement.flags = next_number() ? RTLOCK_ENTITLED_AWAY : 0;
	for (u32 cluster; cluster = next_number(), has_more; at++) {
		*claim_at(at) = (struct rtlock_claim){ .cluster = cluster, .rank = next_number(), .thread = id, .payer = id };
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
		printf("%u%c", cpus[cpu].linked, cpu + 1 < CPUS ? ' ' : '\n');
	}
}

int main(void)
{
	char line[256];

	for (int cpu = 0; cpu < CPUS; cpu++)
		cpus[cpu].rank = RTLOCK_RANK_IDLE;
	while (fgets(line, sizeof line, stdin)) {
		char *command = strtok(line, " \n");
		u32 id = next_number();

		if (!strcmp(command, "cluster"))
			add_cluster(id);
		else if (!strcmp(command, "thread"))
			add_thread(id);
		else if (!strcmp(command, "wake"))
			change_thread(id, CHANGE_WAKE);
		else if (!strcmp(command, "sleep"))
			change_thread(id, CHANGE_SLEEP);
		else if (!strcmp(command, "entitle"))
			give_entitlement(id);
		else
			follow_links();
	}
}
