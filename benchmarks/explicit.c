/* The barest explicit masters: a ring of vehicle FMUs, called through the FMI 2 functions, with
 * each input held over a step. One master has a fixed step, and the other's step adapts. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "fmi2FunctionTypes.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

typedef struct {
    fmi2InstantiateTYPE *instantiate;
    fmi2SetupExperimentTYPE *setup;
    fmi2EnterInitializationModeTYPE *enter;
    fmi2ExitInitializationModeTYPE *leave;
    fmi2SetRealTYPE *set;
    fmi2DoStepTYPE *step;
    fmi2GetRealTYPE *get;
    fmi2FreeInstanceTYPE *release;
} Fmi;

/* `parameters` has a row for each vehicle, and a column for each of `references`. Where `lagged`,
 * inputs come a step late, as they do through a coupling FMU that is stepped beside the agents.
 * A master fills `rows` rows of `outputs`, and reports its `steps` and their `seconds`. */
typedef struct {
    const Fmi *fmi;
    const fmi2ValueReference *references;
    const double *parameters;
    double *outputs;
    int size, columns, rows, lagged;
    double gain, steps, seconds;
} Ring;

/* A proportional-integral controller of the step, as `Control` in explicit.py describes it. */
typedef struct {
    double absolute, relative, first, shortest, longest, shrink, growth, integral, proportional;
} Control;

static const fmi2ValueReference INPUT = 0, OUTPUT = 1;

/* Processor time, so that other work on the machine does not spoil the FMU's calibration. */
static double now(void) { return (double)clock() / CLOCKS_PER_SEC; }

static void *allocate(size_t count, size_t size) {
    void *memory = calloc(count, size);
    if (!memory) abort();
    return memory;
}

static void couple(const Ring *ring, const double *y, double *u) {
    const int n = ring->size;
    const double gain = ring->gain;
    for (int i = 0; i < n; i++) u[i] = gain * (y[i ? i - 1 : n - 1] + y[i + 1 < n ? i + 1 : 0] - 2 * y[i]);
}

static int start(const Ring *ring, fmi2Component *cars, double *y) {
    static const fmi2CallbackFunctions callbacks;
    const Fmi *fmi = ring->fmi;
    int failed = 0;
    for (int i = 0; i < ring->size; i++) {
        cars[i] = fmi->instantiate("car", fmi2CoSimulation, "", "", &callbacks, fmi2False, fmi2False);
        if (!cars[i]) abort();
        failed |= fmi->set(cars[i], ring->references, ring->columns, ring->parameters + ring->columns * i);
        failed |= fmi->setup(cars[i], fmi2False, 0, 0, fmi2False, 0);
        failed |= fmi->enter(cars[i]);
        failed |= fmi->leave(cars[i]);
        failed |= fmi->get(cars[i], &OUTPUT, 1, y + i);
    }
    return failed;
}

static int advance(const Ring *ring, fmi2Component *cars, double time, double h, const double *u, double *y) {
    const Fmi *fmi = ring->fmi;
    const int n = ring->size;
    int failed = 0;
    for (int i = 0; i < n; i++) failed |= fmi->set(cars[i], &INPUT, 1, u + i);
    for (int i = 0; i < n; i++) failed |= fmi->step(cars[i], time, h, fmi2True);
    for (int i = 0; i < n; i++) failed |= fmi->get(cars[i], &OUTPUT, 1, y + i);
    return failed;
}

static void finish(const Ring *ring, fmi2Component *cars, double *arrays) {
    for (int i = 0; i < ring->size; i++) ring->fmi->release(cars[i]);
    free(cars);
    free(arrays);
}

#define SWAP(a, b) do { double *kept = a; a = b; b = kept; } while (0)

/* One row after every `stride` steps of length h. Returns whether an FMU failed. */
EXPORT int run_fixed(Ring *ring, double h, int stride) {
    const int n = ring->size;
    fmi2Component *cars = allocate(n, sizeof *cars);
    double *arrays = allocate(3 * n, sizeof *arrays), *y = arrays, *u = y + n, *next = u + n;
    int failed = start(ring, cars, y);
    couple(ring, y, next);

    const double began = now();
    for (long long row = 0; row < ring->rows; row++) {
        for (long long step = row * stride; step < (row + 1) * stride; step++) {
            SWAP(u, next);
            couple(ring, y, ring->lagged ? next : u);
            failed |= advance(ring, cars, step * h, h, u, y);
        }
        memcpy(ring->outputs + row * n, y, n * sizeof *y);
    }
    ring->seconds = now() - began;
    ring->steps = (double)ring->rows * stride;
    finish(ring, cars, arrays);
    return failed;
}

static double larger(double a, double b) { return a > b ? a : b; }
static double clamp(double value, double low, double high) { return value > high ? high : larger(value, low); }

/* What holding the inputs `u` cost the outputs, when they should have moved to `fresh`. */
static double hold_error(int n, const Control *control, double h, const double *u, const double *fresh, const double *y) {
    double change = 0, level = 0;
    for (int i = 0; i < n; i++) {
        change = larger(fabs(fresh[i] - u[i]), change);
        level = larger(fabs(y[i]), level);
    }
    return h / 2 * change / (control->absolute + control->relative * level);
}

/* ECCO's measure: the energy that each bond gains or loses, between a vehicle that turned `u` into
 * `y` and the coupling that turned `before` into `fresh`. */
static double energy_error(int n, const Control *control, double h, const double *u, const double *fresh, const double *y, const double *before) {
    double squares = 0, level = 0;
    for (int i = 0; i < n; i++) {
        const double residual = h * fabs(u[i] * y[i] - fresh[i] * before[i]);
        squares += residual * residual;
        level = larger(residual, level);
    }
    return sqrt(squares / n) / (control->absolute + control->relative * level);
}

/* One row at every `interval`, interpolated so that no step is spent on landing there. A lagged
 * ring is controlled as libcosim's ECCO does it. After `most` steps the rows are left unfilled. */
EXPORT int run_adaptive(Ring *ring, const Control *control, double interval, double most) {
    const int n = ring->size;
    fmi2Component *cars = allocate(n, sizeof *cars);
    double *arrays = allocate(4 * n, sizeof *arrays), *y = arrays, *before = y + n, *u = before + n, *fresh = u + n;
    double time = 0, h = clamp(control->first, control->shortest, control->longest), previous = 1;
    int failed = start(ring, cars, y), row = 0;
    couple(ring, y, u);

    const double began = now();
    for (ring->steps = 0; row < ring->rows && ring->steps < most && !failed; ring->steps++) {
        SWAP(y, before);
        failed |= advance(ring, cars, time, h, u, y);
        time += h;
        for (; row < ring->rows && (row + 1) * interval <= time; row++) {
            const double back = (time - (row + 1) * interval) / h;
            for (int i = 0; i < n; i++) ring->outputs[row * n + i] = y[i] + back * (before[i] - y[i]);
        }
        couple(ring, ring->lagged ? before : y, fresh);
        const double error = ring->lagged ? energy_error(n, control, h, u, fresh, y, before) : hold_error(n, control, h, u, fresh, y);
        SWAP(u, fresh);
        if (!isfinite(error)) break;
        if (ring->lagged && !ring->steps) continue;
        if (error > 0 && previous > 0) {
            const double factor = pow(error, -control->integral - control->proportional) * pow(previous, control->proportional);
            h = clamp(h * clamp(factor, control->shrink, control->growth), control->shortest, control->longest);
        }
        previous = error;
    }
    ring->seconds = now() - began;
    finish(ring, cars, arrays);
    return failed;
}
