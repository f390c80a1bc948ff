/* dv/dt = -c|v|v - d v + b u + w, y = v + noise, as an FMI 2 co-simulation FMU with a real solver.
 *
 * Like a vendor's FMU, it charges for simulated time and cannot roll back. With `inner_step` zero,
 * the solver is the Dormand-Prince 5(4) pair under error control: near rest its step grows to the
 * edge of stability, and the output then ripples at the tolerance for ever. Otherwise it is the
 * classical Runge-Kutta method at that step. Both shorten a step to land on the master's time.
 *
 * Where the environment variable SOLVER_LEDGER names a file, each run keeps its `seed` and its
 * simulated seconds there. The file is mapped, so a run counts even if its process is killed. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#ifndef _WIN32
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>
#endif

#include "reals_only.h"

/* The first six are those of vehicle.c, so that one master in C can run both FMUs. */
enum { INPUT, OUTPUT, DRAG, WIND, START, WORK, DAMPING, INPUT_GAIN, NOISE, SEED, TOLERANCE, INNER_STEP, VALUE_COUNT };

typedef struct {
    double values[VALUE_COUNT], v, step, waste, *seconds;
    uint64_t calls;
} Model;

/* The step controller of Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", II.4. */
static const double SAFETY = 0.9, LEAST_FACTOR = 0.2, MOST_FACTOR = 5, FIRST_STEP = 1e-3;

static double slope(Model *m, double v) {
    const double *p = m->values;
    for (int round = (int)p[WORK]; round > 0; round--) m->waste += sqrt(round + 0.3);
    return p[INPUT_GAIN] * p[INPUT] + p[WIND] - (p[DRAG] * fabs(v) + p[DAMPING]) * v;
}

/* Returns 0 where no step is short enough, as after an overflow. */
static int controlled(Model *m, double left) {
    double k1 = slope(m, m->v);
    while (left > 0) {
        const double v = m->v, h = fmin(m->step, left);
        const double k2 = slope(m, v + h * (k1 / 5));
        const double k3 = slope(m, v + h * (3. / 40 * k1 + 9. / 40 * k2));
        const double k4 = slope(m, v + h * (44. / 45 * k1 - 56. / 15 * k2 + 32. / 9 * k3));
        const double k5 = slope(m, v + h * (19372. / 6561 * k1 - 25360. / 2187 * k2 + 64448. / 6561 * k3 - 212. / 729 * k4));
        const double k6 = slope(m, v + h * (9017. / 3168 * k1 - 355. / 33 * k2 + 46732. / 5247 * k3 + 49. / 176 * k4 - 5103. / 18656 * k5));
        const double next = v + h * (35. / 384 * k1 + 500. / 1113 * k3 + 125. / 192 * k4 - 2187. / 6784 * k5 + 11. / 84 * k6);
        const double k7 = slope(m, next);
        const double estimate = h * (71. / 57600 * k1 - 71. / 16695 * k3 + 71. / 1920 * k4 - 17253. / 339200 * k5 + 22. / 525 * k6 - k7 / 40);
        const double error = fabs(estimate) / (m->values[TOLERANCE] * (1 + fmax(fabs(v), fabs(next))));
        const int accepted = error <= 1 && isfinite(next);
        /* A step that was shortened to land says nothing against the longer one. */
        if (!accepted || h == m->step) {
            const double factor = isfinite(next) ? SAFETY * pow(error, -0.2) : 0;
            m->step = h * fmin(MOST_FACTOR, fmax(LEAST_FACTOR, factor));
        }
        if (accepted) {
            m->v = next;
            k1 = k7;
            left -= h;
        } else if (left - m->step == left) {
            return 0;
        }
    }
    return 1;
}

static int fixed(Model *m, double left) {
    const double inner = m->values[INNER_STEP];
    /* Rounding must not add a sliver of a step to a whole number of them. */
    for (double count = fmax(1, ceil(left / inner - 1e-9)); count > 0 && isfinite(m->v); count--) {
        const double v = m->v, h = count > 1 ? inner : left;
        const double k1 = slope(m, v), k2 = slope(m, v + h / 2 * k1);
        const double k3 = slope(m, v + h / 2 * k2), k4 = slope(m, v + h * k3);
        m->v = v + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4);
        left -= h;
    }
    return isfinite(m->v);
}

/* Uniform in -1..1, by SplitMix64. It changes with each step, and not with each reading. */
static double draw(const Model *m) {
    uint64_t z = (((uint64_t)m->values[SEED] << 40) + m->calls + 1) * 0x9e3779b97f4a7c15u;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
    return ldexp((double)((z ^ (z >> 31)) >> 11), -52) - 1;
}

#ifdef _WIN32
static double *enter_in_ledger(double seed) { return NULL; }
#else
enum { MOST_RUNS = 1 << 20 };

static struct {
    uint64_t count;
    struct { double seed, seconds; } runs[MOST_RUNS];
} *ledger;

static double *enter_in_ledger(double seed) {
    const char *path = getenv("SOLVER_LEDGER");
    if (!path) return NULL;
    if (!ledger) {
        const int file = open(path, O_RDWR | O_CREAT, 0600);
        if (file < 0 || ftruncate(file, sizeof *ledger)) abort();
        ledger = mmap(NULL, sizeof *ledger, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        if (ledger == MAP_FAILED) abort();
        close(file);
    }
    const uint64_t run = __atomic_fetch_add(&ledger->count, 1, __ATOMIC_RELAXED);
    if (run >= MOST_RUNS) abort();
    ledger->runs[run].seed = seed;
    return &ledger->runs[run].seconds;
}

__attribute__((destructor)) static void close_ledger(void) {
    if (ledger) munmap(ledger, sizeof *ledger);
}
#endif

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real h, fmi2Boolean no_rollback) {
    Model *m = c;
    if (!m->calls++) {
        m->v = m->values[START];
        m->seconds = enter_in_ledger(m->values[SEED]);
    }
    if (m->seconds) *m->seconds += h;
    return (m->values[INNER_STEP] > 0 ? fixed(m, h) : controlled(m, h)) ? fmi2OK : fmi2Error;
}

fmi2Status fmi2Reset(fmi2Component c) {
    Model *m = c;
    *m = (Model){.values = {[DRAG] = 1, [INPUT_GAIN] = 1, [TOLERANCE] = 1e-11}, .step = FIRST_STEP};
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Model *m = calloc(1, sizeof *m);
    if (m) fmi2Reset(m);
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, fmi2Real out[]) {
    Model *m = c;
    m->values[OUTPUT] = m->calls ? m->v : m->values[START];
    if (m->values[NOISE]) m->values[OUTPUT] += m->values[NOISE] * draw(m);
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= VALUE_COUNT) return fmi2Error;
        out[k] = m->values[references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Real in[]) {
    Model *m = c;
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= VALUE_COUNT || references[k] == OUTPUT) return fmi2Error;
        m->values[references[k]] = in[k];
    }
    return fmi2OK;
}
