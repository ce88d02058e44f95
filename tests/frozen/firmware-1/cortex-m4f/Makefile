# On Debian: gcc-arm-none-eabi, and qemu-system-arm for `make emulate`.
FLAGS := -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -std=gnu99 \
	-Wall -Wextra -Wdouble-promotion -ffreestanding -fno-tree-loop-distribute-patterns -nostdlib

firmware.elf: $(wildcard *.c *.h) memory.ld
	arm-none-eabi-gcc $(FLAGS) -T memory.ld $(wildcard *.c) -lgcc -o $@

# Prints the path of the pseudo-terminal to give as --port.
.PHONY: emulate
emulate: firmware.elf
	qemu-system-arm -M mps2-an386 -display none -monitor none -serial pty -kernel $<
