/* The vehicle dv/dt = -c|v|v + u + w, y = v, as an FMI 2 co-simulation FMU.
 *
 * A step is exact at any length, and a short one costs only a few multiplications, so neither
 * long adaptive steps nor short fixed ones are favoured. The parameter `work` adds that many
 * square roots to each step, to stand in for a vendor's solver. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "reals_only.h"

enum { INPUT, SPEED, DRAG, WIND, START_SPEED, WORK, STARTED, WASTE, VALUE_COUNT };

/* While v keeps its sign, dv/dt = f - k v^2, and v(h) = (v + f T) / (1 + k v T). This is T. */
static double warped_time(double kf, double h) {
    const double q = kf * h * h;
    if (fabs(q) < 1e-4) return h * (1 - q * (1.0 / 3 - q * (2.0 / 15)));
    const double rate = sqrt(fabs(kf));
    return (kf > 0 ? tanh(rate * h) : tan(rate * h)) / rate;
}

static double advance(double v, double c, double f, double h) {
    double k = copysign(c, v);
    /* Only a force against the motion can stop the vehicle, and only if it is strong enough. */
    if (fabs(v) <= h * (fabs(f) + c * v * v) && k * f < 0) {
        const double rate = sqrt(-k * f), stop = atan(rate * fabs(v / f)) / rate;
        if (stop < h) {
            h -= stop;
            v = 0;
            k = -k;
        }
    }
    const double time = warped_time(k * f, h);
    return (v + f * time) / (1 + k * v * time);
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real h, fmi2Boolean no_rollback) {
    double *values = c, waste = 0;
    if (!values[STARTED]) values[SPEED] = values[START_SPEED];
    values[STARTED] = 1;
    values[SPEED] = advance(values[SPEED], values[DRAG], values[INPUT] + values[WIND], h);
    /* Square roots keep the divider busy, so the processor cannot overlap two instances' work. */
    for (int round = (int)values[WORK]; round > 0; round--) waste += sqrt(round + 0.3);
    values[WASTE] = waste;
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c) {
    double *values = memset(c, 0, VALUE_COUNT * sizeof(double));
    values[DRAG] = 1;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    double *values = malloc(VALUE_COUNT * sizeof(double));
    if (values) fmi2Reset(values);
    return values;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2Real out[]) {
    double *values = c;
    if (!values[STARTED]) values[SPEED] = values[START_SPEED];
    for (size_t k = 0; k < n; k++) {
        if (references[k] > WORK) return fmi2Error;
        out[k] = values[references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Real in[]) {
    double *values = c;
    for (size_t k = 0; k < n; k++) {
        if (references[k] > WORK || references[k] == SPEED) return fmi2Error;
        values[references[k]] = in[k];
    }
    return fmi2OK;
}
