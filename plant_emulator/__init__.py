"""Plants, an emulated DCS and its servers. Shares no code with the controller."""
