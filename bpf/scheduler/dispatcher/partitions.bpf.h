/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The dispatcher's locks.
 *
 * A cluster whose threads only wake and sleep, on CPUs that no other cluster is using, becomes a separate
 * partition. Its own lock then covers its CPUs, its queue and its self-contained threads. The common lock
 * covers all other links and queues, and the wait-for graph. Unbound tasks take neither.
 *
 * BPF may hold only one spin lock at a time. So a change that needs more than a partition has first merges
 * it back, and then begins again under the common lock.
 */
#pragma once

#include "scheduler/state.bpf.h"

/* A partition has its cluster's number, and no cluster has this one. */
#define COMMON 0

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

/* Whether a real-time thread has no claim but its own, and no edge. That can cease only while its home is merged. */
static __always_inline bool is_self_contained(const struct thread *t)
{
	return !(t->first_loan | t->entitlement.first_claim | t->lock);
}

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

#define for_each_cpu_in(cpu, word, bits, mask)				\
	for_each_index(word, nr_cpu_words)				\
		for ((bits) = *ELEMENT(mask, word);			\
		     (bits) && ((cpu) = (word) * 64 + lowest_bit(bits), can_loop); (bits) &= (bits) - 1)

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
	for_each_cpu_in(cpu, word, bits, partition->cpus)
		cpu_at(cpu)->partition = cluster;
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
	for_each_index(word, nr_cpu_words)
		*ELEMENT(separate_cpus, word) &= ~*ELEMENT(partition->cpus, word);
	for_each_cpu_in(cpu, word, bits, partition->cpus)
		cpu_at(cpu)->partition = COMMON;
	if (partition->arrivals > common->arrivals)
		common->arrivals = partition->arrivals;
	if (partition->front_arrivals > common->front_arrivals)
		common->front_arrivals = partition->front_arrivals;
	nr_separate--;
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
	return 0;
}

/* Takes the common lock so that it covers thread `*id` too, which is read under it and may be 0. */
static __always_inline struct partition_lock *lock_common_with(const u32 *id)
{
	struct partition_lock *common = lock_of(COMMON);

	if (!common)
		return NULL;
	do {
		u32 home;

		bpf_spin_lock(&common->lock);
		home = thread_at(*id)->home;
		if (!unless_merged(home))
			return common;
		bpf_spin_unlock(&common->lock);
		merge_partition(home);
	} while (can_loop);
	return NULL;
}

#define lock_common() lock_common_with(&zero)
