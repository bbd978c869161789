/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The wait-for graph of `attach`, and when it calls for a decision.
 *
 * Each edge watches only its own holder. The lending thread is woken when that holder is kept off
 * its CPU, and afterwards when the wait ends or the lock changes hands. While holders run, it sleeps.
 */
#pragma once

#include "attach/sleeps.bpf.h"
#include "attach/targets.bpf.h"

#define ONE_EDGE (1ULL << 32)
#define NO_EDGE ATTACH_EDGES
#define LONGEST_CHAIN 64

/* A context switch searches no larger process for preempted threads, but leaves that to the lending thread. */
#define FEW_THREADS 16

static __always_inline struct attach_edge *edge_at(u32 number)
{
	barrier_var(number);
	return &tables.edges[number % ATTACH_EDGES];
}

static __always_inline bool are_there_edges(void)
{
	return VOLATILE(tables.occupancy) >= ONE_EDGE;
}

#define for_each_edge(callback, context) bpf_loop((u32)VOLATILE(tables.occupancy) + 1, callback, context, 0)

static __always_inline bool is_used(const struct attach_edge *edge)
{
	return VOLATILE(edge->waiter) > EDGE_FILLING;
}

static __always_inline bool is_followed(const struct attach_edge *edge)
{
	return VOLATILE(edge->followed) == edge->since;
}

static __always_inline bool is_muted(const struct attach_edge *edge)
{
	return VOLATILE(edge->muted) == edge->since;
}

static __always_inline bool is_for_lock(const struct attach_edge *edge, const struct sleep *sleep)
{
	if (edge->kernel_lock || sleep->wait.kernel_lock)
		return edge->kernel_lock == sleep->wait.kernel_lock;
	return edge->address == sleep->wait.address && edge->space == sleep->space;
}

static __always_inline void set_holder(struct attach_edge *edge, u64 holder)
{
	if (__sync_lock_test_and_set(&edge->holder, holder) != holder && (is_followed(edge) || is_muted(edge)))
		call_lender();
}

static __always_inline void release_count(void)
{
	u64 left = __sync_fetch_and_add(&tables.occupancy, -ONE_EDGE) - ONE_EDGE;

	if (left && left < ONE_EDGE)
		__sync_val_compare_and_swap(&tables.occupancy, left, 0);
}

static __always_inline void remove_edge(u32 number, u64 waiter)
{
	struct attach_edge *edge = edge_at(number);

	if (__sync_val_compare_and_swap(&edge->waiter, waiter, EDGE_FILLING) != waiter)
		return;
	if (is_followed(edge))
		report((struct attach_event){ ATTACH_WAIT_ENDED, number, edge->waker, edge->since, bpf_ktime_get_ns() });
	__sync_lock_test_and_set(&edge->waiter, 0);
	release_count();
}

struct edge_search {
	u64 waiter;
	u32 found;
};

static long try_to_claim(u32 number, struct edge_search *search)
{
	struct attach_edge *edge = edge_at(number);

	if (VOLATILE(edge->waiter) || __sync_val_compare_and_swap(&edge->waiter, 0, EDGE_FILLING))
		return 0;
	search->found = number;
	return 1;
}

static long try_waiter(u32 number, struct edge_search *search)
{
	if (edge_at(number)->waiter != search->waiter)
		return 0;
	search->found = number;
	return 1;
}

static __always_inline void name_holder(struct attach_edge *edge, u64 sleeper, const struct sleep *sleep, u64 holder)
{
	const struct wait *wait = &sleep->wait;
	bool is_guess = wait->may_be_ownerless && (!holder || wait->kind == WAIT_RWSEM_READERS);

	edge->guess_among = is_guess ? NUMBER(sleeper, tgid) : 0;
	set_holder(edge, holder);
}

