/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Keeping the wait-for graph up to date: an edge comes when a thread with something to lend goes
 * to sleep for a lock, and goes when it wakes. A new kind of lock needs only waits.bpf.h.
 */
#pragma once

#include "scheduler/lending/guesses.bpf.h"

/* How far a new waiter follows a chain of ordinary sleepers, which have no edges of their own. */
#define LONGEST_ORDINARY_CHAIN 64

/* The locks in shared memory. The daemon has checked who maps them. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2 * RTLOCK_SHARED_LOCKS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct rtlock_mapping);
	__type(value, u32);
} shared_locks SEC(".maps");

/* Too large for the stack of a deep call. Only callbacks use it, and they have interrupts off. */
struct wait_scratch {
	struct edge edge;
	struct wait wait;
	struct contention contention;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct wait_scratch);
} scratches SEC(".maps");

static __always_inline struct wait_scratch *new_scratch(struct task_struct *p, enum edge_kind kind, u32 id)
{
	struct wait_scratch *scratch = bpf_map_lookup_elem(&scratches, &(u32){ 0 });
	struct rtlock_task *task = storage_of(p);

	if (!scratch || !task)
		return NULL;
	*scratch = (struct wait_scratch){ .edge = { .kind = kind, .thread = id }, .contention = *contention_in(task) };
	return scratch;
}

static __noinline u32 shared_lock_of(struct task_struct *p, u64 address, bool is_number)
{
	struct rtlock_mapping mapping = { address, daemons_pid(p->group_leader), is_number };
	u32 *number = bpf_map_lookup_elem(&shared_locks, &mapping);

	return number ? *number : 0;
}

static __always_inline void identify_lock(struct task_struct *p, const struct wait *wait, struct edge *edge)
{
	u32 shared = wait->address && !wait->is_private ? shared_lock_of(p, wait->address, false) : 0;

	edge->name.space = shared ? RTLOCK_SPACE_DAEMON : (u64)BPF_CORE_READ(p, mm);
	edge->name.address = shared ?: wait->address;
	edge->key = edge->name;
	if (wait->kernel_lock)
		edge->key = (struct rtlock_lock_key){ RTLOCK_SPACE_KERNEL, wait->kernel_lock };
}

/*
 * The number of the holder `tid`, or 0. Unless the kernel has named it, that is the current
 * process's claim, which counts only for a thread that has the same memory or `shared` lock.
 */
__noinline u32 bind_holder(u32 tid, bool is_verified, u32 shared)
{
	struct task_struct *p = is_verified ? bpf_task_from_pid(tid) : task_called(tid);
	u32 binding = 0;
	s32 pid = 0;

	if (!p)
		return 0;
	if (is_verified || p->mm == bpf_get_current_task_btf()->mm ||
	    (shared && shared_lock_of(p, shared, true))) {
		binding = binding_of(p);
		pid = p->pid;
	}
	bpf_task_release(p);
	return as_thread(binding || !pid ? binding : bind_task(pid, RTLOCK_USER_THREADS));
}

__noinline int is_request_worker(s32 pid)
{
	struct task_struct *p = bpf_task_from_pid(pid);
	u32 binding;

	if (!p)
		return false;
	binding = binding_of(p);
	bpf_task_release(p);
	return binding >= RTLOCK_BINDING_WORKER;
}

static __always_inline enum rtlock_loan_kind loan_kind(const struct wait *wait, const struct edge *edge)
{
	if (wait->kind == WAIT_WORK)
		return RTLOCK_LOAN_PRODUCER;
	if (!edge->holders[0] && wait->may_be_ownerless && edge->key.space != RTLOCK_SPACE_DAEMON)
		return RTLOCK_LOAN_GUESS;
	if (!wait->address)
		return RTLOCK_LOAN_KERNEL_LOCK;
	if (wait->flags & RTLOCK_WAIT_LENDS_RANK)
		return RTLOCK_LOAN_INHERITANCE;
	if (wait->kind == WAIT_CLIENT || (thread_at(edge->thread)->seen.section & RTLOCK_SECTION_WAITING))
		return RTLOCK_LOAN_LOCK;
	return RTLOCK_LOAN_OTHER_LOCK;
}

