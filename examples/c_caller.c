/* Bisection for the one parameter at which a reading takes a given value. c_caller.py builds and runs it. */
#include <stdint.h>

typedef int32_t (*fastpix_forward)(void *context, const double *sigma, int64_t n, double *out, int64_t size);

/* The reading must fall as sigma grows. Returns 0, or the negative status of the call that failed. */
int32_t bisect(fastpix_forward forward, void *context, double target, double low, double high, double *sigma)
{
    for (int step = 0; step < 60; step++) {
        double reading;
        *sigma = (low + high) / 2;
        int32_t status = forward(context, sigma, 1, &reading, 1);
        if (status < 0)
            return status;
        if (reading > target)
            low = *sigma;
        else
            high = *sigma;
    }
    return 0;
}
