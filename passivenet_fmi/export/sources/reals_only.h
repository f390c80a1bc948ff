/* The FMI 2 functions that are the same in every co-simulation FMU with only Real variables
 * and no optional capability. The file that includes this one defines the rest: instantiate,
 * free, reset, get and set reals, and step. */

#include "fmi2Functions.h"

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

#define ANSWER(status, function, arguments) fmi2Status function arguments { return status; }

ANSWER(fmi2OK, fmi2SetDebugLogging, (fmi2Component c, fmi2Boolean on, size_t n, const fmi2String categories[]))
ANSWER(fmi2OK, fmi2SetupExperiment, (fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop, fmi2Real stop))
ANSWER(fmi2OK, fmi2EnterInitializationMode, (fmi2Component c))
ANSWER(fmi2OK, fmi2ExitInitializationMode, (fmi2Component c))
ANSWER(fmi2OK, fmi2Terminate, (fmi2Component c))

/* Masters call these with empty lists. */
#define NO_VARIABLES(function, Type) ANSWER(n ? fmi2Error : fmi2OK, function, (fmi2Component c, const fmi2ValueReference references[], size_t n, Type values[]))

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

ANSWER(fmi2Error, fmi2GetFMUstate, (fmi2Component c, fmi2FMUstate *state))
ANSWER(fmi2Error, fmi2SetFMUstate, (fmi2Component c, fmi2FMUstate state))
ANSWER(fmi2Error, fmi2FreeFMUstate, (fmi2Component c, fmi2FMUstate *state))
ANSWER(fmi2Error, fmi2SerializedFMUstateSize, (fmi2Component c, fmi2FMUstate state, size_t *size))
ANSWER(fmi2Error, fmi2SerializeFMUstate, (fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size))
ANSWER(fmi2Error, fmi2DeSerializeFMUstate, (fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state))
ANSWER(fmi2Error, fmi2GetDirectionalDerivative, (fmi2Component c, const fmi2ValueReference unknowns[], size_t m, const fmi2ValueReference knowns[], size_t n, const fmi2Real seed[], fmi2Real result[]))
ANSWER(fmi2Error, fmi2SetRealInputDerivatives, (fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Integer orders[], const fmi2Real values[]))
ANSWER(fmi2Error, fmi2GetRealOutputDerivatives, (fmi2Component c, const fmi2ValueReference references[], size_t n, const fmi2Integer orders[], fmi2Real values[]))
ANSWER(fmi2Error, fmi2CancelStep, (fmi2Component c))

/* Discard is the standard's word for a status that is not available. */
#define NO_STATUS(function, Type) ANSWER(fmi2Discard, function, (fmi2Component c, const fmi2StatusKind kind, Type *value))

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