/* Returns the first holder, or 0. */
__noinline u32 connect(struct edge *edge, const struct wait *wait)
{
	u32 shared, i, count = zero;

	if (!edge || !wait)
		return 0;
	shared = edge->key.space == RTLOCK_SPACE_DAEMON ? edge->key.address : 0;
	for (i = zero; wait->kind != WAIT_RWSEM_READERS && i < RTLOCK_HOLDERS && can_loop; i++) {
		u32 tid = *ELEMENT(wait->holders, i), holder;

		if (!tid)
			break;
		holder = bind_holder(tid, wait->kernel_lock != 0, shared);
		if (holder && holder != edge->thread)
			*ELEMENT(edge->holders, count++) = holder;
	}
	if (count < RTLOCK_HOLDERS)
		*ELEMENT(edge->holders, count) = 0;
	edge->loan_kind = loan_kind(wait, edge);
	change_edge(edge);
	return edge->holders[0];
}

/* A thread that waits for work lends only to producers: those of the system file, or else the client's. */
static __always_inline u32 connect_to_producers(struct edge *edge, struct wait *wait)
{
	struct thread *t = thread_at(edge->thread);

	if (!t->producers[0] && (wait->kind != WAIT_WORK || !wait->holders[0]))
		return 0;
	/* Each consumer has producers of its own. */
	edge->key = edge->name = (struct rtlock_lock_key){ RTLOCK_SPACE_KERNEL, edge->thread };
	edge->loan_kind = RTLOCK_LOAN_PRODUCER;
	t->may_be_idle = true;
	t->futex = 0;
	add_to_count(lends_to_producers, 1);
	if (!t->producers[0])
		return connect(edge, wait);
	for (u32 i = 0; i < RTLOCK_HOLDERS; i++) {
		edge->holders[i] = t->producers[i];
		barrier();
	}
	change_edge(edge);
	return edge->holders[0];
}

/* This and the next are not inlined, to keep their variables off the stack of deeper calls. */
static __noinline void classify_wait(struct task_struct *p, struct wait_scratch *scratch)
{
	struct wait *wait = &scratch->wait;

	read_wait(p, &scratch->contention, wait);
	/* Counters, which condition variables are, must not be taken for locks. */
	if (wait->kind == WAIT_OWNERLESS && history_of(name_of(p, wait->address))->is_counter)
		wait->kind = WAIT_NONE;
	else if (wait->kind == WAIT_NONE && wait->address && futex_call_of(p).value < CONTENDED)
		note_counter(p, wait->address);
}

static __noinline bool has_new_holder(struct task_struct *p, struct wait_scratch *scratch)
{
	return reread_holder(p, &scratch->contention, &scratch->wait);
}

