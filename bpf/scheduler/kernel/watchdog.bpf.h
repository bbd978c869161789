/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A scan of the threads a few times a second, for those that nothing else would let run.
 *
 * - The kernel ejects a scheduler that leaves a runnable task waiting for 30 s, as fixed priorities
 *   rightly may. Such a thread is switched in and at once out again, so it gains no time.
 * - One that was preempted as an RCU reader holds up the whole kernel. It runs until the next tick.
 * - An entitlement can keep a thread off every CPU, and only the daemon ends that. So it lapses if
 *   the daemon has stopped, and so does the lack of a quantum.
 * - A caller of the daemon keeps its CPU from less urgent threads, but not for long.
 * - A thread that has been killed must run in order to die. The daemon makes it an ordinary one.
 */
#pragma once

#include "scheduler/dispatcher/changes.bpf.h"
#include "scheduler/policy/forced_runs.bpf.h"
#include "scheduler/kernel/notices.bpf.h"
#include "scheduler/kernel/tasks.bpf.h"

#define STARVED_AFTER (5000 * MILLISECONDS)
#define SCAN_PERIOD (250 * MILLISECONDS)
#define SIGNAL_GROUP_EXIT 4

static u64 next_scan_at __read_mostly, next_check_at;
static u32 scan_cursor;

/* One more than events_settled was at the last check, if the daemon had work then. */
static u64 busy_at;
static bool daemon_stopped;

static __always_inline void check_daemon_alive(u64 now)
{
	u64 progress = daemon_is_behind() ? READ_ONCE(tables.events_settled) + 1 : 0;
	u64 due = READ_ONCE(next_check_at);

	/* Two CPUs that both checked would find no progress between their checks. */
	if (now < due || __sync_val_compare_and_swap(&next_check_at, due, now + SCAN_PERIOD) != due)
		return;
	daemon_stopped = progress && progress == busy_at;
	busy_at = progress;
}

struct task_struct___preemptible_rcu {
	void *rcu_blocked_node;
} __attribute__((preserve_access_index));

enum stall_reasons { KILLED = 1, HOLDS_UP_RCU = 2 };

static __always_inline u32 stall_reasons_of(const struct thread *t)
{
	struct task_struct *p = bpf_task_from_pid(t->pid);
	struct task_struct___preemptible_rcu *reader = (void *)p;
	u32 stall_reasons;

	if (!p)
		return 0;
	stall_reasons = BPF_CORE_READ(p, signal, flags) & SIGNAL_GROUP_EXIT ? KILLED : 0;
	if (bpf_core_field_exists(reader->rcu_blocked_node) && BPF_CORE_READ(reader, rcu_blocked_node))
		stall_reasons |= HOLDS_UP_RCU;
	bpf_task_release(p);
	return stall_reasons;
}

/* Returns whether it has forced a run of the thread. */
__noinline int check_parked_thread(u32 id, u64 now)
{
	struct thread *t = thread_at(id);
	u32 flags = t->entitlement.flags, stall_reasons;
	u64 throttled_until = job_at(id)->throttled_until, parked_at = READ_ONCE(t->parked_at);

	if (!parked_at || (!daemon_stopped && !time_after(now, parked_at + SCAN_PERIOD)))
		return false;
	stall_reasons = stall_reasons_of(t);
	if (stall_reasons & KILLED)
		notify(id, RTLOCK_NOTICE_DYING);
	if (daemon_stopped && (flags & (RTLOCK_ENTITLED_AWAY | RTLOCK_ENTITLED_CONFINED))) {
		add_to_count(repaired_stalls, 1);
		change_thread(id, CHANGE_LAPSE);
		notify(id, RTLOCK_NOTICE_LAPSE);
		send_kicks(NO_CPU);
	}
	if (throttled_until && bpf_ktime_get_ns() > throttled_until + SCAN_PERIOD) {
		add_to_count(repaired_stalls, 1);
		job_at(id)->throttled_until = 0;
		change_thread(id, CHANGE_ELIGIBILITY);
		notify(id, RTLOCK_NOTICE_BUDGET);
		send_kicks(NO_CPU);
	}
	/* A stray that dispatch has missed gets back into its fair queue by running. */
	if (!needs_link(t) && time_after(now, parked_at + SCAN_PERIOD))
		add_to_count(repaired_strays, 1);
	else if (!time_after(now, parked_at + STARVED_AFTER) && !(stall_reasons & HOLDS_UP_RCU))
		return false;
	force_run(t->last_cpu, id, stall_reasons & HOLDS_UP_RCU);
	return true;
}

/* A CPU has one forced run at a time, so after one the scan goes on at the next call. */
__noinline int watchdog_scan(u64 now)
{
	u32 id;

	if (now < next_scan_at)
		return 0;
	next_scan_at = now + SCAN_PERIOD;
	check_daemon_alive(now);
	if (READ_ONCE(tables.has_late))
		send(0, 0);
	for (id = scan_cursor + 1; id < RTLOCK_THREADS && can_loop; id += 1 + zero) {
		if (!*ELEMENT(numbers, id / 64))
			id |= 63;
		if (thread_at(id)->ready && thread_at(id)->is_calling &&
		    time_after(now, thread_at(id)->called_at + SCAN_PERIOD)) {
			change_thread(id, CHANGE_CALL_OVERDUE);
			send_kicks(NO_CPU);
		}
		if (thread_at(id)->ready && thread_at(id)->parked_at && check_parked_thread(id, now)) {
			scan_cursor = id;
			next_scan_at = now;
			return 0;
		}
	}
	scan_cursor = 0;
	return 0;
}
