/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The scheduler's settings and memory.
 *
 * A real-time thread, or a task that has been in one's way, is "bound": its task storage holds its
 * number. Number 0 stands for no thread, claim or lock.
 * Indices are masked, which keeps the verifier content and is free.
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
#define WORKER_DSQ (DAEMON_DSQ + 1)
#define FIRST_FAIR_DSQ (WORKER_DSQ + 1)

const volatile u32 nr_cpus = 1;
const volatile u32 nr_cpu_words = 1;
const volatile u32 reserve_percent = 5;
const volatile bool may_guess = true;
const volatile u64 tick_length = 1000000;
/* The rank of a fixed priority is this less twice the priority. */
const volatile u64 rank_of_priority_zero;
/* Each last-level cache has a fair queue; after those, each isolated CPU has its own. */
const volatile u32 nr_shared_queues = 1;
const volatile u32 nr_fair_queues = 1;
const volatile u32 fair_queue_of[RTLOCK_MAX_CPUS];

struct rtlock_tables tables;

/* In a map of their own, which the daemon can read without copying the rest. */
struct rtlock_counts counts[RTLOCK_MAX_CPUS] SEC(".bss.counts");

/* For what every CPU reads as it dispatches, and no wake-up or sleep writes. */
#define __read_mostly SEC(".data.read_mostly")

/* Loops, and what they look for, start from this or add it, so that the verifier does not follow each iteration. */
u32 zero __read_mostly;

struct entitlement {
	u64 section;		/* rtlock_status.section and news when the daemon decided */
	u32 news;
	u32 flags;
	u32 first_claim;
	u32 serial;
};

struct thread {
	/* Under the lock of its home's partition, or the common one: see partitions.bpf.h. */
	struct entitlement entitlement;
	u32 flags;
	u32 home;		/* its cluster if it is real-time, or else 0 */
	s32 link;		/* the CPU that is to run it */
	u8 ready;
	bool is_calling;	/* it sleeps in a call to the daemon, and stays `ready` meanwhile */
	bool awaits_worker;	/* it does so for a kernel lock that a request worker holds */
	bool queued;		/* its claims are in their clusters' queues */

	/* Its edges in the wait-for graph, likewise. */
	bool loans_only;	/* RTLOCK_EDGE_LOANS_ONLY */
	bool is_unreported;	/* RTLOCK_WAIT_UNREPORTED */
	bool loans_stale;
	bool is_unplaced;	/* from when its loans are stale until its link or place in the queues follows the new ones */
	bool loans_traced;
	bool lacks_cpus;	/* it is lent a CPU outside its affinity */
	bool wait_traced;	/* a recorder wants to see what its wait lends */
	bool may_be_idle;	/* its edge is for no lock, or for what has proved to be none */
	u32 everywhere;		/* the cluster of all CPUs, once its affinity cannot be widened further */
	u32 lock;		/* that it waits for */
	u32 next_waiter;
	u32 first_hold;
	u32 first_loan;
	u32 last_pooled_loan;
	u32 next_stale;
	u32 depth;		/* these two find cycles: see mark_holders() */
	u32 ancestor;
	u64 futex;		/* the word whose wake-up hands it the lock, or 0 */

	/* Under its run queue's lock. */
	u32 ticks;
	u32 runs_fair;		/* it is on a CPU as an ordinary task */
	bool mask_known;
	bool overran;		/* in the present section */
	s32 scheduled_on;		/* the CPU that it occupies, though it may be interrupted there */
	s32 last_cpu;
	s32 pid;
	s32 pinned;		/* the CPU that it cannot leave while migration is disabled */
	u64 fair_dsq;		/* where it waits as an ordinary task, or 0 */
	u64 parked_at;
	u64 called_at;
	u64 rr_used;
	u64 privileged_for;
	u64 runtime;		/* the kernel's sum when we last counted, or 0 */
	struct rtlock_status seen;
	u64 allowed[RTLOCK_CPU_WORDS];

	/* Set by the daemon. */
	u64 region_address;
	u64 slot_address;
	u64 base_rank;
	u64 budget;
	u64 period;
	u64 max_section;
	u64 portion_ends;
	u32 producers[RTLOCK_HOLDERS];

	u64 spent;
	u64 replenish_at;
} RTLOCK_OWN_CACHE_LINES;

