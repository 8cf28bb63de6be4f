/* The calls of FMI 2 and 3 for a model whose variables are all in one array of doubles.
   The model has defined START and step() before it includes this file. */

#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"
#include "fmi3Functions.h"

static void *create(void) { return memcpy(malloc(sizeof START), START, sizeof START); }

static int get(double *x, const unsigned *references, size_t count, double *values) {
    for (size_t k = 0; k < count; k++) values[k] = x[references[k]];
    return 0;
}

static int set(double *x, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) x[references[k]] = values[k];
    return 0;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String place,
                              const fmi2CallbackFunctions *calls, fmi2Boolean shown,
                              fmi2Boolean logged) { return create(); }
void fmi2FreeInstance(fmi2Component x) { free(x); }
fmi2Status fmi2SetupExperiment(fmi2Component x, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_end, fmi2Real end) { return 0; }
fmi2Status fmi2EnterInitializationMode(fmi2Component x) { return 0; }
fmi2Status fmi2ExitInitializationMode(fmi2Component x) { return 0; }
fmi2Status fmi2GetReal(fmi2Component x, const fmi2ValueReference r[], size_t n, fmi2Real v[]) {
    return get(x, r, n, v);
}
fmi2Status fmi2SetReal(fmi2Component x, const fmi2ValueReference r[], size_t n,
                       const fmi2Real v[]) { return set(x, r, n, v); }
fmi2Status fmi2SetBoolean(fmi2Component x, const fmi2ValueReference r[], size_t n,
                          const fmi2Boolean v[]) {
    for (size_t k = 0; k < n; k++) ((double *)x)[r[k]] = v[k];
    return 0;
}
fmi2Status fmi2DoStep(fmi2Component x, fmi2Real t, fmi2Real dt, fmi2Boolean is_final) {
    return step(x, t, dt) ? fmi2Error : fmi2OK;
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String place, fmi3Boolean shown, fmi3Boolean logged,
    fmi3Boolean has_events, fmi3Boolean may_return_early, const fmi3ValueReference between[],
    size_t count, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3IntermediateUpdateCallback update) { return create(); }
void fmi3FreeInstance(fmi3Instance x) { free(x); }
fmi3Status fmi3EnterInitializationMode(fmi3Instance x, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_end, fmi3Float64 end) { return 0; }
fmi3Status fmi3ExitInitializationMode(fmi3Instance x) { return 0; }
fmi3Status fmi3GetFloat64(fmi3Instance x, const fmi3ValueReference r[], size_t n, fmi3Float64 v[],
                          size_t m) { return get(x, r, n, v); }
fmi3Status fmi3SetFloat64(fmi3Instance x, const fmi3ValueReference r[], size_t n,
                          const fmi3Float64 v[], size_t m) { return set(x, r, n, v); }
fmi3Status fmi3SetBoolean(fmi3Instance x, const fmi3ValueReference r[], size_t n,
                          const fmi3Boolean v[], size_t m) {
    for (size_t k = 0; k < n; k++) ((double *)x)[r[k]] = v[k];
    return 0;
}
fmi3Status fmi3DoStep(fmi3Instance x, fmi3Float64 t, fmi3Float64 dt, fmi3Boolean is_final,
                      fmi3Boolean *event, fmi3Boolean *ends, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    *event = *ends = *early = false;
    *reached = t + dt;
    return step(x, t, dt) ? fmi3Error : fmi3OK;
}
