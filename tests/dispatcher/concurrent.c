/*
 * `concurrent SEED`: several CPUs change threads at once, and take turns at random points, also under
 * a lock. After each round the queues and the graph must be whole, the loans right, and the dispatcher's rule must hold.
 */
#include <stdlib.h>
#include <ucontext.h>

#include "machine.h"

enum { CHANGERS = 4, THREADS = 16, ROUNDS = 600, CHANGES_PER_ROUND = 3, MOST_STEPS = 1000000 };

/* The first clusters share no CPU. Cluster SPARE is given other CPUs whenever it is free. */
static const u64 masks[] = { 0x01, 0x02, 0x0c, 0xf0, 0x03, 0x16, 0xff, 0x10 };
enum { DISJOINT = 4, SPARE = sizeof masks / sizeof *masks };

static ucontext_t between_rounds, changers[CHANGERS];
static bool is_in_round, has_finished[CHANGERS], stays_home, is_calm;
static int steps, patience;

static u32 below(u32 end)
{
	return random() % end;
}

static void interleave(void)
{
	assert(steps++ < MOST_STEPS);
	if (is_in_round && !below(patience))
		swapcontext(&changers[running_cpu], &between_rounds);
}

/* Mostly one of those that can be separate at once. */
static u32 some_cluster(void)
{
	return 1 + below(below(3) ? DISJOINT : SPARE);
}

/* A hand-off could close a cycle, unless it goes to the lowest of a lock's waiters. */
static void wake(u32 id)
{
	u32 lock = thread_at(id)->lock, holder = hold_at(lock * RTLOCK_HOLDERS)->thread;
	bool hands_off = holder && lock_at(lock)->key.address + 1 == id;

	if (lock) {
		change_edge(&(struct edge){ hands_off ? EDGE_HAND_OFF : EDGE_WAKE, id, .holders = { hands_off * holder } });
		update_loans(id);
	}
	change_thread(id, CHANGE_WAKE);
	if (thread_at(id)->lock) {
		change_edge(&(struct edge){ .kind = EDGE_WAKE, .thread = id });
		update_loans(id);
	}
}

/*
 * A lock's waiters have higher numbers than its address, and its holder at most one more, so there is no cycle.
 * Waiters may name different holders, as they do around a hand-off. Mostly that is a thread of their own home.
 */
static void wait_for_lock(u32 id, enum edge_kind kind)
{
	u32 holder = below(id), address;

	while ((stays_home || below(8)) && holder && thread_at(holder)->home != thread_at(id)->home)
		holder--;
	address = stays_home ? holder : holder + below(id - holder) % 3;
	if (holder)
		change_edge(&(struct edge){ .kind = kind, .thread = id, .key.address = address, .holders = { holder } });
	update_loans(id);
}

/* A thread's callbacks run one at a time, and so do the daemon's orders, which are the first changer's. */
static void make_change(void)
{
	u32 own = 1 + running_cpu + CHANGERS * below(THREADS / CHANGERS), any = 1 + below(THREADS);
	u32 choice = stays_home ? 99 : below(running_cpu ? 60 : 20);
	struct rtlock_claim claim = { .rank = below(8), .cluster = some_cluster() };

	if (!is_calm && !below(5)) {
		wake(own);
		wait_for_lock(own, EDGE_SLEEP);
		change_thread(own, CHANGE_SLEEP);
	} else if (choice == 1) {
		wait_for_lock(any, EDGE_ASLEEP);
	} else if (choice < 4) {
		change_cpu(running_cpu + CHANGERS * below(2), below(4) ? CHANGE_CPU_BACK : CHANGE_CPU_AWAY);
	} else if (choice < 8 && !running_cpu) {
		give_entitlement(any, !below(8), &claim, !below(3));
	} else if (choice < 10 && !running_cpu) {
		set_home(any, claim.cluster);
	} else if (choice < 12) {
		change_thread(any, below(2) ? CHANGE_ELIGIBILITY : CHANGE_EXPIRE);
	} else if (below(2)) {
		wake(own);
	} else {
		change_thread(own, below(4) || !thread_at(own)->ready ? CHANGE_SLEEP : CHANGE_YIELD);
	}
	if (cpus[running_cpu].loans_due) {
		cpus[running_cpu].loans_due = false;
		update_loans(0);
	}
}

static void make_changes(void)
{
	for (int i = 0; i < CHANGES_PER_ROUND; i++)
		make_change();
	has_finished[running_cpu] = true;
}

static void run_round(void)
{
	static char stacks[CHANGERS][1 << 16];

	for (int cpu = 0; cpu < CHANGERS; cpu++) {
		has_finished[cpu] = false;
		getcontext(&changers[cpu]);
		changers[cpu].uc_stack = (stack_t){ .ss_sp = stacks[cpu], .ss_size = sizeof *stacks };
		changers[cpu].uc_link = &between_rounds;
		makecontext(&changers[cpu], make_changes, 0);
	}
	patience = 2 << below(5);
	steps = 0;
	is_in_round = true;
	for (int left = CHANGERS; left;) {
		if (has_finished[running_cpu = below(CHANGERS)])
			continue;
		swapcontext(&between_rounds, &changers[running_cpu]);
		left -= has_finished[running_cpu];
	}
	is_in_round = false;
}

