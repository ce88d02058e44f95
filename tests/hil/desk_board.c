/* The firmware's link on the desk. Input is records of a time (4 bytes), a count (2) and that many
 * bytes; what it sends goes to standard output, and each input applied to standard error.
 */
#include <stdio.h>
#include <stdlib.h>

#include "qnnobs_link.h"

void qnnobs_send(const uint8_t *bytes, uint16_t count)
{
    fwrite(bytes, 1, count, stdout);
}

void qnnobs_read_sensors(float *y)
{
    for (int i = 0; i < QNNOBS_OUTPUTS; i++) y[i] = 0.5f * (float)i;
}

void qnnobs_drive_motor(float *u)
{
    fprintf(stderr, "%g\n", QNNOBS_INPUTS ? (double)u[0] : 0.0);
}

int main(void)
{
    qnnobs_link *link = malloc(sizeof *link); /* on the heap, where overruns are caught */
    uint32_t now;
    uint16_t count;
    qnnobs_init(link);
    while (fread(&now, 4, 1, stdin) && fread(&count, 2, 1, stdin)) {
        while (count--) qnnobs_receive(link, (uint8_t)getchar(), now);
        qnnobs_poll(link, now);
    }
    free(link);
    return 0;
}
