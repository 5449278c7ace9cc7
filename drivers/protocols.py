"""The protocols that a link can name."""

from drivers.link import LinkSettings
from drivers.modbus.settings import ModbusTcpSettings

PROTOCOLS: dict[str, type[LinkSettings]] = {"modbus-tcp": ModbusTcpSettings}
