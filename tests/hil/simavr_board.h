/* An Uno or a Mega under simavr: its UART, and the bridge on pins 8 and 9. */
#include <stdio.h>
#include <string.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

static int has_room, is_mega;
static avr_irq_t *uart;

static void on_flow(avr_irq_t *irq, uint32_t value, void *room)
{
    has_room = room != NULL;
}

static int duty_of_pin_9(const avr_t *avr)
{
    enum { PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88, TCCR2A = 0xB0, OCR2B = 0xB4, PORTH = 0x102 };
    const uint8_t *data = avr->data;
    if (is_mega) return data[TCCR2A] & 0x20 ? data[OCR2B] : data[PORTH] & 0x40 ? 255 : 0;
    return data[TCCR1A] & 0x80 ? data[OCR1AL] : data[PORTB] & 2 ? 255 : 0;
}

/* 0 or 1, or -1 while it is not an output. */
static int level_of_pin_8(const avr_t *avr)
{
    enum { DDRB = 0x24, DDRH = 0x101 };
    const uint8_t *port = avr->data + (is_mega ? DDRH : DDRB), bit = is_mega ? 0x20 : 1;
    return port[0] & bit ? !!(port[1] & bit) : -1;
}

static avr_t *power_up(const char *elf, const char *mcu, avr_irq_notify_t on_byte)
{
    static elf_firmware_t image;
    uint32_t flags = 0;
    if (elf_read_firmware(elf, &image)) return NULL;
    is_mega = !strcmp(mcu, "atmega2560");
    avr_t *avr = avr_make_mcu_by_name(mcu);
    avr_init(avr);
    image.frequency = 16000000;
    avr_load_firmware(avr, &image);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags); /* no echo, and no sleeping */
    uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_byte, NULL);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XON, on_flow, &has_room);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, on_flow, NULL);
    return avr;
}
