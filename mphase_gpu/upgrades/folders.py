"""Output folders of earlier releases."""

from __future__ import annotations

from typing import Any


def upgraded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """With the settings that did not exist yet at the values that they then amounted to."""
    return {"min_duration": 1, "warm_start": False, "thin": None} | settings if "n_phases" in settings else settings
