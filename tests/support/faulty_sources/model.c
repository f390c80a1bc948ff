#include "model.h"

#include <fcntl.h>
#include <unistd.h>

#define X (m->values->x)

static Values shared_values;
static double shared_drag;
static bool fatal, started_before;

bool model_is(const Model *m, const char *word) { return strstr(m->token, word) != NULL; }

/* A master may swallow an Error, so broken rules also go to the file named by FAULTY_REPORT. */
int model_broken(Model *m, const char *rule) {
    const char *path = getenv("FAULTY_REPORT");
    FILE *report = path ? fopen(path, "a") : NULL;
    if (report) {
        fprintf(report, "%s\n", rule);
        fclose(report);
    }
    if (m && m->log) m->log(m, ERROR, rule);
    if (m) m->mode = FAILED;
    return ERROR;
}

int model_allow(Model *m, int modes, const char *call) {
    if (!fatal && (m->mode & modes)) return OK;
    char rule[200];
    snprintf(rule, sizeof rule, "%s is not allowed in mode %d%s", call, m->mode,
             fatal ? ", after Fatal" : "");
    return model_broken(m, rule);
}

int model_enter(Model *m, int from, int to, const char *call) {
    TRY(model_allow(m, from, call));
    if (to == CONTINUOUS && m->discrete_pending) return model_broken(m, "event left unfinished");
    m->discrete_pending = to == EVENT;
    m->mode = to;
    return OK;
}

Model *model_new(const char *name, const char *token, const char *resources, bool exchange) {
    char marker[4200];
    snprintf(marker, sizeof marker, "%smarker", resources);
    if (fatal || access(marker, R_OK) != 0) {
        model_broken(NULL, fatal ? "instantiated after Fatal" : "the resources cannot be found");
        return NULL;
    }
    if (strstr(token, "unlicensed")) {
        puts("no licence server answers");
        return NULL;
    }
    if (strstr(token, "once")) {
        /* The environment belongs to the process, so a copy of the library does not help. */
        if (getenv("FAULTY_INSTANTIATED")) {
            model_broken(NULL, "instantiated twice in one process");
            return NULL;
        }
        setenv("FAULTY_INSTANTIATED", "1", 1);
    }
    Model *m = calloc(1, sizeof *m);
    snprintf(m->token, sizeof m->token, "%s", token);
    snprintf(m->name, sizeof m->name, "%s", name);
    m->values = model_is(m, "shared-state") ? &shared_values : &m->own;
    memset(m->values, 0, sizeof *m->values);
    X[C] = 1;
    X[SIZE] = 2;
    X[FAIL_AFTER] = X[FAIL_ABOVE] = X[CEILING] = X[KICK_TIME] = 1e100;
    m->mode = INSTANTIATED;
    m->exchange = exchange;
    m->seed = 1;
    if (model_is(m, "chatty")) printf("hello from %s\n", name);
    return m;
}

void model_free(Model *m) {
    if (fatal) model_broken(m, "freed after Fatal");
    if (model_is(m, "crash-on-free")) abort();
    free(m);
}

static double force(const Model *m) {
    const Values *values = m->values;
    double sum = X[U] + X[W] + X[U32] + values->us[0] + 10 * values->us[1] + 100 * values->us[2];
    for (int i = FIRST_TYPED; i < COUNT; i++) sum += X[i];
    for (int i = 0; i < X[SIZE]; i++) sum += (i + 1) * values->weights[i];
    return sum;
}

static double drag(const Model *m) { return model_is(m, "shared-drag") ? shared_drag : X[C]; }

static double rate(const Model *m) {
    return force(m) - drag(m) * fabs(X[V]) * X[V] - X[D] * X[V];
}

/* The closed form, for c > 0 and d = 0, or for c = 0. */
static double solve(double v, double f, double c, double d, double h) {
    if (c == 0) return d == 0 ? v + f * h : v - (f / d - v) * expm1(-d * h);
    if (f == 0) return v / (1 + c * fabs(v) * h);
    double sign = f > 0 ? 1 : -1, x = sign * v, top = sqrt(fabs(f) / c), angle = c * top * h;
    if (x < 0) {
        double to_zero = atan(-x / top);
        if (angle < to_zero) return sign * (x + top * tan(angle)) / (1 - x / top * tan(angle));
        angle -= to_zero;
        x = 0;
    }
    return sign * (x + (top - x) * (top + x) * tanh(angle) / (top + x * tanh(angle)));
}

static int misbehave(Model *m, double until) {
    if (X[FAILURE] == NONE || (until <= X[FAIL_AFTER] && fabs(X[U]) <= X[FAIL_ABOVE])) return OK;
    m->log(m, ERROR, "the gearbox is at 900 \260C");
    printf("last words of %s\n", m->name);
    switch ((int)X[FAILURE]) {
    case CRASH: *(volatile int *)(intptr_t)(X[FAILURE] - CRASH) = 0; abort();
    case EXIT: exit(0);
    case HANG: for (;;) sleep(1);
    case GIVE_NAN: m->report_nan = true; return OK;
    case GIVE_DISCARD: m->mode = m->exchange ? m->mode : DISCARDED; return DISCARD;
    case GIVE_ERROR: m->mode = FAILED; return ERROR;
    case GIVE_FATAL: fatal = true; return FATAL;
    case STOP: m->stop = true; return OK;
    default: m->early = true; return OK;
    }
}

int model_set_up(Model *m, double start, bool stop_defined, double stop) {
    m->time = start;
    m->stop_time = stop_defined ? stop : 1.0;
    m->set_up = true;
    return OK;
}

