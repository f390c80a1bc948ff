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

/* The number of a port, and where its value lies among those of a call. */
typedef struct {
    uint32_t port, index;
} Place;

/* One call that sets or gets ports of one type. An array is passed whole. */
typedef struct {
    const uint32_t *references;
    void *values;
    const Place *places;
    uint32_t reference_count, value_count, place_count, single_precision, continuous;
} Transfer;

typedef struct {
    void *functions[2]; /* for double and for single precision */
    const Transfer *transfers;
    uint32_t count;
    uint32_t lone; /* Whether it is one double, for which the loops would cost a fifth of a light step. */
} Side;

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
    double *held;     /* only for model exchange: the inputs that were last set */
    Side input, output;
    double origin, stop, time_unit, time, max_step;
    double shortfall; /* with a constant step: the share of the last one that is not asked for */
    double wanted;  /* with a constant step: the sum of all h so far */
    int64_t ticks;  /* with a constant step: the steps taken so far */
    int64_t ticks_per_call, clock_count;
    double next_event;
    int32_t position, version, constant_step, ports, live, status, call, under_wine;
} Slot;

typedef struct {
    Slot *slots;
    size_t count, ports; /* Slot i has `ports` inputs and outputs, from i * ports on. */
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

static inline bool transfer(Slot *slot, const Side *side, const Transfer *call) {
    typedef int (*Access2)(void *, const uint32_t *, size_t, void *);
    typedef int (*Access3)(void *, const uint32_t *, size_t, void *, size_t);
    void *function = side->functions[call->single_precision], *instance = slot->instance;
    size_t count = call->reference_count;
    return passed(slot, slot->version == 2
        ? ((Access2)function)(instance, call->references, count, call->values)
        : ((Access3)function)(instance, call->references, count, call->values, call->value_count));
}

static inline bool transfer_lone(Slot *slot, const Side *side, double *value) {
    const Transfer call = {side->transfers->references, value, NULL, 1, 1, 1, false, false};
    return transfer(slot, side, &call);
}

bool scatter_inputs(Trace *trace, Slot *slot, const double *inputs, bool discrete_too);

static inline bool set_inputs(Trace *trace, Slot *slot, const double *inputs, bool discrete_too) {
    if (!slot->input.lone || !discrete_too) return scatter_inputs(trace, slot, inputs, discrete_too);
    double value = *inputs;
    announce(trace, slot, SET_INPUT);
    return transfer_lone(slot, &slot->input, &value);
}

bool integrate(Trace *trace, Slot *slot, const double *inputs, double h);

#endif
