#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

void board_init(void);
void board_put(uint8_t byte);
int board_get(void); /* -1 if nothing has arrived */
uint32_t board_micros(void);

#endif
