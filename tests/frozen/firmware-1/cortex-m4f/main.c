/* Streams a rig's inputs and outputs to qnnobs. Until you edit the two marked functions, the rig is
 * a simulated pendulum. board.c holds all that depends on the chip.
 */
#include "board.h"
#include "demo_pendulum.h"
#include "qnnobs_link.h"

static demo_pendulum pendulum = DEMO_PENDULUM_START;
static qnnobs_link host;

/* ---- EDIT 1 of 2: your sensors -------------------------------------------------------------
 * Fill y in the plant file's order and units. Read your ADC or encoder here.
 */
void qnnobs_read_sensors(float *y)
{
    y[0] = demo_pendulum_gyro(&pendulum);
    for (int i = 1; i < QNNOBS_OUTPUTS; i++) y[i] = pendulum.angle;
}

/* ---- EDIT 2 of 2: your motor ---------------------------------------------------------------
 * Apply u, which is zero unless the host drives it, and write back what was really applied.
 * Clip it to what the motor can take, and set your PWM here.
 */
void qnnobs_drive_motor(float *u)
{
    if (QNNOBS_INPUTS) pendulum.torque = u[0];
}

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    while (count--) board_put(*bytes++);
}

int main(void)
{
    board_init();
    qnnobs_init(&host);
    for (;;) {
        const int byte = board_get();
        if (byte >= 0) qnnobs_receive(&host, (uint8_t)byte, board_micros());
        qnnobs_poll(&host, board_micros());
    }
}
