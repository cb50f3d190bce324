"""What a server process stands on: its settings, data directory and embedded NATS. `process` composes the roles."""
