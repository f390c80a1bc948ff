/* Integrate a model exchange instance over one communication step, with CVODE and with events.
 *
 * The inputs jump at each step, so the solver starts anew each time and keeps nothing of an
 * instance. Its clock starts at zero, so that a nanosecond is resolved after a year.
 * exchange.py does the same arithmetic in the same order, for machines without a compiler.
 */
#include "batch.h"

#include <math.h>

#define ONE_STEP 2
#define ROOT_FOUND 2
/* CVODE goes on with steps too short to move its clock, as it does before a singularity. */
#define MOST_STALLS 10
/* Ticks that lie closer than this share of a period are one, which rounding has split. */
#define SAME_TICK 1e-9
/* An explicit stage moves no state by more than this share of its size, or it is not tried. */
#define GENTLE 1e-2
/* Time events that come closer than this share of the step count against its budget. */
#define DENSEST_EVENTS 1e-8

typedef int (*Vector)(void *, double *, size_t);
typedef int (*Mode)(void *);

struct Solver {
    int (*set_time)(void *, double);
    Vector set_states, get_states, get_nominals, get_derivatives, get_indicators;
    void *complete_step, *update_discrete;
    Mode enter_event, enter_continuous;
    int (*set_clock)(void *, const uint32_t *, size_t, const bool *);
    int (*restart)(void *, double, void *);
    int (*set_tolerances)(void *, double, void *);
    int (*set_stop)(void *, double);
    int (*set_max_step)(void *, double);
    int (*solve)(void *, double, void *, double *, int);
    int (*set_user_data)(void *, void *);
    double *(*elements)(void *);
    void *memory, *states, *tolerances;
    double *work; /* five arrays of the states' size, then two of the indicators' */
    size_t state_count, indicator_count;
    int64_t reports_steps, most_steps, most_iterations;
    double relative_tolerance, absolute_tolerance, below_zero;
    /* The stretch being integrated. */
    Trace *trace;
    Slot *slot;
    double origin, span, end;
    int64_t steps;
};

static int call_vector(Solver *solver, int call, Vector function, double *values, size_t count) {
    if (count == 0) return OK;
    announce(solver->trace, solver->slot, call);
    return returned(function(solver->slot->instance, values, count));
}

static int move_to(Solver *solver, double elapsed, void *states) {
    Slot *slot = solver->slot;
    slot->time = elapsed >= solver->span ? solver->end : solver->origin + elapsed;
    announce(solver->trace, slot, SET_TIME);
    int status = returned(solver->set_time(slot->instance, slot->time));
    if (status != OK && status != WARNING) return status;
    return call_vector(
        solver, SET_STATES, solver->set_states, solver->elements(states), solver->state_count);
}

/* Return 0, or 1 where a shorter step may help, or -1 after a failure. CVODE reads it so. */
static int rates_at(Solver *solver, double elapsed, void *states, double *rates) {
    rates[0] = 0; /* A model without states has one that never moves. */
    int status = move_to(solver, elapsed, states);
    if (status == OK || status == WARNING) {
        status = call_vector(
            solver, GET_DERIVATIVES, solver->get_derivatives, rates, solver->state_count);
    }
    if (status == DISCARD) return 1;
    if (!passed(solver->slot, status)) return -1;
    for (size_t i = 0; i < solver->state_count; i++) {
        if (!isfinite(rates[i])) return 1;
    }
    return 0;
}

EXPORT int derivatives(double elapsed, void *states, void *out, Solver *solver) {
    return rates_at(solver, elapsed, states, solver->elements(out));
}

EXPORT int indicators(double elapsed, void *states, double *out, Solver *solver) {
    size_t count = solver->indicator_count;
    if (!passed(solver->slot, move_to(solver, elapsed, states))) return -1;
    int status = call_vector(solver, GET_INDICATORS, solver->get_indicators, out, count);
    if (!passed(solver->slot, status)) return -1;
    /* The standard's event is between z <= 0 and z > 0, and CVODE would stop at z = 0. */
    for (size_t i = 0; i < count; i++) {
        if (out[i] == 0) out[i] = solver->below_zero;
    }
    return 0;
}

static bool update_discrete(Solver *solver, bool *again) {
    typedef struct {
        int again, terminate, nominals_changed, states_changed, timed;
        double time;
    } Info2;
    typedef int (*Update2)(void *, Info2 *);
    typedef int (*Update3)(void *, bool *, bool *, bool *, bool *, bool *, double *);
    Slot *slot = solver->slot;
    Info2 info = {0};
    int status;
    announce(solver->trace, slot, UPDATE_DISCRETE);
    if (slot->version == 2) {
        status = ((Update2)solver->update_discrete)(slot->instance, &info);
    } else {
        bool flags[5] = {false};
        status = ((Update3)solver->update_discrete)(
            slot->instance, flags, flags + 1, flags + 2, flags + 3, flags + 4, &info.time);
        info.again = flags[0];
        info.terminate = flags[1];
        info.timed = flags[4];
    }
    if (!passed(slot, status)) return false;
    *again = info.again;
    slot->next_event = info.timed && info.time > slot->time ? info.time : INFINITY;
    return !info.terminate || fail(slot, TERMINATED);
}

