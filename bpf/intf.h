/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Everything that programs, the daemon and BPF share. The Rust side is generated from this file.
 *
 * A process keeps its claims in one region of shared memory: a slot per thread and a record per
 * lock. The daemon maps the region, and BPF reads the head of the running thread's slot. Nothing
 * in a region is trusted.
 */
#ifndef RTLOCK_INTF_H
#define RTLOCK_INTF_H

#ifndef __bpf__
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int s32;
#endif

/* Words that another thread or process may change at any time. Atomics in Rust. */
typedef u32 shared_u32;
typedef u64 shared_u64;

/*
 * Of the region and the calls. Parties of different versions ignore each other, and programs link
 * the client statically, so new words go where released clients leave room.
 */
#define RTLOCK_VERSION 1

#define RTLOCK_MAX_CPUS 1024
#define RTLOCK_CPU_WORDS (RTLOCK_MAX_CPUS / 64)

/* ---- A process's region ---- */

#define RTLOCK_SLOTS 2048	/* live threads of one process */
#define RTLOCK_ENTRIES 14	/* locks that one thread holds or wants at once */
#define RTLOCK_BUCKETS 2048
#define RTLOCK_WAYS 4		/* a lock's record is in one of the ways of its bucket */
#define RTLOCK_USER_WORDS 4
#define RTLOCK_TRACE_EVENTS 32768

/*
 * rtlock_status.section, written by the slot's thread alone:
 *
 *   bits  0-13  which entries are in use
 *   bit   14    the thread waits for a lock, so a sleep is not the end of its job
 *   bit   15    ignored; a released client may set it
 *   bits 16-29  the entries whose protocol has a say before the thread is preempted
 *   bit   30    it waits for the daemon's answer, and keeps its place as it would in a system call
 *   bits 32-63  how often the last entry was given up, which names the present section
 */
#define RTLOCK_SECTION_ENTRIES 0x3fff
#define RTLOCK_SECTION_WAITING 0x4000
#define RTLOCK_SECTION_CALLING 0x40000000
#define RTLOCK_SECTION_ASKS_SHIFT 16
#define RTLOCK_SECTION_NUMBER_SHIFT 32

/* The part of a slot that BPF reads. */
struct rtlock_status {
	shared_u64 section;
	shared_u64 release;	/* the next job's release time, if the thread declares it */
	shared_u32 news;	/* raised to have the daemon read the slot */
	shared_u32 priority;	/* that the thread has given itself, in the low byte; above, how often it has */
};

/* What a program asked Linux for, in the terms of sched_setattr(2) and sched_setaffinity(2). */
struct rtlock_policy {
	shared_u32 policy;	/* may include SCHED_RESET_ON_FORK */
	shared_u32 priority;	/* and from bit 16 on the flags of SCHED_DEADLINE */
	shared_u64 runtime;
	shared_u64 deadline;
	shared_u64 period;
	shared_u64 cpus[RTLOCK_CPU_WORDS];
};

#define RTLOCK_WATCH_CHANGES 0x01	/* report every change of the entries */
#define RTLOCK_WATCH_UNLOCKS 0x02	/* keep unlocked_at, in cycles */

/* The words' state tables are beside their Rust types, in the interface crate. */
struct rtlock_slot {
	struct rtlock_status status;
	shared_u32 tid;		/* in the process's own namespace; 0: the slot is free */
	shared_u32 watched;	/* by the daemon: RTLOCK_WATCH_* */
	shared_u64 entries[RTLOCK_ENTRIES];
	shared_u64 successors[RTLOCK_ENTRIES];

	shared_u32 turn;	/* the futex on which the thread waits for a grant */
	shared_u32 holder_hint;	/* the id of the thread that it waits for, or 0 */
	shared_u64 requested_at;
	shared_u64 unlocked_at;
	shared_u64 length;	/* of the wanted section, if the thread declares it */

