/* Streams a rig's inputs and outputs to qnnobs, at 115200 baud. Until you edit the two marked
 * functions, the rig is a simulated pendulum.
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
 * Apply u, which is zero unless the host drives it, and write back what was really applied.
 * For a bridge on pins 8 and 9, with 1 N m at full duty:
 *     u[0] = constrain(u[0], -1, 1);
 *     digitalWrite(8, u[0] > 0);
 *     analogWrite(9, fabs(u[0]) * 255);
 */
void qnnobs_drive_motor(float *u)
{
    if (QNNOBS_INPUTS) pendulum.torque = u[0];
}

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    Serial.write(bytes, count);
}

void setup()
{
    Serial.begin(115200);
    qnnobs_init(&host);
}

void loop()
{
    if (Serial.available()) qnnobs_receive(&host, Serial.read(), micros());
    qnnobs_poll(&host, micros());
}
