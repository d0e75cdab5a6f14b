"""What lets this release open the pickles of earlier ones: old module paths, and old formats."""

from __future__ import annotations

from typing import Any


def upgraded_result(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored Result of any format, as the present format has it, without its number."""
    parts = dict(stored)
    if parts.pop("format") < 4:
        parts["slices"] = [upgraded_slice(each) for each in parts["slices"]]
    return parts


def upgraded_slice(words: dict[str, Any]) -> dict[str, Any]:
    """Until format 4, notes were finished sentences by topic, and settings were lines by title."""
    notes = [
        {"code": str(topic).replace(" ", "_"), "severity": severity, "finding": text, "brief": text}
        for severity in ("warning", "note")
        for topic, text in words.get(severity + "s", {}).items()
    ]
    settings = {}
    for title, text in words.get("facts", {}).items():
        values = {"condition": text} if title == "Subset" else {}
        settings[title.lower().replace(" ", "_").replace("-", "_")] = (text, values)
    state, own = words.get("state"), words.get("own")
    return {"notes": notes, "settings": settings, "state": state, "own": own}
