/* A libmodbus server with a first-order plant behind it, which takes one step for each heartbeat.
 * Usage: server tcp | server rtu DEVICE. Prints its port (0 for a serial line) once it listens. */
#include <arpa/inet.h>
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <string.h>

/* modbus_set_float_abcd swaps bytes in some releases. */
static void put(uint16_t *registers, float value) {
    uint32_t bits;
    memcpy(&bits, &value, 4);
    registers[0] = bits >> 16;
    registers[1] = bits & 0xFFFF;
}

static float get(const uint16_t *registers) {
    uint32_t bits = (uint32_t)registers[0] << 16 | registers[1];
    float value;
    memcpy(&value, &bits, 4);
    return value;
}

int main(int count, char **words) {
    int serial = count > 2, listener = -1;
    modbus_t *bus = serial ? modbus_new_rtu(words[2], 115200, 'N', 8, 1) : modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *memory = modbus_mapping_new(16, 16, 16, 2100);
    struct sockaddr_in address = {0};
    socklen_t size = sizeof address;
    float setpoint = 50, output = 20;
    uint16_t beat = 0;
    uint8_t request[MODBUS_MAX_ADU_LENGTH];

    for (int n = 0; n < 1000; n++) put(memory->tab_input_registers + 100 + 2 * n, n * 0.5f);
    if (serial) {
        modbus_set_slave(bus, 1);
        if (modbus_connect(bus)) return 1;
    } else {
        listener = modbus_tcp_listen(bus, 4);
        getsockname(listener, (struct sockaddr *)&address, &size);
    }
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    if (!serial) modbus_tcp_accept(bus, &listener);
    for (;;) {
        memory->tab_input_bits[0] = memory->tab_bits[0];
        if (memory->tab_bits[0]) setpoint = get(memory->tab_registers + 2);
        if (memory->tab_registers[0] != beat) output += 0.18127f * (20 + 2 * (setpoint - 50) - output);
        beat = memory->tab_registers[0];
        put(memory->tab_input_registers, setpoint);
        put(memory->tab_input_registers + 2, output);
        int length = modbus_receive(bus, request);
        if (length > 0) {
            modbus_reply(bus, request, length, memory);
        } else if (length < 0 && !serial) {
            modbus_close(bus);
            modbus_tcp_accept(bus, &listener);
        } else if (length < 0 && errno != ETIMEDOUT && errno < MODBUS_ENOBASE) {
            return 0;
        }
    }
}
