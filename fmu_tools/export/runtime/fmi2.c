/* FMI 2 co-simulation. This is the one file to compile: it includes the others. */

#include "sizes.h"

/* Sources carry a prefix, so that several FMUs can be linked into one program. A shared library
 * has none: build it with FMI2_OVERRIDE_FUNCTION_PREFIX defined. */
#if !defined(FMI2_OVERRIDE_FUNCTION_PREFIX) && !defined(FMI2_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX FUNCTION_PREFIX
#endif
#include "fmi2Functions.h"

#define STATUS(ok) ((ok) ? fmi2OK : fmi2Error)
#include "instance.c"

#define VALUES(Value) fmi2Component c, const fmi2ValueReference references[], size_t count, Value values[]

/* The message is a format, and `#` marks a value reference in it. Not every importer expands
 * arguments, so the text is escaped instead. */
static void log_message(const Model *m, int is_error, const char *text) {
    char escaped[2 * MESSAGE_SIZE], *end = escaped;
    for (; *text && end < escaped + sizeof escaped - 2; text++) {
        if (*text == '%' || *text == '#') *end++ = *text;
        *end++ = *text;
    }
    *end = 0;
    if (m->logger)
        ((fmi2CallbackLogger)m->logger)(m->environment, m->name, is_error ? fmi2Error : fmi2Warning,
                                        is_error ? "logStatusError" : "logStatusWarning", escaped);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String names[]) {
    return fmi2OK; /* only errors and warnings are logged, and those always */
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    if (type != fmi2CoSimulation) return NULL;
    return create(name, guid, log_message, callbacks ? (void (*)(void))callbacks->logger : NULL,
                  callbacks ? callbacks->componentEnvironment : NULL);
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    return STATUS(set_up(c, has_tolerance, tolerance, start));
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    return STATUS(move_on(c, INSTANTIATED, INITIALIZING, __func__));
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    return STATUS(move_on(c, INITIALIZING, STEPPING, __func__));
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    return STATUS(do_step(c, time, step));
}

fmi2Status fmi2Terminate(fmi2Component c) { return STATUS(move_on(c, STEPPING, TERMINATED, __func__)); }
fmi2Status fmi2Reset(fmi2Component c) { return STATUS(reset(c)); }

fmi2Status fmi2GetReal(VALUES(fmi2Real)) { GET(REAL, fmi2Real); }
fmi2Status fmi2GetInteger(VALUES(fmi2Integer)) { GET(INTEGER, fmi2Integer); }
fmi2Status fmi2GetBoolean(VALUES(fmi2Boolean)) { GET(BOOLEAN, fmi2Boolean); }
fmi2Status fmi2GetString(VALUES(fmi2String)) NONE_OF_THIS_TYPE
fmi2Status fmi2SetReal(VALUES(const fmi2Real)) { SET(REAL); }
fmi2Status fmi2SetInteger(VALUES(const fmi2Integer)) { SET(INTEGER); }
fmi2Status fmi2SetBoolean(VALUES(const fmi2Boolean)) { SET(BOOLEAN); }
fmi2Status fmi2SetString(VALUES(const fmi2String)) NONE_OF_THIS_TYPE

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *s) { return STATUS(save_state(c, s)); }
fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate s) { return STATUS(restore_state(c, s)); }
fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *s) { return STATUS(free_state(s)); }

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate s, size_t *size) UNSUPPORTED
fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate s, fmi2Byte bytes[], size_t size) UNSUPPORTED
fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *s) UNSUPPORTED
fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t rows,
                                        const fmi2ValueReference knowns[], size_t columns,
                                        const fmi2Real seed[], fmi2Real result[]) UNSUPPORTED
fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                       const fmi2Integer orders[], const fmi2Real values[]) UNSUPPORTED
fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                        const fmi2Integer orders[], fmi2Real values[]) UNSUPPORTED
fmi2Status fmi2CancelStep(fmi2Component c) UNSUPPORTED

/* Discard is the standard's answer for a status that is not available. */
fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) { return fmi2Discard; }
fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) { return fmi2Discard; }
fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) { return fmi2Discard; }
fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) { return fmi2Discard; }
