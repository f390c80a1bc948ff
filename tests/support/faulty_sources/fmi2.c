#include "model.h"
#include "fmi2Functions.h"

#define M Model *m = c

static void log_message(Model *m, int status, const char *message) {
    ((fmi2CallbackLogger)m->logger)(m->environment, m->name, status, "log", "%s (%d)", message, 42);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String uri,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    char path[4096] = "", *end = path;
    for (const char *at = strncmp(uri, "file:///", 8) ? "" : uri + 7; *at; at++) {
        unsigned code = *at == ' ' ? '?' : *at;
        if (*at == '%' && sscanf(at + 1, "%2x", &code) == 1) at += 2;
        *end++ = code;
    }
    *end = '/';
    callbacks->freeMemory(callbacks->allocateMemory(1, 8));
    /* On Windows, a drive follows the third slash. */
    Model *m = model_new(name, guid, path + (path[2] == ':'), type == fmi2ModelExchange);
    if (m) {
        m->log = log_message;
        m->logging = logging;
        m->logger = callbacks->logger;
        m->environment = callbacks->componentEnvironment;
    }
    return m;
}

void fmi2FreeInstance(fmi2Component c) { model_free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean tolerance_defined, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean stop_defined, fmi2Real stop) {
    M;
    ALLOW(INSTANTIATED);
    m->tolerance = tolerance_defined ? tolerance : 0;
    return model_set_up(m, start, stop_defined, stop);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    return model_begin_initialization(c);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return model_initialize(c); }

fmi2Status fmi2Terminate(fmi2Component c) {
    return model_enter(c, STEPPING | DISCARDED | EVENT | CONTINUOUS, TERMINATED, __func__);
}

#define ACCESSORS(Name)                                                                           \
    fmi2Status fmi2Set##Name(fmi2Component c, const fmi2ValueReference r[], size_t n,             \
                             const fmi2##Name v[]) {                                              \
        for (size_t i = 0; i < n; i++) TRY(model_set(c, r[i], 0, v[i]));                          \
        return fmi2OK;                                                                            \
    }                                                                                             \
    fmi2Status fmi2Get##Name(fmi2Component c, const fmi2ValueReference r[], size_t n,             \
                             fmi2##Name v[]) {                                                    \
        for (size_t i = 0; i < n; i++) {                                                          \
            double value;                                                                         \
            TRY(model_get(c, r[i], 0, &value));                                                   \
            v[i] = value;                                                                         \
        }                                                                                         \
        return fmi2OK;                                                                            \
    }

ACCESSORS(Real)
ACCESSORS(Integer)
ACCESSORS(Boolean)

fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference r[], size_t n,
                         const fmi2String v[]) {
    for (size_t i = 0; i < n; i++) TRY(model_set(c, r[i], 0, strlen(v[i])));
    snprintf(((Model *)c)->text, sizeof ((Model *)c)->text, "%s", v[0]);
    return fmi2OK;
}

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference r[], size_t n, fmi2String v[]) {
    v[0] = ((Model *)c)->text;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    M;
    ALLOW(STEPPING | DISCARDED);
    *value = kind == fmi2Terminated && m->stop;
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real h, fmi2Boolean no_rollback) {
    return model_step(c, time, h);
}

fmi2Status fmi2EnterEventMode(fmi2Component c) { return model_enter(c, CONTINUOUS, EVENT, __func__); }

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    return model_enter(c, EVENT, CONTINUOUS, __func__);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    bool again = false, timed = false;
    memset(info, 0, sizeof *info);
    TRY(model_update(c, &again, &timed, &info->nextEventTime));
    info->newDiscreteStatesNeeded = again;
    info->nextEventTimeDefined = timed;
    info->valuesOfContinuousStatesChanged = fmi2True;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback,
                                       fmi2Boolean *event, fmi2Boolean *terminate) {
    M;
    *event = fmi2False;
    *terminate = m->stop;
    return model_complete_step(m);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) { return model_set_time(c, time); }

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    M;
    ALLOW(CONTINUOUS);
    m->values->x[V] = x[0];
    return n == 1 ? fmi2OK : model_broken(m, "there is one state");
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    return model_get(c, V, 0, x);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t n) {
    return model_derivative(c, rates);
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real z[], size_t n) {
    return model_get(c, INDICATOR, 0, z);
}
