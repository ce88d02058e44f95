/* The observer's functions on floats, which the wire and your sketch use, whatever its own type. */
#ifndef QNNOBS_FLOATS_H
#define QNNOBS_FLOATS_H

#include "observer.h"

#ifndef obs_MISSING

#define floats_start obs_start
#define floats_update obs_update
#define floats_predict obs_predict
#define floats_step obs_step

#else

typedef struct {
    obs_real u[obs_N_INPUTS + 1], y[obs_N_OUTPUTS], x[obs_N_STATES];
} words;

/* Defined by the link, which can tell under fast math too. */
static int is_finite(const float *value);

/* A value in counts: less whole turns if it wraps, then rounded and saturated. */
static obs_real to_word(const float *value, float scale, float turn)
{
    const obs_real most = -(obs_MISSING + 1);
    volatile float counts; /* so that no compiler fuses two roundings, and `pil` can repeat them */
    if (!is_finite(value)) return obs_MISSING;
    counts = *value * scale;
    if (turn > 0) {
        const float turns = counts / turn;
        if (!(turns > -2097152.0f && turns < 2097152.0f)) return obs_MISSING;
        counts -= (float)(long)turns * turn;
    }
    if (counts >= (float)most) return most;
    if (counts <= -(float)most) return (obs_real)-most;
    counts += counts < 0 ? -0.5f : 0.5f;
    return (obs_real)counts;
}

static void take_inputs(words *in, const float *u)
{
    static const float scales[] = obs_U_SCALES;
    for (int i = 0; i < obs_N_INPUTS; i++) in->u[i] = to_word(u + i, scales[i], 0);
}

static void take_sample(words *in, const float *u, const float *y)
{
    static const float scales[] = obs_Y_SCALES, turns[] = obs_Y_TURNS_;
    take_inputs(in, u);
    for (int i = 0; i < obs_N_OUTPUTS; i++) in->y[i] = to_word(y + i, scales[i], turns[i]);
}

static void give_estimate(const words *out, float *x)
{
    static const float steps[] = obs_X_STEPS_;
    for (int i = 0; i < obs_N_STATES; i++) x[i] = (float)out->x[i] * steps[i];
}

static void floats_start(obs_state *s, const float *u, const float *y)
{
    words w;
    take_sample(&w, u, y);
    obs_start(s, w.u, w.y);
}

static void floats_update(obs_state *s, const float *u, const float *y, float *x)
{
    words w;
    take_sample(&w, u, y);
    obs_update(s, w.u, w.y, w.x);
    give_estimate(&w, x);
}

static void floats_predict(obs_state *s, const float *u, float *x)
{
    words w;
    take_inputs(&w, u);
    obs_predict(s, w.u, w.x);
    give_estimate(&w, x);
}

static void floats_step(obs_state *s, const float *u, const float *y, float *x)
{
    words w;
    take_sample(&w, u, y);
    obs_step(s, w.u, w.y, w.x);
    give_estimate(&w, x);
}

#endif
#endif
