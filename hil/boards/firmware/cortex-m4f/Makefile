# On Debian: gcc-arm-none-eabi, and qemu-system-arm for `make emulate`.
FLAGS := -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -O2 -std=gnu99 \
	-Wall -Wextra -Wdouble-promotion -ffreestanding -fno-tree-loop-distribute-patterns -nostdlib

# An observer whose equations use exp, sqrt and the like needs a maths library.
ifneq ($(shell grep -s '^.include <math.h>' observer.h),)
LIBRARIES := -lm -lc
ifeq ($(shell arm-none-eabi-gcc -print-file-name=libm.a),libm.a)
$(error observer.h uses math.h. Install newlib: on Debian, libnewlib-arm-none-eabi)
endif
endif

firmware.elf: $(wildcard *.c *.h) memory.ld
	arm-none-eabi-gcc $(FLAGS) -T memory.ld $(wildcard *.c) $(LIBRARIES) -lgcc -o $@

# Prints the path of the pseudo-terminal to give as --port.
.PHONY: emulate
emulate: firmware.elf
	qemu-system-arm -M mps2-an386 -display none -monitor none -serial pty -kernel $<