	/* Written by the daemon. */
	shared_u32 news_seen;
	shared_u32 bound;	/* the region's epoch when BPF began to read this slot */
	shared_u32 managed;	/* not 0: the real policy is ours, on at least so many CPUs */
	shared_u32 eager;	/* not 0: every lock that it uses needs a record */
	struct rtlock_policy asked;

	/*
	 * From a thread's creator to the thread. Later, a start_routine of up to RTLOCK_SLOTS is one more
	 * than the slot of a thread that this one is creating, and that is to be born with what that has asked for.
	 */
	shared_u64 start_routine;
	shared_u64 start_argument;

	shared_u32 widened;	/* by the daemon: only the real affinity is ours */
	shared_u32 refusal;	/* how its request may end with no grant, and how it did */
	shared_u64 level;	/* by the daemon: a managed thread's rank before any release time */
	shared_u64 expires_at;	/* by the thread: when its request times out, or 0 */
	shared_u64 taking;	/* by the thread: the mutex that it is locking or unlocking with no entry */
};

/*
 * The client tells the scheduler whom a thread waits for in its futex call. The second address,
 * which FUTEX_WAIT_BITSET ignores, points to an rtlock_wait and has this tag in its top bits.
 */
#define RTLOCK_WAIT_TAG 0x726c
#define RTLOCK_WAIT_TAG_SHIFT 48
#define RTLOCK_HOLDERS 8	/* of one lock that borrow at once; further readers do when one leaves */

#define RTLOCK_WAIT_AGAIN 0x01		/* the request has slept before */
#define RTLOCK_WAIT_FOLLOWS 0x02	/* another waiter is next, so a wake-up is no hand-off */
#define RTLOCK_WAIT_ONCE 0x04		/* for an initialisation, which has no queue */
#define RTLOCK_WAIT_WORK 0x08		/* for no lock; a holder is a producer */
#define RTLOCK_WAIT_UNREPORTED 0x10	/* for a turn, of which the daemon has not heard */
#define RTLOCK_WAIT_LENDS_NOTHING 0x20	/* but what the waiter has borrowed */
#define RTLOCK_WAIT_LENDS_RANK 0x40	/* for use in the holder's own cluster */

struct rtlock_wait {
	u64 lock;
	u64 hint;		/* where holder_hint is. If that is not holders[0], it replaces them all */
	u32 holders[RTLOCK_HOLDERS];	/* thread ids, up to the first 0 */
	u32 flags;
	u32 reserved;
};

/* rtlock_record.flags: what the lock's protocol needs from the client. */
#define RTLOCK_LOCK_ASKS 0x01		/* has a say before a holder is preempted */
#define RTLOCK_LOCK_GATED 0x02		/* asks the daemon first while its cluster's gate is shut */
#define RTLOCK_LOCK_BROKERED 0x04	/* always asks the daemon first */
#define RTLOCK_LOCK_STAMPED 0x08	/* needs the times of requests and unlocks */
#define RTLOCK_LOCK_SPINS 0x10
#define RTLOCK_LOCK_SHARED 0x20		/* lies in memory that other processes map */
#define RTLOCK_LOCK_READY 0x40		/* the record is complete */
#define RTLOCK_LOCK_POOL 0x80		/* the system file declares it a pool */
#define RTLOCK_LOCK_TAS 0x100		/* these three queue in the client, with no daemon */
#define RTLOCK_LOCK_TICKET 0x200
#define RTLOCK_LOCK_MCS 0x400
#define RTLOCK_LOCK_CYCLES 0x800	/* needs the times of requests, and takes them in cycles */
#define RTLOCK_LOCK_LENDING 0x3000	/* not 0: a request may stay unreported, and then lends this */
#define RTLOCK_LOCK_LENDS_NOTHING 0x1000
#define RTLOCK_LOCK_LENDS_RANK 0x2000
#define RTLOCK_LOCK_LENDS_CPUS 0x3000
#define RTLOCK_LOCK_ORDER 0xc000	/* of such requests. 0: there can be only one */
#define RTLOCK_LOCK_FIFO 0x4000
#define RTLOCK_LOCK_BY_PRIORITY 0x8000
#define RTLOCK_LOCK_PHASE_FAIR 0xc000
#define RTLOCK_LOCK_UNLESS_ALONE 0x4000	/* instead, beside RTLOCK_LOCK_BROKERED: see rtlock_header.sections */
#define RTLOCK_LOCK_PROTOCOL_SHIFT 16	/* above: the protocol's number */

