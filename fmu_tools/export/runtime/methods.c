/* Single steps: explicit, implicit, and two short cuts for a model with one state. */

typedef struct {
    double x[N];
    double rate[N];
    double switches[AT_LEAST_ONE(SWITCHES)];
} Point;

#define EACH_STATE for (int i = 0; i < STATES; i++)

/* A derivative that cannot be computed is NaN, which makes the step that asked for it fail. */
static inline void rates(Model *m, double time, const double *x, double *rate) {
    double *v = m->state.v;
    v[0] = time;
    EACH_STATE v[1 + i] = x[i];
    const int solved = solve_derivatives(m);
    EACH_STATE rate[i] = solved ? v[1 + STATES + i] : NAN;
}

OUT_OF_LINE static void rates_out_of_line(Model *m, double time, const double *x, double *rate) {
    rates(m, time, x, rate);
}

static inline void complete(Model *m, double time, Point *point) {
    rates(m, time, point->x, point->rate);
    for (int k = 0; k < SWITCHES; k++) point->switches[k] = m->switches[k];
}

static inline int differ(const double *switches, const double *others, int count) {
    for (int k = 0; k < count; k++)
        if (switches[k] != others[k] && !isnan(switches[k] + others[k])) return 1;
    return 0;
}

static inline double allowed_error(const Model *m, int i, double before, double after) {
    return m->state.tolerance * (larger(fabs(before), fabs(after)) + m->state.floor[i]);
}

/* The largest entry of `error`, in units of what is allowed; NaN if any is. */
static inline double error_norm(const Model *m, const double *error, const Point *a, const Point *b) {
    double worst = 0;
    EACH_STATE worst = maximum(worst, fabs(error[i]) / allowed_error(m, i, a->x[i], b->x[i]));
    return worst;
}

/* Dormand and Prince's pair of orders 5 and 4. Returns the error norm. */
static inline double explicit_step(Model *m, double t, double h, const Point *from, Point *to) {
    const double *x = from->x, *k1 = from->rate, *k7 = to->rate;
    double k2[N], k3[N], k4[N], k5[N], k6[N], y[N], error[N];
    /* Each sum ends with the newest stage, so that little waits for it. */
    EACH_STATE y[i] = x[i] + h / 5 * k1[i];
    rates(m, t + h / 5, y, k2);
    EACH_STATE y[i] = x[i] + h * (3. / 40) * k1[i] + h * (9. / 40) * k2[i];
    rates(m, t + h * 0.3, y, k3);
    EACH_STATE y[i] = x[i] + h * (44. / 45 * k1[i] - 56. / 15 * k2[i]) + h * (32. / 9) * k3[i];
    rates(m, t + h * 0.8, y, k4);
    EACH_STATE y[i] = x[i] +
                      h * (19372. / 6561 * k1[i] - 25360. / 2187 * k2[i] + 64448. / 6561 * k3[i]) -
                      h * (212. / 729) * k4[i];
    rates(m, t + h * (8. / 9), y, k5);
    EACH_STATE y[i] = x[i] +
                      h * (9017. / 3168 * k1[i] - 355. / 33 * k2[i] + 46732. / 5247 * k3[i] +
                           49. / 176 * k4[i]) -
                      h * (5103. / 18656) * k5[i];
    rates(m, t + h, y, k6);
    EACH_STATE to->x[i] = x[i] + h * (35. / 384 * k1[i] + 500. / 1113 * k3[i] + 125. / 192 * k4[i] -
                                      2187. / 6784 * k5[i] + 11. / 84 * k6[i]);
    complete(m, t + h, to);
    EACH_STATE error[i] = h * (71. / 57600 * k1[i] - 71. / 16695 * k3[i] + 71. / 1920 * k4[i] -
                               17253. / 339200 * k5[i] + 22. / 525 * k6[i] - 1. / 40 * k7[i]);

    /* The last two stages are at one time, so their difference shows the fastest mode. */
    double rise = 0, run = 0;
    EACH_STATE {
        const double weight = STATES == 1 ? 1 : 1 / (fabs(x[i]) + m->state.floor[i]);
        rise = larger(rise, weight * fabs(k7[i] - k6[i]));
        run = larger(run, weight * fabs(to->x[i] - y[i]));
    }
    if (run > 0) m->state.stiffness = rise / run;
    return error_norm(m, error, from, to);
}

