"""The protocols that a link can name."""

from drivers.link import LinkSettings
from drivers.modbus.settings import ModbusRtuSettings, ModbusTcpSettings
from drivers.opcua.settings import OpcUaSettings

PROTOCOLS: dict[str, type[LinkSettings]] = {
    "modbus-tcp": ModbusTcpSettings,
    "modbus-rtu": ModbusRtuSettings,
    "opcua": OpcUaSettings,
}
