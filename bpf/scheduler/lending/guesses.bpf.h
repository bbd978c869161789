/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Lending through a lock that names no owner.
 *
 * Only a preempted holder needs help, and it is a thread of the waiter's process. So those threads
 * borrow in turns, from a timer. A wait that ends before the first turn costs no more than that.
 * The turns of a round are equal, and a quarter of all that came before: a thread that holds
 * nothing then gets about as much time as the holder needs, in few switches.
 *
 * PREEMPT_RT allows BPF no timer. There the first turn comes at once, and the others at ticks: some
 * CPU ticks for as long as a thread is preempted.
 */
#pragma once

#include "scheduler/lending/loans.bpf.h"
#include "scheduler/kernel/tasks.bpf.h"

#define HAS_TIMERS bpf_core_field_exists(struct mutex, owner)
#define SHORTEST_TURN (HAS_TIMERS ? 200000ULL : tick_length)
#define FIRST_DELAY (HAS_TIMERS ? SHORTEST_TURN : 0)
#define LONGEST_PAUSE (100 * MILLISECONDS)

/* After so many failed guesses in a row, waits at that address must last longer than those did. */
#define MOST_FAILURES 4

#define CLOCK_MONOTONIC 1

extern int bpf_iter_task_new(struct bpf_iter_task *it, struct task_struct *task, unsigned int flags) __ksym;
extern struct task_struct *bpf_iter_task_next(struct bpf_iter_task *it) __ksym;
extern void bpf_iter_task_destroy(struct bpf_iter_task *it) __ksym;

/* What we remember of an ownerless lock between its waits. A collision only forgets it. */
struct history {
	u64 name;
	u64 delay;
	u32 failures;
	s32 last_holder;
	bool is_counter;	/* somebody has waited for 0 or 1 there, which no lock does */
};

static struct history histories[1024];

/* Beside the lock of the same number. Only its timer changes a guess that has begun. */
struct guess {
	struct bpf_timer timer;
	u64 due_at;		/* of the timer, or 0 */
	u64 name;		/* of its history */
	u64 began_at;
	u64 turn;
	u64 given;		/* to each thread, in the rounds before this one */
	u64 cursor;		/* the place in the round of the thread whose turn it is */
	u64 preempted;		/* a bit for each thread that needed help, by its id modulo 64 */
	u32 number;		/* the lock's `guess` when it began */
	s32 suspect;
	bool has_lent;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, LOCKS);
	__type(key, u32);
	__type(value, struct guess);
} guesses SEC(".maps");

#define bit_of(pid) (1ULL << ((pid) & 63))
#define guess_at(lock) ((struct guess *)bpf_map_lookup_elem(&guesses, &(u32){ lock }))

static __always_inline u64 name_of(struct task_struct *p, u64 address)
{
	return (address ^ (u64)p->tgid << 42) * 0x9e3779b97f4a7c15ULL;
}

static __always_inline struct history *history_of(u64 name)
{
	struct history *history = ELEMENT(histories, name >> 54);

	if (history->name != name)
		*history = (struct history){ .name = name };
	return history;
}

/* A condition variable's counter passes 2 and 3 on its way up. */
static __always_inline void note_counter(struct task_struct *p, u64 address)
{
	history_of(name_of(p, address))->is_counter = true;
}

/* With no timers: a bit for each lock whose guess may have a turn to come. */
static u64 guessing[LOCKS / 64];
static u32 has_guesses __read_mostly;

static __always_inline void set_timer(u32 lock, struct guess *guess, u64 at)
{
	__sync_lock_test_and_set(&guess->due_at, at);
	if (!HAS_TIMERS) {
		set_bit_ordered(guessing, lock);
		__sync_lock_test_and_set(&has_guesses, true);
		return;
	}
	/* The timer's callback and a new waiter may both be here, so each starts what it last reads. */
	do {
		at = READ_ONCE(guess->due_at);
		bpf_timer_start(&guess->timer, at, BPF_F_TIMER_ABS | BPF_F_TIMER_CPU_PIN);
	} while (at != READ_ONCE(guess->due_at) && can_loop);
}

