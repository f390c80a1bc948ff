/* Set, step and read many FMI 2 and FMI 3 instances in one call.
 *
 * stepping.py does the same arithmetic in the same order, for machines without a compiler.
 */
#include "batch.h"

#include <math.h>

/* Rounding in h must not cost a further substep. */
#define SLACK (1 - 1e-12)
#define CHECK_EVERY 32
#define BOUND 1e150
/* A sum of steps may pass the stop time by this share of the run, through rounding alone. */
#define OVERSHOOT 1e-9
#define FMI2_TERMINATED 3
#define OUT_OF_LINE __attribute__((noinline))

uint64_t default_float_modes;

/* In FMI 2, a Discard is also how an FMU asks to end the run. */
static bool asks_to_end(Trace *trace, Slot *slot) {
    typedef int (*GetStatus)(void *, int, int *);
    int ended = 0;
    if (!slot->get_status) return false;
    announce(trace, slot, GET_STATUS);
    int status = returned(((GetStatus)slot->get_status)(slot->instance, FMI2_TERMINATED, &ended));
    slot->call = DO_STEP;
    return status == OK && ended;
}

static inline bool do_step(Trace *trace, Slot *slot, double h, double end) {
    typedef int (*Step2)(void *, double, double, int);
    typedef int (*Step3)(void *, double, double, bool, bool *, bool *, bool *, double *);
    announce(trace, slot, DO_STEP);
    if (slot->version == 2) {
        if (!passed(slot, ((Step2)slot->do_step)(slot->instance, slot->time, h, 1))) {
            return slot->status == DISCARD && asks_to_end(trace, slot) && fail(slot, TERMINATED);
        }
    } else {
        bool event = false, terminate = false, early = false;
        double reached = end;
        int status = ((Step3)slot->do_step)(
            slot->instance, slot->time, h, true, &event, &terminate, &early, &reached);
        if (!passed(slot, status) && !(status == DISCARD && terminate)) return false;
        if (terminate) return fail(slot, TERMINATED);
        if (early) return fail(slot, RETURNED_EARLY);
    }
    slot->time = end;
    return true;
}

static inline void put(const Transfer *call, uint32_t index, double value) {
    if (call->single_precision) ((float *)call->values)[index] = (float)value;
    else ((double *)call->values)[index] = value;
}

OUT_OF_LINE bool scatter_inputs(Trace *trace, Slot *slot, const double *inputs, bool discrete_too) {
    const Side *side = &slot->input;
    for (const Transfer *call = side->transfers; call < side->transfers + side->count; call++) {
        if (!discrete_too && !call->continuous) continue;
        for (uint32_t k = 0; k < call->place_count; k++) {
            put(call, call->places[k].index, inputs[call->places[k].port]);
        }
        announce(trace, slot, SET_INPUT);
        if (!transfer(slot, side, call)) return false;
    }
    return true;
}

OUT_OF_LINE static bool gather_outputs(Trace *trace, Slot *slot, double *outputs) {
    const Side *side = &slot->output;
    for (const Transfer *call = side->transfers; call < side->transfers + side->count; call++) {
        /* A getter that does nothing must not leave another instance's outputs. */
        for (uint32_t k = 0; k < call->place_count; k++) put(call, call->places[k].index, 0);
        announce(trace, slot, GET_OUTPUT);
        if (!transfer(slot, side, call)) return false;
        for (uint32_t k = 0; k < call->place_count; k++) {
            Place place = call->places[k];
            outputs[place.port] = call->single_precision ? ((float *)call->values)[place.index]
                                                         : ((double *)call->values)[place.index];
            if (!isfinite(outputs[place.port])) return fail(slot, NOT_FINITE);
        }
    }
    return true;
}

static inline bool get_outputs(Trace *trace, Slot *slot, double *outputs) {
    if (!slot->output.lone) return gather_outputs(trace, slot, outputs);
    double value = 0;
    announce(trace, slot, GET_OUTPUT);
    if (!transfer_lone(slot, &slot->output, &value)) return false;
    *outputs = value;
    return isfinite(value) || fail(slot, NOT_FINITE);
}

