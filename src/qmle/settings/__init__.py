"""The schema that checks the settings. `schema.py` holds the whole, and the other files its sections."""

from qmle.settings.schema import Settings, parse_settings

__all__ = ["Settings", "parse_settings"]
