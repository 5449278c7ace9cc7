"""The scan: modes, the DCS handshake, the write guard and the scheduler."""
