/* Runs the function `native` on several threads, each of which takes the next block of items.
   The text before this defines OUTPUTS, their number, and OUTPUTS_IN(array), their list.

   A helper may start only after all is done, so nobody waits for it, and the last thread to leave
   frees the job. There is no pool, so nothing is left to go wrong in a forked process. */

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

#define INPUTS (sizeof(native_inputs) / sizeof(float *))

typedef struct {
    /* The inputs and then the outputs: where each starts, and its bytes from item to item. */
    struct { uintptr_t start, step; } arrays[INPUTS + OUTPUTS];
    size_t n;
    atomic_size_t next, done, faults, holders;
} job;

static void work(job *shared, void *workspace)
{
    for (size_t first; (first = atomic_fetch_add(&shared->next, TOGETHER)) < shared->n;) {
        const size_t used = shared->n - first < TOGETHER ? shared->n - first : TOGETHER;
        float *at[INPUTS + OUTPUTS];
        for (size_t i = 0; i < INPUTS + OUTPUTS; i++)
            at[i] = (float *)(shared->arrays[i].start + first * shared->arrays[i].step);
        native_inputs in;
        memcpy(&in, at, sizeof in);
        shared->faults += native(used, &in, OUTPUTS_IN((at + INPUTS)), workspace);
        shared->done += used;
    }
}

static void leave(job *shared)
{
    if (atomic_fetch_sub(&shared->holders, 1) == 1)
        free(shared);
}

static void *help(void *shared)
{
    void *workspace = malloc(native_workspace_bytes());
    if (workspace)
        work(shared, workspace);
    free(workspace);
    leave(shared);
    return NULL;
}

/* The number of items with a fault, or -1 if there is no memory. */
int native_on_threads(size_t n, const uintptr_t *arrays, int threads)
{
    job *shared = calloc(1, sizeof *shared);
    void *workspace = malloc(native_workspace_bytes());
    if (!shared || !workspace) {
        free(shared);
        free(workspace);
        return -1;
    }
    memcpy(shared->arrays, arrays, sizeof shared->arrays);
    shared->n = n;
    shared->holders = 1;
    for (int i = 1; i < threads; i++) {
        pthread_t helper;
        shared->holders++;
        if (pthread_create(&helper, NULL, help, shared) == 0)
            pthread_detach(helper);
        else
            shared->holders--;
    }
    work(shared, workspace);
    while (shared->done < n)
        sched_yield();
    const int faults = (int)shared->faults;
    free(workspace);
    leave(shared);
    return faults;
}
