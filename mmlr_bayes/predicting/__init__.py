"""Draws of rows that go together: along one path, and with what lingers between them."""