/* A lock that a real-time thread has waited for, or whose protocol must know its users. */
struct rtlock_record {
	shared_u64 address;	/* 0: the record is free */
	shared_u32 flags;
	shared_u32 waiters;	/* how many of this process, and who chooses the next */
	shared_u32 next_ticket;	/* these three are for queueing without the daemon */
	shared_u32 serving;
	shared_u32 tail;	/* of a shared lock instead, by the daemon: its number in all mappings */
	shared_u32 generation;	/* raised when the record passes to another lock */
	shared_u64 users[RTLOCK_USER_WORDS];	/* by slot number, modulo the number of bits */
};

/* Where a lock came from, for a name that is the same on the next run. */
struct rtlock_origin {
	shared_u64 init_site;	/* return address of the call that initialised it, or 0 */
	shared_u64 use_site;	/* return address of the call that takes it */
	shared_u32 ordinal;	/* how many locks that init_site had initialised before */
	shared_u32 units;	/* that a semaphore has now */
};

/* A cell of the ring. The interface crate says how events are packed into it. */
struct rtlock_trace_event {
	shared_u64 state;
	shared_u64 time;	/* CLOCK_MONOTONIC */
	shared_u32 kind;
	shared_u32 tid;
	shared_u64 words[4];
};

struct rtlock_trace_ring {
	shared_u64 head;
	shared_u64 lost;
	u8 padding0[48];
	shared_u64 tail;
	u8 padding1[56];
	struct rtlock_trace_event events[RTLOCK_TRACE_EVENTS];
};

#define RTLOCK_NAMES_OF_THREADS 0x01
#define RTLOCK_NAMES_OF_LOCKS 0x02
#define RTLOCK_NAMES_OF_ROUTINES 0x04	/* a call about a thread then has its start routine as init_site */

/* Which fixed priorities a thread may give itself through its slot, with no call to the daemon. */
#define RTLOCK_SETS_WITHIN_LIMIT 0x01
#define RTLOCK_SETS_WITH_CAPABILITY 0x02
#define RTLOCK_SETS_AT_BIRTH 0x04	/* and it may give a thread that it creates */

struct rtlock_header {
	shared_u32 version;
	shared_u32 slots_used;	/* no slot from this one on has ever been taken */
	shared_u32 records_used;	/* 0 until there has been a record */
	shared_u32 protocol;	/* one more than the number of RTLOCK_PROTOCOL, or 0 */
	shared_u32 fallbacks;	/* how often a limit turned a lock into a plain one */

	/* Written by the daemon. */
	shared_u32 epoch;	/* differs for each attachment; 0: no scheduler */
	shared_u32 stalled;	/* set by a waiter whom the daemon ignored, cleared by the daemon */
	shared_u32 gate;
	shared_u32 default_flags;	/* for new records */
	shared_u32 names_matter;	/* RTLOCK_NAMES_*: what the system file recognises */

	/* Written by a recorder. */
	shared_u32 tracing;	/* its process id; 0: nobody records */

	shared_u32 needs_entries;	/* not 0: some lock may have another protocol than the default */
	shared_u32 repairs;	/* how often a waiter's heartbeat made up for a lost wake-up or report */
	shared_u32 sets_priorities;	/* by the daemon: RTLOCK_SETS_* */
	shared_u32 policies_written;	/* by the daemon: odd while it writes a slot's `asked` */
	shared_u32 sections;	/* how many threads hold or want a brokered lock, and which came first */
};

struct rtlock_region {
	struct rtlock_header header;
	struct rtlock_slot slots[RTLOCK_SLOTS];
	struct rtlock_record records[RTLOCK_BUCKETS * RTLOCK_WAYS];
	struct rtlock_trace_ring trace;
};