/* Gives a sleeper whose note is up to date an edge, and returns its number or NO_EDGE. */
__noinline u32 add_edge(u64 sleeper, u32 tid, u64 holder, bool is_lender)
{
	struct edge_search search = { .found = NO_EDGE };
	struct sleep *sleep = sleep_entry(tid);
	struct attach_edge *edge;

	if (!sleep)
		return NO_EDGE;
	__sync_fetch_and_add(&tables.occupancy, ONE_EDGE);
	bpf_loop(ATTACH_EDGES, try_to_claim, &search, 0);
	if (search.found == NO_EDGE) {
		__sync_fetch_and_add(&tables.missed_waits, 1);
		release_count();
		return NO_EDGE;
	}
	__sync_fetch_and_or(&tables.occupancy, search.found);
	edge = edge_at(search.found);
	edge->since = bpf_ktime_get_ns();
	edge->followed = edge->muted = edge->waker = 0;
	edge->space = sleep->space;
	edge->address = sleep->wait.address;
	edge->kernel_lock = sleep->wait.kernel_lock;
	edge->kind = sleep->wait.kind;
	edge->is_private = sleep->wait.is_private;
	edge->is_lender = is_lender;
	name_holder(edge, sleeper, sleep, holder);
	__sync_lock_test_and_set(&edge->waiter, sleeper);

	/* An unlock changes the holder and then wakes. So we read it again, or that wake-up sees our edge. */
	if (refresh_holder(sleeper, sleep))
		name_holder(edge, sleeper, sleep, holder_of(sleeper, sleep, &sleep->wait));
	return search.found;
}

/* The edge of a holder that sleeps on a lock in its turn, or NO_EDGE. */
__noinline u32 edge_of_holder(u64 holder)
{
	struct edge_search search = { .waiter = holder, .found = NO_EDGE };
	u64 switches = NUMBER(holder, nvcsw);
	struct sleep *sleep = sleep_of(NUMBER(holder, pid), switches);
	u32 number;

	if (!sleep || state_of(holder) != ATTACH_ASLEEP)
		return NO_EDGE;
	for_each_edge(try_waiter, &search);
	if (search.found != NO_EDGE)
		return search.found;
	number = add_edge(holder, sleep->tid, holder_of(holder, sleep, &sleep->wait), false);
	/* A wake-up from before the edge was there will not remove it. */
	if (number == NO_EDGE || (state_of(holder) == ATTACH_ASLEEP && NUMBER(holder, nvcsw) == switches))
		return number;
	remove_edge(number, holder);
	return NO_EDGE;
}

static long follow_chain(u32 step, u32 *number)
{
	struct attach_edge *edge = edge_at(*number);

	edge->is_pending = true;
	if (is_muted(edge))
		call_lender();
	if (!edge->holder || edge->guess_among || !NUMBER(edge->holder, __state))
		return 1;
	*number = edge_of_holder(edge->holder);
	return *number == NO_EDGE;
}

struct new_sleeper {
	u64 task, holder;
	const struct sleep *sleep;
	bool is_in_chain;
};

/* The newest sleeper on a lock knows best who holds it. */
static long meet_sleeper(u32 number, struct new_sleeper *sleeper)
{
	struct attach_edge *edge = edge_at(number);

	if (!is_used(edge))
		return 0;
	if (is_for_lock(edge, sleeper->sleep)) {
		if (!sleeper->holder)
			sleeper->holder = holder_of(sleeper->task, sleeper->sleep, &sleeper->sleep->wait);
		if (sleeper->holder && sleeper->holder != edge->holder) {
			name_holder(edge, edge->waiter, sleeper->sleep, sleeper->holder);
			sleeper->is_in_chain = edge->is_pending = true;
		}
	}
	if (edge->holder == sleeper->task)
		sleeper->is_in_chain = true;
	return 0;
}

/* The current task goes to sleep, and note_sleep() has found a lock. Returns its edge or NO_EDGE. */
__noinline u32 enter_graph(void)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct sleep *sleep = sleep_entry(p->pid);
	struct new_sleeper sleeper = { .task = bpf_get_current_task(), .sleep = sleep };
	bool is_lender = is_real_time(p->policy) && is_current_a_target();

	if (!sleep)
		return NO_EDGE;
	if (are_there_edges())
		for_each_edge(meet_sleeper, &sleeper);
	if (is_lender)
		__sync_fetch_and_add(&tables.waits, 1);
	else if (!sleeper.is_in_chain)
		return NO_EDGE;
	return add_edge(sleeper.task, p->pid, sleeper.holder ?: holder_of(sleeper.task, sleep, &sleep->wait), is_lender);
}

