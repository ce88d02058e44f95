/* The device's side of the qnnobs binary protocol, in portable C99 with no heap and no libc.
 *
 * Give every received byte to qnnobs_receive, call qnnobs_poll as often as you can, and define the
 * three functions at the end. Times are microseconds, and may wrap at 32 bits.
 */
#ifndef QNNOBS_LINK_H
#define QNNOBS_LINK_H

#include <stdint.h>

#include "qnnobs_rig.h"
#if QNNOBS_HAS_OBSERVER
#include "observer.h"
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Room for any message in either direction, with its CRC and COBS overhead. */
#define QNNOBS_FRAME_SIZE (36 + 4 * (QNNOBS_INPUTS + QNNOBS_OUTPUTS + QNNOBS_STATES))

typedef struct {
    /* Yours to set, after qnnobs_init. */

    /* Given x[k|k], change u from the host's command or zero. Needs an observer on board.
     * While `stale` is set, x is only a prediction.
     */
    void (*control)(const float *x, float *u);
    /* Cut the motor's power, at power-up too. Then nothing here drives it until a host asks. */
    void (*motor_off)(void);
    /* Sample and control from power-up, and carry on when a host falls silent. STOP still stops. */
    uint8_t run_without_host;

    /* Yours to read. */

    /* The latest x[k+1]: the host's if it sent one, or else the board's. While the motor is off it
     * is the operating point, so that feedback from it comes to nothing.
     */
    float estimate[QNNOBS_STATES];
    uint8_t stale; /* the motor is off, or the estimate lacks the latest readings */

    float command[QNNOBS_INPUTS + 1];
    uint32_t sequence, next_sample_us, last_reply_us, last_step;
    uint16_t received;
    uint8_t streaming, answered, driven, stepped, stopped, sampling, live, informed, polled;
    uint8_t frame[QNNOBS_FRAME_SIZE];
#if QNNOBS_HAS_OBSERVER
    obs_state observer;
    float x_next[QNNOBS_STATES], applied[QNNOBS_INPUTS + 1];
    uint8_t started;
#endif
} qnnobs_link;

void qnnobs_init(qnnobs_link *link);
void qnnobs_receive(qnnobs_link *link, uint8_t byte, uint32_t now_us);
void qnnobs_poll(qnnobs_link *link, uint32_t now_us);

/* Send bytes to the host. */
void qnnobs_send(const uint8_t *bytes, uint16_t count);
/* Fill y[0 .. QNNOBS_OUTPUTS). A NaN is a missing sample. */
void qnnobs_read_sensors(float *y);
/* Apply u[0 .. QNNOBS_INPUTS). If you clip or replace a value, write it back: it is what is logged,
 * and what the observer is told.
 */
void qnnobs_drive_motor(float *u);

#ifdef __cplusplus
}
#endif

#endif
