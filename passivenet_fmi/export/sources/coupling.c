/* The exported controller as an FMI 2 co-simulation FMU. It reads each agent's output, and
 * gives each agent its input.
 *
 * With a period, it ticks on a clock of its own that starts with the first step, and shows at each
 * time the inputs that are due then. With a period of zero, each of the master's steps is a tick.
 *
 * Value references: the agents' outputs, then their inputs, the edges' gains, and the delay. */

#include <stdlib.h>
#include <string.h>

#include "controller.inc"
#include "fmu.h"
#include "reals_only.h"

#define CLOCKED (PASSIVENET_PERIOD > 0)
/* Masters round their times. What comes within this share of a step of its end is at its end. */
#define SLACK 0.01
#define DIVERGED "A value is not finite. If the loop has diverged, shorten the step."

enum {
    FIRST_INPUT = PASSIVENET_AGENTS,
    FIRST_GAIN = 2 * PASSIVENET_AGENTS,
    DELAY = FIRST_GAIN + PASSIVENET_EDGES,
    VALUE_COUNT
};

typedef double Inputs[PASSIVENET_AGENTS];

typedef struct {
    fmi2CallbackFunctions callbacks;
    char *name;
    double values[VALUE_COUNT];
    passivenet_state state;
    int changed; /* whether a value was set since the inputs were worked out */
    int warned;
    double start, reached; /* `reached` counts from the start, and includes the slack */
    long long ticks, slots;
    Inputs *on_their_way; /* a ring, by tick. It is null until the first step */
} Coupling;

static fmi2Status say(const Coupling *coupling, fmi2Status status, const char *message) {
    const fmi2CallbackFunctions *callbacks = &coupling->callbacks;
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (callbacks->logger) callbacks->logger(callbacks->componentEnvironment, coupling->name, status, category, message);
    return status;
}

static fmi2Status fail(const Coupling *coupling, const char *message) { return say(coupling, fmi2Error, message); }

static void show(Coupling *coupling, const double *inputs) {
    memcpy(coupling->values + FIRST_INPUT, inputs, sizeof(Inputs));
    coupling->changed = 0;
}

static const double *latest(const Coupling *coupling) { return coupling->state.memory[coupling->state.current].inputs; }

fmi2Status fmi2Reset(fmi2Component c) {
    Coupling *coupling = c;
    memset(coupling->values, 0, sizeof coupling->values);
    memcpy(coupling->values + FIRST_GAIN, GAINS, sizeof GAINS);
    coupling->values[DELAY] = PASSIVENET_DELAY;
    passivenet_init(&coupling->state);
    show(coupling, latest(coupling));
    free(coupling->on_their_way);
    coupling->on_their_way = NULL;
    coupling->reached = 0;
    coupling->ticks = 0;
    coupling->warned = 0;
    coupling->changed = 1;
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) {
    Coupling *coupling = c;
    if (!coupling) return;
    free(coupling->name);
    free(coupling->on_their_way);
    free(coupling);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Coupling *coupling = name && callbacks ? calloc(1, sizeof(Coupling)) : NULL;
    if (!coupling) return NULL;
    memcpy(&coupling->callbacks, callbacks, sizeof *callbacks);
    coupling->name = malloc(strlen(name) + 1);
    if (coupling->name) {
        strcpy(coupling->name, name);
        fmi2Reset(coupling);
        if (type == fmi2CoSimulation && guid && !strcmp(guid, FMU_GUID)) return coupling;
        fail(coupling, "The GUID is not this FMU's, or the type is not co-simulation.");
    }
    fmi2FreeInstance(coupling);
    return NULL;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2Real values[]) {
    Coupling *coupling = c;
    passivenet_state *state = &coupling->state;
    /* Where the coming tick has no delay, its inputs can be read before the step that takes it. */
    const double due = (double)coupling->ticks * PASSIVENET_PERIOD + coupling->values[DELAY];
    if (coupling->changed && due <= coupling->reached) {
        if (!prepare_tick(state, coupling->values + FIRST_GAIN, coupling->values, PASSIVENET_PERIOD))
            return fail(coupling, DIVERGED);
        show(coupling, state->memory[!state->current].inputs);
    }
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= VALUE_COUNT) return fail(coupling, "No variable has this value reference.");
        values[k] = coupling->values[references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Real values[]) {
    Coupling *coupling = c;
    for (size_t k = 0; k < n; k++) {
        const fmi2ValueReference reference = references[k];
        if (reference >= VALUE_COUNT || (reference >= FIRST_INPUT && reference < FIRST_GAIN))
            return fail(coupling, "No input or parameter has this value reference.");
        if (!is_finite(values[k])) return fail(coupling, DIVERGED);
        if (reference == DELAY && values[k] != coupling->values[DELAY]) {
            if (coupling->on_their_way) return fail(coupling, "The delay cannot change after the first step.");
            if (values[k] < 0 || values[k] > LONGEST_DELAY) return fail(coupling, "The delay is outside its range.");
            show(coupling, latest(coupling));
        }
        coupling->values[reference] = values[k];
        coupling->changed = 1;
    }
    return fmi2OK;
}

static fmi2Status step_on_own_clock(Coupling *coupling, double time, double h) {
    const double period = PASSIVENET_PERIOD, delay = coupling->values[DELAY], slack = SLACK * fmin(h, period);
    if (!coupling->on_their_way) {
        coupling->start = time;
        coupling->slots = (long long)(delay / period) + 3;
        coupling->on_their_way = calloc((size_t)coupling->slots, sizeof(Inputs));
        if (!coupling->on_their_way) return fail(coupling, "There is no memory for the delayed inputs.");
    }
    const double end = time - coupling->start + h;
    if (fabs(time - coupling->start - coupling->reached) > 2 * SLACK * period)
        return fail(coupling, "The step does not begin where the last one ended.");
    for (; (double)coupling->ticks * period < end - slack; coupling->ticks++) {
        if (!tick(&coupling->state, coupling->values + FIRST_GAIN, coupling->values, period))
            return fail(coupling, DIVERGED);
        memcpy(coupling->on_their_way[coupling->ticks % coupling->slots], latest(coupling), sizeof(Inputs));
    }
    coupling->reached = fmax(coupling->reached, end + slack);
    const double due = fmin(floor((coupling->reached - delay) / period), (double)coupling->ticks - 1);
    if (due >= 0) show(coupling, coupling->on_their_way[(long long)due % coupling->slots]);
    coupling->changed = 0;
    if (h > period + slack && !coupling->warned) {
        coupling->warned = 1;
        say(coupling, fmi2Warning, "The step is longer than the period, so this is not the loop that was designed.");
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real h, fmi2Boolean no_rollback) {
    Coupling *coupling = c;
    if (!(h >= 0 && is_finite(h) && is_finite(time))) return fail(coupling, "The step is negative or not finite.");
    if (h == 0) return fmi2OK;
    if (CLOCKED) return step_on_own_clock(coupling, time, h);
    if (!tick(&coupling->state, coupling->values + FIRST_GAIN, coupling->values, h)) return fail(coupling, DIVERGED);
    show(coupling, latest(coupling));
    return fmi2OK;
}