/* ---- A call to the daemon's socket, answered with an errno as s32 ---- */

enum rtlock_call_kind {
	RTLOCK_CALL_JOIN,		/* map my region and look at every thread */
	RTLOCK_CALL_BIND,		/* look at this slot, and at its thread's name and policy */
	RTLOCK_CALL_SET_POLICY,
	RTLOCK_CALL_SET_AFFINITY,
	RTLOCK_CALL_SET_BOTH,
	RTLOCK_CALL_DECLARE_TASK,	/* policy.runtime, deadline and period describe its jobs */
	RTLOCK_CALL_INTRODUCE_LOCK,	/* complete this record */
	RTLOCK_CALL_GET_POLICY,		/* the answer is this call, with the errno in its first word */
};

/* In the index of a call about a policy: the rest is the id of another process's thread. */
#define RTLOCK_CALL_OTHER_PROCESS 0x80000000

/* The index of a call to join, if the process would rather be refused than run worse than on Linux. */
#define RTLOCK_CALL_STRICT 1

struct rtlock_call {
	u32 version;
	u32 kind;
	u64 region;		/* its address in the caller */
	u32 index;		/* of the slot or the record */
	u32 replicas;		/* of a lock; 0: it is no pool. Or one more than the slot of a new thread's creator */
	u32 protocol;		/* one more than the number that the program chose for it, or 0 */
	u32 ceiling;		/* that PTHREAD_PRIO_PROTECT gave it, or 0 */
	struct rtlock_policy policy;
	struct rtlock_origin origin;
	u8 name[64];		/* that the program gave a lock; ends at the first 0 */
};

/* ---- The daemon and the scheduler ---- */

/* For the elements of a table that different CPUs write. */
#define RTLOCK_OWN_CACHE_LINES __attribute__((aligned(64)))

#define RTLOCK_THREADS 4096	/* that the scheduler knows at once; number 0 is "none" */
#define RTLOCK_USER_THREADS (RTLOCK_THREADS - 512)	/* the other numbers are for root's threads */
#define RTLOCK_PROCESSES 32768
#define RTLOCK_CLAIMS 16384	/* number 0 is "none"; a thread's own claim has its number */
#define RTLOCK_FIRST_LOAN 10240	/* the claims from here on are the scheduler's, those between the daemon's */
#define RTLOCK_LOAN_RECORDS 8192
#define RTLOCK_MAX_SECTION 100000000	/* in nanoseconds, unless the system file says otherwise */
#define RTLOCK_SHARED_LOCKS 65536	/* mappings of them, in all processes */
#define RTLOCK_CLUSTERS 2048
#define RTLOCK_CLUSTERS_PER_CPU 64

/* Ranks are opaque here, but for these two. A smaller one is more urgent. */
#define RTLOCK_RANK_ORDINARY 0x7ffffffffffffff0ULL
#define RTLOCK_RANK_IDLE 0x7ffffffffffffff1ULL

/* The real policy of a thread that we schedule as a real-time thread: SCHED_EXT. */
#define RTLOCK_MANAGED_POLICY 7

/* rtlock_order.flags for RTLOCK_ORDER_DESCRIBE */
#define RTLOCK_THREAD_EDF 0x01		/* the rank grows by each job's release time */
#define RTLOCK_THREAD_RR 0x02
#define RTLOCK_THREAD_MAY_ASK 0x04	/* its sections may hold off a preemption */
#define RTLOCK_THREAD_REAL_TIME 0x08	/* without it, the thread has no claim of its own */
#define RTLOCK_THREAD_SERVER 0x10	/* SCHED_DEADLINE: a yield or an empty budget ends its job */
#define RTLOCK_THREAD_SETS_PRIORITY 0x20	/* through rtlock_status.priority */
#define RTLOCK_THREAD_TIME_LIMITED 0x40	/* RLIMIT_RTTIME applies to it */
#define RTLOCK_THREAD_SLEEPS_UNASKED 0x80	/* its sections matter only when it wants a CPU */

