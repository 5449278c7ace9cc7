"""OPC UA, on asyncua. That takes a second to import, so only opening a link imports it."""
