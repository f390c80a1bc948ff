/* Linear systems, and Newton's method for algebraic loops. */

/* Factor the row-major matrix `a` in place. Returns the determinant's sign, or 0 if singular. */
OUT_OF_LINE static int factor(int n, double *a, int *pivots) {
    int determinant = 1;
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        const double pivot = a[best * n + k];
        if (pivot == 0 || !isfinite(pivot)) return 0;
        if ((pivot < 0) != (best != k)) determinant = -determinant;
        pivots[k] = best;
        for (int j = k; best != k && j < n; j++) {
            const double kept = a[k * n + j];
            a[k * n + j] = a[best * n + j];
            a[best * n + j] = kept;
        }
        for (int i = k + 1; i < n; i++) {
            if (a[i * n + k] == 0) continue; /* physical models are sparse */
            const double multiple = a[i * n + k] /= pivot;
            for (int j = k + 1; j < n; j++) a[i * n + j] -= multiple * a[k * n + j];
        }
    }
    return determinant;
}

/* Overwrite `b` with the solution of the factored system. */
OUT_OF_LINE static void solve(int n, const double *a, const int *pivots, double *b) {
    for (int k = 0; k < n; k++) {
        const double leading = b[pivots[k]];
        b[pivots[k]] = b[k];
        b[k] = leading;
        for (int i = k + 1; i < n; i++) b[i] -= a[i * n + k] * leading;
    }
    for (int i = n - 1; i >= 0; i--) {
        double rest = b[i];
        for (int j = i + 1; j < n; j++) rest -= a[i * n + j] * b[j];
        b[i] = rest / a[i * n + i];
    }
}

#define LOOP_SIZE AT_LEAST_ONE(LARGEST_LOOP)

/* Evaluate the loop, and return its largest residual relative to what rounding acts on. */
OUT_OF_LINE static double loop_error(Model *m, const Loop *loop, double *residual) {
    const int n = loop->size;
    double terms[LOOP_SIZE], worst = 0;
    memset(m->loop_matrix, 0, sizeof(double) * n * n);
    loop->evaluate(m->state.v, residual, terms, m->loop_matrix);
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            const int slot = loop->unknowns[j];
            const double size = fabs(m->state.v[slot]) + 1e-16 * variables[slot].nominal;
            const double term = fabs(m->loop_matrix[i * n + j]) * size;
            if (isfinite(term)) terms[i] += term;
        }
        if (residual[i] != 0) worst = maximum(worst, fabs(residual[i]) / terms[i]);
    }
    return worst;
}

static double loop_norm(const Loop *loop, const double *change, const double *from) {
    double sum = 0;
    for (int i = 0; i < loop->size; i++) {
        const double part = change[i] / (fabs(from[i]) + variables[loop->unknowns[i]].nominal);
        sum += part * part;
    }
    return sqrt(sum);
}

/* Take as much of Newton's step as shortens the next one. That test ignores the equations' scale. */
static int damped_step(Model *m, const Loop *loop, const int *pivots, double *step) {
    const int n = loop->size;
    double *v = m->state.v, from[LOOP_SIZE], next[LOOP_SIZE], terms[LOOP_SIZE];
    solve(n, m->loop_matrix, pivots, step);
    for (int i = 0; i < n; i++) from[i] = v[loop->unknowns[i]];
    const double length = loop_norm(loop, step, from);
    double share = smaller(1, 1e3 / length);
    for (int halvings = 0; halvings < 50 && isfinite(length); halvings++, share /= 2) {
        for (int i = 0; i < n; i++) v[loop->unknowns[i]] = from[i] - share * step[i];
        loop->evaluate(v, next, terms, NULL);
        solve(n, m->loop_matrix, pivots, next);
        const double next_length = loop_norm(loop, next, from);
        /* An equal length is progress only if the step was too short to show any. */
        if (next_length < length * (1 - share / 8) || (next_length <= length && length < 1e-12))
            return 1;
    }
    for (int i = 0; i < n; i++) v[loop->unknowns[i]] = from[i];
    return 0;
}

static int newton(Model *m, const Loop *loop) {
    double residual[LOOP_SIZE], error = 1, nudge = 1e-6;
    int pivots[LOOP_SIZE];
    for (int iteration = 0; iteration < 300; iteration++) {
        error = loop_error(m, loop, residual);
        if (error <= 4 * DBL_EPSILON) return 1;
        if (isfinite(error) && factor(loop->size, m->loop_matrix, pivots) &&
            damped_step(m, loop, pivots, residual)) {
            if (error <= 1e-12) return 1;
            continue;
        }
        if (error <= 1e-10) return 1; /* rounding allows no better */
        /* Start values are often zero, where slopes vanish or are infinite. */
        if (fabs(nudge) > 1e3) return 0;
        for (int i = 0; i < loop->size; i++) {
            const int slot = loop->unknowns[i];
            m->state.v[slot] += nudge * variables[slot].nominal * (1 + 0.37 * i);
        }
        nudge *= -5;
    }
    return 0;
}

OUT_OF_LINE static int solve_loop(Model *m, const Loop *loop) {
    const int n = loop->size;
    double *v = m->state.v;
    if (NONLINEAR_LOOPS && !loop->is_linear) {
        for (int i = 0; i < n; i++) v[loop->unknowns[i]] = m->state.guess[loop->unknowns[i]];
        if (newton(m, loop)) return 1;
    } else {
        double residual[LOOP_SIZE], terms[LOOP_SIZE];
        int pivots[LOOP_SIZE];
        for (int i = 0; i < n; i++) v[loop->unknowns[i]] = 0;
        memset(m->loop_matrix, 0, sizeof(double) * n * n);
        loop->evaluate(v, residual, terms, m->loop_matrix);
        if (factor(n, m->loop_matrix, pivots)) {
            solve(n, m->loop_matrix, pivots, residual);
            for (int i = 0; i < n; i++) v[loop->unknowns[i]] = -residual[i];
            return 1;
        }
    }
    m->failed_variable = loop->unknowns[0];
    return 0;
}
