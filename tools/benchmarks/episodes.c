/*
 * Whole contended episodes on an inheritance mutex, among SCHED_FIFO threads. Needs root and CPUs 0
 * and 1. Prints nanoseconds.
 *
 *   episodes section|top THREADS KIND  threads do 2 us sections, 5 us apart, flat out: the time for
 *                                      each section, or the most urgent thread's mean wait.
 *                                      KIND may be rwlock, and then one section in ten writes
 *   episodes handoff|drain WAITERS PRIORITY  from an unlock by a holder of that priority, until the
 *                                      first or the last waiter on the other CPU has the mutex
 *   episodes wait|first PRIORITY       a thread preempts a holder and waits for its 6 us section:
 *                                      the median, or the first wait of the process
 *   episodes running                   a thread waits for a holder that runs on the other CPU for 30 us
 *                                      more: from the unlock until it has let the mutex go again
 *   episodes pair                      for comparison, a lock and an unlock that meet nobody
 *   episodes priority                  a thread changes its own priority
 *   episodes create [PRIORITY]         it creates a thread and joins it. The thread inherits its
 *                                      policy, or has that priority on the other CPU
 *   episodes inversion                 a cycle of rt-tests' pi_stress: three threads on one CPU go
 *                                      through barriers into an inversion and out of it
 *   episodes pingpong                  two threads on one CPU signal each other, there and back
 *   episodes broadcast WAITERS         until all have had the mutex
 */
#include "samples.h"

enum { MOST_THREADS = 17 };

static pthread_mutex_t *mutex;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_t threads[MOST_THREADS];
static pthread_barrier_t all_three, locked, ready, elevated;
static sem_t posted;
static long count, measured, sections[MOST_THREADS], waited[MOST_THREADS];
static int generation;
static atomic_int step;

static void *contend(void *argument)
{
	long index = (long)argument, asked;

	for (await_round(0, 0); (asked = now()) < origin + 60 * MS; spin_for(5 * US)) {
		if (mutex)
			pthread_mutex_lock(mutex);
		else
			sections[index] % 10 ? pthread_rwlock_rdlock(&table) : pthread_rwlock_wrlock(&table);
		waited[index] += now() - asked;
		sections[index]++;
		spin_for(2 * US);
		mutex ? pthread_mutex_unlock(mutex) : pthread_rwlock_unlock(&table);
	}
	return NULL;
}

static long contention(bool is_top)
{
	long total = 0;

	for (int i = 0; i < count; i++)
		threads[i] = start(10 + i, i % 2, contend, i);
	join_all(threads, count);
	for (int i = 0; i < count; i++)
		total += sections[i];
	return is_top ? waited[count - 1] / sections[count - 1] : 60 * MS / total;
}

static void *hold_asleep(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		pthread_mutex_lock(mutex);
		await_round(round, 7 * MS);
		begin_sample();
		pthread_mutex_unlock(mutex);
	}
	return unused;
}

static void *line_up(void *index)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, MS + (long)index * MS / 4);
		pthread_mutex_lock(mutex);
		if ((long)index == measured)
			end_sample(round);
		pthread_mutex_unlock(mutex);
	}
	return NULL;
}

static void hand_off(int priority)
{
	threads[count] = start(priority, 1, hold_asleep, 0);
	for (int i = 0; i < count; i++)
		threads[i] = start(20 + i, 0, line_up, i);
	join_all(threads, count + 1);
}

static void *hold_and_post(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		pthread_mutex_lock(mutex);
		sem_post(&posted);
		for (volatile int i = 0; i < 1000; i++)
			;
		pthread_mutex_unlock(mutex);
	}
	return unused;
}

static void *preempt_and_wait(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		sem_wait(&posted);
		begin_sample();
		pthread_mutex_lock(mutex);
		end_sample(round);
		pthread_mutex_unlock(mutex);
	}
	return unused;
}

static void *hold_running(void *unused)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		pthread_mutex_lock(mutex);
		while (step != 2 * round + 1)
			relax();
		for (long end = now() + 30 * US; now() < end;)
			relax();
		begin_sample();
		pthread_mutex_unlock(mutex);
		while (step != 2 * round + 2)
			relax();
	}
	return unused;
}

static void wait_for_running_holder(void)
{
	threads[0] = start(10, 1, hold_running, 0);
	for (int round = 0; round < ROUNDS; round++, step++) {
		await_round(round, 100 * US);
		step++;
		pthread_mutex_lock(mutex);
		pthread_mutex_unlock(mutex);
		end_sample(round);
	}
	join_all(threads, 1);
}

static void lock_alone(void)
{
	for (int round = 0; round < ROUNDS; round++) {
		begin_sample();
		for (int i = 0; i < 100; i++) {
			pthread_mutex_lock(mutex);
			pthread_mutex_unlock(mutex);
		}
		end_sample(round);
		samples[round] /= 100;
	}
}

