"""Makes the README's picture from a real run: `python docs/picture.py`."""

import io
from pathlib import Path

from PIL import Image

from scrflow.pipeline import Job, run
from scrflow.pipeline.results.report.drawing import legend_above, panels, styled
from scrflow.pipeline.results.report.risk_plots import draw_convergence, draw_histogram

JOB = Job(
    model={"name": "equity-linked", "maturity": 20},
    method={"name": "guided", "tolerance": 0.0005},
    cluster={"kind": "inline"},
)

if __name__ == "__main__":
    result = run(JOB)
    with styled():
        figure, (left, right) = panels(2, height=3.1)
        legend_above(figure, draw_histogram(left, result))
        draw_convergence(right, result)
        left.set_title("Loss of an equity-linked policy, by the proxy")
        right.set_title("Convergence of method guided")
        right.legend()
        figure.savefig(picture := io.BytesIO(), format="png", dpi=180)
    Image.open(picture).convert("RGB").quantize(128).save(Path(__file__).with_suffix(".png"), optimize=True)
    print(result)
