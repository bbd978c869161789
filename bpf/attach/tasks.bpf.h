/* SPDX-License-Identifier: GPL-2.0-only */
/* What `attach` knows of tasks and CPUs: their ids, their levels, and who is kept off a CPU. */
#pragma once

#include "attach/shared.h"

#define TASK_WAKING 0x200
#define PF_EXITING 0x00000004
#define PF_KTHREAD 0x00200000
#define PF_NO_SETAFFINITY 0x04000000
#define SCHED_FIFO 1
#define SCHED_RR 2
#define SCHED_DEADLINE 6
#define SCHED_RESET_ON_FORK 0x40000000
#define RLIMIT_RTTIME 15
#define KERNEL_TOP_PRIORITY 0
#define KERNEL_LOWEST_REAL_TIME 98

/* How the name of the lending thread begins, in memory. */
#define LENDING_THREAD 0x6c2d6b636f6c7472ULL	/* "rtlock-l" */

/* BPF_CORE_READ() would also relocate a field of ours in its first argument. */
#define READ(task, ...) ({ struct task_struct *read = (void *)(task); BPF_CORE_READ(read, __VA_ARGS__); })

/* From Linux 6.2 a field that is no pointer can be loaded directly, in a sixth of the instructions. */
const volatile bool can_cast;

#define NUMBER(task, field) (can_cast ? bpf_core_cast((void *)(task), struct task_struct)->field : READ(task, field))
#define VOLATILE(place) (*(volatile typeof(place) *)&(place))

const volatile u32 cpu_count = 1;

struct attach_tables tables __attribute__((aligned(64)));

/* Set by introduce(). */
u64 our_namespace, initial_namespace;
u32 our_depth, our_process;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} events SEC(".maps");

/* Puts the event's type into the skeleton. */
const struct attach_event *event_type;

static __always_inline void report(struct attach_event event)
{
	if (bpf_ringbuf_output(&events, &event, sizeof(event), 0))
		__sync_fetch_and_add(&tables.missed_events, 1);
}

__noinline int call_lender(void)
{
	if (!__sync_lock_test_and_set(&tables.is_called, 1))
		report((struct attach_event){ .kind = ATTACH_LOOK });
	return 0;
}

static __always_inline struct attach_cpu *cpu_at(u32 cpu)
{
	barrier_var(cpu);
	return &tables.cpus[cpu % RTLOCK_MAX_CPUS];
}

static __always_inline bool is_real_time(u32 policy)
{
	return policy == SCHED_FIFO || policy == SCHED_RR || policy == SCHED_DEADLINE;
}

static __always_inline struct upid *id_at(struct pid *pid, u32 depth)
{
	return (void *)pid + bpf_core_field_offset(struct pid, numbers) + depth * bpf_core_type_size(struct upid);
}

__noinline u32 visible_tid(u64 task)
{
	struct pid *pid;
	struct upid *id;

	if (!our_depth)
		return NUMBER(task, pid);
	pid = READ(task, thread_pid);
	id = id_at(pid, our_depth);
	return BPF_CORE_READ(pid, level) >= our_depth && (u64)BPF_CORE_READ(id, ns) == our_namespace ?
		       BPF_CORE_READ(id, nr) : 0;
}

static __always_inline u32 visible_pid(u64 task)
{
	return our_depth ? visible_tid((u64)READ(task, group_leader)) : NUMBER(task, tgid);
}

static __always_inline u64 namespace_of(u64 task, u32 depth)
{
	struct upid *id = id_at(READ(task, thread_pid), depth);

	return (u64)BPF_CORE_READ(id, ns);
}

/* The task that has the id `tid` in a PID namespace, or 0. */
__noinline u64 task_in(u64 namespace, u32 tid)
{
	struct pid *pid = pid_in_namespace((struct pid_namespace *)namespace, tid);
	u64 link = (u64)BPF_CORE_READ(pid, tasks[PIDTYPE_PID].first);

	return link ? link - bpf_core_field_offset(struct task_struct, pid_links) : 0;
}

/*
 * A thread that interrupts others only to serve us counts as part of what it interrupts, or each
 * look would call for another. These are the lending thread of any `attach`, the kernel's migration
 * threads, and on PREEMPT_RT the threads that deliver our events.
 */
static __always_inline bool is_transparent(struct task_struct *p)
{
	return p->prio == KERNEL_TOP_PRIORITY && ((p->flags & PF_KTHREAD) || *(u64 *)p->comm == LENDING_THREAD);
}

static __always_inline u32 level_of(u64 task)
{
	s32 priority = NUMBER(task, prio);

	if (priority > KERNEL_LOWEST_REAL_TIME)
		return NUMBER(task, pid) ? ATTACH_ORDINARY : ATTACH_IDLE;
	return ATTACH_ORDINARY + KERNEL_LOWEST_REAL_TIME + 1 - priority;
}

/* A task can be preempted on its way to sleep, and from Linux 6.12 a sleeper may stay queued. */
static __always_inline bool is_queued(u64 task)
{
	struct task_struct *cast = can_cast ? bpf_core_cast((void *)task, struct task_struct) : NULL;

	/* Kernels differ in the type of `on_rq`. */
	return (can_cast ? BPF_CORE_READ_BITFIELD(cast, on_rq) : READ(task, on_rq)) &&
	       !(bpf_core_field_exists(struct sched_entity, sched_delayed) && NUMBER(task, se.sched_delayed));
}

