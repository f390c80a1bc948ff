#include "model.h"
#include "fmi3Functions.h"

#define M Model *m = c

static void log_message(Model *m, int status, const char *message) {
    ((fmi3LogMessageCallback)m->logger)(m->environment, status, "log", message);
}

static Model *attach(Model *m, void *environment, fmi3LogMessageCallback logger) {
    if (m) {
        m->log = log_message;
        m->logger = logger;
        m->environment = environment;
    }
    return m;
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return,
    const fmi3ValueReference intermediate[], size_t n, fmi3InstanceEnvironment environment,
    fmi3LogMessageCallback logger, fmi3IntermediateUpdateCallback update) {
    if (event_mode || early_return) model_broken(NULL, "an option that is not offered was taken");
    return attach(model_new(name, token, resources, false), environment, logger);
}

fmi3Instance fmi3InstantiateModelExchange(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger) {
    return attach(model_new(name, token, resources, true), environment, logger);
}

/* FMI 2 heeds the flag of its Instantiate, and FMI 3 only this. */
fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t n, const fmi3String kinds[]) {
    ((Model *)c)->logging = on;
    return fmi3OK;
}

void fmi3FreeInstance(fmi3Instance c) { model_free(c); }

fmi3Status fmi3EnterConfigurationMode(fmi3Instance c) {
    return model_enter(c, INSTANTIATED, CONFIGURING, __func__);
}

fmi3Status fmi3ExitConfigurationMode(fmi3Instance c) {
    return model_enter(c, CONFIGURING, INSTANTIATED, __func__);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean tolerance_defined,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean stop_defined, fmi3Float64 stop) {
    TRY(model_begin_initialization(c));
    return model_set_up(c, start, stop_defined, stop);
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return model_initialize(c); }

fmi3Status fmi3Terminate(fmi3Instance c) {
    return model_enter(c, STEPPING | EVENT | CONTINUOUS, TERMINATED, __func__);
}

#define EACH_ELEMENT(statement)                                                                   \
    size_t at = 0;                                                                                \
    for (size_t i = 0; i < n; i++) at += model_size(c, r[i]);                                     \
    if (at != count) return model_broken(c, "the number of values is wrong");                     \
    at = 0;                                                                                       \
    for (size_t i = 0; i < n; i++) {                                                              \
        for (size_t k = 0; k < model_size(c, r[i]); k++, at++) { statement; }                     \
    }                                                                                             \
    return fmi3OK

#define ACCESSORS(Name)                                                                           \
    fmi3Status fmi3Set##Name(fmi3Instance c, const fmi3ValueReference r[], size_t n,              \
                             const fmi3##Name v[], size_t count) {                                \
        EACH_ELEMENT(TRY(model_set(c, r[i], k, v[at])));                                          \
    }                                                                                             \
    fmi3Status fmi3Get##Name(fmi3Instance c, const fmi3ValueReference r[], size_t n,              \
                             fmi3##Name v[], size_t count) {                                      \
        EACH_ELEMENT(double value; TRY(model_get(c, r[i], k, &value)); v[at] = value);            \
    }

ACCESSORS(Float64)
ACCESSORS(Float32)
ACCESSORS(Int8)
ACCESSORS(UInt8)
ACCESSORS(Int16)
ACCESSORS(UInt16)
ACCESSORS(Int32)
ACCESSORS(UInt32)
ACCESSORS(Int64)
ACCESSORS(UInt64)
ACCESSORS(Boolean)

fmi3Status fmi3SetString(fmi3Instance c, const fmi3ValueReference r[], size_t n,
                         const fmi3String v[], size_t count) {
    snprintf(((Model *)c)->text, sizeof ((Model *)c)->text, "%s", v[0]);
    EACH_ELEMENT(TRY(model_set(c, r[i], k, strlen(v[at]))));
}

fmi3Status fmi3SetBinary(fmi3Instance c, const fmi3ValueReference r[], size_t n,
                         const size_t sizes[], const fmi3Binary v[], size_t count) {
    memcpy(((Model *)c)->blob, v[0], ((Model *)c)->blob_size = sizes[0]);
    EACH_ELEMENT(TRY(model_set(c, r[i], k, sizes[at] ? v[at][sizes[at] - 1] : 0)));
}

fmi3Status fmi3GetString(fmi3Instance c, const fmi3ValueReference r[], size_t n, fmi3String v[],
                         size_t count) {
    EACH_ELEMENT(v[at] = ((Model *)c)->text);
}

fmi3Status fmi3GetBinary(fmi3Instance c, const fmi3ValueReference r[], size_t n, size_t sizes[],
                         fmi3Binary v[], size_t count) {
    EACH_ELEMENT(v[at] = ((Model *)c)->blob; sizes[at] = ((Model *)c)->blob_size);
}

fmi3Status fmi3SetClock(fmi3Instance c, const fmi3ValueReference r[], size_t n,
                        const fmi3Clock v[]) {
    return n == 1 && r[0] == SAMPLE && v[0] ? model_tick(c) : model_broken(c, "there is one clock");
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 h, fmi3Boolean no_rollback,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    M;
    int status = model_step(m, time, h);
    *event = false;
    *terminate = m->stop;
    *early = m->early;
    *reached = m->time;
    return status;
}

fmi3Status fmi3EnterEventMode(fmi3Instance c) { return model_enter(c, CONTINUOUS, EVENT, __func__); }

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) {
    return model_enter(c, EVENT, CONTINUOUS, __func__);
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
                                    fmi3Boolean *nominals, fmi3Boolean *states,
                                    fmi3Boolean *timed, fmi3Float64 *next_time) {
    *terminate = *nominals = false;
    *states = true;
    return model_update(c, again, timed, next_time);
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback,
                                       fmi3Boolean *event, fmi3Boolean *terminate) {
    M;
    *event = false;
    *terminate = m->stop;
    return model_complete_step(m);
}

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) { return model_set_time(c, time); }

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) {
    M;
    ALLOW(CONTINUOUS);
    m->values->x[V] = x[0];
    return n == 1 ? fmi3OK : model_broken(m, "there is one state");
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) {
    return model_get(c, V, 0, x);
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 rates[], size_t n) {
    return model_derivative(c, rates);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 z[], size_t n) {
    return model_get(c, INDICATOR, 0, z);
}