static void change_priority(void)
{
	for (int round = 0; round < ROUNDS; round++) {
		begin_sample();
		pthread_setschedprio(pthread_self(), 51 - round % 2);
		end_sample(round);
	}
}

static void *end_at_once(void *unused)
{
	return unused;
}

static void create_and_join(void)
{
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		begin_sample();
		if (count)
			threads[0] = start(count, 1, end_at_once, 0);
		else
			pthread_create(&threads[0], NULL, end_at_once, NULL);
		join_all(threads, 1);
		end_sample(round);
	}
}

static void *take_part(void *role)
{
	enum { LOW, MIDDLE, HIGH };

	for (int round = 0; round < ROUNDS; round++) {
		pthread_barrier_wait(&all_three);
		if ((long)role == HIGH)
			begin_sample();
		if ((long)role == LOW)
			pthread_mutex_lock(mutex);
		if ((long)role != MIDDLE)
			pthread_barrier_wait(&locked);
		if ((long)role != LOW)
			pthread_barrier_wait(&ready);
		if ((long)role == HIGH)
			pthread_mutex_lock(mutex);
		else
			pthread_barrier_wait(&elevated);
		if ((long)role != MIDDLE)
			pthread_mutex_unlock(mutex);
		pthread_barrier_wait(&all_three);
		if ((long)role == HIGH)
			end_sample(round);
	}
	return NULL;
}

static void invert(void)
{
	pthread_barrier_init(&all_three, NULL, 3);
	pthread_barrier_init(&locked, NULL, 2);
	pthread_barrier_init(&ready, NULL, 2);
	pthread_barrier_init(&elevated, NULL, 2);
	for (int role = 0; role < 3; role++)
		threads[role] = start(10 + role, 0, take_part, role);
	join_all(threads, 3);
}

static void *answer(void *unused)
{
	pthread_mutex_lock(mutex);
	for (int round = 0; round < ROUNDS; round++) {
		while (generation % 2 == 0)
			pthread_cond_wait(&changed, mutex);
		generation++;
		pthread_cond_signal(&changed);
	}
	pthread_mutex_unlock(mutex);
	return unused;
}

static void ping_pong(void)
{
	threads[0] = start(60, 0, answer, 0);
	await_round(0, 0);
	for (int round = 0; round < ROUNDS; round++) {
		begin_sample();
		pthread_mutex_lock(mutex);
		generation++;
		pthread_cond_signal(&changed);
		while (generation % 2)
			pthread_cond_wait(&changed, mutex);
		pthread_mutex_unlock(mutex);
		end_sample(round);
	}
	join_all(threads, 1);
}

static void *listen_to_broadcasts(void *unused)
{
	pthread_mutex_lock(mutex);
	for (int round = 0; round < ROUNDS; round++) {
		while (generation <= round)
			pthread_cond_wait(&changed, mutex);
		if (++measured % count == 0)
			end_sample(round);
	}
	pthread_mutex_unlock(mutex);
	return unused;
}

static void broadcast(void)
{
	for (int i = 0; i < count; i++)
		threads[i] = start(60 + i, i % 2, listen_to_broadcasts, 0);
	for (int round = 0; round < ROUNDS; round++) {
		await_round(round, 0);
		begin_sample();
		pthread_mutex_lock(mutex);
		generation++;
		pthread_cond_broadcast(&changed);
		pthread_mutex_unlock(mutex);
	}
	join_all(threads, count);
}

int main(int argc, char **argv)
{
#define is(name) !strcmp(argv[1], name)
	static pthread_mutex_t storage;

	count = argc > 2 ? atoi(argv[2]) : 0;
	mutex = argc > 3 && !strcmp(argv[3], "rwlock") ? NULL : init_mutex(&storage, "inherit");
	sem_init(&posted, 0, 0);
	mlockall(MCL_CURRENT | MCL_FUTURE);
	become(50, 0);
	origin = now() + 300 * MS;
	if (is("section") || is("top")) {
		print_figure(contention(is("top")));
		return 0;
	}
	if (is("handoff") || is("drain")) {
		measured = is("handoff") ? count - 1 : 0;
		hand_off(atoi(argv[3]));
	} else if (is("wait") || is("first")) {
		threads[0] = start(count, 0, hold_and_post, 0);
		threads[1] = start(50, 0, preempt_and_wait, 0);
		join_all(threads, 2);
	} else if (is("running")) {
		wait_for_running_holder();
	} else if (is("pair")) {
		lock_alone();
	} else if (is("priority")) {
		change_priority();
	} else if (is("inversion")) {
		invert();
	} else if (is("create")) {
		create_and_join();
	} else {
		is("pingpong") ? ping_pong() : broadcast();
	}
	print_figure(is("first") ? samples[0] : percentile(samples, ROUNDS, 50));
}
