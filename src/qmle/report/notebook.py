"""A result as Jupyter and IPython show it."""

import base64
import html
import io

from qmle.report.page import page_style
from qmle.report.power_plots import power_plot
from qmle.report.summary import summary
from qmle.result import Result


def shown_in_notebook(result: Result) -> dict[str, str]:
    """The result by MIME type: its summary for a terminal, and that with `power.png` for a notebook."""
    text = summary(result)
    picture = io.BytesIO()
    with page_style():
        power_plot(result).save(picture)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return {
        "text/plain": text,
        "text/html": f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'
        f'<img src="{source}" alt="The power spectrum" width="710" style="max-width: 100%">',
    }
