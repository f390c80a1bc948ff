/* The barest fixed-step master: a ring of vehicle FMUs, called through the FMI 2 functions. */

#include <stdlib.h>
#include <time.h>

#include "fmi2FunctionTypes.h"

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

static const fmi2ValueReference INPUT = 0, OUTPUT = 1, PARAMETERS[] = {2, 3, 4, 5};

/* Processor time, so that other work on the machine does not spoil the FMU's calibration. */
static double now(void) { return (double)clock() / CLOCKS_PER_SEC; }

static void couple(int n, double gain, const double *y, double *u) {
    for (int i = 0; i < n; i++) u[i] = gain * (y[i ? i - 1 : n - 1] + y[i + 1 < n ? i + 1 : 0] - 2 * y[i]);
}

/* Fill `rows` rows of `outputs`, one after every `stride` steps of length h. `parameters` has c,
 * w, v0 and work for each vehicle. Where `lagged`, inputs come a step late, as they do through a
 * coupling FMU that is stepped beside the agents. Returns the seconds of stepping, or -1. */
#ifdef _WIN32
__declspec(dllexport)
#endif
double run_ring(const Fmi *fmi, int n, const double *parameters, double gain, double h, int lagged,
                int stride, int rows, double *outputs) {
    static const fmi2CallbackFunctions callbacks;
    fmi2Component *cars = malloc(n * sizeof *cars);
    double *u = malloc(n * sizeof *u), *y = malloc(n * sizeof *y);
    int failed = 0;
    if (!cars || !u || !y) abort();
    for (int i = 0; i < n; i++) {
        cars[i] = fmi->instantiate("car", fmi2CoSimulation, "", "", &callbacks, fmi2False, fmi2False);
        if (!cars[i]) abort();
        failed |= fmi->set(cars[i], PARAMETERS, 4, parameters + 4 * i);
        failed |= fmi->setup(cars[i], fmi2False, 0, 0, fmi2False, 0);
        failed |= fmi->enter(cars[i]);
        failed |= fmi->leave(cars[i]);
        failed |= fmi->get(cars[i], &OUTPUT, 1, y + i);
    }
    couple(n, gain, y, u);

    const double start = now();
    for (long long row = 0; row < rows; row++) {
        for (long long step = row * stride; step < (row + 1) * stride; step++) {
            if (!lagged) couple(n, gain, y, u);
            for (int i = 0; i < n; i++) failed |= fmi->set(cars[i], &INPUT, 1, u + i);
            if (lagged) couple(n, gain, y, u);
            for (int i = 0; i < n; i++) failed |= fmi->step(cars[i], step * h, h, fmi2True);
            for (int i = 0; i < n; i++) failed |= fmi->get(cars[i], &OUTPUT, 1, y + i);
        }
        for (int i = 0; i < n; i++) outputs[row * n + i] = y[i];
    }
    const double seconds = now() - start;

    for (int i = 0; i < n; i++) fmi->release(cars[i]);
    free(cars);
    free(u);
    free(y);
    return failed ? -1 : seconds;
}
