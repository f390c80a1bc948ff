/* A vehicle, dv/dt = -c|v|v + u + w, that misbehaves as told and checks how it is called.
 *
 * One library serves every variant: the words in the instantiation token choose the behaviour.
 */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#include "on_windows.h"
#else
#include <pthread.h>
#include <unistd.h>
#define crash_as_told(token)
#endif

enum { OK, WARNING, DISCARD, ERROR, FATAL };
enum { NONE, CRASH, EXIT, HANG, GIVE_NAN, GIVE_DISCARD, GIVE_ERROR, GIVE_FATAL, STOP, EARLY };
enum {
    INSTANTIATED = 1, CONFIGURING = 2, INITIALIZING = 4, STEPPING = 8, EVENT = 16,
    CONTINUOUS = 32, DISCARDED = 64, TERMINATED = 128, FAILED = 256
};

/* Value references, as in faulty.py. */
enum {
    TIME, U, Y, V, DER_V, C, W, V0, D, FAIL_AFTER, FAIL_ABOVE, NOISE, LEAK, COST, FEEDTHROUGH,
    CEILING, KICK_TIME, INDICATOR, FAILURE, STEPS, U32, Y32, US, YS, SIZE, WEIGHTS,
    LOAD, EVALUATIONS, SAMPLE, CLOCK,
    FIRST_TYPED = 30, FLAG = 38, TEXT, BLOB, COUNT
};

typedef struct {
    double x[COUNT], us[3], weights[16];
} Values;

typedef struct Model {
    Values own, *values;
    char token[200], name[120], resources[4200], text[100];
    uint8_t blob[16];
    size_t blob_size;
    int mode;
    bool exchange, set_since_step, set_up, kicked, discrete_pending, report_nan, stop, early;
    bool logging, has_stop, has_run;
    double time, start_time, stop_time, own_time, sampled, from_deck, first_step, completed[2];
    double tolerance, guess;
    uint64_t seed;
    void (*log)(struct Model *, int status, const char *message);
    void *logger, *environment;
} Model;

Model *model_new(const char *name, const char *token, const char *resources, bool exchange);
void model_free(Model *m);
bool model_is(const Model *m, const char *word);
int model_broken(Model *m, const char *rule);
int model_allow(Model *m, int modes, const char *call);
int model_enter(Model *m, int from, int to, const char *call);
int model_set_up(Model *m, double start, bool stop_defined, double stop);
int model_begin_initialization(Model *m);
int model_tick(Model *m);
int model_initialize(Model *m);
int model_step(Model *m, double time, double h);
size_t model_size(const Model *m, unsigned reference);
int model_set(Model *m, unsigned reference, size_t element, double value);
int model_get(Model *m, unsigned reference, size_t element, double *value);
int model_set_time(Model *m, double time);
int model_derivative(Model *m, double *rate);
int model_complete_step(Model *m);
int model_update(Model *m, bool *again, bool *timed, double *next_time);

#define TRY(call) do { int status_ = (call); if (status_ != OK) return status_; } while (0)
#define ALLOW(modes) TRY(model_allow(m, modes, __func__))
