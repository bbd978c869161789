/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Watches the kernel's own scheduler for `attach`, which lends by system calls. Nothing here needs
 * sched_ext or any kfunc.
 */
#include "vmlinux.h"
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

#include "attach/edges.bpf.h"
#include "attach/loans.bpf.h"

/* How many threads of a process one search for a preempted one looks at. */
#define MOST_THREADS 4096

char _license[] SEC("license") = "GPL";

static __always_inline bool may_sleep_on_lock(struct task_struct *p)
{
	struct sleep *sleep = sleep_entry(p->pid);

	return sleep && may_wait_for_lock(p, &sleep->contention);
}

SEC("tp_btf/sched_switch")
int BPF_PROG(on_switch, bool is_preempted, struct task_struct *from, struct task_struct *to)
{
	struct attach_cpu *cpu = cpu_at(bpf_get_smp_processor_id());
	bool was_interrupted = cpu->is_interrupted, is_interrupted = is_transparent(to);
	u64 next;

	/* A full barrier: either we see a new edge, or its waiter sees that the holder has left. */
	if (!is_interrupted)
		__sync_lock_test_and_set(&cpu->task, (u64)to);
	cpu->is_interrupted = is_interrupted;
	if (!is_preempted && from->__state && may_sleep_on_lock(from))
		begin_wait();
	if (is_interrupted)
		return 0;
	next = VOLATILE(cpu->task);
	if (VOLATILE(cpu->threshold) && level_of(next) < cpu->threshold)
		call_lender();
	if (are_there_edges())
		watch_holders(bpf_get_current_task(), next, was_interrupted);
	return 0;
}

/* This runs in the waker's context, but may come before the switch that puts `p` to sleep. */
SEC("tp_btf/sched_waking")
int BPF_PROG(on_waking, struct task_struct *p)
{
	if (are_there_edges())
		note_hand_off(p);
	return 0;
}

/* This comes after that switch, and once the task has a CPU to wait for. */
SEC("raw_tp/sched_wakeup")
int BPF_PROG(on_wakeup, u64 task)
{
	if (are_there_edges())
		watch_holders(task, 0, false);
	return 0;
}

SEC("raw_tp/contention_begin")
int BPF_PROG(on_contention, void *lock, u32 flags)
{
	struct sleep *sleep;
	u32 tid;

	if (!is_sleeping_lock(flags) || !(sleep = sleep_entry(tid = bpf_get_current_task_btf()->pid)))
		return 0;
	take_entry(sleep, tid);
	begin_contention(&sleep->contention, lock, flags);
	return 0;
}

SEC("raw_tp/contention_end")
int BPF_PROG(on_contention_end, void *lock)
{
	u32 tid = bpf_get_current_task_btf()->pid;
	struct sleep *sleep = sleep_entry(tid);

	if (sleep && sleep->tid == tid)
		end_contention(&sleep->contention, lock);
	return 0;
}

SEC("raw_tp/sched_process_fork")
int BPF_PROG(on_fork, u64 parent, u64 child)
{
	if (scope < ATTACH_CGROUP)
		inherit_membership(parent, child);
	inherit_loan(parent, child);
	return 0;
}

SEC("raw_tp/sched_process_exit")
int BPF_PROG(on_exit, u64 exiting)
{
	u64 task = exiting;

	forget_loan(task);
	if (scope < ATTACH_CGROUP)
		remove_if_ended(task);
	if (are_there_edges())
		for_each_edge(forget_holder, &task);
	return 0;
}

/* The lending thread runs the programs below itself. */

SEC("raw_tp")
int BPF_PROG(introduce)
{
	u64 task = bpf_get_current_task();

	our_process = NUMBER(task, tgid);
	our_depth = READ(task, thread_pid, level);
	our_namespace = namespace_of(task, our_depth);
	initial_namespace = namespace_of(task, 0);
	return 0;
}

/* Run once on each CPU, since a busy one may not switch for a long time. */
SEC("raw_tp")
int BPF_PROG(note_current)
{
	__sync_val_compare_and_swap(&cpu_at(bpf_get_smp_processor_id())->task, 0, bpf_get_current_task());
	return 0;
}

/* Makes a process a target, and returns whether it is alive. */
SEC("raw_tp")
int BPF_PROG(enrol, u64 task)
{
	add_member(visible_pid(task));
	return !remove_if_ended(task);
}

SEC("raw_tp")
int BPF_PROG(find_thread, u32 tid)
{
	tables.task = task_in(our_namespace, tid);
	return 0;
}

SEC("raw_tp")
int BPF_PROG(find_kept_off, u64 after)
{
	tables.task = next_kept_off(after, MOST_THREADS);
	return 0;
}

SEC("raw_tp")
int BPF_PROG(describe, u64 task)
{
	read_thread(task, &tables.thread);
	return 0;
}

static long read_level(u32 cpu, void *unused)
{
	u32 level = level_of_cpu(cpu);

	barrier_var(cpu);
	tables.levels[cpu % RTLOCK_MAX_CPUS] = level;
	return 0;
}

SEC("raw_tp")
int BPF_PROG(read_levels)
{
	bpf_loop(cpu_count, read_level, NULL, 0);
	return 0;
}

static long read_state(u32 number, struct change *last)
{
	struct attach_edge *edge = edge_at(number);
	u32 state = is_used(edge) && edge->holder ? examine(last, edge->holder) : ATTACH_ASLEEP;

	barrier_var(number);
	tables.states[number % ATTACH_EDGES] = state;
	return 0;
}

SEC("raw_tp")
int BPF_PROG(read_states)
{
	struct change last = {};

	for_each_edge(read_state, &last);
	return 0;
}
