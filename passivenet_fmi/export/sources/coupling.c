/* The coupling of a network as an FMI 2 co-simulation FMU. It reads each agent's output, and
 * gives each agent its input. All that is particular to one network is in design.h.
 *
 * Value references: the agents' outputs, then their inputs, then the edges' gains. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { PROPORTIONAL, SATURATING, CUBIC, LAG, INTEGRAL };

typedef struct {
    double output_factor, output_offset; /* into the network's unit */
    double formation;
    double feedback_gain, feedback_centre;
    double input_offset, sign, input_low, input_high;
} Agent;

typedef struct {
    int tail, head;
    double gain;
} Edge;

#include "design.h"
#include "edge.h"
#include "reals_only.h"

enum { FIRST_INPUT = AGENT_COUNT, FIRST_GAIN = 2 * AGENT_COUNT, VALUE_COUNT = FIRST_GAIN + EDGE_COUNT };

typedef struct {
    fmi2CallbackFunctions callbacks;
    char *name;
    int stale; /* whether the inputs must be worked out again before they are read */
    double values[VALUE_COUNT];
    double errors[EDGE_COUNT];
    double levels[AGENT_COUNT];
    EdgeState states[EDGE_COUNT];
} Coupling;

static fmi2Status fail(const Coupling *coupling, const char *message) {
    const fmi2CallbackFunctions *callbacks = &coupling->callbacks;
    if (callbacks->logger)
        callbacks->logger(callbacks->componentEnvironment, coupling->name, fmi2Error, "logStatusError", message);
    return fmi2Error;
}

static void update(Coupling *coupling) {
    double *inputs = coupling->values + FIRST_INPUT;
    for (int i = 0; i < AGENT_COUNT; i++) {
        const double output = AGENTS[i].output_factor * coupling->values[i] + AGENTS[i].output_offset;
        coupling->levels[i] = output - AGENTS[i].formation;
        inputs[i] = -AGENTS[i].feedback_gain * (output - AGENTS[i].feedback_centre);
    }
    for (int e = 0; e < EDGE_COUNT; e++) {
        const double z = coupling->levels[EDGES[e].tail] - coupling->levels[EDGES[e].head];
        const double flow = edge_flow(&coupling->states[e], coupling->values[FIRST_GAIN + e], z);
        coupling->errors[e] = z;
        inputs[EDGES[e].tail] -= flow;
        inputs[EDGES[e].head] += flow;
    }
    for (int i = 0; i < AGENT_COUNT; i++) {
        const double input = AGENTS[i].input_offset + AGENTS[i].sign * inputs[i];
        const double low = AGENTS[i].input_low, high = AGENTS[i].input_high;
        inputs[i] = input < low ? low : input > high ? high : input;
    }
    coupling->stale = 0;
}

fmi2Status fmi2Reset(fmi2Component c) {
    Coupling *coupling = c;
    memset(coupling->values, 0, sizeof coupling->values);
    memset(coupling->states, 0, sizeof coupling->states);
    for (int e = 0; e < EDGE_COUNT; e++) coupling->values[FIRST_GAIN + e] = EDGES[e].gain;
    coupling->stale = 1;
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) free(((Coupling *)c)->name);
    free(c);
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
        if (type == fmi2CoSimulation && guid && !strcmp(guid, DESIGN_GUID)) return coupling;
        fail(coupling, "The GUID is not this FMU's, or the type is not co-simulation.");
    }
    fmi2FreeInstance(coupling);
    return NULL;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2Real values[]) {
    Coupling *coupling = c;
    if (coupling->stale) update(coupling);
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= VALUE_COUNT) return fail(coupling, "No variable has this value reference.");
        values[k] = coupling->values[references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Real values[]) {
    Coupling *coupling = c;
    coupling->stale = 1;
    for (size_t k = 0; k < n; k++) {
        const fmi2ValueReference reference = references[k];
        if (reference >= VALUE_COUNT || (reference >= FIRST_INPUT && reference < FIRST_GAIN))
            return fail(coupling, "No input or parameter has this value reference.");
        if (!isfinite(values[k]))
            return fail(coupling, "A value is not finite. If the loop has diverged, shorten the step.");
        coupling->values[reference] = values[k];
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real h, fmi2Boolean no_rollback) {
    Coupling *coupling = c;
    if (!(h >= 0 && isfinite(h))) return fail(coupling, "The step is negative or not finite.");
    if (!HAS_STATE) return fmi2OK;
    if (coupling->stale) update(coupling);
    for (int e = 0; e < EDGE_COUNT; e++)
        edge_step(&coupling->states[e], coupling->values[FIRST_GAIN + e], coupling->errors[e], h);
    coupling->stale = 1;
    return fmi2OK;
}