/* By differences, each taken to the side on which the model does not jump or fail. */
OUT_OF_LINE static void find_jacobian(Model *m, double t, const Point *at) {
    double x[N], rate[N], *jacobian = m->jacobian;
    EACH_STATE x[i] = at->x[i];
    for (int j = 0; j < STATES; j++) {
        double change = copysign(1.5e-8 * fabs(x[j]) + 1e-5 * m->state.floor[j], x[j]), sum = NAN;
        for (int side = 0; side < 2 && !isfinite(sum); side++, change = -change) {
            x[j] = at->x[j] + change;
            rates_out_of_line(m, t, x, rate);
            sum = differ(m->switches, at->switches, SWITCHES) ? NAN : 0;
            EACH_STATE sum += jacobian[i * N + j] = (rate[i] - at->rate[i]) / (x[j] - at->x[j]);
        }
        if (!isfinite(sum)) EACH_STATE jacobian[i * N + j] = 0;
        x[j] = at->x[j];
    }
    m->state.stiffness = 0;
    EACH_STATE {
        double row = 0; /* these products do not depend on the states' units */
        for (int j = 0; j < STATES; j++) row += sqrt(fabs(jacobian[i * N + j] * jacobian[j * N + i]));
        m->state.stiffness = larger(m->state.stiffness, row);
    }
}

/* Radau IIA of order 5. In the eigenbasis of its coefficient matrix, Newton's method needs one
 * real and one complex system of the model's size (Hairer and Wanner's form). */
static const double RADAU_NODES[3] = {0.15505102572168222, 0.6449489742783178, 1};
static const double RADAU_ERROR[3] = {-10.048809399827414, 1.382142733160748, -1. / 3};
static const double RADAU_REAL = 3.637834252744496;
static const double RADAU_COMPLEX[2] = {2.6810828736277523, -3.050430199247411};
static const double FROM_EIGENBASIS[3][3] = {
    {0.09443876248897524, -0.1412552950209542, 0.03002919410514742},
    {0.2502131229653333, 0.20412935229379994, -0.3829421127572619},
    {1, 1, 0}};
static const double TO_EIGENBASIS[3][3] = {
    {4.178718591551904, 0.32768282076106237, 0.5233764454994495},
    {-4.178718591551904, -0.32768282076106237, 0.47662355450055044},
    {0.5028726349457868, -2.571926949855605, 0.5960392048282249}};

static inline double dot3(const double *a, double b0, double b1, double b2) {
    return a[0] * b0 + a[1] * b1 + a[2] * b2;
}

static int factor_radau(Model *m, double h, int *real_pivots, int *complex_pivots) {
    memset(m->complex_matrix, 0, sizeof m->complex_matrix);
    EACH_STATE {
        double *upper = m->complex_matrix + 4 * N * i, *lower = upper + 2 * N;
        for (int j = 0; j < STATES; j++)
            m->real_matrix[i * N + j] = upper[2 * j] = lower[2 * j + 1] = -m->jacobian[i * N + j];
        m->real_matrix[i * N + i] += RADAU_REAL / h;
        lower[2 * i + 1] = upper[2 * i] += RADAU_COMPLEX[0] / h;
        upper[2 * i + 1] = -(lower[2 * i] = RADAU_COMPLEX[1] / h);
    }
    /* A negative determinant shows a mode that grows within this step. The method would damp it. */
    return factor(N, m->real_matrix, real_pivots) > 0 &&
           factor(2 * N, m->complex_matrix, complex_pivots);
}

/* Returns the error norm, which is NaN where Newton's method fails. */
OUT_OF_LINE static double implicit_step(Model *m, double t, double h, const Point *from, Point *to) {
    double z[3][N] = {{0}}, w[3][N] = {{0}}, f[3][N], real[N], pair[2 * N];
    double size[N], before[N] = {0}, last = 0, share = 1;
    int real_pivots[N], complex_pivots[2 * N];
    find_jacobian(m, t, from);
    if (!factor_radau(m, h, real_pivots, complex_pivots)) return NAN;
    for (int iteration = 0;; iteration++) {
        for (int stage = 0; stage < 3; stage++) {
            EACH_STATE to->x[i] = from->x[i] + z[stage][i];
            if (iteration == 0 && !USES_TIME) memcpy(f[stage], from->rate, sizeof from->rate);
            else rates_out_of_line(m, t + RADAU_NODES[stage] * h, to->x, f[stage]);
        }
        EACH_STATE {
            real[i] = dot3(TO_EIGENBASIS[0], f[0][i], f[1][i], f[2][i]) - RADAU_REAL / h * w[0][i];
            pair[2 * i] = dot3(TO_EIGENBASIS[1], f[0][i], f[1][i], f[2][i]) -
                          (RADAU_COMPLEX[0] * w[1][i] - RADAU_COMPLEX[1] * w[2][i]) / h;
            pair[2 * i + 1] = dot3(TO_EIGENBASIS[2], f[0][i], f[1][i], f[2][i]) -
                              (RADAU_COMPLEX[0] * w[2][i] + RADAU_COMPLEX[1] * w[1][i]) / h;
        }
        solve(N, m->real_matrix, real_pivots, real);
        solve(2 * N, m->complex_matrix, complex_pivots, pair);
        double agreement = 0;
        EACH_STATE {
            const double move = (real[i] + pair[2 * i]) / allowed_error(m, i, from->x[i], to->x[i]);
            agreement += move * before[i];
            before[i] = move;
            size[i] = fabs(real[i]) + fabs(pair[2 * i]) + fabs(pair[2 * i + 1]);
        }
        /* Where a slope is infinite, as that of a root at zero, Newton's method swings to and fro. */
        const double change = error_norm(m, size, from, to);
        const int swings = agreement < 0 && change > last / 2;
        if (swings) share /= 2;
        EACH_STATE {
            w[0][i] += share * real[i];
            w[1][i] += share * pair[2 * i];
            w[2][i] += share * pair[2 * i + 1];
            for (int stage = 0; stage < 3; stage++)
                z[stage][i] = dot3(FROM_EIGENBASIS[stage], w[0][i], w[1][i], w[2][i]);
            to->x[i] = from->x[i] + z[2][i];
        }
        /* A small change alone proves little: past a kink the Jacobian may be far too large. */
        if (change <= (share < 1 ? 0.1 : 1e-4)) break;
        if (change < last && change * change <= 0.01 * (last - change)) break;
        if (!isfinite(change) || iteration == 12 || (iteration > 1 && change >= last && share == 1))
            return NAN;
        last = change;
    }
    complete(m, t + h, to);
    /* Not filtered a second time, as is usual: that would let a long step erase an oscillation. */
    EACH_STATE real[i] = from->rate[i] + dot3(RADAU_ERROR, z[0][i], z[1][i], z[2][i]) / h;
    solve(N, m->real_matrix, real_pivots, real);
    EACH_STATE real[i] += 0 * to->rate[i];    /* NaN if the model fails at the end */
    return error_norm(m, real, from, to) / 10; /* the estimate is of order 3 only */
}

