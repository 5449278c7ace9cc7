"""Modbus: addresses, number formats, read planning and the TCP link."""
