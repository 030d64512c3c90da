/* The FMI 2.0 co-simulation interface to a controller that dpblocks has written.
 *
 * The controller samples its inputs at the start time and every SAMPLE_TIME after it, and holds its outputs in
 * between. It has no delay: on a sample time, the outputs follow inputs that have just been set. fmi2DoStep then
 * takes that sample for good. The standard's types are spelt out, so that this file needs none of its headers.
 */
#include <stdlib.h>
#include <string.h>

#include "unit.h"

#include "controller.c"

#if defined(_WIN32) || defined(__CYGWIN__)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#define JOIN(a, b) a##b
#define PREFIXED(prefix, name) JOIN(prefix, name)
#ifdef FMI2_FUNCTION_PREFIX
#define FMI(type, name) EXPORT type PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMI(type, name) EXPORT type fmi2##name
#endif

enum { OK = 0, DISCARD = 2, FAILED = 3, CO_SIMULATION = 1 };
typedef const unsigned *References;

/* A variable's value reference is its place in `values`: the inputs, and then the outputs. */
typedef struct {
    controller_state state, trial;
    double values[controller_INPUTS + controller_OUTPUTS], start, now, samples;
    int has_new_inputs;
} Unit;

static const double SLACK = 1e-6; /* of a sample time, for the rounding in the importer's clock */

static double samples_until(const Unit *unit, double time) { return (time - unit->start) / SAMPLE_TIME; }

static void sample(Unit *unit, controller_state *state)
{
    controller_step(state, unit->values, unit->values + controller_INPUTS);
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(int, Reset)(void *c)
{
    Unit *unit = c;
    memset(unit, 0, sizeof *unit);
    controller_init(&unit->state);
    unit->has_new_inputs = 1;
    return OK;
}

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources, const void *callbacks,
                         int visible, int logging)
{
    Unit *unit = type == CO_SIMULATION && guid && !strcmp(guid, GUID) ? calloc(1, sizeof *unit) : NULL;
    (void) name, (void) resources, (void) callbacks, (void) visible, (void) logging;
    if (unit) {
        controller_init(&unit->state);
        unit->has_new_inputs = 1;
    }
    return unit;
}

FMI(void, FreeInstance)(void *c) { free(c); }

FMI(int, SetupExperiment)(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop)
{
    Unit *unit = c;
    (void) has_tolerance, (void) tolerance, (void) has_stop, (void) stop;
    unit->start = unit->now = start;
    return OK;
}

FMI(int, SetReal)(void *c, References references, size_t count, const double *values)
{
    Unit *unit = c;
    for (size_t i = 0; i < count; i++) {
        if (references[i] + 1.0 > controller_INPUTS) return FAILED;
        unit->values[references[i]] = values[i];
        unit->has_new_inputs = 1;
    }
    return OK;
}

FMI(int, GetReal)(void *c, References references, size_t count, double *values)
{
    Unit *unit = c;
    if (unit->has_new_inputs && unit->samples <= samples_until(unit, unit->now) + SLACK) {
        unit->trial = unit->state;
        sample(unit, &unit->trial);
        unit->has_new_inputs = 0;
    }
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= controller_INPUTS + controller_OUTPUTS) return FAILED;
        values[i] = unit->values[references[i]];
    }
    return OK;
}

FMI(int, DoStep)(void *c, double time, double length, int is_final)
{
    Unit *unit = c;
    (void) is_final;
    if (!(length >= 0 && isfinite(time + length))) return FAILED;
    unit->now = time + length;
    unit->has_new_inputs = 0;
    for (; unit->samples < samples_until(unit, unit->now) - SLACK; unit->samples++) sample(unit, &unit->state);
    return OK;
}

/* The rest of the standard's functions have nothing to do here, or are not offered. */
#define PLAIN(name, status) FMI(int, name)(void *c) { (void) c; return status; }
#define ONE(name, A, status) FMI(int, name)(void *c, A a) { (void) c, (void) a; return status; }
#define TWO(name, A, B, status) FMI(int, name)(void *c, A a, B b) { (void) c, (void) a, (void) b; return status; }
#define THREE(name, A, B, C, status) \
    FMI(int, name)(void *c, A a, B b, C d) { (void) c, (void) a, (void) b, (void) d; return status; }
#define NO_VARIABLES(name, Values) THREE(name, References, size_t, Values, b ? FAILED : OK)
#define NO_DERIVATIVES(name, Values) \
    FMI(int, name)(void *c, References a, size_t b, const int *d, Values e) \
    { (void) c, (void) a, (void) b, (void) d, (void) e; return FAILED; }

PLAIN(EnterInitializationMode, OK)
PLAIN(ExitInitializationMode, OK)
PLAIN(Terminate, OK)
PLAIN(CancelStep, FAILED)
THREE(SetDebugLogging, int, size_t, const char *const *, OK)
NO_VARIABLES(GetInteger, int *)
NO_VARIABLES(GetBoolean, int *)
NO_VARIABLES(GetString, const char **)
NO_VARIABLES(SetInteger, const int *)
NO_VARIABLES(SetBoolean, const int *)
NO_VARIABLES(SetString, const char *const *)
ONE(GetFMUstate, void **, FAILED)
ONE(SetFMUstate, void *, FAILED)
ONE(FreeFMUstate, void **, FAILED)
TWO(SerializedFMUstateSize, void *, size_t *, FAILED)
THREE(SerializeFMUstate, void *, char *, size_t, FAILED)
THREE(DeSerializeFMUstate, const char *, size_t, void **, FAILED)
NO_DERIVATIVES(SetRealInputDerivatives, const double *)
NO_DERIVATIVES(GetRealOutputDerivatives, double *)
TWO(GetStatus, int, int *, DISCARD)
TWO(GetRealStatus, int, double *, DISCARD)
TWO(GetIntegerStatus, int, int *, DISCARD)
TWO(GetBooleanStatus, int, int *, DISCARD)
TWO(GetStringStatus, int, const char **, DISCARD)

FMI(int, GetDirectionalDerivative)(void *c, References a, size_t b, References d, size_t e, const double *f, double *g)
{
    (void) c, (void) a, (void) b, (void) d, (void) e, (void) f, (void) g;
    return FAILED;
}
