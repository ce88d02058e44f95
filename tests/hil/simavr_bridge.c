/* Runs an Uno image under simavr with its UART on a pseudo-terminal, whose path it prints.
 *
 * Each change of pin 9's duty goes to IMAGE.pwm, with the simulated ms since the host's last byte.
 */
#include <fcntl.h>
#include <pty.h>
#include <stdio.h>
#include <unistd.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

static int cable, has_room;

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused)
{
    const unsigned char byte = value;
    (void)!write(cable, &byte, 1);
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *room)
{
    has_room = room != NULL;
}

static int duty_of_pin_9(const avr_t *avr)
{
    enum { PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88 };
    return avr->data[TCCR1A] & 0x80 ? avr->data[OCR1AL] : avr->data[PORTB] & 2 ? 255 : 0;
}

int main(int argc, char **argv)
{
    static elf_firmware_t image;
    struct termios raw = {0};
    int far_end;
    uint32_t flags = 0;
    cfmakeraw(&raw);
    if (argc != 2 || elf_read_firmware(argv[1], &image) || openpty(&cable, &far_end, NULL, &raw, NULL)) return 1;
    fcntl(cable, F_SETFL, O_NONBLOCK);

    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    image.frequency = 16000000;
    avr_load_firmware(avr, &image);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags); /* no echo, and no sleeping */
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_byte, NULL);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XON, on_flow, &has_room);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, on_flow, NULL);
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
