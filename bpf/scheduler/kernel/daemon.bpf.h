/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The daemon's threads, and its orders.
 *
 * The daemon runs like an interrupt: above every thread, on the CPU that woke it, changing no
 * link. So a lock's trouble costs time where it arose, and is decided before that CPU goes on.
 *
 * Its request workers rank between real-time threads and ordinary tasks. A real-time caller keeps its CPU's
 * link while it sleeps, so there they run at the caller's priority. A caller in a higher class has
 * no link, and the request worker that it wakes runs like an interrupt.
 */
#pragma once

#include "scheduler/kernel/threads.bpf.h"

/* After this long on one CPU it goes to the next, so that even a flood starves nobody. */
#define DAEMON_STAY (100 * MILLISECONDS)

/* The roles that may be in DAEMON_DSQ, which spares most dispatches a look there. */
static u64 queued_daemons __read_mostly;

/* A task's `prio` is below this in the classes above ours, also by inheritance. */
#define FIRST_ORDINARY_PRIO 100

#define role_bit(role) (1ULL << ((role) & 63))

/* `cpu`, or another of the task's if somebody else's real-time thread has that one. */
static __noinline s32 present_cpu(struct task_struct *p, s32 cpu)
{
	u32 i;

	for_each_index(i, nr_cpus) {
		s32 other = (cpu + i) % nr_cpus;

		if (!cpu_at(other)->away && (!p || bpf_cpumask_test_cpu(other, p->cpus_ptr)))
			return other;
	}
	return cpu % nr_cpus;
}

/* The request workers that serve a caller in a higher class, until they sleep. */
static u64 urgent_workers __read_mostly;

#define is_urgent(role) ((role) == RTLOCK_BINDING_EVENT_LOOP || (READ_ONCE(urgent_workers) & role_bit(role)))

/* The roles of the processes that request workers start. One that is still exiting must not share the next one's. */
#define FIRST_CHILD_ROLE (RTLOCK_THREADS + 32)
static u32 workers_children;

/* A request worker waits for its child, the reader of symbols, which therefore ranks as one too. Else 0. */
static __always_inline u32 inherited_role(struct task_struct *p, bool is_new)
{
	u32 parent;

	bpf_rcu_read_lock();
	/* A new task has not been given its parent yet. */
	parent = is_new ? binding_of(bpf_get_current_task_btf()) : binding_of(p->real_parent);
	bpf_rcu_read_unlock();
	if (parent < RTLOCK_BINDING_WORKER || parent >= FIRST_CHILD_ROLE)
		return 0;
	return FIRST_CHILD_ROLE + workers_children++ % 32;
}

static __always_inline void enqueue_worker(struct task_struct *p, u32 role, u64 flags)
{
	s32 cpu = scx_bpf_task_cpu(p);

	__sync_fetch_and_or(&queued_workers, role_bit(role));
	scx_bpf_dsq_insert(p, WORKER_DSQ, FAIR_SLICE, flags);
	/* A real-time caller is about to sleep, and its CPU is the one to use. */
	if ((flags & SCX_ENQ_WAKEUP) && (thread_at(cpu_at(cpu)->current)->seen.section & RTLOCK_SECTION_CALLING))
		return;
	wake_idle_cpu(p, cpu);
	if (flags & (SCX_ENQ_WAKEUP | SCX_ENQ_LAST))
		scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
}

/* Finds `cpu` a request worker or an ordinary task. `current` is the one that it could keep, or NULL. */
static __always_inline bool dispatch_below_real_time(s32 cpu, struct task_struct *current, u32 role)
{
	struct cpu_state *c = cpu_at(cpu);

	/* After a long stay, the ordinary tasks get a slice. */
	if (!c->daemon_moves_on && READ_ONCE(queued_workers) && scx_bpf_dsq_move_to_local(WORKER_DSQ, 0))
		return true;
	if (!current || !is_daemon(role))
		return dispatch_fair(cpu, current);
	if (!c->daemon_moves_on || !dispatch_fair(cpu, NULL))
		scx_bpf_task_set_slice(current, FAIR_SLICE);
	return true;
}

static __always_inline void enqueue_daemon(struct task_struct *p, u32 role, u64 flags)
{
	s32 cpu = scx_bpf_task_cpu(p);

	if (role != RTLOCK_BINDING_EVENT_LOOP && (flags & SCX_ENQ_WAKEUP)) {
		if (bpf_get_current_task_btf()->prio < FIRST_ORDINARY_PRIO)
			__sync_fetch_and_or(&urgent_workers, role_bit(role));
		else
			__sync_fetch_and_and(&urgent_workers, ~role_bit(role));
	}
	if (!is_urgent(role)) {
		enqueue_worker(p, role, flags);
		return;
	}
	if (role == RTLOCK_BINDING_EVENT_LOOP && (flags & SCX_ENQ_WAKEUP) && !cpu_at(cpu)->away) {
		cpu_at(cpu)->hosts_daemon = true;
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, LONG_SLICE, flags | SCX_ENQ_PREEMPT);
	} else {
		__sync_fetch_and_or(&queued_daemons, role_bit(role));
		scx_bpf_dsq_insert(p, DAEMON_DSQ, LONG_SLICE, flags);
		scx_bpf_kick_cpu(present_cpu(p, cpu + cpu_at(cpu)->daemon_moves_on), SCX_KICK_PREEMPT);
	}
}

/* Runs the daemon if it wants to. `current` is the runnable task on this CPU, or NULL. */
static __always_inline bool dispatch_daemon(struct cpu_state *c, struct task_struct *current, u32 role)
{
	c->daemon_moves_on = current && is_daemon(role) && c->daemon_ran >= DAEMON_STAY;
	if (c->daemon_moves_on) {
		c->daemon_ran = 0;
		return false;
	}
	if (role != RTLOCK_BINDING_EVENT_LOOP && READ_ONCE(queued_daemons) &&
	    scx_bpf_dsq_move_to_local(DAEMON_DSQ, 0))
		return true;
	if (!current || !is_daemon(role) || !is_urgent(role))
		return false;
	scx_bpf_task_set_slice(current, LONG_SLICE);
	return true;
}