/* One state that does not depend on time moves one way only, and never passes a point of rest.
 * The next two functions rely on that. Each returns 1 if `to` is the state after `h`. */

/* The exact step of the linearised model, if the model is nearly linear along it. */
static inline int linear_step(Model *m, double t, double h, const Point *from, Point *to) {
    const double x = from->x[0], rate = from->rate[0];
    const double reach = 1e-3 * (fabs(x) + m->state.floor[0]);
    if (fabs(rate) > reach * m->state.stiffness) return 0;
    find_jacobian(m, t, from);
    const double slope = m->jacobian[0];
    if (!(slope < 0)) return 0;
    const double span = (h * slope < -40 ? -1 : expm1(h * slope)) / slope, move = span * rate;
    to->x[0] = x + move;
    complete(m, t, to);
    const double correction = span * (to->rate[0] - rate - slope * move);
    const double allowed = allowed_error(m, 0, x, x);
    if (!(fabs(correction) <= smaller(allowed, 0.01 * fabs(move) + 1e-4 * allowed)) ||
        fabs(move) > 2 * reach || differ(from->switches, to->switches, SWITCHES))
        return 0;
    to->x[0] += correction;
    return 1;
}

/* Whether a loop that has been at `beyond` comes back on another of its solutions, as a relay with
 * hysteresis does. If so, it stays on that one. */
static int flips(Model *m, double t, double inside, double beyond, double direction) {
    double kept[sizeof m->state.guess / sizeof(double)], rate;
    rates_out_of_line(m, t, &beyond, &rate);
    if (!(rate * direction < 0)) return 0;
    memcpy(kept, m->state.guess, sizeof kept);
    memcpy(m->state.guess, m->state.v, sizeof kept);
    rates_out_of_line(m, t, &inside, &rate);
    if (rate * direction < 0) return 1;
    memcpy(m->state.guess, kept, sizeof kept);
    return 0;
}

/* Rest within the tolerance, where the slope is infinite: dry friction, or an empty tank. */
OUT_OF_LINE static int trapped_step(Model *m, double t, Point *from, Point *to) {
    const double direction = sign(from->rate[0]);
    double inside = from->x[0], inside_rate = from->rate[0], beyond_rate, rate;
    double beyond = inside + direction * allowed_error(m, 0, inside, inside);
    rates_out_of_line(m, t, &beyond, &beyond_rate);
    if (beyond_rate * direction > 0) return 0;
    for (int halvings = 0; halvings < 64; halvings++) {
        double middle = inside * beyond < 0 ? 0 : (inside + beyond) / 2;
        if (middle == inside || middle == beyond) break;
        rates_out_of_line(m, t, &middle, &rate);
        if (rate * direction > 0) inside = middle, inside_rate = rate;
        else beyond = middle, beyond_rate = rate;
    }
    if (NONLINEAR_LOOPS && flips(m, t, from->x[0], beyond, direction)) {
        complete(m, t, from);
        return 0;
    }
    /* At the edge of the model's domain, the state rests only if its rate has died away. */
    if (isnan(beyond_rate) && fabs(inside_rate) > 1e-3 * fabs(from->rate[0])) return 0;
    to->x[0] = beyond_rate == 0 || (beyond == 0 && !isnan(beyond_rate)) ? beyond : inside;
    return 1;
}
