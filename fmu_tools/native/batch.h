/* What the batch step shares with Python. layout.py mirrors these types, field for field. */
#ifndef PASSIVENET_BATCH_H
#define PASSIVENET_BATCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* The standard's statuses, then the faults that the master finds itself. */
enum {
    OK, WARNING, DISCARD, FAILED, FATAL, PENDING,
    NOT_FINITE, TERMINATED, RETURNED_EARLY, SOLVER_FAILED, ENDLESS, PAST_STOP, BAD_INPUT
};

enum {
    NO_CALL, SET_INPUT, DO_STEP, GET_OUTPUT, SET_TIME, SET_STATES, GET_STATES, GET_NOMINALS,
    GET_DERIVATIVES, GET_INDICATORS, COMPLETE_STEP, ENTER_EVENT, UPDATE_DISCRETE, ENTER_CONTINUOUS
};

/* The call in progress, in memory that the supervisor can read after a crash or during a hang. */
typedef struct {
    volatile int64_t count;
    volatile double time;
    volatile int32_t position, call;
} Trace;

typedef struct {
    void *function;
    void *values; /* the whole array, where the port is one element of it */
    uint32_t reference, count, index, single_precision;
} Port;

typedef struct Solver Solver;

typedef struct {
    void *instance, *do_step;
    Solver *solver; /* only for model exchange */
    Port input, output;
    double time, max_step;
    double wanted;  /* with a constant step: the sum of all h so far */
    int64_t ticks;  /* with a constant step: the steps taken so far */
    double held, next_event;
    int32_t position, version, constant_step, continuous_input, live, status, call;
} Slot;

typedef struct {
    Slot *slots;
    size_t count;
    const double *inputs, *steps;
    double *outputs;
    Trace *trace;
    double step, stop_time; /* a step of NaN means that each slot has its own, in `steps` */
} Batch;

static inline void announce(Trace *trace, Slot *slot, int call) {
    slot->call = call;
    trace->position = slot->position;
    trace->time = slot->time;
    trace->call = call;
    trace->count = trace->count + 1;
}

/* Record a failure in the slot. A status that the standard does not know counts as Error. */
static inline bool passed(Slot *slot, int status) {
    if (status == OK || status == WARNING) return true;
    slot->status = status > WARNING && status <= PENDING ? status : FAILED;
    return false;
}

static inline bool fail(Slot *slot, int status) {
    slot->status = status;
    return false;
}

static inline bool access_port(Slot *slot, const Port *port, void *values) {
    typedef int (*Access2)(void *, const uint32_t *, size_t, void *);
    typedef int (*Access3)(void *, const uint32_t *, size_t, void *, size_t);
    return passed(slot, slot->version == 2
        ? ((Access2)port->function)(slot->instance, &port->reference, 1, values)
        : ((Access3)port->function)(slot->instance, &port->reference, 1, values, port->count));
}

typedef union {
    double wide;
    float narrow;
} Number;

static inline bool set_input(Trace *trace, Slot *slot, double input) {
    const Port *port = &slot->input;
    Number scalar;
    void *values = port->values ? port->values : &scalar;
    if (port->single_precision) ((float *)values)[port->index] = (float)input;
    else ((double *)values)[port->index] = input;
    announce(trace, slot, SET_INPUT);
    return access_port(slot, port, values);
}

bool integrate(Trace *trace, Slot *slot, double input, double h);

#endif