/* Stop a run of substeps that diverges. Some FMUs never return once they have overflowed. */
static inline bool still_bounded(Trace *trace, Slot *slot, int64_t done, double *outputs) {
    if (done % CHECK_EVERY != 0) return true;
    if (!get_outputs(trace, slot, outputs)) return false;
    for (int32_t j = 0; j < slot->ports; j++) {
        if (fabs(outputs[j]) >= BOUND) return fail(slot, NOT_FINITE);
    }
    return true;
}

static bool take_ticks(Trace *trace, Slot *slot, int64_t last, double *outputs) {
    for (int64_t done = 1; slot->ticks < last; done++) {
        int64_t left = last - slot->ticks;
        int64_t ticks = left < slot->ticks_per_call ? left : slot->ticks_per_call;
        double length = (double)ticks - (slot->ticks ? 0 : slot->shortfall);
        slot->ticks += ticks;
        double end = slot->origin + ((double)slot->ticks - slot->shortfall) * slot->max_step;
        if (!do_step(trace, slot, length * slot->max_step, end)) return false;
        if (!still_bounded(trace, slot, done, outputs)) return false;
    }
    return true;
}

static bool take_substeps(Trace *trace, Slot *slot, double h, double *outputs) {
    double start = slot->time, count = ceil(h / slot->max_step * SLACK), each = h / count;
    for (double done = 1; done <= count; done++) {
        double end = done == count ? start + h : start + done * each;
        if (!do_step(trace, slot, end > slot->time ? end - slot->time : each, end)) return false;
        if (!still_bounded(trace, slot, (int64_t)done, outputs)) return false;
    }
    return true;
}

static inline bool advance(
    Trace *trace, Slot *slot, const double *inputs, double h, double *outputs
) {
    bool stepped;
    slot->call = SET_INPUT;
    for (int32_t j = 0; j < slot->ports; j++) {
        if (!isfinite(inputs[j])) return fail(slot, BAD_INPUT);
    }
    slot->call = DO_STEP;
    h /= slot->time_unit;
    double span = slot->stop - slot->origin;
    double left = slot->constant_step ? span - slot->wanted : slot->stop - slot->time;
    if (h > left) {
        if (h > left + OVERSHOOT * span) return fail(slot, PAST_STOP);
        if (left <= 0) return true;
        h = left;
    }
    if (slot->solver) {
        stepped = integrate(trace, slot, inputs, h);
    } else if (slot->constant_step) {
        slot->wanted += h;
        double last = floor(slot->wanted / slot->max_step + 0.5);
        if (last * slot->max_step * SLACK > span) last--;
        if (last > 9e18) return fail(slot, PAST_STOP);
        /* With no step to take, nothing is set either: no get may follow a set. */
        if ((int64_t)last <= slot->ticks) return true;
        stepped = set_inputs(trace, slot, inputs, true)
            && take_ticks(trace, slot, (int64_t)last, outputs);
    } else if (h * SLACK <= slot->max_step) {
        stepped = set_inputs(trace, slot, inputs, true) && do_step(trace, slot, h, slot->time + h);
    } else {
        stepped = set_inputs(trace, slot, inputs, true) && take_substeps(trace, slot, h, outputs);
    }
    return stepped && get_outputs(trace, slot, outputs);
}

/* Return how many slots failed in this call, or -1 where a step is negative or NaN. */
EXPORT int step_batch(Batch *batch) {
    bool own_steps = isnan(batch->step);
    int failures = 0;
    for (size_t i = 0; own_steps && i < batch->count; i++) {
        if (batch->slots[i].live && !(batch->steps[i] >= 0)) return -1;
    }
    for (size_t i = 0; i < batch->count; i++) {
        Slot *slot = &batch->slots[i];
        double h = own_steps ? batch->steps[i] : batch->step;
        if (!slot->live || h == 0 || slot->under_wine != batch->under_wine) continue;
        size_t at = i * batch->ports;
        if (advance(batch->trace, slot, batch->inputs + at, h, batch->outputs + at)) continue;
        slot->live = false;
        failures++;
        if (slot->status == FATAL) break;
    }
    batch->trace->call = NO_CALL;
    return failures;
}