/* rtlock_order.flags for RTLOCK_ORDER_ENTITLE */
#define RTLOCK_ENTITLED_AWAY 0x01	/* the thread's own claim is set aside */
#define RTLOCK_ENTITLED_LAZY 0x02	/* it keeps its CPU when it loses its link */
#define RTLOCK_ENTITLED_FOLLOWED 0x04	/* report when it starts and stops running */
#define RTLOCK_ENTITLED_IN_SECTION 0x08	/* the engine knows its section, and all this ends with it */
#define RTLOCK_ENTITLED_PRIVILEGED 0x10	/* or after max_section at the latest */
#define RTLOCK_ENTITLED_CONFINED 0x20	/* its affinity is widened: only a link may run it, until told otherwise */

/* rtlock_order.flags for RTLOCK_ORDER_WAIT */
#define RTLOCK_EDGE_LOANS_ONLY 0x01	/* the engine has the request, so only BPF's loans are passed on */

enum rtlock_order_kind {
	RTLOCK_ORDER_BIND,	/* give the task a number below `thread`, or find the one it has */
	RTLOCK_ORDER_WAIT,	/* it sleeps until `holders` unlock, which BPF could not see */
	RTLOCK_ORDER_HEARD,	/* the engine lends for its unreported request from now on */
	RTLOCK_ORDER_DESCRIBE,	/* set a thread's slot, home, base rank, budget, and as `holders` its producers */
	RTLOCK_ORDER_ENTITLE,	/* replace its entitlement */
	RTLOCK_ORDER_REPLENISH,	/* its budget's period is over */
	RTLOCK_ORDER_FORGET,	/* it is dead, and its number will be used again */
	RTLOCK_ORDER_RESUME,	/* preemptions that waited for an answer may go ahead */
	RTLOCK_ORDER_RECONSIDER,	/* its throttled_until has changed */
	RTLOCK_ORDER_WIDENED,	/* its affinity is as wide as it gets; `cluster` has all CPUs */
};

/* The argument of the program that takes the daemon's orders. */
struct rtlock_order {
	u32 kind;
	u32 thread;
	u32 flags;
	u32 cluster;
	u64 rank;
	u64 region_address;
	u64 slot_address;
	u64 budget;		/* CPU time per period; 0: unlimited */
	u64 period;
	u64 max_section;
	u64 portion_ends;	/* report a job that has run for this long; 0: it is not split */
	u64 section;		/* rtlock_status.section and news, as the daemon read them */
	u32 news;
	u32 first_claim;
	s32 pid;		/* rtlock_task.pid */
	u32 lock;		/* the daemon's number for the lock that it waits for, or 0 */
	u32 holders[RTLOCK_HOLDERS];
};

/*
 * Every task's storage. Only a compare-and-swap changes `state`, and not again once it has a binding:
 *
 *   bits  0-31  the binding: 0, a thread's number, or the daemon's role for it
 *   bits 32-63  where the task was when it last had no binding (tasks.bpf.h)
 */
struct rtlock_task {
	u64 state;
	s32 pid;		/* the kernel's own id for it */
	u32 reserved;
};

/* The argument of the program that tells the daemon who a task is, with no look into /proc. */
struct rtlock_identity {
	s32 task;		/* rtlock_task.pid. The program fills in the rest */
	s32 process;		/* as the daemon knows it */
	u32 own_tid;		/* the id by which the task knows itself */
	u32 is_exiting;
	u64 name[2];
};

/* The daemon's roles. */
#define RTLOCK_BINDING_EVENT_LOOP RTLOCK_THREADS
#define RTLOCK_BINDING_WORKER (RTLOCK_THREADS + 1)

/* The right to compete for a cluster's CPUs at a rank. */
struct rtlock_claim {
	/* Written by the daemon before it hands the claim over. */
	u64 rank;
	u32 cluster;
	u32 thread;
	u32 sibling;		/* the thread's next claim */
	u32 payer;		/* the thread whose budget it spends */