int model_initialize(Model *m) {
    TRY(model_enter(m, INITIALIZING, m->exchange ? EVENT : STEPPING, "ExitInitializationMode"));
    if (!m->set_up) return model_broken(m, "no experiment was set up");
    X[V] = X[V0] + (model_is(m, "sticky") && started_before);
    started_before = true;
    shared_drag = X[C];
    m->set_since_step = false;
    if (X[LEAK] > 0) {
        char *volatile lost = malloc((size_t)X[LEAK]);
        for (size_t i = 0; i < X[LEAK]; i += 1024) lost[i] = 1;
        if (open("/dev/null", O_RDONLY) < 0) return model_broken(m, "out of file descriptors");
    }
    if (model_is(m, "spawns") && fork() == 0) for (;;) sleep(1);
    return misbehave(m, 0);
}

int model_step(Model *m, double time, double h) {
    ALLOW(STEPPING);
    if (!(h > 0)) return model_broken(m, "a step is not longer than zero");
    if (fabs(time - m->time) > 1e-15 * time) return model_broken(m, "steps are not contiguous");
    if (time + h > m->stop_time) return model_broken(m, "a step passes the stop time");
    if (m->first_step == 0) m->first_step = h;
    if (model_is(m, "fixed") && (h != m->first_step || time != m->own.x[STEPS] * h)) {
        return model_broken(m, "the step is not constant, or the time has drifted");
    }
    TRY(misbehave(m, time + h));
    if (model_is(m, "chatty")) {
        printf("stepping at %g\n", time);
        m->log(m, OK, "caf\351 100%");
    }
    volatile double spin = 1;
    for (long i = 0; i < X[COST]; i++) spin = spin * 0.5 + 1;
    double covered = h;
    if (model_is(m, "ticking")) {
        covered = (floor((time + h) * 100 + 1e-6) - floor(time * 100 + 1e-6)) / 100;
    }
    X[V] = model_is(m, "euler") ? X[V] + h * rate(m)
                                : solve(X[V], force(m), drag(m), X[D], covered);
    m->time = time + h;
    m->own.x[STEPS]++;
    m->set_since_step = false;
    return OK;
}

size_t model_size(const Model *m, unsigned reference) {
    return reference == US ? 3 : reference == YS ? 6 : reference == WEIGHTS ? (size_t)X[SIZE] : 1;
}

int model_set(Model *m, unsigned reference, size_t element, double value) {
    if (reference >= COUNT) return model_broken(m, "unknown value reference");
    if (reference == U || reference == U32 || reference == US) {
        double held = reference == US ? m->own.us[element] : m->own.x[reference];
        ALLOW(INITIALIZING | STEPPING | EVENT | (value == held ? CONTINUOUS : 0));
        m->discrete_pending = m->mode == EVENT;
        m->set_since_step = m->mode == STEPPING;
    } else {
        ALLOW(reference == SIZE ? CONFIGURING : INSTANTIATED | INITIALIZING);
    }
    if (reference == V0 && model_is(m, "deaf")) return OK;
    if (reference == US) m->values->us[element] = value;
    else if (reference == WEIGHTS) m->values->weights[element] = value;
    else X[reference] = m->own.x[reference] = value;
    return OK;
}

static double output(Model *m) {
    m->seed = m->seed * 6364136223846793005u + 1442695040888963407u;
    double uniform = model_is(m, "libc-noise") ? rand() / (double)RAND_MAX : (m->seed >> 11) * 0x1p-53;
    return m->report_nan ? NAN : X[V] + X[FEEDTHROUGH] * X[U] + X[NOISE] * (2 * uniform - 1);
}

int model_get(Model *m, unsigned reference, size_t element, double *value) {
    ALLOW(INITIALIZING | STEPPING | EVENT | CONTINUOUS | DISCARDED | TERMINATED);
    if (reference >= COUNT) return model_broken(m, "unknown value reference");
    if (m->set_since_step) return model_broken(m, "a get follows a set with no step between");
    switch (reference) {
    case Y: case Y32: *value = output(m); break;
    case YS: *value = (element + 1) * output(m); break;
    case US: *value = m->values->us[element]; break;
    case WEIGHTS: *value = m->values->weights[element]; break;
    case TIME: *value = m->time; break;
    case DER_V: *value = rate(m); break;
    case INDICATOR: *value = X[V] - X[CEILING]; break;
    default: *value = X[reference];
    }
    return OK;
}

int model_set_time(Model *m, double time) {
    ALLOW(EVENT | CONTINUOUS);
    if (time < m->completed[0]) return model_broken(m, "the time went back too far");
    if (time > m->stop_time) return model_broken(m, "the time passes the stop time");
    if (time > X[KICK_TIME] && !m->kicked) return model_broken(m, "a time event was skipped");
    m->time = time;
    return OK;
}

int model_derivative(Model *m, double *out) {
    ALLOW(INITIALIZING | EVENT | CONTINUOUS);
    TRY(misbehave(m, m->time));
    *out = m->report_nan ? NAN : rate(m);
    return OK;
}

int model_complete_step(Model *m) {
    ALLOW(CONTINUOUS);
    m->completed[0] = m->completed[1];
    m->completed[1] = m->time;
    return OK;
}

/* Above the ceiling the speed drops to zero. At the kick time it jumps by one. */
int model_update(Model *m, bool *again, bool *timed, double *next_time) {
    ALLOW(EVENT);
    if (X[V] > X[CEILING]) X[V] = 0;
    if (m->time >= X[KICK_TIME] && !m->kicked) {
        m->kicked = true;
        X[V] += 1;
    }
    *timed = !m->kicked && X[KICK_TIME] < 1e100;
    *next_time = X[KICK_TIME];
    *again = m->discrete_pending = X[V] > X[CEILING];
    return OK;
}
