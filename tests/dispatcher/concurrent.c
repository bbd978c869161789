/*
 * `concurrent SEED`: several CPUs change threads at once, and take turns at random points, also under
 * a lock. After each round the queues must be whole, and the dispatcher's rule must hold.
 */
#include <stdlib.h>
#include <ucontext.h>

#include "machine.h"

enum { CHANGERS = 4, THREADS = 16, ROUNDS = 600, CHANGES_PER_ROUND = 3, MOST_STEPS = 1000000 };

/* The first clusters share no CPU. Cluster SPARE is given other CPUs whenever it is free. */
static const u64 masks[] = { 0x01, 0x02, 0x0c, 0xf0, 0x03, 0x16, 0xff, 0x10 };
enum { DISJOINT = 4, SPARE = sizeof masks / sizeof *masks };

static ucontext_t between_rounds, changers[CHANGERS];
static bool is_in_round, has_finished[CHANGERS], only_wake_and_sleep;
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

static void wake(u32 id)
{
	if (thread_at(id)->lock) {
		change_edge(&(struct edge){ .kind = EDGE_WAKE, .thread = id });
		update_loans();
	}
	change_thread(id, CHANGE_WAKE);
	if (thread_at(id)->lock)
		change_edge(&(struct edge){ .kind = EDGE_WAKE, .thread = id });
}

/* A holder has a lower number than its waiter, so there is no cycle. */
static void wait_for_lock(u32 id, enum edge_kind kind)
{
	u32 holder = below(id);

	if (holder)
		change_edge(&(struct edge){ .kind = kind, .thread = id, .key.address = holder, .holders = { holder } });
}

/* A thread's callbacks run one at a time, and so do the daemon's orders, which are the first changer's. */
static void make_change(void)
{
	u32 own = 1 + running_cpu + CHANGERS * below(THREADS / CHANGERS), any = 1 + below(THREADS);
	u32 choice = only_wake_and_sleep ? 99 : below(running_cpu ? 60 : 20);
	struct rtlock_claim claim = { .rank = below(8), .cluster = some_cluster() };

	if (choice == 0) {
		wait_for_lock(own, EDGE_SLEEP);
		update_loans();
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
		change_thread(own, below(4) ? CHANGE_SLEEP : CHANGE_YIELD);
	}
	update_loans();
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
				assert(!cpus[cpu].partition || (cpus[cpu].partition == cluster && !with_others));
			}
	}
	assert(cluster_at(cluster)->last == previous && partition_at(cluster)->queued_with_others == with_others);
	return count;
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
		follow_links();
		reuse_spare_cluster();
	}
}

static void go_home(u32 id)
{
	wake(id);
	give_entitlement(id, false, NULL, 0);
	set_home(id, 1 + id % DISJOINT);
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
	only_wake_and_sleep = true;
	run(10);
	uses = spin_locks[COMMON].uses;
	run(ROUNDS / 10);
	assert(spin_locks[COMMON].uses == uses);
}