	/* The scheduler's own. */
	u64 arrival;		/* orders equal ranks */
	u32 next;
	u32 previous;
	u32 lock;		/* of a loan: the lock that it came through */
} RTLOCK_OWN_CACHE_LINES;

/* The same lock for all who wait for it. Any other space is a process's, and has its addresses. */
#define RTLOCK_SPACE_KERNEL 0	/* the kernel's addresses */
#define RTLOCK_SPACE_DAEMON 1	/* the daemon's numbers */

struct rtlock_lock_key {
	u64 space;
	u64 address;
};

/* Keys of `shared_locks`, whose values are the daemon's numbers. */
struct rtlock_mapping {
	u64 address;		/* of a lock; or its number, to ask whether the process has it at all */
	u32 pid;
	u32 is_number;
};

/* What a loan came through. */
enum rtlock_loan_kind {
	RTLOCK_LOAN_LOCK,	/* a lock that the client has seen */
	RTLOCK_LOAN_INHERITANCE,	/* the same, if it lends only ranks */
	RTLOCK_LOAN_OTHER_LOCK,	/* any other lock of a program's that names its owner */
	RTLOCK_LOAN_KERNEL_LOCK,
	RTLOCK_LOAN_GUESS,	/* a lock that names no owner */
	RTLOCK_LOAN_PRODUCER,
};

/* For a trace: one of the loans that a thread has from now on. One record with no lender says none. */
struct rtlock_loan_record {
	shared_u64 time;
	shared_u64 rank;
	shared_u64 space;	/* of its lock's key */
	shared_u64 address;
	shared_u32 thread;
	shared_u32 lender;
	shared_u32 cluster;
	shared_u32 is_last;
	shared_u32 kind;
	shared_u32 reserved;
};

/* What BPF counts on one CPU, for `--stats`. */
struct rtlock_counts {
	u64 contended;
	u64 handoffs;
	u64 lends;
	u64 lends_in_kernel;
	u64 lends_by_guess;
	u64 lends_to_producers;
	u64 failed_guesses;
	u64 fallbacks;
	u64 repaired_strays;
	u64 repaired_stalls;
	u64 repaired_dispatches;
	u64 common_changes;
} RTLOCK_OWN_CACHE_LINES;

struct rtlock_cluster {
	shared_u64 cpus[RTLOCK_CPU_WORDS];
	shared_u32 only_cpu;	/* one more than its CPU, if it has just one; else 0 */
	shared_u32 watched;	/* report every release and completion */
	u32 first;		/* the scheduler's queue of claims, best first */
	u32 last;
} RTLOCK_OWN_CACHE_LINES;

struct rtlock_cpu_clusters {
	shared_u32 count;
	shared_u32 ids[RTLOCK_CLUSTERS_PER_CPU];
};

/* rtlock_job.notices: why the daemon should look at a thread. */
#define RTLOCK_NOTICE_NEWS 0x01		/* its slot has changed */
#define RTLOCK_NOTICE_ASK 0x02		/* a preemption waits for its entitlement */
#define RTLOCK_NOTICE_JOB 0x04		/* its rtlock_job has changed */
#define RTLOCK_NOTICE_OVERRUN 0x08	/* a privileged section lasted too long */
#define RTLOCK_NOTICE_POLICY 0x10	/* its real policy or affinity changed */
#define RTLOCK_NOTICE_EXEC 0x20
#define RTLOCK_NOTICE_EXIT 0x40
#define RTLOCK_NOTICE_BUDGET 0x80	/* it ran out of budget, or has one again */
#define RTLOCK_NOTICE_LAPSE 0x100	/* BPF has dropped its entitlement */
#define RTLOCK_NOTICE_DYING 0x200	/* it has been killed, and gets no CPU */
#define RTLOCK_NOTICE_AFFINITY 0x400	/* its needs_affinity has changed */
#define RTLOCK_NOTICE_WAIT 0x800	/* it has something to lend, and BPF cannot see to whom */
#define RTLOCK_NOTICE_DEADLOCK 0x1000	/* its loans have come back to it */
#define RTLOCK_NOTICE_RECORDS 0x2000	/* loan records wait to be read */
#define RTLOCK_NOTICE_TIME_LIMIT 0x4000	/* it has run past RLIMIT_RTTIME */
#define RTLOCK_NOTICE_THROTTLED 0x8000	/* its job has outlasted its SCHED_DEADLINE runtime */
#define RTLOCK_NOTICE_ROTATED 0x10000	/* it has used up a SCHED_RR slice, whose length may have changed */
#define RTLOCK_NOTICE_PRIORITY 0x20000	/* its new_priority is set */
#define RTLOCK_NOTICE_PRIORITY_REFUSED 0x40000	/* its slot has a priority to which it has no right */

