/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A thread that is real-time from its birth, with no call to the daemon.
 *
 * Its creator is ours, so it inherits the real policy and affinity that it needs. The creator's slot
 * names the new thread's, which has the priority and CPUs. We cannot write to either, so we refuse by
 * making the system call fail, and the client then goes to the daemon. The daemon meets the thread later.
 */
#pragma once

#include "scheduler/kernel/threads.bpf.h"

#define SCHED_FIFO 1
#define SCHED_RR 2
#define PF_USER_WORKER 0x4000

/* The daemon frees dead threads' numbers in its own time, so births leave it this many words of them. */
#define SPARE_NUMBER_WORDS 32

struct birth {
	u64 slot_address;
	struct rtlock_status status;
	u32 policy, priority;
	u64 cpus[RTLOCK_CPU_WORDS];
};

#define read_slot(to, size, slot_address, field) \
	bpf_probe_read_user(to, size, (void *)(slot_address) + offsetof(struct rtlock_slot, field))

/* Returns 1 if the current task, which is `creator`, asks that for `child`; 0 if not; or an error. */
static __always_inline int read_birth(const struct thread *creator, struct task_struct *child, struct birth *birth)
{
	u64 slot;

	if (!has_slot(creator) || child->tgid != bpf_get_current_task_btf()->tgid || (child->flags & PF_USER_WORKER))
		return 0;
	if (read_slot(&slot, sizeof(slot), creator->slot_address, start_routine))
		return -EFAULT;
	if (--slot >= RTLOCK_SLOTS)
		return 0;
	birth->slot_address = creator->region_address + offsetof(struct rtlock_region, slots) + slot * sizeof(struct rtlock_slot);
	return read_slot(&birth->status, sizeof(birth->status), birth->slot_address, status) ?:
	       read_slot(&birth->policy, 2 * sizeof(u32), birth->slot_address, asked.policy) ?:
	       read_slot(birth->cpus, sizeof(birth->cpus), birth->slot_address, asked.cpus) ?: 1;
}

/* The cluster of just those of the CPUs that thread `id` may use, or 0 if there is none yet. */
__noinline u32 find_cluster(u32 id, struct birth *birth)
{
	struct rtlock_cpu_clusters *clusters;
	u32 i, word, cpu = zero;

	if (!birth)
		return 0;
	for_each_index(word, nr_cpu_words) {
		u64 bits = *ELEMENT(birth->cpus, word) &= *ELEMENT(thread_at(id)->allowed, word);

		if (bits)
			cpu = word * 64 + lowest_bit(bits);
	}
	clusters = ELEMENT(tables.cpus, cpu);
	for_each_index(i, clusters->count) {
		u32 cluster = *ELEMENT(clusters->ids, i);
		u64 difference = zero;

		for_each_index(word, nr_cpu_words)
			difference |= *ELEMENT(cluster_at(cluster)->cpus, word) ^ *ELEMENT(birth->cpus, word);
		if (!difference)
			return cluster;
	}
	return 0;
}

/* The new thread's home, or 0 if the current task, thread `id`, must ask the daemon. */
static __always_inline u32 vet_birth(u32 id, struct task_struct *child, struct birth *birth)
{
	struct thread *creator = thread_at(id);

	if (child->policy != RTLOCK_MANAGED_POLICY || BPF_CORE_READ_BITFIELD(bpf_get_current_task_btf(), sched_reset_on_fork) ||
	    birth->policy != (creator->flags & RTLOCK_THREAD_RR ? SCHED_RR : SCHED_FIFO) ||
	    !may_have_priority(creator, birth->priority))
		return 0;
	return find_cluster(id, birth);
}

/* For ops.init_task, whose error the system call returns. */
static __always_inline int admit_birth(struct task_struct *child)
{
	u32 id = thread_of(bpf_get_current_task_btf());
	struct birth birth = {};
	int asked = read_birth(thread_at(id), child, &birth);

	if (asked <= 0)
		return 0;
	return !numbers[RTLOCK_THREADS / 64 - SPARE_NUMBER_WORDS] && vet_birth(id, child, &birth) ? 0 : -EAGAIN;
}

/* `child` has not run yet. During an ejection nobody has admitted it, and the daemon must find it all the same. */
static __always_inline void note_birth(u32 creator_id, struct task_struct *child)
{
	struct thread *creator = thread_at(creator_id), *t;
	struct change change = { .kind = CHANGE_DESCRIBE, .flags = creator->flags };
	struct birth birth = {};
	int asked = read_birth(creator, child, &birth);
	struct rtlock_job *job;
	u32 id;

	if (!asked)
		return;
	change.cluster = asked > 0 ? vet_birth(creator_id, child, &birth) : 0;
	if (change.cluster && bpf_task_storage_get(&tasks, child, NULL, BPF_LOCAL_STORAGE_GET_F_CREATE))
		change.thread = bind_task(child->pid, RTLOCK_USER_THREADS);
	if (!change.thread) {
		notify_of_task(0, daemons_pid(child));
		return;
	}
	id = change.thread;
	t = thread_at(id);
	job = job_at(id);
	job->born_in = change.cluster;
	t->region_address = creator->region_address;
	t->slot_address = birth.slot_address;
	t->seen = birth.status;
	t->base_rank = rank_of(birth.priority);
	t->max_section = creator->max_section;
	apply(&change);
	job->new_priority = birth.priority;
	__sync_lock_test_and_set(&job->born_as, birth.policy);
	notify_later(id, RTLOCK_NOTICE_PRIORITY);
}