static bool enter(Solver *solver, int call, Mode function) {
    announce(solver->trace, solver->slot, call);
    return passed(solver->slot, function(solver->slot->instance));
}

static inline double next_tick(const Clock *clock) {
    return clock->first + (double)clock->ticks * clock->interval;
}

static bool tick_clocks(Solver *solver) {
    static const bool active = true;
    Slot *slot = solver->slot;
    for (int64_t i = 0; i < slot->clock_count; i++) {
        Clock *clock = &slot->clocks[i];
        if (next_tick(clock) > slot->time + SAME_TICK * clock->interval) continue;
        clock->ticks++;
        announce(solver->trace, slot, SET_CLOCK);
        int status = solver->set_clock(slot->instance, &clock->reference, 1, &active);
        if (!passed(slot, status)) return false;
    }
    return true;
}

static bool finish_event(Solver *solver) {
    Slot *slot = solver->slot;
    bool again = true;
    if (!tick_clocks(solver)) return false;
    for (int64_t round = 0; again; round++) {
        if (round == solver->most_iterations) return fail(slot, ENDLESS);
        if (!update_discrete(solver, &again)) return false;
    }
    for (int64_t i = 0; i < slot->clock_count; i++) {
        slot->next_event = fmin(slot->next_event, next_tick(&slot->clocks[i]));
    }
    return enter(solver, ENTER_CONTINUOUS, solver->enter_continuous);
}

static bool complete_step(Solver *solver, bool *event) {
    typedef int (*Complete2)(void *, int, int *, int *);
    typedef int (*Complete3)(void *, bool, bool *, bool *);
    Slot *slot = solver->slot;
    int wide[2] = {0, 0};
    bool narrow[2] = {false, false};
    announce(solver->trace, slot, COMPLETE_STEP);
    int status = slot->version == 2
        ? ((Complete2)solver->complete_step)(slot->instance, 1, wide, wide + 1)
        : ((Complete3)solver->complete_step)(slot->instance, true, narrow, narrow + 1);
    if (!passed(slot, status)) return false;
    *event = *event || wide[0] || narrow[0];
    return !(wide[1] || narrow[1]) || fail(slot, TERMINATED);
}

static bool read_states(Solver *solver) {
    Slot *slot = solver->slot;
    size_t count = solver->state_count;
    double *states = solver->elements(solver->states);
    double *tolerances = solver->elements(solver->tolerances);
    states[0] = 0;
    for (size_t i = 0; i < count || i == 0; i++) tolerances[i] = 1;
    if (!passed(slot, call_vector(solver, GET_STATES, solver->get_states, states, count))) {
        return false;
    }
    if (solver->get_nominals) {
        int status = call_vector(solver, GET_NOMINALS, solver->get_nominals, tolerances, count);
        if (!passed(slot, status)) return false;
    }
    for (size_t i = 0; i < count || i == 0; i++) {
        double nominal = fabs(tolerances[i]);
        tolerances[i] = solver->absolute_tolerance * (nominal > 0 && nominal < INFINITY ? nominal : 1);
    }
    return true;
}

/* Cross the stretch in one step of the third-order Runge-Kutta method of Shu and Osher, if Heun's
 * method agrees with it and no indicator changes its sign. Between the ticks of a fast clock, that
 * takes far less than a restart of CVODE. Return as `rates_at` does. */