/* What the scheduler knows of a thread, for the daemon to read. */
struct rtlock_job {
	shared_u64 rank;
	shared_u64 released_at;
	shared_u64 exhausted_until;	/* 0 while it has budget */
	shared_u64 throttled_until;	/* by the daemon: the end of a quantum that it lacks, or 0 */
	shared_u64 executed;	/* since released_at, if its task is split */
	shared_u64 ran_awake;	/* since it last slept */
	shared_u32 new_priority;	/* that it has given itself, until the daemon takes it */
	shared_u32 born_as;	/* SCHED_FIFO or SCHED_RR from its creator, until the daemon has met it */
	shared_u32 born_in;	/* and this cluster */
	shared_u32 pending;
	shared_u32 running;
	shared_u32 needs_affinity;	/* it is ordinary, and gets no CPU though one is lent to it */
	shared_u32 tid;		/* as the daemon sees it */
	/*
	 * BPF sets bits, and sends an event if there were none. The daemon takes them all. So at
	 * most one event per thread is under way, and none is ever lost to a full ring.
	 */
	shared_u32 notices;
	shared_u32 late_notices;	/* the same, for what can wait: see rtlock_tables.late */
} RTLOCK_OWN_CACHE_LINES;

struct rtlock_event {
	u64 time;
	u32 thread;
	/*
	 * 0: see the thread's notices. Else the id of a process that it has started; or, with no
	 * thread, of an unbound task that has left for a real-time class, or with
	 * RTLOCK_EVENT_EXEC of a process under the shim that runs another program.
	 */
	u32 other;
};

#define RTLOCK_EVENT_EXEC 0x80000000

/* The scheduler's memory that the daemon maps. */
struct rtlock_tables {
	shared_u64 events_sent;
	shared_u64 events_settled;	/* by the daemon, once it has acted on them */
	shared_u64 events_lost;
	shared_u64 deferring[RTLOCK_CPU_WORDS];	/* CPUs where a preemption waits for that */
	/* The threads with late_notices. The daemon looks whenever it runs, and is woken every 250 ms for them. */
	shared_u64 late[RTLOCK_THREADS / 64];
	shared_u32 has_late;
	shared_u64 records_written;
	shared_u64 records_read;	/* by the daemon */
	shared_u64 records_lost;
	shared_u32 reading_records;	/* set by BPF; cleared by the daemon when it stops polling */
	shared_u32 failed;		/* the kernel has found an error, or is taking the tasks from us */
	shared_u32 hog;			/* a real-time thread, not ours, that kept a CPU until we ended */
	shared_u32 outsider;		/* the process of one that has delayed a thread of ours, until it is taken */
	shared_u64 outsider_name[2];
	shared_u64 rr_slice;		/* by the daemon */
	struct rtlock_job jobs[RTLOCK_THREADS];
	struct rtlock_claim claims[RTLOCK_CLAIMS];
	struct rtlock_cluster clusters[RTLOCK_CLUSTERS];
	struct rtlock_cpu_clusters cpus[RTLOCK_MAX_CPUS];
	struct rtlock_loan_record records[RTLOCK_LOAN_RECORDS];
};

/* ---- The tracer and a recorder ---- */