static __always_inline void begin_wait(void)
{
	u32 number = note_sleep() ? enter_graph() : NO_EDGE;

	if (number != NO_EDGE)
		bpf_loop(LONGEST_CHAIN, follow_chain, &number, 0);
}

/* A task has left a CPU or has been woken. */
struct change {
	u64 task;
	u64 next;		/* the task that gets the CPU, or 0 for a wake-up */
	bool affects_all;	/* the CPU was interrupted, so we do not know who else has lost it */
	u64 examined;		/* many edges have the same holder, which is read once */
	u32 state;
};

static __always_inline u32 examine(struct change *change, u64 task)
{
	if (change->examined != task)
		change->state = state_of(task);
	change->examined = task;
	return change->state;
}

static __always_inline void begin_guessing(void)
{
	VOLATILE(tables.is_guessing) = true;
	call_lender();
}

static __always_inline bool has_preempted_threads(u64 task)
{
	return READ(task, signal, nr_threads) > FEW_THREADS || next_kept_off(task, FEW_THREADS + 1);
}

static long watch_holder(u32 number, struct change *change)
{
	struct attach_edge *edge = edge_at(number);
	bool is_due, was_pending = edge->is_pending;
	u64 holder = VOLATILE(edge->holder);

	if (!change->next && edge->waiter == change->task)
		remove_edge(number, change->task);
	if (!is_used(edge) || is_muted(edge) || (edge->guess_among && VOLATILE(tables.is_guessing)))
		return 0;
	is_due = change->next && (was_pending || change->affects_all);
	if (is_due)
		edge->is_pending = false;
	if (holder && holder != change->next && (is_due || holder == change->task)) {
		u32 state = examine(change, holder);

		if (state == ATTACH_NEXT)
			edge->is_pending = true;
		else if (state == ATTACH_KEPT_OFF)
			edge->guess_among ? begin_guessing() : (void)call_lender();
	}
	if (!edge->guess_among)
		return 0;
	if ((change->next && was_pending && has_preempted_threads(edge->waiter)) ||
	    (NUMBER(change->task, tgid) == edge->guess_among && examine(change, change->task) == ATTACH_KEPT_OFF))
		begin_guessing();
	return 0;
}

__noinline int watch_holders(u64 task, u64 next, bool affects_all)
{
	struct change change = { task, next, affects_all };

	for_each_edge(watch_holder, &change);
	return 0;
}

struct hand_off {
	u64 from, to;
	const struct sleep *sleep;
};

/* The other waiters now wait for the woken one, which must run before any of them is woken. */
static long pass_on(u32 number, struct hand_off *hand_off)
{
	const struct wait *wait = &hand_off->sleep->wait;
	struct attach_edge *edge = edge_at(number);

	if (!is_used(edge))
		return 0;
	if (edge->waiter == hand_off->to)
		edge->waker = hand_off->from;
	/* Another process maps a shared lock elsewhere, but at the same offset in a page. */
	else if (is_for_lock(edge, hand_off->sleep) ||
		 (edge->holder == hand_off->from && edge->address && wait->address && !edge->is_private &&
		  !wait->is_private && !((edge->address ^ wait->address) & 0xfff)))
		set_holder(edge, hand_off->to);
	return 0;
}

/* The current task is waking `p`. */
static __always_inline void note_hand_off(struct task_struct *p)
{
	struct sleep *sleep = sleep_of(p->pid, p->nvcsw);
	struct hand_off hand_off = { bpf_get_current_task(), (u64)p, sleep };

	if (sleep && is_handed_lock(p, &sleep->contention, sleep->wait.futex))
		for_each_edge(pass_on, &hand_off);
}

static long forget_holder(u32 number, u64 *task)
{
	struct attach_edge *edge = edge_at(number);

	if (is_used(edge) && edge->holder == *task)
		set_holder(edge, 0);
	return 0;
}
