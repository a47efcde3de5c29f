/* Calls an exported beamformer once a slot, and prints how long it takes.

       keras-dufp export --effort fast --antennas 32 --users 8 --out slot.c
       python -c "import keras_dufp as d; d.channels.rayleigh(2730, 32, 8).tofile('channels.bin')"
       cc -O2 -march=native -I. examples/time_slots.c slot.c -lm -o time_slots
       ./time_slots channels.bin 273 10000

   The file holds complex64 channels, one after another. Each slot takes the next few. */

#define _POSIX_C_SOURCE 199309L

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "slot.h"

static void *checked(void *pointer, const char *what)
{
    if (!pointer) {
        perror(what);
        exit(1);
    }
    return pointer;
}

static float *filled(size_t count, float value)
{
    float *values = checked(calloc(count, sizeof(float)), "calloc");
    for (size_t i = 0; i < count; i++)
        values[i] = value;
    return values;
}

static double microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e6 * now.tv_sec + 1e-3 * now.tv_nsec;
}

static int ascending(const void *a, const void *b)
{
    return (*(const float *)a > *(const float *)b) - (*(const float *)a < *(const float *)b);
}

int main(int argc, char **argv)
{
    const long n = argc == 4 ? atol(argv[2]) : 0, slots = argc == 4 ? atol(argv[3]) : 0;
    if (n < 1 || slots < 1) {
        fprintf(stderr, "usage: %s FILE CHANNELS_PER_SLOT SLOTS\n", argv[0]);
        return 2;
    }
    FILE *file = checked(fopen(argv[1], "rb"), argv[1]);

    /* All memory is set aside before the first slot. */
    float *channel = filled(n * SLOT_CHANNEL_FLOATS, 0), *power = filled(n, 10);
    float *noise = filled(n * SLOT_NOISE_FLOATS, 1), *weights = filled(n * SLOT_WEIGHTS_FLOATS, 1);
    float *error_variance = filled(n * SLOT_ERROR_VARIANCE_FLOATS, 0.05f);
    float *beamformer = filled(n * SLOT_BEAMFORMER_FLOATS, 0), *times = filled(slots, 0);
    void *workspace = checked(malloc(slot_workspace_bytes()), "malloc");
    const slot_inputs in = {.channel = channel, .power = power, .noise = noise,
                            .error_variance = error_variance, .weights = weights};

    const size_t slot_bytes = n * SLOT_CHANNEL_FLOATS * sizeof(float);
    for (long i = 0; i < slots; i++) {
        if (!fread(channel, slot_bytes, 1, file)) {
            rewind(file);
            if (!fread(channel, slot_bytes, 1, file)) {
                fprintf(stderr, "%s holds fewer than %ld channels\n", argv[1], n);
                exit(1);
            }
        }
        const double start = microseconds();
        const int faults = slot(n, &in, beamformer, workspace);
        times[i] = microseconds() - start;
        if (faults)
            fprintf(stderr, "slot %ld: %d channels are not finite, and got no beams\n", i, faults);
    }

    qsort(times, slots, sizeof(float), ascending);
    printf("%ld slots of %ld channels: median %.1f us, 99.9th percentile %.1f us\n", slots, n,
           times[slots / 2], times[(999 * slots + 999) / 1000 - 1]);

    void *blocks[] = {channel, power, noise, weights, error_variance, beamformer, times, workspace};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++)
        free(blocks[i]);
    return fclose(file);
}
