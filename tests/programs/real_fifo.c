/*
 * A thread gives itself a real SCHED_FIFO past the shim, and asks for a busy mutex before the daemon has
 * taken it over again. Prints how often it had not got the mutex long after the holder could have unlocked.
 * A hog keeps the holder from doing so unless the waiter lends.
 */
#include "rt.h"

enum { ROUNDS = 5 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t go, hog_may_go;
static atomic_int served;

static void *waiter(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		sem_wait(&go);
		CHECK(!call_past_libc(SYS_sched_setscheduler, 0, SCHED_FIFO, (long)&(struct sched_param){ 20 }));
		pthread_mutex_lock(&mutex);
		pthread_mutex_unlock(&mutex);
		served++;
	}
	return unused;
}

static void *hog(void *unused)
{
	int late = 0;

	for (int round = 0; round < ROUNDS; round++) {
		sem_wait(&hog_may_go);
		sem_post(&go);
		spin_for(30 * MS);
		late += served == round;
	}
	printf("%d were late\n", late);
	return unused;
}

int main(void)
{
	pthread_t threads[2];

	become(10, 0);
	threads[0] = start(20, 0, waiter, 0);
	threads[1] = start(15, 0, hog, 0);
	for (int round = 0; round < ROUNDS; round++) {
		/* By then the daemon has met the thread. */
		sleep_for(300 * MS);
		pthread_mutex_lock(&mutex);
		sem_post(&hog_may_go);
		pthread_mutex_unlock(&mutex);
	}
	join_all(threads, 2);
}
