/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The wait-for graph. A sleeping waiter has an edge to its lock, and the lock has one to each of
 * its holders. So a hand-off changes one edge, however many wait. A lock exists here only while
 * somebody sleeps for it.
 *
 * A separate partition has the edges among its own threads, under its own lock. For a moment a lock can
 * so exist twice, if a thread elsewhere has overtaken a woken waiter. The next wait or hand-off that
 * involves both sides merges the partitions, and with them the two.
 *
 * Linux 6.12 allows eight frames on the stack, and the calls from ops.quiescent to here use all.
 */
#pragma once

#include "scheduler/dispatcher/partitions.bpf.h"

#define LOCKS_PER_CPU (LOCKS / RTLOCK_MAX_CPUS)
#define LOCK_BUCKETS 1024

struct lock {
	struct rtlock_lock_key key;
	struct rtlock_lock_key name;	/* for a trace: the program's lock behind an rt_mutex */
	u32 next;		/* in its bucket, or among the free */
	u32 first_waiter;
	u32 kind;		/* of the loans that go through it */
	u32 guess;		/* the number of the guess at its holder, which is new for each holder */
};

/* Hold number n is of lock n / RTLOCK_HOLDERS. */
struct hold {
	u16 thread;
	u16 next;		/* of that thread */
};

struct lock locks[2 * LOCKS] RTLOCK_OWN_CACHE_LINES;
struct hold holds[2 * LOCKS * RTLOCK_HOLDERS] RTLOCK_OWN_CACHE_LINES;
static u32 lock_buckets[LOCK_BUCKETS];
static u32 locks_used, guesses_begun;

_Static_assert(2 * LOCKS * RTLOCK_HOLDERS <= 1 << 16, "a hold's number must fit in `next`");

#define lock_at(id) ELEMENT(locks, id)
#define hold_at(id) ELEMENT(holds, id)

/* A partition has few locks, and one bucket. */
static __always_inline u32 *bucket_of(const struct rtlock_lock_key *key, u32 partition)
{
	if (partition)
		return &partition_at(partition)->first_lock;
	return ELEMENT(lock_buckets, (key->address * 0x9e3779b97f4a7c15ULL) >> 54);
}

/* A lock's holds are filled from the first, with no gap. */
#define for_each_hold(at, lock)								\
	for ((at) = (lock) * RTLOCK_HOLDERS + zero;					\
	     (at) / RTLOCK_HOLDERS == (lock) && hold_at(at)->thread && can_loop; (at) += 1 + zero)

static __always_inline void mark_stale(u32 id, u32 depth, u32 ancestor)
{
	struct thread *t = thread_at(id);

	t->depth = depth;
	t->ancestor = ancestor;
	if (!t->loans_stale) {
		struct partition *partition = partition_at(unless_merged(t->home));

		t->loans_stale = t->is_unplaced = true;
		t->next_stale = partition->first_stale;
		partition->first_stale = id;
	}
}

/*
 * Has the holders of `lock` borrow anew. A change goes down a chain with its depth, and with the
 * thread that it passed at the last power of two. In a cycle it meets that one again (Brent).
 */
static __noinline void mark_holders(u32 lock, u32 depth, u32 ancestor)
{
	u32 at;

	for_each_hold(at, lock)
		mark_stale(hold_at(at)->thread, depth, ancestor);
}

static __always_inline void drop_hold(u32 at)
{
	struct hold *hold = hold_at(at);
	struct thread *t = thread_at(hold->thread);
	u32 before = t->first_hold;

	if (before == at) {
		t->first_hold = hold->next;
		partition_at(t->home)->holders -= !t->first_hold;
	} else {
		while (before && hold_at(before)->next != at && can_loop)
			before = hold_at(before)->next;
		hold_at(before)->next = hold->next;
	}
	/* One hold less can only take loans away. */
	if (t->first_loan || t->loans_traced)
		mark_stale(hold->thread, 0, 0);
	hold->thread = 0;
}

static __noinline void drop_holds(u32 lock)
{
	u32 at;

	for_each_hold(at, lock)
		drop_hold(at);
}

static __always_inline void add_hold(u32 at, u32 id)
{
	struct thread *t = thread_at(id);

	partition_at(t->home)->holders += !t->first_hold;
	hold_at(at)->thread = id;
	hold_at(at)->next = t->first_hold;
	t->first_hold = at;
}

static __noinline u32 find_lock(const struct rtlock_lock_key *key, u32 partition)
{
	u32 at;

	for (at = *bucket_of(key, partition); at && can_loop; at = lock_at(at)->next)
		if (lock_at(at)->key.address == key->address && lock_at(at)->key.space == key->space)
			return at;
	return 0;
}

static __always_inline void free_lock(struct partition *partition, u32 id)
{
	lock_at(id)->next = partition->first_free_lock;
	partition->first_free_lock = id;
}

static __always_inline void add_free_locks(struct partition *partition, u32 cpu)
{
	for (u32 i = 0; i < LOCKS_PER_CPU; i++)
		free_lock(partition, LOCKS + cpu * LOCKS_PER_CPU + i);
}

