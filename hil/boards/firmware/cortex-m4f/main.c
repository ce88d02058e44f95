/* Streams a rig's inputs and outputs to qnnobs. Until you edit the two marked parts, the rig is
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
 * Apply u, which comes from the host or the controller, and write back what was really applied.
 * Clip it to what the motor can take, and set your PWM here.
 */
void qnnobs_drive_motor(float *u)
{
    if (QNNOBS_INPUTS) pendulum.torque = u[0];
}

/* Called at power-up, on STOP, and when the host falls silent. Cut the power, and compute nothing:
 * set your PWM to zero here.
 */
static void motor_off(void)
{
    pendulum.torque = 0;
}

/* ---- OPTIONAL: your controller -------------------------------------------------------------
 * With an observer on board, x is the estimate from the sample just read, and u is the host's
 * command or zero. It is not called while the motor is off. To hold the pendulum still, end with:
 *     u[0] -= 2 * x[1];
 */
static void control(const float *x, float *u)
{
    if (host.stale) return; /* every reading is missing, so x is only a prediction */
    (void)x;
    (void)u;
}

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    while (count--) board_put(*bytes++);
}

int main(void)
{
    board_init();
    qnnobs_init(&host);
    host.motor_off = motor_off;
    host.control = control;
    host.run_without_host = 0; /* with 1, the controller runs from power-up, and outlives a host */
    for (;;) {
        /* Take every waiting byte, and poll between them so that no sample is put off. */
        int byte;
        do {
            byte = board_get();
            if (byte >= 0) qnnobs_receive(&host, (uint8_t)byte, board_micros());
            qnnobs_poll(&host, board_micros());
        } while (byte >= 0);
    }
}
