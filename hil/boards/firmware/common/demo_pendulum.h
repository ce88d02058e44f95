/* A simulated pendulum that stands in for your rig, so that the firmware runs on a bare board:
 * angle'' + 0.1 angle' + 10 sin(angle) = torque, released from 2 rad and seen by a gyro.
 */
#ifndef DEMO_PENDULUM_H
#define DEMO_PENDULUM_H

#include "qnnobs_rig.h"

typedef struct {
    float angle, rate, torque;
} demo_pendulum;

#define DEMO_PENDULUM_START {2.0f, 0.0f, 0.0f}

/* The sine's Taylor series to the 11th power, good to 5e-4 for |x| <= pi. */
static inline float demo_sine(float x)
{
    const float s = x * x;
    const float tail = -1.0f / 5040 + s * (1.0f / 362880 - s * (1.0f / 39916800));
    return x * (1 + s * (-1.0f / 6 + s * (1.0f / 120 + s * tail)));
}

/* Move on by one sample, in leapfrog steps of at most 10 ms, and read the gyro. */
static inline float demo_pendulum_gyro(demo_pendulum *p)
{
    const unsigned long steps = (QNNOBS_PERIOD_US + 9999) / 10000;
    const float h = (float)QNNOBS_PERIOD_US * 1e-6f / (float)steps;
    for (unsigned long i = 0; i < steps; i++) {
        p->angle += 0.5f * h * p->rate;
        p->rate += h * (p->torque - 0.1f * p->rate - 10 * demo_sine(p->angle));
        p->angle += 0.5f * h * p->rate;
        if (p->angle > 3.1415927f) p->angle -= 6.2831853f;
        if (p->angle < -3.1415927f) p->angle += 6.2831853f;
    }
    return p->rate;
}

#endif
