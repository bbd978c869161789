/*
 * A thread gives itself a real SCHED_FIFO past the shim, and asks for a busy mutex before the daemon has
 * taken it over again. Prints how often it had not got the mutex long after the unlock.
 */
#include "rt.h"

enum { ROUNDS = 5 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t go, done;

static void *waiter(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		sem_wait(&go);
		CHECK(!call_past_libc(SYS_sched_setscheduler, 0, SCHED_FIFO, (long)&(struct sched_param){ 20 }));
		pthread_mutex_lock(&mutex);
		pthread_mutex_unlock(&mutex);
		sem_post(&done);
	}
	return unused;
}

int main(void)
{
	pthread_t thread;
	int late = 0;

	become(10, 0);
	thread = start(20, 0, waiter, 0);
	for (int round = 0; round < ROUNDS; round++) {
		/* By then the daemon has met the thread. */
		sleep_for(300 * MS);
		pthread_mutex_lock(&mutex);
		sem_post(&go);
		sleep_for(10 * MS);
		pthread_mutex_unlock(&mutex);
		sleep_for(10 * MS);
		if (sem_trywait(&done)) {
			late++;
			sem_wait(&done);
		}
	}
	join_all(&thread, 1);
	printf("%d were late\n", late);
}
