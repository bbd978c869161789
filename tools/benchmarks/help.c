/*
 * How long help takes when a hog keeps a holder off CPU 1. Needs root. Prints a median in nanoseconds.
 *
 *   help begin WAITER-CPU   from the waiter's call until the holder runs
 *   help end WAITER-CPU     from the holder's unlock until the waiter has the mutex
 */
#include "samples.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_int served;
static bool measures_end;

static void *hold(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		pthread_mutex_lock(&mutex);
		await_round(round, 400 * US);
		measures_end ? begin_sample() : end_sample(round);
		pthread_mutex_unlock(&mutex);
		/* It stays runnable, so the waiter can run only once the loan has been taken back. */
		while (served <= round)
			relax();
	}
	return unused;
}

static void *hog(void *unused)
{
	for (int round = 0; round < ROUNDS; round++)
		for (long end = await_round(round, 200 * US) + 5 * MS; served <= round && now() < end;)
			relax();
	return unused;
}

int main(int argc, char **argv)
{
	pthread_t threads[2];

	measures_end = !strcmp(argv[1], "end");
	mlockall(MCL_CURRENT | MCL_FUTURE);
	become(80, atoi(argv[2]));
	origin = now() + 100 * MS;
	threads[0] = start(10, 1, hold, 0);
	threads[1] = start(50, 1, hog, 0);
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 600 * US);
		if (!measures_end)
			begin_sample();
		pthread_mutex_lock(&mutex);
		if (measures_end)
			end_sample(round);
		served++;
		pthread_mutex_unlock(&mutex);
	}
	join_all(threads, 2);
	print_figure(percentile(samples, ROUNDS, 50));
}
