"""The settings' schema, with a file for each group of sections."""

from qmle.settings.schema import Settings, parse_settings

__all__ = ["Settings", "parse_settings"]
