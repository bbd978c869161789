/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Jobs and their budgets.
 *
 * A job is released by a wake-up from a sleep that has nothing to do with locks, or at the time
 * that the thread declares. A budget lasts for a period from the first release after it was due.
 */
#pragma once

#include "scheduler/dispatcher/changes.bpf.h"
#include "scheduler/kernel/notices.bpf.h"

static __always_inline void replenish(u32 id, u64 now)
{
	struct thread *t = thread_at(id);

	t->spent = 0;
	t->replenish_at = now + t->period;
	if (!__sync_lock_test_and_set(&job_at(id)->exhausted_until, 0))
		return;
	if (t->flags & RTLOCK_THREAD_SERVER)
		job_at(id)->released_at = now;
	notify(id, RTLOCK_NOTICE_BUDGET);
}

/* The daemon replenishes the budget when its period is over. `runner` was spending it. */
static __always_inline void exhaust(u32 payer, u32 runner)
{
	job_at(payer)->exhausted_until = thread_at(payer)->replenish_at ?: 1;
	change_thread(runner, CHANGE_ELIGIBILITY);
	notify(payer, RTLOCK_NOTICE_BUDGET);
}

static __always_inline void release_job(u32 id, u64 now)
{
	struct thread *t = thread_at(id);
	struct rtlock_job *job = job_at(id);
	u64 at = t->seen.release ?: now;

	/* A release that is still to come would refill the budget early, or wrap the deadline. */
	if (at > now)
		at = job->released_at;
	/* No thread can declare itself an earlier deadline than it has. */
	if (at > job->released_at) {
		job->released_at = at;
		job->executed = 0;
	}
	if (t->budget && at >= t->replenish_at)
		replenish(id, at);
	job->pending = true;
}

static __noinline void spend_budget(u32 id, struct cpu_state *c)
{
	struct thread *payer = thread_at(c->paying);
	u64 now = bpf_ktime_get_ns();

	/* One waiter may pay for several readers. */
	__sync_fetch_and_add(&payer->spent, now - c->charged_at);
	c->charged_at = now;
	if (now >= payer->replenish_at) {
		replenish(c->paying, now);
	} else if (payer->spent >= payer->budget) {
		if ((payer->flags & RTLOCK_THREAD_SERVER) && !job_at(c->paying)->exhausted_until)
			notify(c->paying, RTLOCK_NOTICE_THROTTLED);
		exhaust(c->paying, id);
	}
}

/* Charges the time since the last charge to whoever pays for thread `id` running on `c`. */
static __always_inline void charge_budget(u32 id, struct cpu_state *c)
{
	if (thread_at(c->paying)->budget)
		spend_budget(id, c);
}

/* Counts how long a split task's job has run. */
static __always_inline void count_execution(struct task_struct *p, u32 id)
{
	struct thread *t = thread_at(id);
	struct rtlock_job *job = job_at(id);
	u64 runtime;

	if (!t->portion_ends)
		return;
	runtime = p->se.sum_exec_runtime;
	if (t->runtime)
		job->executed += runtime - t->runtime;
	t->runtime = runtime;
}

static __always_inline bool outlasts_portion(u32 id)
{
	u64 end = thread_at(id)->portion_ends;

	return end && job_at(id)->executed >= end;
}

/* Starts charging for the link of `c`. */
static __always_inline void open_account(struct cpu_state *c)
{
	c->paying = c->payer;
	if (thread_at(c->paying)->budget)
		c->charged_at = bpf_ktime_get_ns();
}
