/* Runs an Uno image under simavr with its UART on a pseudo-terminal, whose path it prints.
 *
 * Each change of pin 9's duty goes to IMAGE.pwm, with the simulated ms since the host's last byte.
 */
#include <fcntl.h>
#include <pty.h>
#include <unistd.h>

#include "simavr_board.h"

static int cable;

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused)
{
    const unsigned char byte = value;
    (void)!write(cable, &byte, 1);
}

int main(int argc, char **argv)
{
    struct termios raw = {0};
    int far_end;
    cfmakeraw(&raw);
    avr_t *avr = argc == 2 ? power_up(argv[1], "atmega328p", on_byte) : NULL;
    if (!avr || openpty(&cable, &far_end, NULL, &raw, NULL)) return 1;
    fcntl(cable, F_SETFL, O_NONBLOCK);

    char path[4096];
    snprintf(path, sizeof path, "%s.pwm", argv[1]);
    FILE *pwm = fopen(path, "w");
    avr_cycle_count_t heard = 0;
    int duty = 0;
    printf("%s\n", ttyname(far_end));
    fflush(stdout);

    for (unsigned long turn = 0; avr_run(avr) < cpu_Done; turn++) {
        unsigned char byte;
        while (turn % 1024 == 0 && has_room && read(cable, &byte, 1) == 1) {
            avr_raise_irq(uart + UART_IRQ_INPUT, byte);
            heard = avr->cycle;
        }
        if (duty != duty_of_pin_9(avr)) {
            fprintf(pwm, "%d %.1f\n", duty = duty_of_pin_9(avr), (avr->cycle - heard) / 16e3);
            fflush(pwm);
        }
    }
    return 1;
}
