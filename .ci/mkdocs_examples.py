"""Run each page's Python examples, and put what they print and draw beneath them."""

import base64
import contextlib
import html
import io
import re
import tempfile
import warnings
from functools import cache
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
from mkdocs.exceptions import PluginError
from threadpoolctl import threadpool_limits

from xpanel import PanelWarning

matplotlib.use("Agg")

# A text block right after an example is its output as pasted for code hosts, and gives way.
_EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)
_PLACE = re.compile(r"<!-- output (\d+) -->")
_outputs: dict[str, tuple[str, ...]] = {}


class Output(io.StringIO):
    """What one example shows, in order."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []

    def add(self, part: str = "") -> None:
        if text := self.getvalue().strip("\n"):
            columns = max(map(len, text.splitlines()))  # for the stylesheet to fit it to the page
            self.parts.append(f'<pre style="--columns: {columns}">{html.escape(text)}</pre>')
        self.seek(0)
        self.truncate()
        self.parts.append(part)

    def warn(self, message: Warning, category: type[Warning], *_: object) -> None:
        if issubclass(category, PanelWarning):
            self.add(f'<p class="warned">PanelWarning: {html.escape(str(message))}</p>')

    def print(self, *values: Any, **options: Any) -> None:
        if len(values) == 1 and isinstance(values[0], pd.DataFrame) and not options:
            self.add(_table(values[0]))
        else:
            print(*values, **options)
            if self.getvalue().count("\n") > 1:  # set a report apart from what follows
                self.add()

    def finish(self) -> str:
        for number in plt.get_fignums():
            self.add(_image(plt.figure(number)))
        plt.close("all")
        self.add()
        shown = "".join(self.parts)
        return shown and f'<div class="output" data-search-exclude>{shown}</div>'


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    name = page.file.src_uri
    examples = tuple(code for _, code, _ in _EXAMPLE.findall(markdown))
    outputs = _outputs[name] = run(name, examples)
    numbers = iter(range(len(examples)))

    def with_place(example: re.Match) -> str:
        number = next(numbers)
        return f"{example[1]}\n<!-- output {number} -->\n" if outputs[number] else example[0]

    return _EXAMPLE.sub(with_place, markdown)


def on_page_content(content: str, page: Any, **_: object) -> str:
    return _PLACE.sub(lambda place: _outputs[page.file.src_uri][int(place[1])], content)


@cache  # so that `mkdocs serve` runs again only the pages whose examples changed
def run(page: str, examples: tuple[str, ...]) -> tuple[str, ...]:
    scope: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        return tuple(_run_one(page, code, scope) for code in examples)


def _run_one(page: str, code: str, scope: dict[str, Any]) -> str:
    output = Output()
    scope["print"] = output.print
    progress_bars = contextlib.redirect_stderr(io.StringIO())
    with contextlib.redirect_stdout(output), progress_bars, warnings.catch_warnings():
        warnings.simplefilter("default")
        warnings.showwarning = output.warn
        try:
            exec(compile(code, page, "exec"), scope)  # noqa: S102
        except Exception as error:
            raise PluginError(f"An example in {page} failed with {error!r}:\n{code}") from error
    return output.finish()


def _table(frame: pd.DataFrame) -> str:
    if any(frame.index.names):
        frame = frame.rename_axis(columns=None).reset_index()
        table = frame.to_html(index=False, border=0, max_rows=20, float_format=_number)
    else:
        table = frame.to_html(border=0, max_rows=20, float_format=_number)
    return f'<div class="frame">{table}</div>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _image(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", bbox_inches="tight", metadata={"Date": None})
    axes = figure.axes[0]
    label = axes.get_title() or " against ".join(
        filter(None, [axes.get_ylabel(), axes.get_xlabel()])
    )
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img src="{source}" alt="Plot: {html.escape(label)}">'
