"""Text to a frozen `ModelSpec`; a spec and a panel to a `Design`."""