/* A separate partition must have a free one. */
static __always_inline u32 add_lock(const struct rtlock_lock_key *key, u32 partition)
{
	u32 id = partition_at(partition)->first_free_lock ?: ++locks_used, *bucket = bucket_of(key, partition);
	struct lock *lock = lock_at(id);

	partition_at(partition)->first_free_lock = lock->next;
	lock->key = *key;
	lock->guess = 0;
	lock->next = *bucket;
	*bucket = id;
	return id;
}

static __always_inline void remove_lock(u32 id, u32 partition)
{
	struct lock *lock = lock_at(id);
	u32 *bucket = bucket_of(&lock->key, partition), before = *bucket;

	drop_holds(id);
	lock->guess = 0;
	if (before == id) {
		*bucket = lock->next;
	} else {
		while (before && lock_at(before)->next != id && can_loop)
			before = lock_at(before)->next;
		lock_at(before)->next = lock->next;
	}
	free_lock(partition_at(partition), id);
}

static __always_inline void add_waiter(u32 lock, u32 id)
{
	thread_at(id)->lock = lock;
	thread_at(id)->next_waiter = lock_at(lock)->first_waiter;
	lock_at(lock)->first_waiter = id;
}

/* Returns the lock that the thread waited for, if others still do. */
static __noinline u32 remove_waiter(u32 id, u32 partition)
{
	struct thread *t = thread_at(id);
	u32 lock = t->lock, before = lock_at(lock)->first_waiter;

	t->lock = 0;
	if (before == id) {
		lock_at(lock)->first_waiter = t->next_waiter;
	} else {
		while (before && thread_at(before)->next_waiter != id && can_loop)
			before = thread_at(before)->next_waiter;
		thread_at(before)->next_waiter = t->next_waiter;
	}
	if (lock_at(lock)->first_waiter)
		return lock;
	remove_lock(lock, partition);
	return 0;
}

static __always_inline void move_to_common(u32 from)
{
	struct lock *lock = lock_at(from);
	u32 to = find_lock(&lock->key, COMMON), at;

	if (!to) {
		to = add_lock(&lock->key, COMMON);
		lock_at(to)->name = lock->name;
		lock_at(to)->kind = lock->kind;
		for_each_hold(at, from)
			add_hold(to * RTLOCK_HOLDERS + at % RTLOCK_HOLDERS, hold_at(at)->thread);
	}
	while ((at = lock->first_waiter) && can_loop) {
		lock->first_waiter = thread_at(at)->next_waiter;
		add_waiter(to, at);
	}
	drop_holds(from);
	mark_holders(to, 0, 0);
}

static __always_inline void merge_graph(struct partition *partition)
{
	u32 at;

	while ((at = partition->first_lock) && can_loop) {
		partition->first_lock = lock_at(at)->next;
		move_to_common(at);
	}
	partition->first_free_lock = 0;
	while ((at = partition->first_stale) && can_loop) {
		partition->first_stale = thread_at(at)->next_stale;
		thread_at(at)->next_stale = partitions[COMMON].first_stale;
		partitions[COMMON].first_stale = at;
	}
}

enum edge_kind {
	EDGE_SLEEP,		/* the thread is going to sleep for the lock */
	EDGE_ASLEEP,		/* it was found asleep, and may have woken since */
	EDGE_WAKE,
	EDGE_HAND_OFF,		/* it is woken to take the lock, so the other waiters now wait for it */
	EDGE_DEATH,
	EDGE_TURN,		/* no thread's edge changes: a guess moves on to holders[0], or to nobody */
};

struct edge {
	u32 kind;
	u32 thread;
	struct rtlock_lock_key key;	/* a waking thread's own lock comes first */
	struct rtlock_lock_key name;
	u32 holders[RTLOCK_HOLDERS];	/* with none, the lock keeps those that it has. Of a hand-off: the waker */
	u32 loan_kind;
	u32 guess;		/* of a turn */
	bool loans_only;
	bool is_unreported;
};

static __always_inline void replace_holders(u32 lock, u32 id)
{
	drop_holds(lock);
	if (id)
		add_hold(lock * RTLOCK_HOLDERS, id);
}