static int cross_at_once(Solver *solver) {
    size_t n = solver->state_count ? solver->state_count : 1, m = solver->indicator_count;
    double h = solver->span, *x = solver->elements(solver->states);
    double *tolerances = solver->elements(solver->tolerances);
    double *start = solver->work, *sizes = start + n, *k1 = sizes + n, *k2 = k1 + n, *k3 = k2 + n;
    double *before = k3 + n, *after = before + m;
    bool sound = true;
    for (size_t i = 0; i < n; i++) {
        start[i] = x[i];
        sizes[i] = GENTLE * (fabs(x[i]) + tolerances[i] / solver->absolute_tolerance);
    }
    if (m && indicators(0, solver->states, before, solver)) return -1;
    int flag = rates_at(solver, 0, solver->states, k1);
    for (size_t i = 0; i < n; i++) {
        x[i] = start[i] + h * k1[i];
        sound = sound && fabs(x[i] - start[i]) <= sizes[i];
    }
    if (!flag) flag = sound ? rates_at(solver, h, solver->states, k2) : 1;
    for (size_t i = 0; i < n; i++) {
        x[i] = start[i] + h * (k1[i] + k2[i]) / 4;
        sound = sound && fabs(x[i] - start[i]) <= sizes[i];
    }
    if (!flag) flag = sound ? rates_at(solver, h / 2, solver->states, k3) : 1;
    for (size_t i = 0; i < n; i++) {
        x[i] = start[i] + h * (k1[i] + k2[i] + 4 * k3[i]) / 6;
        double error = h * (2 * k3[i] - k1[i] - k2[i]) / 3;
        sound = sound && fabs(error) <= solver->relative_tolerance * fabs(x[i]) + tolerances[i];
    }
    if (!flag && sound) flag = indicators(h, solver->states, after, solver);
    for (size_t i = 0; i < m; i++) sound = sound && (before[i] > 0) == (after[i] > 0);
    if (flag < 0 || (!flag && sound)) return flag;
    for (size_t i = 0; i < n; i++) x[i] = start[i];
    return 1;
}

static bool restart(Solver *solver) {
    Slot *slot = solver->slot;
    void *memory = solver->memory;
    bool refused = solver->restart(memory, 0, solver->states)
        || solver->set_tolerances(memory, solver->relative_tolerance, solver->tolerances)
        || solver->set_user_data(memory, solver)
        || solver->set_stop(memory, solver->span)
        || solver->set_max_step(memory, isinf(slot->max_step) ? 0 : slot->max_step);
    return !refused || fail(slot, SOLVER_FAILED);
}

/* Go to the end of the stretch, or to the first event before it. */
static bool run_stretch(Solver *solver, double *elapsed, bool *event) {
    Slot *slot = solver->slot;
    if (!read_states(solver)) return false;
    if (isfinite(slot->next_event) && solver->span <= slot->max_step) {
        if (--solver->steps < 0) return fail(slot, ENDLESS);
        int flag = cross_at_once(solver);
        if (flag < 0) return false;
        if (flag == 0) {
            *elapsed = solver->span;
            return !solver->reports_steps || complete_step(solver, event);
        }
    }
    if (!restart(solver)) return false;
    for (int stalls = 0; *elapsed < solver->span && !*event;) {
        double before = *elapsed;
        if (--solver->steps < 0) return fail(slot, ENDLESS);
        int flag = solver->solve(solver->memory, solver->span, solver->states, elapsed, ONE_STEP);
        if (flag < 0) return fail(slot, slot->status ? slot->status : SOLVER_FAILED);
        stalls = *elapsed > before ? 0 : stalls + 1;
        if (stalls == MOST_STALLS) return fail(slot, SOLVER_FAILED);
        *event = flag == ROOT_FOUND;
        if (!passed(slot, move_to(solver, *elapsed, solver->states))) return false;
        if (solver->reports_steps && !complete_step(solver, event)) return false;
    }
    return true;
}

bool integrate(Trace *trace, Slot *slot, const double *inputs, double h) {
    Solver *solver = slot->solver;
    double end = slot->time + h, left = h;
    solver->trace = trace;
    solver->slot = slot;
    int64_t budget = solver->most_steps + (int64_t)fmin(2 * h / slot->max_step, 1e18);
    solver->steps = budget;
    bool changed = false;
    for (int32_t j = 0; j < slot->ports; j++) {
        changed = changed || inputs[j] != slot->held[j];
        slot->held[j] = inputs[j];
    }
    if (changed) {
        if (!enter(solver, ENTER_EVENT, solver->enter_event)) return false;
        if (!set_inputs(trace, slot, inputs, true) || !finish_event(solver)) return false;
    }
    while (left > 0) {
        bool timed = slot->next_event <= end, event = false;
        double elapsed = 0;
        solver->origin = slot->time;
        solver->span = slot->next_event < end ? slot->next_event - slot->time : left;
        solver->end = timed ? slot->next_event : end;
        if (!run_stretch(solver, &elapsed, &event)) return false;
        left = elapsed >= solver->span ? end - slot->time : left - elapsed;
        if (slot->time >= slot->next_event && elapsed >= DENSEST_EVENTS * h) solver->steps = budget;
        if (event || slot->time >= slot->next_event) {
            if (!enter(solver, ENTER_EVENT, solver->enter_event)) return false;
            if (!finish_event(solver)) return false;
        }
    }
    /* Some FMUs bring their outputs up to date only when an input has been set. */
    return set_inputs(trace, slot, inputs, false);
}
