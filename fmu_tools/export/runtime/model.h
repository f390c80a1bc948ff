/* What the generated equations and the fixed runtime share.
 *
 * Every variable is one double in `v`, and its index is its value reference. The order is time,
 * states, their derivatives, algebraic variables, inputs, parameters, and last any weight of
 * `homotopy`'s actual form. Nothing is global.
 */
#ifndef MODEL_H
#define MODEL_H

#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "sizes.h"

#define AT_LEAST_ONE(n) ((n) > 0 ? (n) : 1)
#define N AT_LEAST_ONE(STATES)
#define MESSAGE_SIZE 512

typedef enum { REAL, INTEGER, BOOLEAN } Type;
typedef enum { NEVER, BEFORE_START, TUNABLE, ALWAYS } Settable;

typedef struct {
    const char *name;
    Type type;
    Settable settable;
    double start;
    double nominal;
} Variable;

typedef enum { INSTANTIATED, INITIALIZING, STEPPING, TERMINATED, FAILED } Phase;

/* All that a step reads and changes: a copy of this is a saved FMU state. */
typedef struct {
    double v[VARIABLES];
    double tolerance;
    double next_step;
    double stiffness; /* estimated size of the Jacobian's largest eigenvalue */
    double floor[N];  /* below this size, a state's error is judged in absolute terms */
    double guess[NONLINEAR_LOOPS ? VARIABLES : 1]; /* `v` at the last accepted point */
    Phase phase;
    char stale;   /* a value was set, and the others have not yet followed */
    char trapped; /* the last step ended on a discontinuity that holds the state */
    char warned[AT_LEAST_ONE(ASSERTS)];
} State;

typedef struct Model {
    State state;
    double switches[AT_LEAST_ONE(SWITCHES)]; /* the derivatives may jump where one changes */
    int failed_variable;                     /* an unknown of the last loop that had no solution */
    int is_continuing;                       /* loops start from the homotopy's last solution */
    void (*log)(const struct Model *, int is_error, const char *text);
    void (*logger)(void); /* the importer's callback; `log` knows its type */
    void *environment;
    char *name;
    double jacobian[N * N], real_matrix[N * N], complex_matrix[4 * N * N];
    double loop_matrix[AT_LEAST_ONE(LARGEST_LOOP * LARGEST_LOOP)];
} Model;

/* Equations that must be solved together. `evaluate` gives their residuals, the size of the terms
 * in each residual, and the entries of the Jacobian that are not zero. */
typedef struct {
    int size;
    int is_linear;
    const int *unknowns;
    void (*evaluate)(const double *v, double *residual, double *terms, double *jacobian);
} Loop;

/* Generated. Each returns 0 on failure. */
static int solve_initial(Model *m);
static int solve_derivatives(Model *m);
static int solve_all(Model *m);
static int solve_parameters(Model *m); /* those that follow from tunable ones */
static int check_asserts(Model *m, int initial);
/* Generated: the longest step from v[0] that passes over no pulse in time. */
static double horizon(const double *v);

/* For the generated code. */
static int solve_loop(Model *m, const Loop *loop);
static int assert_failed(Model *m, int index, int is_error, const char *text);

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

/* Unlike fmax and fmin, these do not hide a NaN. */
static inline double maximum(double a, double b) { return a > b || a != a ? a : b; }
static inline double minimum(double a, double b) { return a < b || a != a ? a : b; }
static inline double sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

static inline void append_text(char *message, const char *text) {
    size_t used = strlen(message);
    snprintf(message + used, MESSAGE_SIZE - used, "%s", text);
}

static inline void append_number(char *message, double number) {
    size_t used = strlen(message);
    snprintf(message + used, MESSAGE_SIZE - used, "%g", number);
}

/* For code that runs seldom, or long: inlining it would only slow the compiler. */
#if defined(__GNUC__)
#define OUT_OF_LINE __attribute__((noinline, unused))
#else
#define OUT_OF_LINE
#endif

#endif
