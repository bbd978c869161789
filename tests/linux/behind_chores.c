/*
 * Under a system file, a low thread has the daemon read our many mappings, and hogs then take both CPUs. Must an urgent
 * thread that maps memory wait for them? Some kernels hold mmap_lock for such a read.
 */
#include "hog.h"

static void *make_mutex(void *unused)
{
	sleep_until(origin - 3 * MS);
	new_mutex("plain");
	return unused;
}

int main(void)
{
	for (int i = 0; i < 10000; i++)
		mmap(NULL, 4096, i % 2 ? PROT_READ : PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	become(90, 0);
	hog_length = 60 * MS;
	for (int round = 0; round < 4; round++) {
		pthread_t threads[3];

		is_served = false;
		origin = now() + 100 * MS;
		threads[0] = start(10, 0, make_mutex, 0);
		threads[1] = start(50, 0, hog, 0);
		threads[2] = start(50, 1, hog, 0);
		sleep_until(origin + 1 * MS);
		mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		is_served = true;
		join_all(threads, 3);
	}
	printf("waited for a hog: %s\n", yes_or_no(hog_gave_up));
}
