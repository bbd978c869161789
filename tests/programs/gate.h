/* Stopping between phases, so that a test can look at the daemon. */
#pragma once

#include "rt.h"
#include <fcntl.h>

/* Prints `phase`, and waits until the named pipe `gate` has been opened. The daemon first has a moment to finish its work. */
static inline void report(const char *phase, const char *gate)
{
	sleep_for(50 * MS);
	puts(phase);
	fflush(stdout);
	close(open(gate, O_RDONLY));
}
