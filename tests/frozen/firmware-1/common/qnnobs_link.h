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
    float estimate[QNNOBS_STATES];  /* the latest x[k+1], for your controller to read */
    float command[QNNOBS_INPUTS + 1];
    uint32_t sequence, next_sample_us, last_reply_us, last_step;
    uint16_t received;
    uint8_t streaming, answered, driven, stepped;
    uint8_t frame[QNNOBS_FRAME_SIZE];
#if QNNOBS_HAS_OBSERVER
    obs_state observer;
#endif
} qnnobs_link;

void qnnobs_init(qnnobs_link *link);
void qnnobs_receive(qnnobs_link *link, uint8_t byte, uint32_t now_us);
void qnnobs_poll(qnnobs_link *link, uint32_t now_us);

/* Send bytes to the host. */
void qnnobs_send(const uint8_t *bytes, uint16_t count);
/* Fill y[0 .. QNNOBS_OUTPUTS). A NaN is a missing sample. */
void qnnobs_read_sensors(float *y);
/* Apply u[0 .. QNNOBS_INPUTS). If you clip or replace a value, write it back: it is what is logged. */
void qnnobs_drive_motor(float *u);

#ifdef __cplusplus
}
#endif

#endif
