/* Streams a rig's inputs and outputs to qnnobs, at the baud rate in qnnobs_rig.h. Until you edit the
 * two marked parts, the rig is a simulated pendulum.
 */
#include "demo_pendulum.h"
#include "qnnobs_link.h"

static demo_pendulum pendulum = DEMO_PENDULUM_START;
static qnnobs_link host;

/* ---- EDIT 1 of 2: your sensors -------------------------------------------------------------
 * Fill y in the plant file's order and units. For a gyro on pin A0:
 *     y[0] = (analogRead(A0) - 512) * 0.017f;
 */
void qnnobs_read_sensors(float *y)
{
    y[0] = demo_pendulum_gyro(&pendulum);
    for (int i = 1; i < QNNOBS_OUTPUTS; i++) y[i] = pendulum.angle;
}

/* ---- EDIT 2 of 2: your motor ---------------------------------------------------------------
 * Apply u, which comes from the host or the controller, and write back what was really applied.
 * For a bridge on pins 8 and 9, with 1 N m at full duty:
 *     u[0] = constrain(u[0], -1, 1);
 *     pinMode(8, OUTPUT);
 *     digitalWrite(8, u[0] > 0);
 *     analogWrite(9, fabs(u[0]) * 255);
 */
void qnnobs_drive_motor(float *u)
{
    if (QNNOBS_INPUTS) pendulum.torque = u[0];
}

/* Called at power-up, on STOP, and when the host falls silent. Cut the power, and compute nothing:
 *     analogWrite(9, 0);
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
    Serial.write(bytes, count);
}

void setup()
{
    Serial.begin(QNNOBS_BAUD);
    qnnobs_init(&host);
    host.motor_off = motor_off;
    host.control = control;
    host.run_without_host = 0; /* with 1, the controller runs from power-up, and outlives a host */
}

void loop()
{
    /* Take every waiting byte, and poll between them so that no sample is put off. */
    int waiting = Serial.available();
    do {
        const uint32_t now = micros();
        if (waiting) qnnobs_receive(&host, Serial.read(), now);
        qnnobs_poll(&host, now);
    } while (--waiting > 0);
}