enum rtlock_sched_kind {
	RTLOCK_SCHED_THREAD,	/* the head of an rtlock_sched_thread */
	RTLOCK_SCHED_STACK,	/* the head of an rtlock_sched_stack */
	RTLOCK_SCHED_WOKEN,	/* `successor` is the thread that did it, or 0 */
	RTLOCK_SCHED_SIGNALLED,	/* likewise, and what it slept in has turned out to be no lock */
	RTLOCK_SCHED_PREEMPTED,	/* this and the rest: `successor` takes the thread's CPU */
	RTLOCK_SCHED_SLEPT,	/* may be the head of an rtlock_sched_sleep */
	RTLOCK_SCHED_EXITED,
};

/* Threads have the kernel's own ids here, and 0 is an idle CPU. */
struct rtlock_sched_event {
	u64 time;
	u32 kind;
	u32 cpu;
	u32 thread;
	u32 successor;
};

struct rtlock_sched_thread {
	struct rtlock_sched_event head;
	u32 own_namespace;	/* the inode of its pid namespace, and its id there */
	u32 own_tid;
	u32 pid;		/* as the recorder sees them; 0: outside its namespace */
	u32 tid;
	u32 policy;
	u32 priority;
	u64 deadline;
	u32 in_kernel;
	u32 parent;		/* of its process, as the recorder sees it */
	u8 name[16];
	u8 process_name[16];
	u64 cpus[RTLOCK_CPU_WORDS];
};

enum rtlock_sleep_kind {
	RTLOCK_SLEEP_CALL,	/* the system call's number tells all that is known */
	RTLOCK_SLEEP_UNINTERRUPTIBLE,
	RTLOCK_SLEEP_PTHREAD,	/* this and the rest are locks */
	RTLOCK_SLEEP_STDIO,
	RTLOCK_SLEEP_ONCE,
	RTLOCK_SLEEP_OWNERLESS,
	RTLOCK_SLEEP_PI_FUTEX,	/* from here on `holder` is the kernel's own id */
	RTLOCK_SLEEP_KERNEL_MUTEX,
	RTLOCK_SLEEP_RWSEM,
	RTLOCK_SLEEP_MMAP_LOCK,
	RTLOCK_SLEEP_RT_MUTEX,
};

struct rtlock_sched_sleep {
	struct rtlock_sched_event head;
	u64 address;		/* of the lock in the thread's process; 0 for one of the kernel's */
	u32 kind;
	u32 call;		/* all ones in a page fault */
	u32 holder;		/* in the thread's pid namespace, or 0 */
	u32 reserved;
};

#define RTLOCK_STACK_PAGE 4096
#define RTLOCK_STACK_PAGES 4

/* A thread's registers in user space, and the top of its stack, for the recorder to unwind. */
struct rtlock_sched_stack {
	struct rtlock_sched_event head;
	u64 lock;		/* the address of the lock that it sleeps in, or 0 */
	u64 instruction_pointer;
	u64 stack_pointer;
	u64 frame_pointer;
	u64 link_register;
	u32 pid;		/* as the recorder sees it */
	u32 pages;		/* that could be read, from the one that the stack pointer is in */
	u8 memory[RTLOCK_STACK_PAGES * RTLOCK_STACK_PAGE];
};

_Static_assert(sizeof(struct rtlock_trace_event) == 56, "shared layout");
_Static_assert(sizeof(struct rtlock_sched_event) == 24, "shared layout");
_Static_assert(sizeof(struct rtlock_sched_thread) == 224, "shared layout");
_Static_assert(sizeof(struct rtlock_status) == 24, "shared layout");
_Static_assert(sizeof(struct rtlock_slot) == 512, "shared layout");
_Static_assert(sizeof(struct rtlock_wait) == 56, "shared layout");
_Static_assert(sizeof(struct rtlock_record) == 64, "shared layout");
_Static_assert(sizeof(struct rtlock_header) == 64, "shared layout");
_Static_assert(sizeof(struct rtlock_claim) == 64, "shared layout");
_Static_assert(__builtin_offsetof(struct rtlock_slot, status) == 0, "BPF reads a slot's head");

#endif
