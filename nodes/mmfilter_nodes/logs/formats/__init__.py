"""The formats that receivers and drones save. Each is written as a plugin of another package would be."""
