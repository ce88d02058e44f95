/* A pendulum's sketch on the desk, with a controller. It reads records as desk_board.c does, and
 * from the file "gyro" a reading and an offset for the controller at each sample. Each call to its
 * motor and controller is a line on standard error. With any argument, it runs without a host.
 */
#include <stdio.h>

#include "qnnobs_link.h"

static qnnobs_link host;
static FILE *gyro;
static uint32_t now;
static float given[2];
float bias; /* zero, but the compiler cannot know */

static void note(const char *what, float a, float b)
{
    fprintf(stderr, "%s %lu %.9g %.9g\n", what, (unsigned long)now, (double)a, (double)b);
}

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    fwrite(bytes, 1, count, stdout);
}

void qnnobs_read_sensors(float *y)
{
    if (fread(given, sizeof given, 1, gyro)) y[0] = given[0] - bias;
}

void qnnobs_drive_motor(float *u)
{
    note("motor", u[0], host.stale);
    note("estimate", host.estimate[0], host.estimate[1]);
}

static void motor_off(void)
{
    note("off", 0, host.stale);
}

static void control(const float *x, float *u)
{
    note("control", x[0], x[1]);
    u[0] += given[1] - 2 * x[1];
}

int main(int argc, char **argv)
{
    uint16_t count;
    (void)argv;
    gyro = fopen("gyro", "rb");
    qnnobs_init(&host);
    host.control = control;
    host.motor_off = motor_off;
    host.run_without_host = argc > 1;
    while (fread(&now, 4, 1, stdin) && fread(&count, 2, 1, stdin)) {
        while (count--) qnnobs_receive(&host, (uint8_t)getchar(), now);
        qnnobs_poll(&host, now);
    }
    return 0;
}
