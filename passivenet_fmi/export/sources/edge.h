/* One edge's controller: flow = gain * controller(z - SIGMA * W * flow), where z is the edge's
 * error and W = s / (s + POLE) is the washout. Without a washout, SIGMA and POLE are zero.
 * SETTING is the controller's limit, weight or time constant. */

#include <float.h>
#include <math.h>

#define IS_DYNAMIC (KIND == LAG || KIND == INTEGRAL)
#define HAS_STATE (IS_DYNAMIC || SIGMA != 0)

typedef struct {
    double flow;     /* at the end of the last step */
    double smoothed; /* the flow through POLE / (s + POLE), so that W * flow = flow - smoothed */
} EdgeState;

static double steady(double z) {
    if (KIND == SATURATING) return SETTING * tanh(z / SETTING);
    if (KIND == CUBIC) return z + SETTING * z * z * z;
    return z;
}

static double slope(double z) {
    if (KIND == SATURATING) return 1 - tanh(z / SETTING) * tanh(z / SETTING);
    if (KIND == CUBIC) return 1 + 3 * SETTING * z * z;
    return 1;
}

/* The flow of a static controller: gain * steady(e), where e = z - sigma * (flow - smoothed).
 * From the linear controller's root, Newton's method approaches e from one side. */
static double static_flow(double smoothed, double gain, double sigma, double z) {
    if (SIGMA == 0) return gain * steady(z);
    const double target = z + sigma * smoothed, loop = sigma * gain;
    double e = target / (1 + loop);
    for (int round = 0; KIND != PROPORTIONAL && round < 500; round++) {
        const double excess = e + loop * steady(e) - target;
        if (!(fabs(excess) > 4 * DBL_EPSILON * fabs(target))) break;
        e -= excess / (1 + loop * slope(e));
    }
    return gain * steady(e);
}

static double edge_flow(const EdgeState *state, double gain, double z) {
    return IS_DYNAMIC ? state->flow : static_flow(state->smoothed, gain, SIGMA, z);
}

/* One backward Euler step of the controller and the washout together. The stable step that the
 * archive states is worked out for this very scheme. */
static void edge_step(EdgeState *state, double gain, double z, double h) {
    const double sigma = SIGMA / (1 + h * POLE);
    if (IS_DYNAMIC) {
        const double leak = KIND == LAG ? h / SETTING : 0;
        const double drive = gain * (KIND == LAG ? h / SETTING : h);
        state->flow = (state->flow + drive * (z + sigma * state->smoothed)) / (1 + leak + drive * sigma);
    } else {
        state->flow = static_flow(state->smoothed, gain, sigma, z);
    }
    state->smoothed = (state->smoothed + h * POLE * state->flow) / (1 + h * POLE);
}