struct cpu_state {
	u32 partition;		/* under the common lock; 0 while that covers this CPU */

	/* Under the lock of that partition. */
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
	bool is_repaying;	/* its arrears have come due */
	bool serving_rt;
	bool forced_may_work;
	bool loans_due;		/* it has changed the graph, and is yet to update the loans */
	u32 current;		/* the bound thread that runs here */
	u64 away_since;
	u32 outsider;		/* who has it while it is away */
	u32 outsiders_process;
	u64 outsiders_name[2];
	u32 scheduled;
	u32 entering;		/* a thread in the local queue, where no other CPU can fetch it */
	u32 forced;		/* a thread to run out of turn */
	u32 paying;
	u32 dispatches_asked;	/* by ops.running, since the last one */
	u64 charged_at;		/* CLOCK_MONOTONIC, like all times that the daemon sees */
	u64 fair_since;		/* the cheaper scx_bpf_now(), like ticked_at and parked_at */
	u64 ticked_at;
	u64 deferred_at;
	u64 daemon_ran;		/* since it last got this CPU */
	u64 arrears;		/* all that it owes ordinary tasks */
	u64 instalment;		/* what it is to pay of that next */
	u64 pending_kicks[RTLOCK_CPU_WORDS];	/* the CPUs that it has yet to kick */
} RTLOCK_OWN_CACHE_LINES;

struct thread threads[RTLOCK_THREADS];
static struct cpu_state cpus[RTLOCK_MAX_CPUS];

/* The empty statement stops the compiler from dropping a mask that it thinks needless, but not from reusing the address. */
#define ELEMENT(array, index) ({				\
	u64 __index = (u32)(index);				\
	asm("" : "+r"(__index));				\
	&(array)[__index & (sizeof(array) / sizeof(*(array)) - 1)];	\
})

#define thread_at(id) ELEMENT(threads, id)
#define job_at(id) ELEMENT(tables.jobs, id)
#define claim_at(id) ELEMENT(tables.claims, id)
#define cluster_at(id) ELEMENT(tables.clusters, id)
#define cpu_at(id) ELEMENT(cpus, id)

#define this_cpu() ((s32)bpf_get_smp_processor_id())
#define add_to_count(name, amount) __sync_fetch_and_add(&ELEMENT(counts, this_cpu())->name, amount)

#define has_cpu(mask, cpu) (*ELEMENT(mask, (u32)(cpu) / 64) >> ((cpu) & 63) & 1)

/* An atomic operation is a full barrier on every architecture only if its result is used. */
#define set_bit_ordered(mask, bit) ({								\
	u64 __before = __sync_fetch_and_or(ELEMENT(mask, (u32)(bit) / 64), 1ULL << ((bit) & 63));	\
	barrier_var(__before);									\
})

/* Keeps loads, and stores, in program order, as x86 does by itself. */
static __always_inline void keep_order(void)
{
#ifdef __TARGET_ARCH_x86
	barrier();
#else
	u64 word = 0;

	__sync_lock_test_and_set(&word, 0);
#endif
}

#define for_each_index(i, count) for ((i) = zero; (i) < (count) && can_loop; (i)++)

#define for_each_cpu_in(cpu, word, bits, mask)				\
	for_each_index(word, nr_cpu_words)				\
		for ((bits) = *ELEMENT(mask, word);			\
		     (bits) && ((cpu) = (word) * 64 + lowest_bit(bits), can_loop); (bits) &= (bits) - 1)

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

/* Whether the daemon knows it, and not the scheduler alone. */
static __always_inline bool has_slot(const struct thread *t)
{
	return t->slot_address;
}

static __always_inline bool is_runnable(const struct task_struct *p)
{
	return p->scx.flags & SCX_TASK_QUEUED;
}

/* Kernels differ in that field's size. */
static __always_inline bool is_on_cpu(const struct task_struct *task)
{
	return BPF_CORE_READ_BITFIELD(task, on_cpu);
}

/* The number of the lowest bit set in `bits`, which is not 0. No branch, call or table. */
static __always_inline u32 lowest_bit(u64 bits)
{
	u64 below = (bits & -bits) - 1;

	below -= below >> 1 & 0x5555555555555555;
	below = (below & 0x3333333333333333) + (below >> 2 & 0x3333333333333333);
	return ((below + (below >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}
