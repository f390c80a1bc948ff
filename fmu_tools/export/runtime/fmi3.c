/* FMI 3 co-simulation. This is the one file to compile: it includes the others. */

#include "sizes.h"

/* Sources carry a prefix, so that several FMUs can be linked into one program. A shared library
 * has none: build it with FMI3_OVERRIDE_FUNCTION_PREFIX defined. */
#if !defined(FMI3_OVERRIDE_FUNCTION_PREFIX) && !defined(FMI3_FUNCTION_PREFIX)
#define FMI3_FUNCTION_PREFIX FUNCTION_PREFIX
#endif
#include "fmi3Functions.h"

#define STATUS(ok) ((ok) ? fmi3OK : fmi3Error)
#include "instance.c"

#define REFERENCES fmi3Instance c, const fmi3ValueReference references[], size_t count
#define VALUES(Value) REFERENCES, Value values[], size_t value_count

static void log_message(const Model *m, int is_error, const char *text) {
    if (m->logger)
        ((fmi3LogMessageCallback)m->logger)(m->environment, is_error ? fmi3Error : fmi3Warning,
                                            is_error ? "logStatusError" : "logStatusWarning", text);
}

const char *fmi3GetVersion(void) { return fmi3Version; }

fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t count, const fmi3String names[]) {
    return fmi3OK; /* only errors and warnings are logged, and those always */
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3Boolean event_mode, fmi3Boolean early_return, const fmi3ValueReference intermediates[],
    size_t count, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3IntermediateUpdateCallback update) {
    return event_mode ? NULL : create(name, token, log_message, (void (*)(void))logger, environment);
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop) {
    return STATUS(set_up(c, has_tolerance, tolerance, start) &&
                  move_on(c, INSTANTIATED, INITIALIZING, __func__));
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) {
    return STATUS(move_on(c, INITIALIZING, STEPPING, __func__));
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_rollback,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early_return,
                      fmi3Float64 *reached) {
    const int ok = do_step(c, time, step);
    *event = *terminate = *early_return = fmi3False;
    *reached = ok ? time + step : time;
    return STATUS(ok);
}

fmi3Status fmi3Terminate(fmi3Instance c) { return STATUS(move_on(c, STEPPING, TERMINATED, __func__)); }
fmi3Status fmi3Reset(fmi3Instance c) { return STATUS(reset(c)); }

fmi3Status fmi3GetFloat64(VALUES(fmi3Float64)) { GET(REAL, fmi3Float64); }
fmi3Status fmi3GetInt32(VALUES(fmi3Int32)) { GET(INTEGER, fmi3Int32); }
fmi3Status fmi3GetBoolean(VALUES(fmi3Boolean)) { GET(BOOLEAN, fmi3Boolean); }
fmi3Status fmi3SetFloat64(VALUES(const fmi3Float64)) { SET(REAL); }
fmi3Status fmi3SetInt32(VALUES(const fmi3Int32)) { SET(INTEGER); }
fmi3Status fmi3SetBoolean(VALUES(const fmi3Boolean)) { SET(BOOLEAN); }

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *s) { return STATUS(save_state(c, s)); }
fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState s) { return STATUS(restore_state(c, s)); }
fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *s) { return STATUS(free_state(s)); }

/* The standard wants every function in the library, whatever the FMU declares. */

#define UNUSED_TYPE(Name)                                          \
    fmi3Status fmi3Get##Name(VALUES(fmi3##Name)) NONE_OF_THIS_TYPE \
    fmi3Status fmi3Set##Name(VALUES(const fmi3##Name)) NONE_OF_THIS_TYPE

UNUSED_TYPE(Float32)
UNUSED_TYPE(Int8)
UNUSED_TYPE(UInt8)
UNUSED_TYPE(Int16)
UNUSED_TYPE(UInt16)
UNUSED_TYPE(UInt32)
UNUSED_TYPE(Int64)
UNUSED_TYPE(UInt64)
UNUSED_TYPE(String)

