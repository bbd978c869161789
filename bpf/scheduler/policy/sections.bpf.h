/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Looking before preempting.
 *
 * A thread takes a free lock without telling anybody; it only notes it in its slot. We read the
 * slot whenever the thread is in the scheduler. If it is about to lose its CPU in a section whose
 * protocol has a say, its preemption is deferred until the daemon has answered with an entitlement.
 */
#pragma once

#include "scheduler/dispatcher/changes.bpf.h"
#include "scheduler/policy/jobs.bpf.h"

/* How long a preemption waits for the daemon before we take it for stopped. */
#define DEFERRAL_TIMEOUT (50 * MILLISECONDS)

/* One more than events_settled was when a deferral last timed out. */
static u64 stalled_at;

static __always_inline bool asks(const struct thread *t)
{
	return (t->flags & RTLOCK_THREAD_MAY_ASK) && !t->overran &&
	       (t->seen.section >> RTLOCK_SECTION_ASKS_SHIFT & RTLOCK_SECTION_ENTRIES);
}

static __always_inline bool is_undecided(const struct thread *t)
{
	return ((t->seen.section ^ t->entitlement.section) & ~(u64)(RTLOCK_SECTION_WAITING | RTLOCK_SECTION_CALLING)) ||
	       t->seen.news != t->entitlement.news;
}

/* A thread that wakes in such a section has no CPU to keep, and may be due one. */
static __always_inline void note_queued(u32 id)
{
	struct thread *t = thread_at(id);

	if (asks(t) && READ_ONCE(t->scheduled_on) == NO_CPU && is_undecided(t))
		notify(id, RTLOCK_NOTICE_ASK);
}

#define RLIMIT_RTPRIO 14
#define CAP_SYS_NICE 23
#define HIGHEST_PRIORITY 99

#define rank_of(priority) (rank_of_priority_zero - 2 * (priority))

/* Whether Linux would let the current task, which is `t`, have this fixed priority. */
static __always_inline bool may_have_priority(const struct thread *t, u32 priority)
{
	struct task_struct *p = bpf_get_current_task_btf();

	return (t->flags & RTLOCK_THREAD_SETS_PRIORITY) && priority - 1 < HIGHEST_PRIORITY &&
	       (rank_of(priority) >= t->base_rank || priority <= p->signal->rlim[RLIMIT_RTPRIO].rlim_cur ||
		(!p->cred->user_ns->level && (p->cred->cap_effective.val >> CAP_SYS_NICE & 1)));
}

/* The current task, thread `id`, gives itself a fixed priority. */
static __noinline void set_own_priority(u32 id, u32 priority)
{
	struct thread *t = thread_at(id);

	if (!may_have_priority(t, priority)) {
		/* The client has counted on it, so the daemon puts its slot right. */
		notify(id, RTLOCK_NOTICE_PRIORITY_REFUSED);
		return;
	}
	job_at(id)->new_priority = priority;
	t->base_rank = rank_of(priority);
	change_thread(id, CHANGE_PRIORITY);
	notify_later(id, RTLOCK_NOTICE_PRIORITY);
}

/* Reads the slot of thread `id`, which must be the current task. Returns whether it had news. */
__noinline int inspect(u32 id)
{
	struct thread *t = thread_at(id);
	struct rtlock_status status;
	bool news, released, has_priority;

	if (!t->slot_address)
		return false;
	if (bpf_probe_read_user(&status, sizeof(status), (void *)t->slot_address)) {
		/* The page is being moved. The daemon can read it through its own mapping. */
		notify(id, RTLOCK_NOTICE_NEWS);
		return true;
	}
	news = status.news != t->seen.news;
	released = status.release != t->seen.release && status.release <= bpf_ktime_get_ns();
	if (section_number(status.section) != section_number(t->seen.section)) {
		t->privileged_for = 0;
		t->overran = false;
	}
	has_priority = status.priority != t->seen.priority;
	t->seen = status;
	if (has_priority)
		set_own_priority(id, (u8)status.priority);

	if ((t->entitlement.flags & RTLOCK_ENTITLED_IN_SECTION) &&
	    section_number(status.section) != section_number(t->entitlement.section)) {
		change_thread(id, CHANGE_EXPIRE);
		/* Without its claims it may never get as far as its own report. */
		notify(id, RTLOCK_NOTICE_NEWS);
	}
	if (released) {
		release_job(id, bpf_ktime_get_ns());
		change_thread(id, CHANGE_YIELD);
		notify_of_job(id);
	}
	if (news)
		notify(id, RTLOCK_NOTICE_NEWS);
	return news || released || has_priority;
}

/* Inspects thread `id` if its task `p` is the current one and still has its slot. Returns whether so. */
static __always_inline bool inspect_if_current(struct task_struct *p, u32 id)
{
	if (p != bpf_get_current_task_btf())
		return false;
	if (p->flags & PF_EXITING) {
		/* What was last seen is stale, and no decision of the daemon's would ever match it. */
		thread_at(id)->seen.section &= ~((u64)RTLOCK_SECTION_ENTRIES << RTLOCK_SECTION_ASKS_SHIFT);
		return false;
	}
	inspect(id);
	return true;
}

static __always_inline bool awaits_daemon(const struct thread *t)
{
	if (!asks(t) || stalled_at == READ_ONCE(tables.events_settled) + 1)
		return false;
	return is_undecided(t) ||
	       ((t->entitlement.flags & RTLOCK_ENTITLED_IN_SECTION) && daemon_is_behind());
}

/* Whether thread `id`, scheduled on `cpu` but not linked to it, stays for now. */
static __noinline bool defers_preemption(u32 id, s32 cpu)
{
	struct thread *t = thread_at(id);
	struct cpu_state *c = cpu_at(cpu);
	u64 now;

	if (t->entitlement.flags & RTLOCK_ENTITLED_LAZY)
		return true;
	if (!awaits_daemon(t))
		return false;
	/* The daemon answers and then reads this, so one of us sees the other. */
	set_bit_ordered(tables.deferring, cpu);
	if (!awaits_daemon(t))
		return false;
	if (is_undecided(t))
		notify(id, RTLOCK_NOTICE_ASK);

	now = bpf_ktime_get_ns();
	if (!c->deferred_at)
		c->deferred_at = now;
	if (now - c->deferred_at < DEFERRAL_TIMEOUT)
		return true;
	stalled_at = READ_ONCE(tables.events_settled) + 1;
	add_to_count(repaired_stalls, 1);
	return false;
}

/* Takes its privilege from a section that has run for too long. */
static __always_inline void limit_privilege(u32 id, u64 ran)
{
	struct thread *t = thread_at(id);

	if (!(t->entitlement.flags & RTLOCK_ENTITLED_PRIVILEGED))
		return;
	t->privileged_for += ran;
	if (t->privileged_for > t->max_section) {
		t->overran = true;
		change_thread(id, CHANGE_EXPIRE);
		notify(id, RTLOCK_NOTICE_OVERRUN);
	}
}
