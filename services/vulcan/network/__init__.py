"""The one guard on outbound connections."""
