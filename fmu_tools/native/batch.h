/* What the batch step shares with Python. layout.py mirrors these types, field for field. */
#ifndef PASSIVENET_BATCH_H
#define PASSIVENET_BATCH_H

#include <fenv.h>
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
    GET_DERIVATIVES, GET_INDICATORS, COMPLETE_STEP, ENTER_EVENT, UPDATE_DISCRETE, ENTER_CONTINUOUS,
    SET_CLOCK, GET_STATUS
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

/* A periodic input clock, which next ticks at first + ticks * interval. */
typedef struct {
    double first, interval;
    int64_t ticks;
    uint32_t reference;
} Clock;

typedef struct Solver Solver;

/* Times are those of the FMU's own clock, whose unit is `time_unit` seconds long. */
typedef struct {
    void *instance, *do_step;
    void *get_status; /* only for FMI 2 co-simulation, and optional */
    Solver *solver;   /* only for model exchange */
    Clock *clocks;
    Port input, output;
    double origin, stop, time_unit, time, max_step;
    double shortfall; /* with a constant step: the share of the last one that is not asked for */
    double wanted;  /* with a constant step: the sum of all h so far */
    int64_t ticks;  /* with a constant step: the steps taken so far */
    int64_t ticks_per_call, clock_count;
    double held, next_event;
    int32_t position, version, constant_step, continuous_input, live, status, call, under_wine;
} Slot;

typedef struct {
    Slot *slots;
    size_t count;
    const double *inputs, *steps;
    double *outputs;
    Trace *trace;
    double step; /* NaN means that each slot has its own, in `steps` */
    int64_t under_wine; /* The slots of the other kind are for another process to step. */
} Batch;

/* The traps, the rounding and the flushing to zero. fegetenv costs more than a light FMU's step. */
static inline uint64_t float_modes(void) {
#if defined(__x86_64__)
    uint32_t sse;
    uint16_t x87;
    __asm__ volatile("stmxcsr %0\n\tfnstcw %1" : "=m"(sse), "=m"(x87) : : "memory");
    return (uint64_t)x87 << 32 | (sse & ~(uint32_t)0x3f); /* less the flags of past exceptions */
#elif defined(__aarch64__)
    uint64_t control;
    __asm__ volatile("mrs %0, fpcr" : "=r"(control) : : "memory");
    return control;
#else
    fesetenv(FE_DFL_ENV);
    return 0;
#endif
}

extern uint64_t default_float_modes;

/* Windows' C runtimes have no FE_DFL_ENV that needs no further library. */
static inline void reset_float_modes(void) {
#if defined(_WIN32) && defined(__x86_64__)
    static const uint16_t x87 = 0x27f;
    static const uint32_t sse = 0x1f80;
    __asm__ volatile("fninit\n\tfldcw %0\n\tldmxcsr %1" : : "m"(x87), "m"(sse) : "memory");
#else
    fesetenv(FE_DFL_ENV);
#endif
}

/* The standard has each call restore the floating-point environment, and not every FMU does. */
static inline int returned(int status) {
    if (float_modes() != default_float_modes) {
        reset_float_modes();
        default_float_modes = float_modes();
    }
    return status;
}

static inline void announce(Trace *trace, Slot *slot, int call) {
    slot->call = call;
    trace->position = slot->position;
    trace->time = slot->time;
    trace->call = call;
    trace->count = trace->count + 1;
}

/* Record a failure in the slot. A status that the standard does not know counts as Error. */
static inline bool passed(Slot *slot, int status) {
    if (returned(status) == OK || status == WARNING) return true;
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
