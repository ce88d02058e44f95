/* Runs an image under simavr only when told to: stepper IMAGE MCU [BOOTLOADER.hex]
 *
 * Each line of input is a time in us to run until, and the host's bytes in hex, which then cross at
 * 115200 baud. It answers with the board's bytes, each change of the duty, and "done".
 */
#include <stdlib.h>

#include <simavr/sim_hex.h>

#include "simavr_board.h"

enum { CYCLES_PER_US = 16, CYCLES_PER_BYTE = 16000000 / 11520 };

static avr_t *avr;

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused)
{
    printf("byte %f %u\n", avr->cycle / 16e6, value & 0xFF);
}

/* As after the pulse on DTR that opening a port gives. */
static void enter_bootloader(const char *hex)
{
    enum { MCUSR = 0x54, EXTRF = 2 };
    uint32_t size, start;
    const uint8_t *code = read_ihex_file(hex, &size, &start);
    memcpy(avr->flash + start, code, size);
    avr->pc = avr->reset_pc = start;
    avr->codeend = avr->flashend;
    avr->data[MCUSR] = EXTRF;
}

int main(int argc, char **argv)
{
    static uint8_t queue[1 << 20];
    size_t queued = 0, sent = 0, capacity = 0;
    avr_cycle_count_t line_free = 0, unchanged = 0;
    int duty = 0;
    char *line = NULL, *at;
    avr = power_up(argv[1], argv[2], on_byte);
    if (!avr) return 1;
    if (argc > 3) enter_bootloader(argv[3]);

    while (getline(&line, &capacity, stdin) > 0) {
        const avr_cycle_count_t until = strtoull(line, &at, 10) * CYCLES_PER_US;
        while (*at == ' ' && queued < sizeof queue) queue[queued++] = strtoul(at, &at, 16);
        while (avr->cycle < until) {
            if (avr_run(avr) >= cpu_Done) return 1;
            if (sent < queued && avr->cycle >= line_free) {
                avr_raise_irq(uart + UART_IRQ_INPUT, queue[sent++]);
                line_free = avr->cycle + CYCLES_PER_BYTE;
            }
            /* analogWrite connects the timer some cycles before it replaces the last duty. */
            if (duty == duty_of_pin_9(avr)) unchanged = avr->cycle;
            if (avr->cycle - unchanged > CYCLES_PER_US) {
                duty = duty_of_pin_9(avr);
                printf("pins %f %d %d\n", avr->cycle / 16e6, duty, level_of_pin_8(avr));
            }
        }
        puts("done");
        fflush(stdout);
    }
    return 0;
}