fmi3Status fmi3GetBinary(REFERENCES, size_t sizes[], fmi3Binary values[], size_t n) NONE_OF_THIS_TYPE
fmi3Status fmi3SetBinary(REFERENCES, const size_t sizes[], const fmi3Binary values[], size_t n) NONE_OF_THIS_TYPE
fmi3Status fmi3GetClock(REFERENCES, fmi3Clock values[]) NONE_OF_THIS_TYPE
fmi3Status fmi3SetClock(REFERENCES, const fmi3Clock values[]) NONE_OF_THIS_TYPE

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                          fmi3Boolean visible, fmi3Boolean logging,
                                          fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger) {
    return NULL;
}

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger, fmi3ClockUpdateCallback update,
    fmi3LockPreemptionCallback lock, fmi3UnlockPreemptionCallback unlock) {
    return NULL;
}

#define DERIVATIVE REFERENCES, const fmi3ValueReference knowns[], size_t known_count, \
    const fmi3Float64 seed[], size_t seed_count, fmi3Float64 result[], size_t result_count

fmi3Status fmi3GetDirectionalDerivative(DERIVATIVE) UNSUPPORTED
fmi3Status fmi3GetAdjointDerivative(DERIVATIVE) UNSUPPORTED
fmi3Status fmi3GetOutputDerivatives(REFERENCES, const fmi3Int32 orders[], fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetNumberOfVariableDependencies(fmi3Instance c, fmi3ValueReference of, size_t *n) UNSUPPORTED
fmi3Status fmi3GetVariableDependencies(fmi3Instance c, fmi3ValueReference of, size_t elements[],
                                       fmi3ValueReference knowns[], size_t known_elements[],
                                       fmi3DependencyKind kinds[], size_t n) UNSUPPORTED
fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState s, size_t *size) UNSUPPORTED
fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState s, fmi3Byte bytes[], size_t size) UNSUPPORTED
fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size, fmi3FMUState *s) UNSUPPORTED
fmi3Status fmi3EnterConfigurationMode(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3ExitConfigurationMode(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3GetIntervalDecimal(REFERENCES, fmi3Float64 intervals[], fmi3IntervalQualifier kinds[]) UNSUPPORTED
fmi3Status fmi3GetIntervalFraction(REFERENCES, fmi3UInt64 counters[], fmi3UInt64 resolutions[],
                                   fmi3IntervalQualifier kinds[]) UNSUPPORTED
fmi3Status fmi3GetShiftDecimal(REFERENCES, fmi3Float64 shifts[]) UNSUPPORTED
fmi3Status fmi3GetShiftFraction(REFERENCES, fmi3UInt64 counters[], fmi3UInt64 resolutions[]) UNSUPPORTED
fmi3Status fmi3SetIntervalDecimal(REFERENCES, const fmi3Float64 intervals[]) UNSUPPORTED
fmi3Status fmi3SetIntervalFraction(REFERENCES, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]) UNSUPPORTED
fmi3Status fmi3SetShiftDecimal(REFERENCES, const fmi3Float64 shifts[]) UNSUPPORTED
fmi3Status fmi3SetShiftFraction(REFERENCES, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]) UNSUPPORTED
fmi3Status fmi3EnterEventMode(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3EnterStepMode(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3EvaluateDiscreteStates(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
                                    fmi3Boolean *nominals_changed, fmi3Boolean *states_changed,
                                    fmi3Boolean *has_next, fmi3Float64 *next) UNSUPPORTED
fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) UNSUPPORTED
fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *event,
                                       fmi3Boolean *terminate) UNSUPPORTED
fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) UNSUPPORTED
fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 values[], size_t n) UNSUPPORTED
fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance c, size_t *n) UNSUPPORTED
fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance c, size_t *n) UNSUPPORTED
fmi3Status fmi3ActivateModelPartition(fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time) UNSUPPORTED