/* Gives thread `id` its edge, if `p` sleeps for a lock. Returns the lock's first holder, or 0. */
static __noinline u32 follow_wait(struct task_struct *p, u32 id, enum edge_kind kind)
{
	struct wait_scratch *scratch = new_scratch(p, kind, id);
	struct thread *t = thread_at(id);
	struct edge *edge;
	struct wait *wait;
	u32 holder;

	if (!scratch)
		return 0;
	edge = &scratch->edge;
	wait = &scratch->wait;
	classify_wait(p, scratch);
	if (wait->kind == WAIT_NONE || wait->kind == WAIT_WORK) {
		if (!sleeps_on_futex(p))
			return 0;
		if (p->mm == bpf_get_current_task_btf()->mm && !(t->seen.section & RTLOCK_SECTION_WAITING))
			return connect_to_producers(edge, wait);
		if (t->first_hold)
			notify(id, RTLOCK_NOTICE_WAIT);
		return 0;
	}
	identify_lock(p, wait, edge);
	t->futex = wait->futex;
	t->may_be_idle = false;
	edge->loans_only = wait->flags & RTLOCK_WAIT_LENDS_NOTHING;
	edge->is_unreported = wait->flags & RTLOCK_WAIT_UNREPORTED;
	/* An unlock changes the holder and then wakes. So we read it again, or its hand-off sees our edge. */
	do
		holder = connect(edge, wait);
	while (has_new_holder(p, scratch) && can_loop);

	if (edge->loan_kind == RTLOCK_LOAN_GUESS) {
		u64 name = name_of(p, wait->kernel_lock ?: wait->address);

		t->may_be_idle = !wait->kernel_lock && history_of(name)->failures >= MOST_FAILURES;
		begin_guess(t->lock, name, wait->kernel_lock ? wait->holders[0] : 0);
	}
	if (!holder && edge->key.space == RTLOCK_SPACE_DAEMON && !(wait->flags & RTLOCK_WAIT_FOLLOWS))
		notify(id, RTLOCK_NOTICE_WAIT);
	/* The engine has just heard of it after all, or must, since it alone knows whose budget pays. */
	if (edge->is_unreported &&
	    ((t->entitlement.flags & RTLOCK_ENTITLED_IN_SECTION) || t->budget || thread_at(holder)->budget))
		notify(id, RTLOCK_NOTICE_WAIT);
	if (kind == EDGE_SLEEP && !wait->address) {
		add_to_count(lends_in_kernel, holder != 0);
		t->awaits_worker = !holder && is_request_worker(wait->holders[0]);
	} else if (kind == EDGE_SLEEP && !(wait->flags & RTLOCK_WAIT_AGAIN)) {
		add_to_count(contended, 1);
		add_to_count(lends, holder && !edge->loans_only);
	}
	return holder;
}

/* The same for a holder that went to sleep when it had nothing to pass on. */
__noinline u32 follow_holder(u32 id)
{
	struct thread *t = thread_at(id);
	struct task_struct *p;

	if (t->ready || t->lock || !(p = bpf_task_from_pid(t->pid)))
		return 0;
	id = follow_wait(p, id, EDGE_ASLEEP);
	bpf_task_release(p);
	/* Such an edge is under the common lock, which the first waiter's home may have left meanwhile. */
	cpu_at(this_cpu())->loans_due |= t->lock != 0;
	return id;
}

/* Thread `id`, the current task, is going to sleep. */
__noinline int begin_wait(u32 id)
{
	struct thread *t = thread_at(id);
	u32 holder, i, recorder = 0;

	if (t->region_address)
		bpf_probe_read_user(&recorder, sizeof(recorder),
				    (void *)t->region_address + offsetof(struct rtlock_header, tracing));
	t->wait_traced = recorder;
	if (recorder)
		has_traced = true;
	holder = follow_wait(bpf_get_current_task_btf(), id, EDGE_SLEEP);
	for (i = zero; holder && i < LONGEST_ORDINARY_CHAIN && can_loop; i++)
		holder = follow_holder(holder);
	return 0;
}

static __always_inline void note_sleep(struct task_struct *p, struct rtlock_task *task, u32 id)
{
	struct thread *t = thread_at(id);

	if ((is_real_time(t) || t->first_hold || t->entitlement.first_claim) &&
	    may_wait_for_lock(p, contention_in(task))) {
		begin_wait(id);
		update_loans(id);
	}
}

/* The task that runs here, if it could be handing over a lock that real-time threads wait for; or 0. */
static __always_inline u32 waking_holder(void)
{
	u32 id = cpu_at(this_cpu())->current;

	return thread_at(id)->first_hold ? id : 0;
}

__noinline int remove_edge(u32 id, enum edge_kind kind)
{
	struct edge edge = { .kind = kind, .thread = id };
	u32 lock = thread_at(id)->lock;

	if (kind == EDGE_HAND_OFF)
		edge.holders[0] = waking_holder();
	if (lock_at(lock)->guess)
		judge_guess(lock);
	lock = change_edge(&edge);
	return lock && lock_at(lock)->guess ? begin_guess(lock, 0, thread_at(id)->pid) : 0;
}

static __always_inline void end_wait(u32 id, enum edge_kind kind)
{
	u32 waker;

	remove_edge(id, kind);
	update_loans(id);
	/* Another CPU may be ending the waker's loan. It must not run on at that rank until that CPU has placed it. */
	waker = cpu_at(this_cpu())->current;
	if (READ_ONCE(thread_at(waker)->is_unplaced))
		change_thread(waker, CHANGE_LOANS);
}