/* Starts the turns anew if the lock has a new holder. `suspect` goes first; 0 is the last holder. */
__noinline int begin_guess(u32 lock, u64 name, s32 suspect)
{
	u32 number = lock_at(lock)->guess;
	struct guess *guess = guess_at(lock);
	struct history *history;
	u64 at, due_at;

	if (!may_guess || !guess || !number || guess->number == number)
		return 0;
	guess->name = name ?: guess->name;
	history = history_of(guess->name);
	guess->began_at = bpf_ktime_get_ns();
	guess->suspect = suspect ?: history->last_holder;
	guess->turn = SHORTEST_TURN;
	guess->given = guess->cursor = guess->has_lent = 0;
	guess->preempted = suspect ? bit_of(suspect) : 0;
	__sync_lock_test_and_set(&guess->number, number);
	at = guess->began_at + FIRST_DELAY;
	due_at = READ_ONCE(guess->due_at);
	/* Under heavy contention the timer of an earlier wait is still to come. */
	if (!due_at || due_at > at)
		set_timer(lock, guess, at);
	return 0;
}

static __always_inline void count_failure(struct guess *guess, u32 failures)
{
	struct history *history = history_of(guess->name);
	u64 delay = 2 * (bpf_ktime_get_ns() - guess->began_at);

	add_to_count(failed_guesses, 1);
	history->failures += failures;
	if (delay > history->delay)
		history->delay = delay;
}

/* The current task ends a wait for `lock`. The guess was right if that task needed help. */
__noinline int judge_guess(u32 lock)
{
	s32 waker = bpf_get_current_task_btf()->pid;
	struct guess *guess = guess_at(lock);

	if (!guess || !guess->has_lent || guess->number != lock_at(lock)->guess)
		return 0;
	guess->has_lent = false;
	if (guess->preempted & bit_of(waker))
		*history_of(guess->name) = (struct history){ .name = guess->name, .last_holder = waker };
	else
		count_failure(guess, 1);
	return 0;
}

/* The suspect comes first in a round, and then the least urgent. Never 0. */
static __always_inline u64 place_in_round(struct task_struct *p, s32 suspect)
{
	struct thread *t = thread_at(thread_of(p));
	/* The low bits of a fixed priority's rank fall as the priority rises. */
	u64 urgency = !is_real_time(t) ? 0 : t->flags & RTLOCK_THREAD_EDF ? 0x10000 : (u16)~t->base_rank;

	return (u64)(p->pid != suspect) << 63 | urgency << 32 | p->pid;
}

struct round {
	u64 first, next;	/* places, or 0 */
	u64 cursor, preempted;
	s32 suspect, borrower;
};

static __always_inline void consider(struct task_struct *task, struct round *round)
{
	u64 place;

	if (!is_runnable(task))
		return;
	/* One that the waiter itself has preempted is linked by now, though it may not run yet. */
	if (task->pid != round->borrower && (is_on_cpu(task) || READ_ONCE(thread_at(thread_of(task))->link) != NO_CPU))
		return;
	place = place_in_round(task, round->suspect);
	round->preempted |= bit_of(task->pid);
	if (place - 1 < round->first - 1)
		round->first = place;
	if (place > round->cursor && place - 1 < round->next - 1)
		round->next = place;
}

/* Looks at the threads of the waiter's process, and at the suspect, which may be of another. */
__noinline int survey(s32 waiter, struct round *round)
{
	struct task_struct *p, *thread;
	s32 process = 0;

	if (!round)
		return 0;
	if ((p = bpf_task_from_pid(waiter))) {
		process = p->tgid;
		bpf_task_release(p);
	}
	/* The iterator goes from the thread that it is given to the last. */
	if ((p = bpf_task_from_pid(process))) {
		bpf_rcu_read_lock();
		bpf_for_each(task, thread, p, BPF_TASK_ITER_PROC_THREADS)
			consider(thread, round);
		bpf_rcu_read_unlock();
		bpf_task_release(p);
	}
	if (round->suspect && (p = bpf_task_from_pid(round->suspect))) {
		consider(p, round);
		bpf_task_release(p);
	}
	return 0;
}

