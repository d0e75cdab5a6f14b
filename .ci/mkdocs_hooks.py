"""Code hosts need a bar in a table's code to be escaped; MkDocs would print the backslash."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace("\\|", "|"), markdown)
