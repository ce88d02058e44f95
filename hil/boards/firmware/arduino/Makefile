# Builds without the Arduino IDE. On Debian: gcc-avr avr-libc arduino-core-avr.
# An Uno is atmega328p, and a Mega atmega2560.
MCU := atmega328p
VARIANT := $(if $(filter atmega2560,$(MCU)),mega,standard)
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
CORE := $(ARDUINO)/cores/arduino
FLAGS := -mmcu=$(MCU) -Os -DF_CPU=16000000L -DDECIMAL_DIG=__DECIMAL_DIG__ \
	-ffunction-sections -fdata-sections -I$(CORE) -I$(ARDUINO)/variants/$(VARIANT)
CXX_FLAGS := $(FLAGS) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
CORE_PARTS := main.cpp HardwareSerial.cpp HardwareSerial0.cpp Print.cpp Stream.cpp WMath.cpp \
	abi.cpp hooks.c wiring.c wiring_analog.c wiring_digital.c

firmware.hex: firmware.elf
	avr-objcopy -O ihex -R .eeprom $< $@

firmware.elf: $(wildcard *.ino *.h) qnnobs_link.c $(CORE_PARTS:%=.core/%.o)
	avr-gcc $(FLAGS) -std=c99 -Wall -Wextra -c qnnobs_link.c -o .core/link.o
	avr-g++ $(CXX_FLAGS) -Wall -Wextra -include Arduino.h -x c++ -c $(wildcard *.ino) -o .core/sketch.o
	avr-gcc $(FLAGS) -Wl,--gc-sections .core/*.o -lm -o $@

.core/%.c.o: $(CORE)/%.c Makefile
	@mkdir -p .core
	avr-gcc $(FLAGS) -w -c $< -o $@

.core/%.cpp.o: $(CORE)/%.cpp Makefile
	@mkdir -p .core
	avr-g++ $(CXX_FLAGS) -w -c $< -o $@