static __always_inline void add_edge(const struct edge *edge, u32 partition)
{
	u32 id = find_lock(&edge->key, partition) ?: add_lock(&edge->key, partition), i;
	struct hold *first = hold_at(id * RTLOCK_HOLDERS);
	struct lock *lock = lock_at(id);
	/* A successor that the waiter heard of may have lost the lock since, and wait for it again. */
	bool names_holder = edge->holders[0] && (edge->holders[1] || thread_at(edge->holders[0])->lock != id);

	lock->name = edge->name;
	add_waiter(id, edge->thread);
	thread_at(edge->thread)->loans_only = edge->loans_only;
	thread_at(edge->thread)->is_unreported = edge->is_unreported;
	/* A waiter that finds readers knows that the writer is gone. */
	if (names_holder || first->thread == edge->thread ||
	    (edge->loan_kind == RTLOCK_LOAN_GUESS && lock->kind == RTLOCK_LOAN_KERNEL_LOCK))
		drop_holds(id);
	if (!first->thread) {
		lock->kind = edge->loan_kind;
		lock->guess = lock->kind == RTLOCK_LOAN_GUESS ? lock->guess ?: ++guesses_begun : 0;
	}
	for (i = zero; names_holder && i < RTLOCK_HOLDERS && *ELEMENT(edge->holders, i) && can_loop; i++)
		add_hold(id * RTLOCK_HOLDERS + i, *ELEMENT(edge->holders, i));
	mark_holders(id, 1, edge->thread);
}

/* A lock that is guessed at lends to the woken thread only if it was lending already. */
static __always_inline void hand_over(u32 id, u32 successor)
{
	struct lock *lock = lock_at(id);

	if (lock->guess)
		lock->guess = ++guesses_begun;
	if (!lock->guess || hold_at(id * RTLOCK_HOLDERS)->thread)
		replace_holders(id, successor);
}

#define for_each_named(id, i, edge) \
	for ((i) = zero; (i) < RTLOCK_HOLDERS && ((id) = *ELEMENT((edge)->holders, i)) && can_loop; (i)++)

/* Whether the edge is of a kind that a partition can have. Guesses and traces have common tables, and a budget means more loans. */
static __always_inline bool suits_partition(const struct edge *edge)
{
	struct thread *t = thread_at(edge->thread);

	if (edge->kind != EDGE_SLEEP)
		return edge->kind == EDGE_WAKE || (edge->kind == EDGE_HAND_OFF && t->lock);
	return edge->holders[0] && edge->loan_kind != RTLOCK_LOAN_GUESS && !t->wait_traced && !t->budget;
}

/* A partition that must merge before `partition`, whose lock covers the edge's thread, can change it; or COMMON. */
static __noinline u32 partition_needed_for_edge(const struct edge *edge, u32 partition)
{
	struct thread *t = thread_at(edge->thread);
	u32 holder, i, needed;

	if (partition && (!suits_partition(edge) || !is_self_contained(t) ||
			  (edge->kind == EDGE_SLEEP && !partition_at(partition)->first_free_lock)))
		return partition;
	for_each_named(holder, i, edge) {
		t = thread_at(holder);
		if ((needed = partition ? partition * (t->home != partition || !is_self_contained(t)) : unless_merged(t->home)))
			return needed;
	}
	return COMMON;
}

/* Clusters that wait for each other would only separate to merge again. */
static __always_inline void put_off_separating(const struct edge *edge)
{
	u32 home = thread_at(edge->thread)->home, other = thread_at(edge->holders[0])->home;

	if (edge->kind == EDGE_SLEEP && (home != other || !suits_partition(edge)))
		partition_at(home)->contained_changes = partition_at(other)->contained_changes = 0;
}

/* Returns the lock that others still wait for, or NOT_BEGUN if it had the wrong lock or has had to merge a partition. */
__noinline int try_change_edge(const struct edge *edge)
{
	u32 lock = 0, partition, needed;
	struct partition_lock *held;
	struct thread *t;

	if (!edge || !(held = try_lock_home_of(edge->thread, &partition)))
		return NOT_BEGUN;
	t = thread_at(edge->thread);
	if ((partition || nr_separate) && (needed = partition_needed_for_edge(edge, partition))) {
		bpf_spin_unlock(&held->lock);
		merge_partition(needed);
		return NOT_BEGUN;
	}
	if (!partition)
		put_off_separating(edge);
	partition += zero;
	if (t->lock)
		lock = remove_waiter(edge->thread, partition);
	else if (edge->kind == EDGE_HAND_OFF || edge->kind == EDGE_TURN)
		lock = find_lock(&edge->key, partition);
	if (lock && edge->kind == EDGE_HAND_OFF)
		hand_over(lock, edge->thread);
	else if (lock && edge->kind == EDGE_TURN && lock_at(lock)->guess == edge->guess)
		replace_holders(lock, edge->holders[0]);
	if (lock)
		mark_holders(lock, 0, 0);
	if (edge->kind == EDGE_SLEEP || (edge->kind == EDGE_ASLEEP && !t->ready))
		add_edge(edge, partition);
	/* The waiters find their other holders again when they next wake. */
	while (edge->kind == EDGE_DEATH && t->first_hold && can_loop)
		drop_holds(t->first_hold / RTLOCK_HOLDERS);
	bpf_spin_unlock(&held->lock);
	return lock;
}

/* The one way to change the graph. Follow it with update_loans(). Returns the lock that others still wait for. */
static __always_inline u32 change_edge(const struct edge *edge)
{
	int lock;

	while ((lock = try_change_edge(edge)) == NOT_BEGUN && can_loop)
		;
	return lock == NOT_BEGUN ? 0 : lock;
}