static __always_inline void describe(const struct rtlock_order *order, struct change *change)
{
	struct thread *t = thread_at(order->thread);

	if (t->slot_address != order->slot_address) {
		t->seen.section = order->section;
		t->seen.news = order->news;
		t->seen.release = t->seen.priority = 0;
	}
	t->region_address = order->region_address;
	t->slot_address = order->slot_address;
	for (u32 i = 0; i < RTLOCK_HOLDERS; i++) {
		t->producers[i] = order->holders[i];
		barrier();
	}
	/* A priority that the thread has just given itself is newer than the daemon's. */
	if (!READ_ONCE(job_at(order->thread)->new_priority) || !(order->flags & RTLOCK_THREAD_SETS_PRIORITY))
		t->base_rank = order->rank;
	/* A new reservation begins now, and with it the job that the thread is running. */
	if (order->budget && (order->budget != t->budget || order->period != t->period)) {
		u64 now = bpf_ktime_get_ns();

		t->period = order->period;
		replenish(order->thread, now);
		if (order->flags & RTLOCK_THREAD_SERVER)
			job_at(order->thread)->released_at = now;
		if (t->scheduled_on != NO_CPU)
			cpu_at(t->scheduled_on)->charged_at = now;
	}
	t->budget = order->budget;
	t->period = order->period;
	t->max_section = order->max_section;
	t->portion_ends = order->portion_ends;
	if (!t->portion_ends)
		t->runtime = 0;
	if (!t->budget)
		job_at(order->thread)->exhausted_until = 0;
	change->kind = CHANGE_DESCRIBE;
	change->flags = order->flags;
	change->cluster = order->cluster;
}

static __always_inline void resume_deferred(void)
{
	u32 word;

	for_each_index(word, nr_cpu_words) {
		u64 bits = __sync_lock_test_and_set(ELEMENT(tables.deferring, word), 0);

		queue_kicks(this_cpu(), word, bits);
	}
}

/* Returns whether there is such a task. */
SEC("syscall")
int identify(struct rtlock_identity *identity)
{
	struct task_struct *p = bpf_task_from_pid(identity->task);
	struct upid own = {};
	struct pid *pid;
	u64 name[2] = {};

	if (!p)
		return false;
	pid = BPF_CORE_READ(p, thread_pid);
	bpf_probe_read_kernel(&own, sizeof(own), &pid->numbers[0] + BPF_CORE_READ(pid, level));
	bpf_probe_read_kernel(name, sizeof(name), p->comm);
	identity->process = daemons_pid(BPF_CORE_READ(p, group_leader));
	identity->own_tid = own.nr;
	identity->is_exiting = !!(p->flags & PF_EXITING);
	identity->name[0] = name[0];
	identity->name[1] = name[1];
	bpf_task_release(p);
	return true;
}

SEC("syscall")
int take_order(struct rtlock_order *order)
{
	u32 id = order->thread, kind = order->kind;
	struct change change = { .kind = CHANGE_ELIGIBILITY, .thread = id };
	struct thread *t = thread_at(id);
	s32 scheduled_on;

	daemon_pid_level = bpf_get_current_task_btf()->thread_pid->level;
	if (kind == RTLOCK_ORDER_BIND)
		return bind_task(order->pid, order->thread);
	if (kind == RTLOCK_ORDER_WAIT) {
		connect_as_ordered(order);
	} else if (kind == RTLOCK_ORDER_HEARD) {
		drop_unreported_edge(id);
	} else if (kind == RTLOCK_ORDER_DESCRIBE) {
		describe(order, &change);
	} else if (kind == RTLOCK_ORDER_ENTITLE) {
		change.kind = CHANGE_ENTITLE;
		change.entitlement.section = order->section;
		change.entitlement.news = order->news;
		change.entitlement.flags = order->flags;
		change.entitlement.first_claim = order->first_claim;
	} else if (kind == RTLOCK_ORDER_REPLENISH) {
		if (job_at(id)->exhausted_until)
			replenish(id, t->replenish_at);
	} else if (kind == RTLOCK_ORDER_FORGET) {
		change.kind = CHANGE_SLEEP;
		end_wait(id, EDGE_DEATH);
	} else if (kind == RTLOCK_ORDER_RESUME) {
		resume_deferred();
	} else if (kind == RTLOCK_ORDER_WIDENED && t->first_loan) {
		t->everywhere = order->cluster;
		reconsider_loans(id);
	}

	if (id) {
		apply(&change);
		unpin(id);
		ask_for_affinity(id);
		scheduled_on = t->scheduled_on;
		if (scheduled_on != NO_CPU && scheduled_on != t->link)
			queue_kick(this_cpu(), scheduled_on);
		/* It may be running as an ordinary task, where it no longer may. */
		if (scheduled_on == NO_CPU && t->ready && !t->parked_at && !t->fair_dsq && needs_link(t))
			queue_kick(this_cpu(), t->last_cpu);
		/* The section was over before its entitlement came. */
		if (kind == RTLOCK_ORDER_ENTITLE && (order->flags & ~t->entitlement.flags & RTLOCK_ENTITLED_IN_SECTION))
			notify(id, RTLOCK_NOTICE_NEWS);
	}
	update_loans(id);
	if (kind == RTLOCK_ORDER_FORGET)
		free_number(id);
	/* This CPU dispatches when the daemon is done. */
	return send_kicks(this_cpu());
}
