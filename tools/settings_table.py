"""Rewrite docs/settings.md from the descriptions in the code: `python tools/settings_table.py`."""

from pathlib import Path

from mpt_torch.tracking.settings import NUMERIC, Settings, choices_of

PAGE = Path(__file__).resolve().parents[1] / "docs/settings.md"
INTRODUCTION = """# Settings

Change a setting with `--set KEY=VALUE`, with a keyword of `Tracker.from_preset` or `track_videos`, or in a
[config file](tracking.md#config-files). A *number* can differ per stream and changes without a compile. Every other
setting chooses code and holds for the whole batch. The base value applies where a preset or config names no other.

`python tools/settings_table.py` writes this page.

| setting | values | base | meaning |
|---|---|---|---|
"""


def page() -> str:
    """The page's text."""
    lines = []
    for name, field in Settings.model_fields.items():
        text = field.annotation in (str, str | None)
        plain = "true, false" if field.annotation is bool else "text" if text else "integer"
        values = "number" if name in NUMERIC else ", ".join(choices_of(field.annotation)) or plain
        base = f"{field.default:.6g}" if name in NUMERIC else str(field.default).lower()
        lines.append(f"| `{name}` | {values} | {'null' if field.default is None else base} | {field.description} |\n")
    return INTRODUCTION + "".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page())
