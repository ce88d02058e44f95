/* Start-up, serial port and clock for Arm's MPS2 AN386, which QEMU emulates. For another chip,
 * change this file and the addresses in memory.ld.
 */
#include "board.h"
#include "qnnobs_rig.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define NVIC_ENABLE REGISTER(0xE000E100)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_CLEAR REGISTER(0x4000400C)
#define UART_DIVISOR REGISTER(0x40004010)

enum { TICKS_PER_US = 25 };
enum { TX_FULL = 1, RX_FULL = 2, TX_ENABLE = 1, RX_ENABLE = 2, RX_INTERRUPT_ENABLE = 8 };

/* The UART holds one byte, so an interrupt queues what arrives while a frame is being sent. */
static volatile uint8_t queue[256], queue_in, queue_out;

static void on_uart_byte(void)
{
    UART_CLEAR = RX_FULL;
    while (UART_STATE & RX_FULL) queue[queue_in++] = (uint8_t)UART_DATA;
}

void board_init(void)
{
    UART_DIVISOR = TICKS_PER_US * 1000000 / QNNOBS_BAUD;
    UART_CONTROL = TX_ENABLE | RX_ENABLE | RX_INTERRUPT_ENABLE;
    NVIC_ENABLE = 1;
    TIMER_RELOAD = TIMER_VALUE = 0xFFFFFFFF;
    TIMER_CONTROL = 1;
}

void board_put(uint8_t byte)
{
    while (UART_STATE & TX_FULL) {}
    UART_DATA = byte;
}

int board_get(void)
{
    return queue_in == queue_out ? -1 : queue[queue_out++];
}

uint32_t board_micros(void)
{
    static uint32_t counted, micros;
    const uint32_t passed = (~TIMER_VALUE - counted) / TICKS_PER_US;
    counted += passed * TICKS_PER_US;
    return micros += passed;
}

extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_top[];
int main(void);

void on_reset(void)
{
    CPACR |= 0xF << 20; /* without the FPU switched on, the first float locks the core up */
    __asm__ volatile("dsb\n\tisb" ::: "memory");
    const uint32_t *from = data_image;
    for (volatile uint32_t *to = data_start; to < bss_end; to++) *to = to < data_end ? *from++ : 0;
    main();
}

/* A fault restarts the chip, which zeroes the motor. */
static void on_fault(void)
{
    REGISTER(0xE000ED0C) = 0x05FA0004;
    for (;;) {}
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[16])(void);
} vectors = {stack_top, {on_reset, on_fault, on_fault, [15] = on_uart_byte}};
