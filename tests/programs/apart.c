/*
 * `apart GATE`: on every CPU a real-time thread wakes two more urgent ones, again and again, while it holds a mutex
 * that the most urgent wants. It prints "ready" and "done" around each of two such phases, and each time waits for the
 * named pipe GATE to be opened. Before the second, a thread that may use all CPUs has contended with them for another mutex.
 */
#include "gate.h"

enum { MOST_CPUS = 64, ROUNDS = 100, CONTENDED_ROUNDS = 10 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, own[MOST_CPUS];
static sem_t work[MOST_CPUS], lesser_work[MOST_CPUS], begin[MOST_CPUS], finished;
static int cpus, rounds, served[MOST_CPUS], served_second[MOST_CPUS];
/* In the first round any thread may sleep in a page fault. */
static bool is_warm, contends;

static void hold_mutex(void)
{
	pthread_mutex_lock(&mutex);
	sleep_for(20 * US);
	pthread_mutex_unlock(&mutex);
}

static void *urgent(void *cpu)
{
	for (;; served[(long)cpu]++) {
		sem_wait(&work[(long)cpu]);
		pthread_mutex_lock(&own[(long)cpu]);
		pthread_mutex_unlock(&own[(long)cpu]);
	}
	return NULL;
}

static void *medium(void *cpu)
{
	for (;;) {
		sem_wait(&lesser_work[(long)cpu]);
		CHECK(++served_second[(long)cpu] == served[(long)cpu] || !is_warm);
	}
	return NULL;
}

static void *waker(void *argument)
{
	for (long cpu = (long)argument;; sem_post(&finished)) {
		sem_wait(&begin[cpu]);
		for (int round = 0; round < rounds; round++) {
			int before = served[cpu];

			pthread_mutex_lock(&own[cpu]);
			sem_post(&work[cpu]);
			sem_post(&lesser_work[cpu]);
			pthread_mutex_unlock(&own[cpu]);
			CHECK((served_second[cpu] == before + 1 && sched_getcpu() == cpu) || !is_warm);
			if (contends)
				hold_mutex();
			sleep_for(MS);
		}
	}
	return NULL;
}

static void *roamer(void *unused)
{
	for (int round = 0; round < 10 * CONTENDED_ROUNDS; round++, sleep_for(20 * US))
		hold_mutex();
	return unused;
}

static void run(int count)
{
	rounds = count;
	for (int cpu = 0; cpu < cpus; cpu++)
		sem_post(&begin[cpu]);
	for (int cpu = 0; cpu < cpus; cpu++)
		sem_wait(&finished);
}

static void run_apart(const char *gate)
{
	contends = false;
	/* The daemon hears of threads' births and deaths up to 250 ms late. */
	for (long end = now() + 400 * MS; now() < end;)
		run(ROUNDS / 10);
	report("ready", gate);
	run(ROUNDS);
	report("done", gate);
}

int main(int argc, char **argv)
{
	pthread_t roaming;

	CHECK(argc == 2 && (cpus = sysconf(_SC_NPROCESSORS_ONLN)) <= MOST_CPUS);
	for (int cpu = 0; cpu < cpus; cpu++) {
		pthread_mutex_init(&own[cpu], NULL);
		start(20, cpu, urgent, cpu);
		start(15, cpu, medium, cpu);
		start(10, cpu, waker, cpu);
	}
	run(1);
	sleep_for(50 * MS);
	is_warm = true;
	run_apart(argv[1]);
	contends = true;
	roaming = start(30, ANY_CPU, roamer, 0);
	run(CONTENDED_ROUNDS);
	join_all(&roaming, 1);
	run_apart(argv[1]);
}
