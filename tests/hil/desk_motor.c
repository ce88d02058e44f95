/* A sketch on the desk, for ctypes, whose motor is on from any call to drive it until motor_off. */
#include "qnnobs_link.h"

static qnnobs_link host;
int enabled, switched_on, samples; /* the last two are counts, for the test to clear */
float input;

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    (void)bytes;
    (void)count;
}

void qnnobs_read_sensors(float *y)
{
    y[0] = 0;
    samples++;
}

void qnnobs_drive_motor(float *u)
{
    switched_on += !enabled;
    enabled = 1;
    input = u[0];
}

static void motor_off(void)
{
    enabled = 0;
    input = 0;
}

void reset(int has_motor_off, int run_without_host)
{
    motor_off();
    qnnobs_init(&host);
    if (has_motor_off) host.motor_off = motor_off;
    host.run_without_host = (uint8_t)run_without_host;
}

void hear(const uint8_t *bytes, int count, uint32_t now_us)
{
    while (count--) qnnobs_receive(&host, *bytes++, now_us);
    qnnobs_poll(&host, now_us);
}
