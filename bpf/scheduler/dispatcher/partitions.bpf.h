/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The dispatcher's locks.
 *
 * A cluster whose threads wait for nobody outside it, on CPUs that no other cluster is using, becomes a separate
 * partition. Its own lock then covers its CPUs, its queue, its self-contained threads, and its part of the
 * wait-for graph. The common lock covers all else. Unbound tasks take neither.
 *
 * BPF may hold only one spin lock at a time. So a change that needs more than a partition has first merges
 * it back, and then begins again under the common lock.
 */
#pragma once

#include "scheduler/state.bpf.h"

/* A partition has its cluster's number, and no cluster has this one. */
#define COMMON 0

/* Of a change that must begin again. */
#define NOT_BEGUN (-1)

/* Merging takes three locks in a row, so a cluster separates only after this many self-contained changes in a row. */
#ifndef SEPARATE_AFTER
#define SEPARATE_AFTER 16
#endif

/* So only the holder of the common lock changes what that lock covers. */
enum partition_state {
	MERGED,		/* becomes SEPARATE under the common lock */
	SEPARATE,	/* becomes MERGING under its own */
	MERGING,	/* nobody may change its CPUs or threads; becomes MERGED under the common lock */
};

struct partition {
	u32 state;
	u32 contained_changes;	/* in a row, while it is merged */
	u32 queued_with_others;	/* how many claims in its queue are not their threads' only ones */
	u32 holders;		/* how many of its threads hold a lock of the graph */
	u32 first_stale;	/* the threads whose loans must be worked out again */
	u32 first_lock;
	u32 first_free_lock;
	u64 arrivals;		/* how many threads have gone behind their equals, and how many before them */
	u64 front_arrivals;
	u64 cpus[RTLOCK_CPU_WORDS];	/* a copy, because the daemon may give the cluster's number to other CPUs */
} RTLOCK_OWN_CACHE_LINES;

static struct partition partitions[RTLOCK_CLUSTERS];

/* Of the partitions that are not merged. Under the common lock. */
static u64 separate_cpus[RTLOCK_CPU_WORDS];
static u32 nr_separate;

struct partition_lock {
	struct bpf_spin_lock lock;
	u32 rest_of_cache_line[15];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, RTLOCK_CLUSTERS);
	__type(key, u32);
	__type(value, struct partition_lock);
} partition_locks SEC(".maps");

#define partition_at(id) ELEMENT(partitions, id)
#define lock_of(id) ((struct partition_lock *)bpf_map_lookup_elem(&partition_locks, &(u32){ id }))

/* The graph's locks. Each waiter has at most one. Those from LOCKS on are for the partitions, a few for each CPU. */
#define LOCKS RTLOCK_THREADS
#define is_common_lock(id) ((id) - 1 < LOCKS - 1)

/*
 * Whether a real-time thread has no entitlement, and no edge under the common lock. That can cease only while its
 * home is merged. It has no holds or loans there either, since a cluster separates only when none of its threads has any.
 */
static __always_inline bool is_self_contained(const struct thread *t)
{
	return !t->entitlement.first_claim && !is_common_lock(t->lock);
}

/* In graph.bpf.h. */
static __always_inline void add_free_locks(struct partition *partition, u32 cpu);
static __always_inline void merge_graph(struct partition *partition);

static __always_inline u32 unless_merged(u32 partition)
{
	return READ_ONCE(partition_at(partition)->state) != MERGED ? partition : COMMON;
}

/* A partition that must merge before the common lock covers all of `cluster`, or COMMON. Needs that lock. */
static __always_inline u32 partition_within(u32 cluster)
{
	u32 word;

	for_each_index(word, nr_cpu_words) {
		u64 bits = *ELEMENT(cluster_at(cluster)->cpus, word) & *ELEMENT(separate_cpus, word);

		if (bits)
			return cpu_at(word * 64 + lowest_bit(bits))->partition;
	}
	return unless_merged(cluster);
}

/* Whether no other cluster has a link to `cpu`, or a claim queued for it. */
static __noinline bool is_used_only_by(u32 cluster, s32 cpu)
{
	struct rtlock_cpu_clusters *clusters = ELEMENT(tables.cpus, cpu);
	struct thread *t = thread_at(cpu_at(cpu)->linked);
	u32 i;

	for_each_index(i, clusters->count) {
		u32 other = *ELEMENT(clusters->ids, i);

		if (other != cluster && cluster_at(other)->first)
			return false;
	}
	return !cpu_at(cpu)->linked || (t->home == cluster && is_self_contained(t));
}