/* Gives the next thread its turn. Returns when to do that again, or 0. Follow it with update_loans(). */
__noinline u64 take_turn(u32 id, u64 now)
{
	struct lock *lock = lock_at(id);
	struct guess *guess = guess_at(id);
	struct thread *waiter = thread_at(lock->first_waiter);
	struct thread *borrower = thread_at(hold_at(id * RTLOCK_HOLDERS)->thread);
	struct edge edge = { .kind = EDGE_TURN, .key = lock->key, .guess = lock->guess };
	struct round round = { .borrower = borrower->pid };
	struct history *history;
	u64 cap = waiter->max_section ?: RTLOCK_MAX_SECTION, first_at, pause;
	bool is_spent;

	if (!guess || !edge.guess || guess->number != edge.guess)
		return 0;
	history = history_of(guess->name);
	first_at = guess->began_at + (history->failures >= MOST_FAILURES ? history->delay : FIRST_DELAY);
	if (!guess->has_lent && !round.borrower && now < first_at)
		return first_at;

	round.cursor = guess->cursor;
	round.suspect = guess->suspect;
	survey(waiter->pid, &round);
	if (round.first && !round.next) {
		guess->given += guess->turn;
		guess->turn = guess->given / 4 > SHORTEST_TURN ? guess->given / 4 : SHORTEST_TURN;
		if (guess->turn > cap - guess->given)
			guess->turn = cap - guess->given;
	}
	is_spent = guess->given >= cap;
	/* While one borrows, it may be the cause that others are preempted. */
	if (!round.borrower)
		guess->preempted |= round.preempted;
	if (round.first && !is_spent) {
		guess->cursor = round.next ?: round.first;
		edge.holders[0] = bind_task((u32)guess->cursor, RTLOCK_USER_THREADS);
	}
	borrower = thread_at(edge.holders[0]);
	if (borrower->pid != round.borrower)
		change_edge(&edge);
	if (edge.holders[0]) {
		if (!guess->has_lent)
			add_to_count(lends_by_guess, 1);
		guess->has_lent = true;
	}
	if (is_spent) {
		count_failure(guess, MOST_FAILURES);
		return 0;
	}
	/* With nobody preempted we look ever more seldom, which adds at most an eighth to the wait. */
	pause = edge.holders[0] ? guess->turn : (now - guess->began_at) / 8;
	return bpf_ktime_get_ns() + (pause < SHORTEST_TURN ? SHORTEST_TURN : pause > LONGEST_PAUSE ? LONGEST_PAUSE : pause);
}

static __always_inline void expire_timer(u32 lock, struct guess *guess)
{
	u64 at = take_turn(lock, bpf_ktime_get_ns());

	if (at && !READ_ONCE(guess->due_at))
		set_timer(lock, guess, at);
}

static int on_timer(void *map, u32 *lock, struct guess *guess)
{
	__sync_lock_test_and_set(&guess->due_at, 0);
	expire_timer(*lock, guess);
	update_loans(0);
	send_kicks(NO_CPU);
	return 0;
}

__noinline int poll_timer(u32 lock, u64 now)
{
	struct guess *guess = guess_at(lock);
	u64 at = guess ? READ_ONCE(guess->due_at) : 0;

	if (!at)
		return 0;
	if (at > now + tick_length / 2) {
		set_bit_ordered(guessing, lock);
		__sync_lock_test_and_set(&has_guesses, true);
	} else if (__sync_val_compare_and_swap(&guess->due_at, at, 0) == at) {
		expire_timer(lock, guess);
	}
	return 0;
}

/* Does the timers' work where there are none. */
static __always_inline void poll_timers(void)
{
	u64 now;
	u32 word;

	if (HAS_TIMERS || !READ_ONCE(has_guesses) || !__sync_lock_test_and_set(&has_guesses, false))
		return;
	cpu_at(this_cpu())->loans_due = true;
	now = bpf_ktime_get_ns();
	for_each_index(word, locks_used / 64 + 1) {
		u64 bits = __sync_lock_test_and_set(ELEMENT(guessing, word), 0);

		for (; bits && can_loop; bits &= bits - 1)
			poll_timer(word * 64 + lowest_bit(bits), now);
	}
}

static __always_inline int prepare_guesses(void)
{
	u32 lock;

	if (!may_guess || !HAS_TIMERS)
		return 0;
	bpf_for(lock, 1, LOCKS) {
		struct guess *guess = guess_at(lock);
		int error = guess ? bpf_timer_init(&guess->timer, &guesses, CLOCK_MONOTONIC) ?:
				    bpf_timer_set_callback(&guess->timer, on_timer) : -ENOENT;

		if (error)
			return error;
	}
	return 0;
}
