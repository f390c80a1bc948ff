#include "model.h"

#include <fcntl.h>

#define X (m->values->x)

#ifdef LINKED
double faulty_load(void);
#else
#define faulty_load() 0
#endif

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

static int refuse(Model *m, const char *why) {
    if (m->logging || !model_is(m, "tight-lipped")) m->log(m, ERROR, why);
    m->mode = FAILED;
    return ERROR;
}

static bool floats_are_spoilt(void) {
#ifdef __GLIBC__
    if (fegetexcept()) return true;
#endif
    return fegetround() != FE_TONEAREST;
}

/* Do what the token asks for at the end of this call, as in "resets-in-exit". */
static void leave_call(Model *m, const char *call) {
    char word[40];
    if (!model_is(m, "-in-")) return;
    snprintf(word, sizeof word, "resets-in-%s", call);
    if (model_is(m, word) && !m->has_run) X[W] = X[V0] = X[LOAD] = m->text[0] = X[TEXT] = 0;
    snprintf(word, sizeof word, "floats-in-%s", call);
    if (!model_is(m, word)) return;
    fesetround(FE_UPWARD);
#ifdef __GLIBC__
    feclearexcept(FE_ALL_EXCEPT);
    feenableexcept(FE_DIVBYZERO | FE_INVALID | FE_OVERFLOW);
#endif
}

/* The file through which w passes from initialisation to the first step, if it does. */
static FILE *open_deck(Model *m, const char *mode) {
    char path[4300] = "deck.txt";
    if (!model_is(m, "deck-")) return NULL;
    if (model_is(m, "deck-in-a-folder")) strcpy(path, "work/deck.txt");
    if (model_is(m, "deck-among-resources")) snprintf(path, sizeof path, "%sdeck.txt", m->resources);
    if (model_is(m, "deck-far-away")) snprintf(path, sizeof path, "%s.deck", getenv("FAULTY_REPORT"));
    return fopen(path, mode);
}

static void begin_running(Model *m) {
    if (m->has_run) return;
    FILE *deck = open_deck(m, "r");
    if (deck && fscanf(deck, "%lf", &m->from_deck) != 1) model_broken(m, "the deck is empty");
    if (deck) fclose(deck), m->from_deck -= X[W];
    leave_call(m, "running");
    m->has_run = true;
}

Model *model_new(const char *name, const char *token, const char *resources, bool exchange) {
    char marker[4200];
    snprintf(marker, sizeof marker, "%smarker", resources);
    if (fatal || access(marker, R_OK) != 0) {
        model_broken(NULL, fatal ? "instantiated after Fatal" : "the resources cannot be found");
        return NULL;
    }
    if (floats_are_spoilt()) model_broken(NULL, "the floating-point environment is another's");
    if (strstr(token, "unwilling")) return NULL;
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
    snprintf(m->resources, sizeof m->resources, "%s", resources);
    m->values = model_is(m, "shared-state") ? &shared_values : &m->own;
    memset(m->values, 0, sizeof *m->values);
    X[C] = 1;
    X[SIZE] = 2;
    X[LOAD] = model_is(m, "second-input") ? 3 : 0;
    X[FAIL_AFTER] = X[FAIL_ABOVE] = X[CEILING] = X[KICK_TIME] = 1e100;
    m->mode = INSTANTIATED;
    m->exchange = exchange;
    m->seed = 1;
    if (model_is(m, "chatty")) printf("hello from %s\n", name);
    leave_call(m, "new");
    return m;
}

void model_free(Model *m) {
    if (fatal) model_broken(m, "freed after Fatal");
    if (model_is(m, "crash-on-free")) abort();
    leave_call(m, "free");
    free(m);
}

static double force(const Model *m) {
    const Values *values = m->values;
    double sum = X[U] + X[W] + X[U32] + values->us[0] + 10 * values->us[1] + 100 * values->us[2];
    sum += X[LOAD] + m->from_deck + faulty_load();
    for (int i = FIRST_TYPED; i < COUNT; i++) sum += X[i];
    for (int i = 0; i < X[SIZE]; i++) sum += (i + 1) * values->weights[i];
    return sum;
}

static double drag(const Model *m) {
    bool due = !model_is(m, "shared-drag-later") || m->time > 5;
    return model_is(m, "shared-drag") && due ? shared_drag : X[C];
}

