/* A heated room, under FMI 2 and 3, for co-simulation and model exchange.
 * The heater trips for good above `limit`, and a window opens at 30,000 s. */
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

enum { AIR, WALLS, INNER, OUTER, FAULT, LIMIT, HEAT, OUTSIDE, T, W, DT, DW, LOSS, MADE, GAINS, N = 16 };
typedef void (*Log2)(void *, const char *, int, const char *, const char *, ...);
typedef void (*Log3)(void *, int, const char *, const char *);
typedef struct { double v[N], time; bool tripped, open; int boost; Log2 log2; Log3 log3; } Room;
typedef struct { int again, ended, nominals, values, has_next; double next; } Events2;
static const double OPENING = 30000;
static int made; /* global state, as many real FMUs have */

static Room *make(void) {
    Room *r = calloc(1, sizeof *r);
    double starts[N] = {1, 10, 300, 80, 0, 1000, 0, 5, 15, 15, 0, 0, 0, ++made};
    memcpy(r->v, starts, sizeof starts);
    return r;
}
static void update(Room *r) {
    double *v = r->v, inner = v[INNER] * (v[T] - v[W]);
    double heat = (r->tripped ? 0 : v[HEAT]) + 100 * r->boost + v[GAINS] + 2 * v[GAINS + 1];
    v[LOSS] = v[OUTER] * (r->open ? 1.5 : 1) * (v[W] - v[OUTSIDE]);
    v[DT] = (heat - inner) / (1e6 * v[AIR]);
    v[DW] = (inner - v[LOSS]) / (1e6 * v[WALLS]);
}
static void events(Room *r) {
    r->tripped |= r->v[T] >= r->v[LIMIT];
    r->open |= r->time >= OPENING - 1e-6;
}
static int faults(Room *r) {
    if (r->time < 1000) return 0;
    if (r->v[FAULT] == 1) abort();
    while (*(volatile double *)&r->v[FAULT] == 2) {}
    if (r->v[FAULT] != 3) return 0;
    if (r->log2) r->log2(0, "room", 3, "", "the boiler burst");
    if (r->log3) r->log3(0, 3, "", "the boiler burst");
    return 3;
}
static int step(Room *r, double time, double size) {
    int count = size + 1;
    for (int i = 1; i <= count; i++) {
        update(r);
        r->v[T] += size / count * r->v[DT];
        r->v[W] += size / count * r->v[DW];
        r->time = time + i * size / count;
        events(r);
    }
    return faults(r);
}
static int access(Room *r, const unsigned *refs, size_t n, double *values, bool sets) {
    update(r);
    for (size_t i = 0; i < n; i++)
        for (int k = 0; k < 1 + (refs[i] == GAINS); k++, values++)
            if (sets) r->v[refs[i] + k] = *values; else *values = r->v[refs[i] + k];
    return 0;
}

#define BOTH(name, arguments, ...) \
    int fmi2##name arguments { __VA_ARGS__; } int fmi3##name arguments { __VA_ARGS__; }
BOTH(SetTime, (Room *r, double time), r->time = time; return 0)
BOTH(GetContinuousStates, (Room *r, double *x), memcpy(x, r->v + T, 16); return 0)
BOTH(SetContinuousStates, (Room *r, double *x), memcpy(r->v + T, x, 16); return 0)
BOTH(GetNominalsOfContinuousStates, (Room *r, double *x), x[0] = x[1] = 1; return 0)
BOTH(GetEventIndicators, (Room *r, double *z), *z = r->tripped ? 1 : r->v[LIMIT] - r->v[T]; return 0)
int fmi2GetDerivatives(Room *r, double *d) { update(r); memcpy(d, r->v + DT, 16); return faults(r); }
int fmi3GetContinuousStateDerivatives(Room *r, double *d) { return fmi2GetDerivatives(r, d); }
int fmi2GetReal(Room *r, unsigned *refs, size_t n, double *x) { return access(r, refs, n, x, 0); }
int fmi2SetReal(Room *r, unsigned *refs, size_t n, double *x) { return access(r, refs, n, x, 1); }
int fmi3GetFloat64(Room *r, unsigned *refs, size_t n, double *x) { return access(r, refs, n, x, 0); }
int fmi3SetFloat64(Room *r, unsigned *refs, size_t n, double *x) { return access(r, refs, n, x, 1); }
int fmi2SetInteger(Room *r, unsigned *refs, size_t n, int *x) { r->boost = *x; return 0; }
int fmi3SetInt32(Room *r, unsigned *refs, size_t n, int *x) { r->boost = *x; return 0; }
int fmi2DoStep(Room *r, double time, double size) { return step(r, time, size); }
int fmi3DoStep(Room *r, double time, double size) { return step(r, time, size); }
int fmi2NewDiscreteStates(Room *r, Events2 *e) {
    events(r);
    *e = (Events2){.has_next = !r->open, .next = OPENING};
    return 0;
}
int fmi3UpdateDiscreteStates(Room *r, bool *a, bool *b, bool *c, bool *d, bool *has_next, double *next) {
    events(r);
    *has_next = !r->open;
    *next = OPENING;
    return 0;
}
void *fmi2Instantiate(char *name, int type, char *guid, char *place, Log2 *callbacks) {
    Room *r = make();
    r->log2 = *callbacks;
    return r;
}
void *fmi3InstantiateModelExchange(char *a, char *b, char *c, bool d, bool e, void *f, Log3 log) {
    Room *r = make();
    r->log3 = log;
    return r;
}
void *fmi3InstantiateCoSimulation(char *a, char *b, char *c, bool d, bool e, bool f, bool g, void *h,
                                  size_t i, void *j, Log3 log) {
    return fmi3InstantiateModelExchange(a, b, c, d, e, j, log);
}
