/* The life of an instance, common to FMI 2 and FMI 3. Functions return 0 on failure. */

#include "model.h"

#include "equations.c"

#include "algebra.c"
#include "methods.c"
#include "solver.c"

#define DEFAULT_TOLERANCE 1e-8
#define FINEST_TOLERANCE 1e-11

static int reset(Model *m) {
    if (!m) return 0;
    State *state = &m->state;
    memset(state, 0, sizeof *state);
    for (int slot = 0; slot < VARIABLES; slot++) state->v[slot] = variables[slot].start;
    EACH_STATE state->floor[i] = 1e-4 * variables[1 + i].nominal;
    state->tolerance = DEFAULT_TOLERANCE;
    state->next_step = DBL_MAX;
    state->phase = INSTANTIATED;
    state->stale = 1;
    return 1;
}

static Model *create(const char *name, const char *token,
                     void (*log)(const Model *, int, const char *), void (*logger)(void),
                     void *environment) {
    const size_t length = name ? strlen(name) : 0;
    Model *m = calloc(1, sizeof(Model) + length + 1);
    if (!m) return NULL;
    m->name = (char *)(m + 1);
    if (name) memcpy(m->name, name, length);
    m->log = log;
    m->logger = logger;
    m->environment = environment;
    reset(m);
    if (token && strcmp(token, TOKEN) == 0) return m;
    log(m, 1, "The model description does not belong to this binary.");
    free(m);
    return NULL;
}

OUT_OF_LINE static int refuse(Model *m, const char *call) {
    return m && fail(m, "", call, " is not allowed in this state, or not supported by this FMU.");
}

#define HOMOTOPY_STEP (1.0 / 64) /* short, so that Newton's method stays on its branch */

/* Follow the solution of the simplified equations until they have become the actual ones. */
OUT_OF_LINE static int follow_homotopy(Model *m) {
    double *weight = &m->state.v[VARIABLES - 1], reached = 0, step = HOMOTOPY_STEP;
    *weight = 0;
    int solved = solve_initial(m);
    for (m->is_continuing = solved; m->is_continuing && !(solved && *weight == 1);) {
        if (solved) memcpy(m->state.guess, m->state.v, sizeof m->state.guess), reached = *weight;
        step = solved ? smaller(2 * step, HOMOTOPY_STEP) : step / 4;
        if (step < 1e-6) break;
        *weight = smaller(reached + step, 1);
        solved = solve_initial(m);
    }
    m->is_continuing = 0;
    *weight = 1;
    if (solved) return 1;
    m->log(m, 0, "The way from homotopy's simplified form was lost. The start values choose instead.");
    return solve_initial(m);
}

OUT_OF_LINE static int refresh(Model *m) {
    const int initial = m->state.phase < STEPPING;
    if (HOMOTOPY && initial) return accept(m, follow_homotopy(m), initial);
    return accept(m, initial ? solve_initial(m) : solve_all(m), initial);
}

/* An importer's tolerance can tighten ours, and never loosens it. */
static int set_up(Model *m, int has_tolerance, double tolerance, double start) {
    if (!m || m->state.phase != INSTANTIATED) return refuse(m, "Setting up");
    if (has_tolerance && tolerance > 0)
        m->state.tolerance = larger(FINEST_TOLERANCE, smaller(tolerance, DEFAULT_TOLERANCE));
    m->state.v[0] = start;
    return 1;
}

OUT_OF_LINE static int move_on(Model *m, Phase from, Phase to, const char *call) {
    if (!m || m->state.phase != from) return refuse(m, call);
    if (to == STEPPING && m->state.stale && !refresh(m)) return 0;
    m->state.phase = to;
    return 1;
}

static inline int do_step(Model *m, double time, double step) {
    if (!m || m->state.phase != STEPPING) return refuse(m, "A step");
    if (!(step >= 0 && isfinite(time + step)))
        return fail(m, "the step is negative or not finite.", "", "");
    return advance(m, time, step);
}

static inline int is_known(Model *m, unsigned slot, Type type) {
    if (m && slot < VARIABLES && variables[slot].type == type) return 1;
    return m && fail(m, "no variable of this type has that value reference.", "", "");
}

static inline int prepare_get(Model *m, unsigned slot, Type type) {
    if (!is_known(m, slot, type)) return 0;
    const State *state = &m->state;
    if (!state->stale || state->phase == INSTANTIATED || state->phase == FAILED) return 1;
    /* What the importer can set needs no equations, and they may fail until all of it is set. */
    const Settable settable = variables[slot].settable;
    return settable != NEVER || refresh(m);
}

static inline int set_value(Model *m, unsigned slot, Type type, double value) {
    if (!is_known(m, slot, type)) return 0;
    const Settable settable = variables[slot].settable;
    if (settable == NEVER || m->state.phase > (settable >= TUNABLE ? STEPPING : INITIALIZING))
        return fail(m, "", variables[slot].name, " cannot be set now.");
    m->state.v[slot] = value;
    m->state.stale = 1;
    return settable != TUNABLE || m->state.phase != STEPPING || solve_parameters(m);
}

static int save_state(Model *m, void **saved) {
    if (!m || (!*saved && !(*saved = malloc(sizeof(State))))) return 0;
    memcpy(*saved, &m->state, sizeof(State));
    return 1;
}

static int restore_state(Model *m, const void *saved) {
    if (!m || !saved) return 0;
    memcpy(&m->state, saved, sizeof(State));
    return 1;
}

static int free_state(void **saved) {
    if (saved) free(*saved), *saved = NULL;
    return 1;
}

/* The bodies of the typed getters and setters, given the standard's argument names. */
#define GET(type, Value)                                   \
    for (size_t k = 0; k < count; k++) {                   \
        if (!prepare_get(c, references[k], type)) return STATUS(0); \
        values[k] = (Value)((Model *)c)->state.v[references[k]];    \
    }                                                      \
    return STATUS(1)

#define SET(type)                                                                     \
    for (size_t k = 0; k < count; k++)                                                \
        if (!set_value(c, references[k], type, type == BOOLEAN ? values[k] != 0 : values[k])) \
            return STATUS(0);                                                         \
    return STATUS(1)

#define UNSUPPORTED { return STATUS(refuse(c, __func__)); }
#define NONE_OF_THIS_TYPE { return STATUS(count == 0 || refuse(c, __func__)); }
