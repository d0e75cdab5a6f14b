"""A row of a Markdown table, with numbers rounded to whole ones."""


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.0f}" for c in cells), "|", flush=True)