static double rate(const Model *m) {
    return (m->has_run && model_is(m, "input-clock") ? m->sampled : force(m)) - drag(m) * fabs(X[V]) * X[V] - X[D] * X[V];
}

/* Approach the rate from the last answer, until it is within a hundredth of the tolerance. */
static double iterated_rate(Model *m) {
    double enough = m->tolerance > 0 ? m->tolerance / 100 : 1e-6;
    while (fabs(rate(m) - m->guess) > enough * (1 + fabs(m->guess))) {
        m->guess += 0.7 * (rate(m) - m->guess);
    }
    return m->guess;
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
    if (m->logging || !model_is(m, "tight-lipped")) {
        m->log(m, ERROR, "the gearbox is at 900 \260C");
        printf("last words of %s\n", m->name);
    }
    switch ((int)X[FAILURE]) {
    case CRASH: crash_as_told(m->token); *(volatile int *)(intptr_t)(X[FAILURE] - CRASH) = 0; abort();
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
    double span = stop - start;
    m->time = m->start_time = m->completed[0] = m->completed[1] = start;
    m->has_stop = stop_defined;
    m->stop_time = stop_defined ? stop : model_is(m, "open-ended") ? INFINITY : start + 1;
    m->set_up = true;
    if (model_is(m, "calendar") && start < 1.7e9) return refuse(m, "no weather for that date");
    if (model_is(m, "whole-days") && (!stop_defined || fmod(span, 86400) != 0)) {
        return refuse(m, "the run must last whole days");
    }
    if (stop_defined && model_is(m, "allocates")) {
        char *volatile table = malloc((size_t)span);
        if (!table) return refuse(m, "out of memory");
        for (size_t i = 0; i < span; i += 1024) table[i] = 1;
    }
    leave_call(m, "setup");
    return OK;
}

int model_begin_initialization(Model *m) {
    TRY(model_enter(m, INSTANTIATED, INITIALIZING, "EnterInitializationMode"));
    leave_call(m, "enter");
    return OK;
}

int model_initialize(Model *m) {
    TRY(model_enter(m, INITIALIZING, m->exchange ? EVENT : STEPPING, "ExitInitializationMode"));
    if (!m->set_up) return model_broken(m, "no experiment was set up");
    if (model_is(m, "divides") && X[U] == 0) return refuse(m, "division by zero");
    if (model_is(m, "reads-a-file") && access(m->text, R_OK) != 0) return refuse(m, "no such file");
    FILE *deck = open_deck(m, "w");
    if (deck) {
        fprintf(deck, "%.17g", X[W]);
        fclose(deck);
    }
    leave_call(m, "exit");
    X[V] = X[V0] + (model_is(m, "sticky") && started_before);
    started_before = true;
    if (model_is(m, "shared-drag")) shared_drag = X[C];
    m->set_since_step = false;
    if (X[LEAK] > 0) {
        char *volatile lost = malloc((size_t)X[LEAK]);
        for (size_t i = 0; i < X[LEAK]; i += 1024) lost[i] = 1;
        if (open("/dev/null", O_RDONLY) < 0) return model_broken(m, "out of file descriptors");
    }
#ifdef _WIN32
    if (model_is(m, "spawns") && !spawn_sleeper(m->resources)) return model_broken(m, "no sleeper");
    if (model_is(m, "leaks-keys")) TlsAlloc();
#else
    if (model_is(m, "leaks-keys")) pthread_key_create(&(pthread_key_t){0}, NULL);
    if (model_is(m, "spawns") && fork() == 0) for (;;) sleep(1);
#endif
    return misbehave(m, 0);
}

int model_step(Model *m, double time, double h) {
    ALLOW(STEPPING);
    if (!(h > 0)) return model_broken(m, "a step is not longer than zero");
    if (fabs(time - m->time) > 1e-15 * (fabs(time) + fabs(m->start_time))) return model_broken(m, "steps are not contiguous");
    if (time + h > m->stop_time) return model_broken(m, "a step passes the stop time");
    if (floats_are_spoilt()) return model_broken(m, "the floating-point environment is another's");
    if (model_is(m, "multiples") && (h < 0.005 || fabs(remainder(h, 0.01)) > 1e-9)) {
        return model_broken(m, "the step is no multiple of the internal one");
    }
    begin_running(m);
    if (model_is(m, "checkpoints") && time > 1) {
        FILE *file = fopen("checkpoint.txt", "w");
        if (file) fclose(file);
    }
    if (m->first_step == 0) m->first_step = h;
    if (model_is(m, "fixed") && (h != m->first_step || time != m->start_time + m->own.x[STEPS] * h)) {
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
    if (m->has_stop && model_is(m, "works-to-the-stop")) {
        for (double t = time; t < m->stop_time; t++) spin = spin * 0.5 + 1;
    }
    if (m->has_stop && model_is(m, "steps-to-the-stop")) covered = m->stop_time - time;
    if (m->has_stop && model_is(m, "overflows") && m->stop_time > INT32_MAX) covered = 0;
    if (model_is(m, "overshoots")) {
        for (covered = 0; m->own_time < time + h; m->own_time += 0.01) covered += 0.01;
    }
    if (model_is(m, "ticking")) {
        covered = (floor((time + h) * 100 + 1e-6) - floor(time * 100 + 1e-6)) / 100;
    }
    X[V] = model_is(m, "euler") ? X[V] + h * rate(m)
                                : solve(X[V], force(m), drag(m), X[D], covered);
    m->time = time + h;
    m->own.x[STEPS]++;
    m->set_since_step = false;
    leave_call(m, "step");
    if (model_is(m, "forgetful") && time > 1) X[W] = 0;
    if (model_is(m, "short-table") && m->time > 1) return refuse(m, "the table has ended");
    return m->stop && model_is(m, "discards-to-stop") ? (m->mode = DISCARDED, DISCARD) : OK;
}

size_t model_size(const Model *m, unsigned reference) {
    return reference == US ? 3 : reference == YS ? 6 : reference == WEIGHTS ? (size_t)X[SIZE] : 1;
}

int model_set(Model *m, unsigned reference, size_t element, double value) {
    if (reference >= COUNT) return model_broken(m, "unknown value reference");
    if (reference == U || reference == U32 || reference == US || reference == LOAD
        || (reference == W && model_is(m, "tunable") && m->mode != INSTANTIATED)) {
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
    double ripple = model_is(m, "ripples") && X[V] ? 1e-10 * sin(m->time * (1 + m->time)) : 0;
    return m->report_nan ? NAN : X[V] + ripple + X[FEEDTHROUGH] * X[U] + X[NOISE] * (2 * uniform - 1);
}

int model_get(Model *m, unsigned reference, size_t element, double *value) {
    ALLOW(INITIALIZING | STEPPING | EVENT | CONTINUOUS | DISCARDED | TERMINATED);
    if (reference >= COUNT) return model_broken(m, "unknown value reference");
    if (reference == W && model_is(m, "secretive")) return refuse(m, "w is a secret");
    if (m->set_since_step) return model_broken(m, "a get follows a set with no step between");
    switch (reference) {
    case Y: case Y32: *value = output(m); break;
    case YS: *value = (element + 1) * output(m); break;
    case US: *value = m->values->us[element]; break;
    case WEIGHTS: *value = m->values->weights[element]; break;
    case TIME: case CLOCK: *value = m->time; break;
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
    if (floats_are_spoilt()) return model_broken(m, "the floating-point environment is another's");
    begin_running(m);
    m->own.x[EVALUATIONS]++;
    TRY(misbehave(m, m->time));
    *out = m->report_nan ? NAN : model_is(m, "iterates") ? iterated_rate(m) : rate(m);
    leave_call(m, "step");
    return OK;
}

int model_complete_step(Model *m) {
    ALLOW(CONTINUOUS);
    m->completed[0] = m->completed[1];
    m->completed[1] = m->time;
    return OK;
}

/* The input clock samples the force, 0.05 s after the start and then every 0.1 s. */
int model_tick(Model *m) {
    ALLOW(EVENT);
    double due = m->start_time + 0.05 + 0.1 * X[STEPS]++;
    if (fabs(m->time - due) > 1e-6) return model_broken(m, "a tick is not on time");
    m->sampled = force(m);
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
    if (model_is(m, "metronome")) {
        if (m->time >= (X[STEPS] + 1) * 1e-3) X[STEPS]++;
        *timed = true;
        *next_time = (X[STEPS] + 1) * 1e-3;
    }
    *again = m->discrete_pending = X[V] > X[CEILING];
    return OK;
}