/* Returns how many claims it has. */
static int check_queue(u32 cluster)
{
	u32 previous = 0, count = 0, with_others = 0;

	for (u32 at = cluster_at(cluster)->first; at && can_loop; previous = at, at = claim_at(at)->next, count++) {
		struct rtlock_claim *claim = claim_at(at);

		assert(claim->cluster == cluster && claim->previous == previous && thread_at(claim->thread)->queued);
		assert(!previous || !precedes(claim, claim_at(previous)));
		with_others += first_extra_claim(thread_at(claim->thread)) != 0;
		for (int cpu = 0; cpu < CPUS; cpu++)
			if (has_cpu(cluster_at(cluster)->cpus, cpu)) {
				assert(cpus[cpu].away || cpus[cpu].rank <= claim->rank);
				assert(!cpus[cpu].partition || (cpus[cpu].partition == cluster && is_self_contained(thread_at(claim->thread))));
			}
	}
	assert(cluster_at(cluster)->last == previous && partition_at(cluster)->queued_with_others == with_others);
	return count;
}

/* The best rank among those of the thread's waiters, whose edges must be under the same lock as its holds. */
static u64 rank_of_waiters(u32 id)
{
	u32 partition = unless_merged(thread_at(id)->home), at;
	u64 best = RTLOCK_RANK_IDLE;

	for (u32 hold = thread_at(id)->first_hold; hold; hold = hold_at(hold)->next) {
		u32 lock = hold / RTLOCK_HOLDERS;

		assert(hold_at(hold)->thread == id && find_lock(&lock_at(lock)->key, partition) == lock);
		for (u32 waiter = lock_at(lock)->first_waiter; waiter; waiter = thread_at(waiter)->next_waiter) {
			assert(thread_at(waiter)->lock == lock && (!partition || thread_at(waiter)->home == partition));
			for_each_claim(at, waiter)
				best = claim_at(at)->rank < best ? claim_at(at)->rank : best;
		}
	}
	return best;
}

static void check_graph(void)
{
	u32 holders[SPARE + 1] = {}, at;

	for (u32 id = 1; id <= THREADS; id++) {
		struct thread *t = thread_at(id);
		u64 borrowed = RTLOCK_RANK_IDLE;

		for_each_loan(at, t)
			borrowed = claim_at(at)->rank < borrowed ? claim_at(at)->rank : borrowed;
		assert(!t->loans_stale && !t->is_unplaced && borrowed == rank_of_waiters(id));
		assert(!t->lock || find_lock(&lock_at(t->lock)->key, is_common_lock(t->lock) ? COMMON : t->home) == t->lock);
		holders[t->home] += !!t->first_hold;
	}
	for (u32 cluster = 0; cluster <= SPARE; cluster++)
		assert(partition_at(cluster)->holders == holders[cluster]);
}

static void check(void)
{
	int queued = 0;
	u32 at;

	for (u32 cluster = 1; cluster <= SPARE; cluster++)
		queued += check_queue(cluster);
	for (u32 id = 1; id <= THREADS; id++) {
		struct thread *t = thread_at(id);

		assert(t->ready == t->queued + (t->link != NO_CPU) && !(t->ready && t->lock));
		assert(t->link == NO_CPU || cpus[t->link].linked == id);
		for_each_claim(at, id)
			queued -= t->queued;
	}
	assert(!queued);
	for (int cpu = 0; cpu < CPUS; cpu++) {
		struct cpu_state *c = &cpus[cpu];

		if (!c->linked)
			continue;
		at = best_claim_on(c->linked, cpu);
		assert(!c->away && thread_at(c->linked)->link == cpu);
		/* Two links that have changed places keep their claims, though a better one may cover the new CPU. */
		assert(at && claim_at(at)->rank <= c->rank);
		assert(!c->partition || (thread_at(c->linked)->home == c->partition && is_self_contained(thread_at(c->linked))));
	}
}

static void reuse_spare_cluster(void)
{
	u32 at;

	for (u32 id = 1; id <= THREADS; id++) {
		if (thread_at(id)->home == SPARE)
			return;
		for_each_claim(at, id)
			if (claim_at(at)->cluster == SPARE)
				return;
	}
	set_cluster(SPARE, 1 << below(CPUS));
}

static void run(int rounds)
{
	while (rounds--) {
		run_round();
		check();
		check_graph();
		follow_links();
		reuse_spare_cluster();
	}
}

static void go_home(u32 id)
{
	wake(id);
	give_entitlement(id, false, NULL, 0);
	set_home(id, 1 + (id - 1) * DISJOINT / THREADS);
}

/* A chain of more locks than the partition has makes it merge, and still lends to its end. */
static void outgrow_partition(void)
{
	for (u32 id = 1; id <= THREADS; id++) {
		wake(id);
		set_home(id, 1);
	}
	for (int i = 0; i < SEPARATE_AFTER; i++)
		change_thread(1, CHANGE_YIELD);
	for (u32 id = 2; id <= THREADS; id++) {
		assert((partitions[1].state == SEPARATE) == (id <= 2 + LOCKS_PER_CPU));
		change_edge(&(struct edge){ .kind = EDGE_SLEEP, .thread = id, .key.address = id, .holders = { id - 1 } });
		update_loans(id);
		change_thread(id, CHANGE_SLEEP);
		check();
		check_graph();
	}
}

int main(int argc, char **argv)
{
	unsigned uses;

	srandom(atoi(argv[1]) + 1);
	boot();
	for (u32 cluster = 1; cluster <= SPARE; cluster++)
		set_cluster(cluster, masks[cluster - 1]);
	for (u32 id = 1; id <= THREADS; id++)
		add_thread(id, some_cluster(), below(8));
	run(ROUNDS);
	/* Partitions did separate meanwhile. */
	assert(spin_locks[1].uses > ROUNDS / 10);

	for (u32 id = 1; id <= THREADS; id++)
		go_home(id);
	stays_home = is_calm = true;
	run(10);
	is_calm = false;
	uses = spin_locks[COMMON].uses;
	run(ROUNDS / 10);
	assert(spin_locks[COMMON].uses == uses);
	outgrow_partition();
}