/* A waiter with no edge can be next before those that have one. Returns whether it is; follow that with update_loans(). */
static __noinline bool hand_off_to_ordinary(struct task_struct *p, u32 id)
{
	struct wait_scratch *scratch = new_scratch(p, EDGE_HAND_OFF, id);
	struct partition_lock *held;
	u32 lock, partition;

	if (!scratch)
		return false;
	locate_wait(p, &scratch->contention, &scratch->wait);
	if (!is_handed_lock(p, &scratch->contention, scratch->wait.futex))
		return false;
	identify_lock(p, &scratch->wait, &scratch->edge);
	if (!(held = lock_home_of(scratch->edge.holders[0] = waking_holder(), &partition)))
		return false;
	lock = find_lock(&scratch->edge.key, partition);
	bpf_spin_unlock(&held->lock);
	if (!lock || !(scratch->edge.thread = id ?: bind_task(p->pid, RTLOCK_USER_THREADS)))
		return false;
	judge_guess(lock);
	begin_guess(change_edge(&scratch->edge), 0, p->pid);
	return true;
}

/* `p` is being woken, in the waker's context. `id` is its number, or 0. */
static __always_inline void note_wake_up(struct task_struct *p, struct rtlock_task *task, u32 id)
{
	struct thread *t = thread_at(id);

	if (!t->lock) {
		if (waking_holder() && hand_off_to_ordinary(p, id))
			update_loans(id);
	} else if (is_handed_lock(p, contention_in(task), t->futex)) {
		add_to_count(handoffs, t->futex != 0);
		end_wait(id, EDGE_HAND_OFF);
	} else {
		end_wait(id, EDGE_WAKE);
	}
}

/* The daemon knows whom a sleeper waits for. That ends with its next wake-up, like any edge. */
static __noinline void connect_as_ordered(const struct rtlock_order *order)
{
	struct edge edge = { .kind = EDGE_ASLEEP, .thread = order->thread };
	struct thread *t = thread_at(edge.thread);
	struct task_struct *p;
	struct wait wait = {};
	bool sleeps;

	edge.loans_only = order->flags & RTLOCK_EDGE_LOANS_ONLY;
	if ((t->lock && !t->loans_only && !t->is_unreported) || !(p = bpf_task_from_pid(t->pid)))
		return;
	sleeps = sleeps_on_futex(p);
	locate_wait(p, &(struct contention){}, &wait);
	identify_lock(p, &wait, &edge);
	bpf_task_release(p);
	if (order->lock)
		edge.key = edge.name = (struct rtlock_lock_key){ RTLOCK_SPACE_DAEMON, order->lock };
	for (u32 i = 0; i < RTLOCK_HOLDERS; i++) {
		edge.holders[i] = order->holders[i];
		barrier();
	}
	if (!sleeps || !edge.holders[0])
		edge.kind = EDGE_WAKE;
	t->futex = wait.futex;
	t->may_be_idle = false;
	change_edge(&edge);
}

/* From now on the thread is like one that has reported its request. Follow it with update_loans(). */
static __always_inline void drop_unreported_edge(u32 id)
{
	struct thread *t = thread_at(id);

	if (!t->lock || !t->is_unreported)
		return;
	remove_edge(id, EDGE_WAKE);
	if (t->first_hold)
		notify(id, RTLOCK_NOTICE_WAIT);
}

SEC("tp_btf/contention_begin")
int BPF_PROG(on_contention, void *lock, unsigned int flags)
{
	struct rtlock_task *task;

	if (is_sleeping_lock(flags) && (task = storage_of(bpf_get_current_task_btf())))
		begin_contention(contention_in(task), lock, flags);
	return 0;
}

SEC("tp_btf/contention_end")
int BPF_PROG(on_contention_end, void *lock)
{
	struct rtlock_task *task = storage_of(bpf_get_current_task_btf());

	if (task)
		end_contention(contention_in(task), lock);
	return 0;
}
