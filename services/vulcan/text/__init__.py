"""Small tools for users' text, which may be very long and may hold anything."""
