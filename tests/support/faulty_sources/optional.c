/* The rest of both standards. A reset keeps the old state, and rollback crashes, as does all else. */
#include <stddef.h>
#include <stdlib.h>

#ifdef _WIN32
#pragma clang attribute push(__declspec(dllexport), apply_to = function)
#endif

const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi3GetVersion(void) { return "3.0"; }
int fmi2SetDebugLogging(void *instance) { return 0; }
int fmi2Reset(void *instance) { return 0; }
int fmi3Reset(void *instance) { return 0; }
int fmi2GetNominalsOfContinuousStates(void *instance, double *x, size_t n) { return !(*x = 1); }
int fmi3GetNominalsOfContinuousStates(void *instance, double *x, size_t n) { return !(*x = 1); }

#define CRASH(name) void name(void) { abort(); }

CRASH(fmi2CancelStep) CRASH(fmi2DeSerializeFMUstate) CRASH(fmi2FreeFMUstate)
CRASH(fmi2GetDirectionalDerivative) CRASH(fmi2GetFMUstate) CRASH(fmi2GetIntegerStatus)
CRASH(fmi2GetRealOutputDerivatives) CRASH(fmi2GetRealStatus) CRASH(fmi2GetStatus)
CRASH(fmi2GetStringStatus) CRASH(fmi2GetTypesPlatform) CRASH(fmi2SerializeFMUstate)
CRASH(fmi2SerializedFMUstateSize) CRASH(fmi2SetFMUstate) CRASH(fmi2SetRealInputDerivatives)
CRASH(fmi3ActivateModelPartition) CRASH(fmi3DeserializeFMUState) CRASH(fmi3EnterStepMode)
CRASH(fmi3EvaluateDiscreteStates) CRASH(fmi3FreeFMUState) CRASH(fmi3GetAdjointDerivative)
CRASH(fmi3GetClock) CRASH(fmi3GetDirectionalDerivative) CRASH(fmi3GetFMUState)
CRASH(fmi3GetIntervalDecimal) CRASH(fmi3GetIntervalFraction) CRASH(fmi3GetNumberOfContinuousStates)
CRASH(fmi3GetNumberOfEventIndicators) CRASH(fmi3GetNumberOfVariableDependencies)
CRASH(fmi3GetOutputDerivatives) CRASH(fmi3GetShiftDecimal) CRASH(fmi3GetShiftFraction)
CRASH(fmi3GetVariableDependencies) CRASH(fmi3InstantiateScheduledExecution)
CRASH(fmi3SerializeFMUState) CRASH(fmi3SerializedFMUStateSize) CRASH(fmi3SetFMUState)
CRASH(fmi3SetIntervalDecimal) CRASH(fmi3SetIntervalFraction) CRASH(fmi3SetShiftDecimal)
CRASH(fmi3SetShiftFraction)

#ifdef _WIN32
#pragma clang attribute pop
#endif