__noinline u32 level_of_cpu(u32 number)
{
	struct attach_cpu *cpu = cpu_at(number);
	u64 task = VOLATILE(cpu->task);

	if (cpu->is_interrupted && (!is_queued(task) || NUMBER(task, thread_info.cpu) != number))
		return ATTACH_IDLE;
	return level_of(task);
}

/* Returns an attach_state. */
__noinline u32 state_of(u64 task)
{
	u32 state = NUMBER(task, __state), cpu;

	if (state == TASK_WAKING)
		return ATTACH_NEXT;
	if (state && !is_queued(task))
		return ATTACH_ASLEEP;
	cpu = NUMBER(task, thread_info.cpu);
	if (VOLATILE(cpu_at(cpu)->task) == task)
		return ATTACH_RUNNING;
	return level_of(task) > level_of_cpu(cpu) ? ATTACH_NEXT : ATTACH_KEPT_OFF;
}

struct thread_search {
	u64 head, first, node, found;
};

static long try_next_thread(u32 step, struct thread_search *search)
{
	struct list_head *last = (void *)search->node;
	u64 task;

	search->node = (u64)BPF_CORE_READ(last, next);
	task = search->node - bpf_core_field_offset(struct task_struct, thread_node);
	/* A thread that has never run holds no lock, and may have a loan that it has inherited. */
	if (search->node && search->node != search->head && state_of(task) == ATTACH_KEPT_OFF &&
	    NUMBER(task, se.sum_exec_runtime))
		search->found = task;
	return search->found || !search->node || search->node == search->first;
}

/* Goes once round the threads of a process, from the one after `task`, to the first that is kept off. */
__noinline u64 next_kept_off(u64 task, u32 most_steps)
{
	u64 node = task + bpf_core_field_offset(struct task_struct, thread_node);
	struct thread_search search = {
		.head = (u64)READ(task, signal) + bpf_core_field_offset(struct signal_struct, thread_head),
		.first = node,
		.node = node,
	};

	bpf_loop(most_steps, try_next_thread, &search, 0);
	return search.found;
}

static __always_inline void read_cpus(u64 *cpus, u64 from)
{
	u64 bytes = (cpu_count + 63) / 64 * sizeof(u64);

	__builtin_memset(cpus, 0, RTLOCK_CPU_WORDS * sizeof(u64));
	if (bytes <= RTLOCK_CPU_WORDS * sizeof(u64))
		bpf_probe_read_kernel(cpus, bytes, (void *)from);
	/* A mask may have bits for CPUs that cannot exist. */
	if (cpu_count % 64 && cpu_count < RTLOCK_MAX_CPUS)
		cpus[cpu_count / 64 % RTLOCK_CPU_WORDS] &= (1ULL << cpu_count % 64) - 1;
}

static __always_inline u64 allowed_cpus(u64 task)
{
	return task + bpf_core_field_offset(struct task_struct, cpus_mask);
}

static __noinline void read_settings(u64 task, struct attach_settings *settings)
{
	settings->policy = NUMBER(task, policy);
	if (BPF_CORE_READ_BITFIELD_PROBED((struct task_struct *)task, sched_reset_on_fork))
		settings->policy |= SCHED_RESET_ON_FORK;
	settings->priority = NUMBER(task, rt_priority);
	settings->request = (u64)READ(task, user_cpus_ptr);
	read_cpus(settings->cpus, settings->request ?: allowed_cpus(task));
}

static __always_inline void read_thread(u64 task, struct attach_thread *thread)
{
	u64 top_waiter = (u64)READ(task, pi_top_task);
	u32 flags = NUMBER(task, flags);
	bool has_slice = bpf_core_field_exists(struct sched_entity, custom_slice) && NUMBER(task, se.custom_slice);

	thread->task = task;
	thread->space = (u64)READ(task, mm);
	read_settings(task, &thread->settings);
	read_cpus(thread->allowed, allowed_cpus(task));
	thread->timer_slack = NUMBER(task, timer_slack_ns);
	thread->default_timer_slack = NUMBER(task, default_timer_slack_ns);
	thread->slice = has_slice ? NUMBER(task, se.slice) : 0;
	thread->real_time_ticks = NUMBER(task, rt.timeout);
	thread->real_time_limit = READ(task, signal, rlim[RLIMIT_RTTIME].rlim_cur);
	thread->kernel_tid = NUMBER(task, exit_state) ? 0 : NUMBER(task, pid);
	thread->tid = visible_tid(task);
	thread->pid = visible_pid(task);
	thread->cpu = NUMBER(task, thread_info.cpu);
	thread->state = state_of(task);
	thread->inherited = top_waiter ? level_of(top_waiter) : ATTACH_IDLE;
	thread->is_kernel_thread = !!(flags & PF_KTHREAD);
	thread->is_pinned = !(flags & PF_NO_SETAFFINITY) && NUMBER(task, migration_disabled);
	thread->cannot_move = (flags & PF_NO_SETAFFINITY) || thread->is_pinned;
	BPF_CORE_READ_INTO(&thread->name, (struct task_struct *)task, comm);
}
