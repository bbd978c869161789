/*
 * Kernel paths that lockcost.c does not measure. Needs root and CPUs 0 and 1. Prints a median in
 * nanoseconds. Only one CPU is busy at a time, so that an emulator's instruction count is a clock.
 *
 *   paths lend      from a holder's preemption until it runs on the waiter's CPU
 *   paths handoff   from an unlock until a waiter on another CPU has the mutex
 *   paths wake N    a timer's lateness when it preempts, with N more real-time threads ready
 *   paths wake N apart  the same, but each of them has a CPU of its own, where it wakes between the samples
 */
#include "samples.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t assembled;
static atomic_int ended;

static void assemble(void)
{
	if (pthread_barrier_wait(&assembled))
		origin = now() + 100 * MS;
	pthread_barrier_wait(&assembled);
}

/* It is preempted when it last reads the clock at home. */
static void *holder(void *unused)
{
	assemble();
	for (int round = 0; round < ROUNDS; round++) {
		long end = await_round(round, 0) + MS;

		pthread_mutex_lock(&mutex);
		await_round(round, 400 * US);
		for (long at; (at = now()) < end && sched_getcpu() == 1;)
			if ((began = at) > end - 400 * US - 100)
				mark(SAMPLE_BEGINS);
		end_sample(round);
		pthread_mutex_unlock(&mutex);
	}
	return unused;
}

static void *sleeping_holder(void *unused)
{
	assemble();
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		pthread_mutex_lock(&mutex);
		await_round(round, MS);
		begin_sample();
		pthread_mutex_unlock(&mutex);
		/* An emulator goes on with the other CPU here, so that our going to sleep is not counted. */
		while (ended <= round)
			relax();
	}
	return unused;
}

static void *waiter(void *measures)
{
	assemble();
	for (int round = 0; round < ROUNDS; round++, ended++) {
		await_round(round, 200 * US);
		pthread_mutex_lock(&mutex);
		if (measures)
			end_sample(round);
		pthread_mutex_unlock(&mutex);
	}
	return NULL;
}

/* It is gone at once: the holder has left by then, and the other CPU must get the emulator. */
static void *preemptor(void *measures)
{
	assemble();
	for (int round = 0; round < ROUNDS; round++) {
		long release = await_round(round, 600 * US);

		if (measures) {
			began = release;
			end_sample(round);
			ended++;
		}
	}
	return NULL;
}

static void *busy(void *unused)
{
	assemble();
	for (int round; (round = ended) < ROUNDS;) {
		long release = await_round(round, 500 * US) + 100 * US;

		while (now() < release - 100)
			;
		if (ended == round)
			mark(SAMPLE_BEGINS);
		while (ended == round)
			;
	}
	return unused;
}

static void *stay_ready(void *unused)
{
	assemble();
	for (await_round(0, 0); ended < ROUNDS;)
		;
	return unused;
}

static void *wake_apart(void *cpu)
{
	assemble();
	for (int round = 0; round <= ROUNDS; round++)
		await_round(round, 2 * MS + (long)cpu * 100 * US);
	return NULL;
}

int main(int argc, char **argv)
{
	bool lends = !strcmp(argv[1], "lend"), wakes = !strcmp(argv[1], "wake");
	int count = 2 + (wakes ? atoi(argv[2]) : lends);
	pthread_t *threads = calloc(count, sizeof *threads);

	pthread_barrier_init(&assembled, NULL, count);
	if (wakes) {
		threads[0] = start(70, 1, preemptor, true);
		threads[1] = start(65, 1, busy, 0);
		for (int i = 2; i < count; i++)
			threads[i] = argc > 3 ? start(10, i, wake_apart, i) : start(1 + i % 60, 1, stay_ready, 0);
	} else {
		threads[0] = start(10, 1, lends ? holder : sleeping_holder, 0);
		threads[1] = start(50, 0, waiter, !lends);
		if (lends)
			threads[2] = start(70, 1, preemptor, false);
	}
	join_all(threads, count);
	print_figure(percentile(samples, ROUNDS, 50));
}
