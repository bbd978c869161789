/*
 * Real-time threads on two CPUs contend for a lock, whose holders are preempted. It prints "ready"
 * before that and "done" after it, and each time waits until the named pipe GATE has been opened.
 *
 * Usage: contenders KIND|rwlock GATE
 */
#include "gate.h"

enum { THREADS = 6, ROUNDS = 20 };

static pthread_mutex_t *mutex;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t barrier;
static long origin;

static void *contend(void *argument)
{
	long index = (long)argument;

	pthread_barrier_wait(&barrier);
	for (int round = 0; round < ROUNDS; round++) {
		sleep_until(origin + round * 2 * MS + index * 30 * US);
		if (mutex)
			pthread_mutex_lock(mutex);
		else
			index % 3 ? pthread_rwlock_wrlock(&table) : pthread_rwlock_rdlock(&table);
		compute(100 * US);
		mutex ? pthread_mutex_unlock(mutex) : pthread_rwlock_unlock(&table);
	}
	pthread_barrier_wait(&barrier);
	pthread_barrier_wait(&barrier);
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[THREADS];

	mutex = strcmp(argv[1], "rwlock") ? new_mutex(argv[1]) : NULL;
	pthread_barrier_init(&barrier, NULL, THREADS + 1);
	for (int i = 0; i < THREADS; i++)
		threads[i] = start(10 + i, i % 2, contend, i);
	report("ready", argv[2]);
	origin = now() + 5 * MS;
	pthread_barrier_wait(&barrier);
	pthread_barrier_wait(&barrier);
	report("done", argv[2]);
	pthread_barrier_wait(&barrier);
	join_all(threads, THREADS);
}
