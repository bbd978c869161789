/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What the BPF programs of `attach` share with its lending thread. The skeleton has the Rust side.
 *
 * A task is named by its address, which is only ever read through bpf_probe_read_kernel().
 * Thread and process ids are those of the PID namespace of `attach`, or 0 for what it cannot see.
 */
#pragma once

#include "waits.bpf.h"

#define ATTACH_EDGES 256

/* Levels order all that a CPU can run. Real-time priority N is ATTACH_ORDINARY + N. */
enum attach_level {
	ATTACH_IDLE,
	ATTACH_ORDINARY,
	ATTACH_DEADLINE = ATTACH_ORDINARY + 100,
};

enum attach_state {
	ATTACH_ASLEEP,
	ATTACH_RUNNING,
	ATTACH_NEXT,		/* runnable, and above what its CPU runs */
	ATTACH_KEPT_OFF,	/* runnable, and behind what its CPU runs */
};

/* What a loan changes. */
struct attach_settings {
	u32 policy;		/* as sched_getscheduler() returns it */
	u32 priority;
	u64 cpus[RTLOCK_CPU_WORDS];	/* as last requested, which a cpuset may narrow */
	u64 request;		/* differs after each sched_setaffinity(); 0 if the kernel keeps none */
};

struct attach_thread {
	u64 task;
	u64 space;		/* equal for threads that share all their memory */
	struct attach_settings settings;
	u64 allowed[RTLOCK_CPU_WORDS];
	u64 timer_slack, default_timer_slack;
	u64 slice;		/* its own choice of a fair time slice, or 0 */
	u64 real_time_ticks;	/* what counts towards RLIMIT_RTTIME */
	u64 real_time_limit;	/* in microseconds */
	u32 kernel_tid, tid, pid;
	u32 cpu;
	enum attach_state state;
	enum attach_level inherited;	/* from the waiters for its priority-inheritance locks */
	u32 is_kernel_thread;
	u16 cannot_move;
	u16 is_pinned;			/* only until it leaves a section with migration disabled */
	u8 name[16];
};

/* The record of a borrower, by its thread id. It is written before the thread is changed. */
struct attach_loan {
	struct attach_settings own;
	struct attach_settings lent;
	struct attach_settings earlier;	/* what it has until `lent` has been applied */
	u64 timer_slack, slice;
	u32 restores_slack;
	u32 is_out;		/* the record outlives the loan, for a fork that began during it */
};

#define EDGE_FILLING 1

/*
 * A sleeper, and whom it waits for. Lenders have an edge, and so have the sleepers down their chains.
 *
 *   waiter   0             free; BPF claims it with a compare-and-swap
 *            EDGE_FILLING  claimed
 *            a task        in use, until BPF sees that task wake
 *
 * Only the lending thread sets `followed` and `muted`. Each counts while it equals `since`.
 */
struct attach_edge {
	u64 waiter;
	u64 holder;		/* or 0. For a guess it is the first to try */
	u64 since;
	u64 followed;		/* report its end, and a new holder */
	u64 muted;		/* do not report that the holder is kept off its CPU */
	u64 space, address, kernel_lock;
	u64 waker;
	u32 guess_among;	/* for a lock that names no owner, the kernel's id of the waiter's process */
	enum wait_kind kind;
	u8 is_private;
	u8 is_lender;
	u8 is_pending;		/* look at the holder again at the next context switch */
	u8 padding[5];
};

struct attach_cpu {
	u64 task;		/* the last to get it, apart from those that is_transparent() names */
	u32 is_interrupted;	/* one of those has it now */
	u32 threshold;		/* the lending thread wants to hear when it runs a lower level */
	u64 padding[6];		/* every context switch writes here, so no two share a cache line */
};

enum attach_event_kind {
	ATTACH_LOOK,		/* the tables call for a decision */
	ATTACH_WAIT_ENDED,	/* of a followed edge */
	ATTACH_BORN,		/* with a record that is out */
};

struct attach_event {
	enum attach_event_kind kind;
	u32 number;		/* of the edge, or of the parent's CPU */
	u64 task;		/* the waker, or the child */
	u64 since, until;
};

struct attach_tables {
	struct attach_cpu cpus[RTLOCK_MAX_CPUS];
	struct attach_edge edges[ATTACH_EDGES];
	/* High half: how many edges are claimed. Low half: no less than the highest of their numbers. */
	u64 occupancy;
	u32 is_called;		/* an ATTACH_LOOK is under way. BPF sets it, the lending thread clears it */
	u32 is_guessing;	/* likewise, and until then the lending thread looks after each turn */
	u64 members;		/* the number of target processes */
	u64 waits;		/* sleeps of lenders */
	u64 missed_waits, missed_processes, missed_events;	/* for want of room */

	/* Answers to the lending thread's calls. */
	struct attach_thread thread;
	u64 task;
	u8 levels[RTLOCK_MAX_CPUS];
	u8 states[ATTACH_EDGES];	/* of the holders */
};
