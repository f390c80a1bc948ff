/* Carry the states across one communication step, with error control. */

#define ONE_WAY (STATES == 1 && !USES_TIME)
#define EXPLICIT_LIMIT 2.5  /* step times stiffness, up to which the explicit method is chosen */
#define STABILITY_LIMIT 3.3 /* and beyond which its result is not trusted */
#define MOST_WORK (50000 + 30000000 / (VARIABLES + STATES * STATES)) /* in explicit steps */

OUT_OF_LINE static int fail(Model *m, const char *text, const char *name, const char *more) {
    char message[MESSAGE_SIZE];
    snprintf(message, sizeof message, "At time %g: %s%s%s", m->state.v[0], text, name, more);
    m->log(m, 1, message);
    m->state.phase = FAILED;
    return 0;
}

OUT_OF_LINE static int assert_failed(Model *m, int index, int is_error, const char *text) {
    if (is_error) return fail(m, "an assert failed: ", text, "");
    if (!m->state.warned[index]) m->log(m, 0, text);
    m->state.warned[index] = 1;
    return 1;
}

/* Say why the values in `v` are unusable. A failed assert usually knows best. */
OUT_OF_LINE static int explain(Model *m, int solved) {
    if (!solved)
        return fail(m, "no solution was found to the equations for ",
                    variables[m->failed_variable].name, ". Check its start value and the inputs.");
    int slot = 1 + 2 * STATES; /* causes come before the derivatives that they spoil */
    for (int tried = 0; tried < VARIABLES && isfinite(m->state.v[slot % VARIABLES]); tried++) slot++;
    return fail(m, "", variables[slot % VARIABLES].name,
                " is not finite. Look for a division by zero, or a function outside its domain.");
}

/* Check the values that `solve_all` or `solve_initial` has left, and keep them as guesses. */
static inline int accept(Model *m, int solved, int initial) {
    double zero = 0;
    if (solved && !check_asserts(m, initial)) return 0;
    for (int slot = 1; slot < COMPUTED; slot++) zero += 0 * m->state.v[slot];
    if (!solved || zero != 0) return explain(m, solved);
    if (NONLINEAR_LOOPS) memcpy(m->state.guess, m->state.v, sizeof m->state.guess);
    m->state.stale = 0;
    return 1;
}

static inline int arrive(Model *m, double time, const Point *point) {
    m->state.v[0] = time;
    EACH_STATE m->state.v[1 + i] = point->x[i];
    return accept(m, solve_all(m), 0);
}

OUT_OF_LINE static int give_up(Model *m, double time, const Point *point, const char *why) {
    return arrive(m, time, point) && fail(m, why, "", "");
}

/* An assert whose limit is also the edge of the model's domain fails only just past `point`. */
OUT_OF_LINE static int give_up_at_edge(Model *m, double time, const Point *point) {
    Point past = *point;
    EACH_STATE past.x[i] += sign(past.rate[i]) * allowed_error(m, i, past.x[i], past.x[i]);
    return give_up(m, time, &past,
                   "the solver's step fell to zero. A state grows without bound, or leaves the "
                   "range in which the equations can be solved.");
}

/* Whether a step across a switch is so short that it does not matter where in it the switch lies. */
static int is_located(const Model *m, const Point *from, const Point *to) {
    double move[N];
    EACH_STATE move[i] = to->x[i] - from->x[i];
    return !differ(from->switches, to->switches, TIMED_SWITCHES) &&
           error_norm(m, move, from, to) <= 1;
}

static inline double step_factor(double error) {
    if (error < 4e-5) return 10;
    return error < 4096 ? 0.8 / sqrt(sqrt(error)) : isnan(error) ? 0.25 : 0.1;
}

static int advance(Model *m, double start, double span) {
    State *state = &m->state;
    Point from, to;
    /* Time is counted from `start`, so that a fast transient is resolved however late it comes. */
    double done = 0, wish = state->next_step, last_error = INFINITY;
    double switch_by = -1; /* a switch is known to change before this time */
    int suspect_trap = state->trapped;

    EACH_STATE from.x[i] = state->v[1 + i];
    complete(m, start, &from);
    state->trapped = 0;
    for (long work = 0; STATES > 0 && done < span;) {
        const double t = start + done, rest = span - done;
        double speed = 0;
        EACH_STATE speed += fabs(from.rate[i]);
        if (speed == 0 && !USES_TIME) break;
        if (!isfinite(speed)) return give_up(m, t, &from, "a derivative is not finite.");
        if (work > MOST_WORK)
            return give_up(m, t, &from,
                           SWITCHES ? "the solver took too many steps. If the model switches "
                                      "without end, smooth the jump: use tanh in place of sign."
                                    : "the solver took too many steps. Take shorter steps, or "
                                      "smooth any root whose argument rests at zero.");
        if (ONE_WAY && ((suspect_trap && (state->trapped = trapped_step(m, t, &from, &to))) ||
                        (rest * state->stiffness > 0.5 && linear_step(m, t, rest, &from, &to)))) {
            from.x[0] = to.x[0];
            break;
        }

        const double instant = 8 * DBL_EPSILON * larger(fabs(t), span);
        const double shortest = 8 * DBL_EPSILON * done + 1e-40 * span;
        double h = wish;
        if (SWITCHES && done < switch_by) h = smaller(h, larger((switch_by - done) / 2, instant));
        if (TIMED_SWITCHES) state->v[0] = t, h = smaller(h, larger(horizon(state->v), instant));
        h = larger(h, shortest);
        h = h >= rest ? rest : smaller(h, rest / 2);

        double error = NAN;
        int implicit = h * state->stiffness > EXPLICIT_LIMIT;
        if (!implicit) {
            error = explicit_step(m, t, h, &from, &to);
            implicit = h * state->stiffness > STABILITY_LIMIT && h > shortest;
        }
        if (implicit) error = implicit_step(m, t, h, &from, &to);
        work += implicit ? 8 : 1;
        const int switched = !isnan(error) && differ(from.switches, to.switches, SWITCHES);

        suspect_trap = switched || !(error <= 1);
        if (!(error <= 1) && !(switched && h <= shortest)) {
            if (h <= shortest) return give_up_at_edge(m, t, &from);
            wish = h * step_factor(error);
            /* An error that does not fall with the step is a transient of the fastest mode. */
            if (implicit && error > last_error / 2) wish = smaller(wish, 1 / state->stiffness);
            last_error = error;
            continue;
        }
        if (switched && h > instant && !is_located(m, &from, &to)) {
            switch_by = done + h;
            continue;
        }
        if (switched) switch_by = -1;

        const double proposal = h * step_factor(error);
        wish = h < wish && proposal > h ? larger(wish, proposal) : proposal;
        last_error = INFINITY;
        done = h == rest ? span : done + h;
        from = to;
        EACH_STATE state->floor[i] = larger(state->floor[i], 1e-3 * fabs(from.x[i]));
        if ((ASSERTS || NONLINEAR_LOOPS) && done < span && !arrive(m, start + done, &from)) return 0;
    }
    state->next_step = wish;
    return arrive(m, start + span, &from);
}
