/* Runs obs.h over the rows of samples.inc, on the host or an AVR, and prints what it gives.
 * A row is a verb, then u, y and x.
 */
#include "obs.h"

#ifdef __AVR__
#include <avr/io.h>
#include <avr/sleep.h>
#include <stdlib.h>
#define STORED __flash
static void print(long number)
{
    char text[12];
    UCSR0B = 1 << TXEN0;
    for (char *c = ltoa(number, text, 10);; c++) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = (unsigned char)(*c ? *c : '\n');
        if (!*c) break;
    }
}
#else
#include <stdio.h>
#define STORED
#define print(number) printf("%ld.\n", (long)(number))
#define sleep_mode()
#endif

enum { STEP, HALVES, START, RESET, RESET_TO };
enum { WIDTH = 1 + obs_N_INPUTS + obs_N_OUTPUTS + obs_N_STATES };
static const STORED obs_real rows[][WIDTH] = {
#include "samples.inc"
};

int main(void)
{
    static obs_state s;
    for (unsigned k = 0; k < sizeof rows / sizeof *rows; k++) {
        obs_real row[WIDTH], now[obs_N_STATES] = {0}, next[obs_N_STATES] = {0};
        const obs_real *const u = obs_N_INPUTS ? row + 1 : 0, *const y = row + 1 + obs_N_INPUTS;
        for (int i = 0; i < WIDTH; i++) row[i] = rows[k][i];
        if (row[0] == START) obs_start(&s, u, y);
        if (row[0] == RESET) obs_reset(&s);
        if (row[0] == RESET_TO) obs_reset_to(&s, y + obs_N_OUTPUTS);
        if (row[0] == HALVES) { /* the sensors arrive one by one */
            for (int i = 0; i < obs_N_OUTPUTS; i++) {
                obs_real one[obs_N_OUTPUTS];
                for (int j = 0; j < obs_N_OUTPUTS; j++) one[j] = i == j ? y[j] : obs_MISSING;
                obs_update(&s, u, i ? one : y, now);
            }
            obs_predict(&s, u, next);
        } else {
            obs_update(&s, u, y, now);
            obs_step(&s, u, y, next);
        }
        for (int i = 0; i < obs_N_STATES; i++) print(now[i]);
        for (int i = 0; i < obs_N_STATES; i++) print(next[i]);
#ifdef GATED
        print((long)s.rejected[0]);
#else
        print(0);
#endif
    }
    sleep_mode(); /* with interrupts off, which ends a simulation */
    return 0;
}