/* The last step under the common lock, which must cover all of the cluster. */
static __noinline void separate_if_possible(u32 cluster)
{
	struct partition *partition = partition_at(cluster);
	u32 word, cpu;
	u64 bits;

	partition->contained_changes = 0;
	if (partition->queued_with_others)
		return;
	for_each_cpu_in(cpu, word, bits, cluster_at(cluster)->cpus)
		if (!is_used_only_by(cluster, cpu))
			return;
	for_each_index(word, nr_cpu_words)
		*ELEMENT(separate_cpus, word) |= *ELEMENT(partition->cpus, word) = *ELEMENT(cluster_at(cluster)->cpus, word);
	for_each_cpu_in(cpu, word, bits, partition->cpus) {
		cpu_at(cpu)->partition = cluster;
		add_free_locks(partition, cpu);
	}
	/* These go on from the common counts, and hand theirs back, so that equals keep their order throughout. */
	partition->arrivals = partitions[COMMON].arrivals;
	partition->front_arrivals = partitions[COMMON].front_arrivals;
	nr_separate++;
	keep_order();
	WRITE_ONCE(partition->state, SEPARATE);
}

static __always_inline void finish_merging(struct partition *partition)
{
	struct partition *common = &partitions[COMMON];
	u32 word, cpu;
	u64 bits;

	keep_order();
	merge_graph(partition);
	for_each_index(word, nr_cpu_words)
		*ELEMENT(separate_cpus, word) &= ~*ELEMENT(partition->cpus, word);
	for_each_cpu_in(cpu, word, bits, partition->cpus)
		cpu_at(cpu)->partition = COMMON;
	if (partition->arrivals > common->arrivals)
		common->arrivals = partition->arrivals;
	if (partition->front_arrivals > common->front_arrivals)
		common->front_arrivals = partition->front_arrivals;
	nr_separate--;
	keep_order();
	WRITE_ONCE(partition->state, MERGED);
}

/* Anybody may finish what another CPU has begun here, so nobody waits for a preempted daemon. */
__noinline int merge_partition(u32 id)
{
	struct partition_lock *own = lock_of(id), *common = lock_of(COMMON);
	struct partition *partition = partition_at(id);

	if (!own || !common)
		return 0;
	bpf_spin_lock(&own->lock);
	if (READ_ONCE(partition->state) == SEPARATE)
		__sync_lock_test_and_set(&partition->state, MERGING);
	bpf_spin_unlock(&own->lock);

	bpf_spin_lock(&common->lock);
	if (READ_ONCE(partition->state) == MERGING)
		finish_merging(partition);
	bpf_spin_unlock(&common->lock);
	if (READ_ONCE(partitions[COMMON].first_stale))
		cpu_at(this_cpu())->loans_due = true;
	return 0;
}

/* Whether the lock of `partition`, which is held, covers a self-contained thread with this home. */
static __always_inline bool covers_home(u32 partition, const u32 *home)
{
	if (!partition)
		return !unless_merged(*home);
	if (READ_ONCE(partition_at(partition)->state) != SEPARATE)
		return false;
	keep_order();
	return READ_ONCE(*home) == partition;
}

/* Takes the lock that covers the edges of thread `id`, which may be 0, and says whose it is. NULL if that has just changed. */
static __always_inline struct partition_lock *try_lock_home_of(u32 id, u32 *partition)
{
	const u32 *home = &thread_at(id)->home;
	struct partition_lock *held = lock_of(*partition = unless_merged(READ_ONCE(*home)));

	if (!held)
		return NULL;
	bpf_spin_lock(&held->lock);
	if (covers_home(*partition, home)) {
		/* The verifier forgets which lock this is, and so follows the rest only once. */
		*partition += zero;
		return held;
	}
	bpf_spin_unlock(&held->lock);
	merge_partition(*partition ?: READ_ONCE(*home));
	return NULL;
}

/* The verifier takes several times as long over what follows this loop. */
static __always_inline struct partition_lock *lock_home_of(u32 id, u32 *partition)
{
	struct partition_lock *held;

	while (!(held = try_lock_home_of(id, partition)) && can_loop)
		;
	return held;
}
