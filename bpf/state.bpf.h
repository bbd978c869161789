/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The scheduler's settings and memory.
 *
 * A thread that the daemon knows is "bound": its task storage holds its number. Number 0 stands
 * for no thread and no claim. Indices are masked, which keeps the verifier content and is free.
 */
#pragma once

#include <scx/common.bpf.h>
#include "intf.h"

#define NO_CPU (-1)
#define MILLISECONDS 1000000ULL

/* Nothing depends on it: ticks and kicks end a real-time thread's turn. */
#define LONG_SLICE (100 * MILLISECONDS)

/* Dispatch queues: one to park each bound thread in, numbered like it; then these. */
#define DAEMON_DSQ RTLOCK_THREADS
#define FIRST_FAIR_DSQ (DAEMON_DSQ + 1)

const volatile u32 nr_cpus = 1;
const volatile u32 nr_cpu_words = 1;
const volatile u32 reserve_percent = 5;
/* Each last-level cache has a fair queue; after those, each isolated CPU has its own. */
const volatile u32 nr_shared_queues = 1;
const volatile u32 nr_fair_queues = 1;
const volatile u32 fair_queue_of[RTLOCK_MAX_CPUS];

struct rtlock_tables tables;

/* Loops, and what they look for, start from this, so that the verifier does not follow each iteration. */
u32 zero;

struct entitlement {
	u64 section;		/* rtlock_status.section and news when the daemon decided */
	u32 news;
	u32 flags;
	u32 first_claim;
	u32 serial;
};

struct thread {
	/* Under the dispatcher's lock. */
	struct entitlement entitlement;
	u32 flags;
	s32 link;		/* the CPU that is to run it */
	bool ready;
	bool queued;		/* its claims are in their clusters' queues */

	/* Under its run queue's lock. */
	bool mask_known;
	bool overran;		/* in the present section */
	s32 seat;		/* the CPU that it occupies, though it may be interrupted there */
	s32 last_cpu;
	s32 pid;
	s32 pinned;		/* the CPU that it cannot leave while migration is disabled */
	u64 fair_dsq;		/* where it waits as an ordinary task, or 0 */
	u64 parked_at;
	u64 rr_used;
	u64 privileged_for;
	u64 runtime;		/* the kernel's sum when we last counted, or 0 */
	struct rtlock_status seen;
	u64 allowed[RTLOCK_CPU_WORDS];

	/* Set by the daemon. */
	u64 slot_address;
	u64 base_rank;
	u64 budget;
	u64 period;
	u64 max_section;
	u64 portion_ends;

	u64 spent;
	u64 replenish_at;
};

struct cpu_state {
	/* Under the dispatcher's lock. */
	u64 rank;		/* of the link */
	u32 linked;
	u32 cluster;		/* of the claim behind the link */
	u32 payer;
	u32 version;		/* counts the changes that its dispatch must see */
	bool away;		/* somebody else's real-time thread has it */

	/* Its own. */
	bool busy;
	bool daemon_moves_on;
	bool hosts_daemon;
	bool dispatched;	/* ops.dispatch chose what runs next */
	bool reserve_due;
	bool serving_rt;
	bool guest_may_work;
	u64 away_since;
	u32 outsider;		/* who has it while it is away */
	u32 seated;
	u32 entering;		/* a thread in the local queue, where no other CPU can fetch it */
	u32 guest;		/* a thread to run out of turn */
	u32 paying;
	u32 dispatches_asked;	/* by ops.running, since the last one */
	u64 charged_at;		/* CLOCK_MONOTONIC, like all times that the daemon sees */
	u64 fair_since;		/* the cheaper scx_bpf_now(), like ticked_at and parked_at */
	u64 ticked_at;
	u64 deferred_at;
	u64 daemon_ran;		/* since it last got this CPU */
	u64 debt;		/* to ordinary tasks */
	u64 unkicked[RTLOCK_CPU_WORDS];	/* the CPUs that it has disturbed */
} __attribute__((aligned(64)));

struct thread threads[RTLOCK_THREADS];
static struct cpu_state cpus[RTLOCK_MAX_CPUS];

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, u32);
} bindings SEC(".maps");

/* The barrier stops the compiler from dropping a mask that it thinks needless. */
#define ELEMENT(array, index) ({				\
	u64 __index = (u32)(index);				\
	barrier_var(__index);					\
	&(array)[__index & (sizeof(array) / sizeof(*(array)) - 1)];	\
})

#define thread_at(id) ELEMENT(threads, id)
#define job_at(id) ELEMENT(tables.jobs, id)
#define claim_at(id) ELEMENT(tables.claims, id)
#define cluster_at(id) ELEMENT(tables.clusters, id)
#define cpu_at(id) ELEMENT(cpus, id)

#define has_cpu(mask, cpu) (*ELEMENT(mask, (u32)(cpu) / 64) >> ((cpu) & 63) & 1)

#define for_each_index(i, count) for ((i) = zero; (i) < (count) && can_loop; (i)++)

static __always_inline u32 binding_of(struct task_struct *p)
{
	u32 *binding = bpf_task_storage_get(&bindings, p, NULL, 0);

	return binding ? *binding : 0;
}

static __always_inline bool is_daemon(u32 binding)
{
	return binding >= RTLOCK_THREADS;
}

static __always_inline u32 thread_of(struct task_struct *p)
{
	u32 binding = binding_of(p);

	return is_daemon(binding) ? 0 : binding;
}

static __always_inline bool is_real_time(const struct thread *t)
{
	return t->flags & RTLOCK_THREAD_REAL_TIME;
}

/* Whether it runs by its claims alone, and never from a fair queue. */
static __always_inline bool needs_link(const struct thread *t)
{
	return is_real_time(t) || READ_ONCE(t->link) != NO_CPU ||
	       (t->entitlement.flags & RTLOCK_ENTITLED_CONFINED);
}

static __always_inline bool is_runnable(const struct task_struct *p)
{
	return p->scx.flags & SCX_TASK_QUEUED;
}

/* The number of the lowest bit set in `bits`, which is not 0. No branch, call or table. */
static __always_inline u32 lowest_bit(u64 bits)
{
	u64 below = (bits & -bits) - 1;

	below -= below >> 1 & 0x5555555555555555;
	below = (below & 0x3333333333333333) + (below >> 2 & 0x3333333333333333);
	return ((below + (below >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}
