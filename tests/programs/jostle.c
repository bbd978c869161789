/*
 * Four real-time threads share CPUs 2 and 3, and wake while the others are just going to sleep.
 * Each round waits for all of them, so nothing else helps one that the scheduler has overlooked.
 *
 * Usage: jostle ROUNDS
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

enum { THREADS = 4, CPUS = 0xc, LONGEST_NAP_US = 300 };

static pthread_barrier_t assembled;
static int rounds;

static void *jostle(void *argument)
{
	unsigned seed = (long)argument;
	cpu_set_t cpus = { { CPUS } };

	if (pthread_setaffinity_np(pthread_self(), sizeof cpus, &cpus) ||
	    pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){ 10 + seed }))
		exit(2);
	for (int round = 0; round < rounds; round++) {
		pthread_barrier_wait(&assembled);
		usleep(rand_r(&seed) % LONGEST_NAP_US);
	}
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[THREADS];

	if (argc != 2)
		return 2;
	rounds = atoi(argv[1]);
	pthread_barrier_init(&assembled, NULL, THREADS);
	for (long i = 0; i < THREADS; i++)
		if (pthread_create(&threads[i], NULL, jostle, (void *)i))
			return 2;
	for (int i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
	return 0;
}
