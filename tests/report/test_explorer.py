"""The interactive view, driven in a real browser."""

import base64
import gzip
import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from uqflow.core.result import Label, Result
from uqflow.formats.result import open_result
from uqflow.report.explorer import explorer
from uqflow.report.html import page

RELEASED = Path(__file__).parents[1] / "released"
needs_browser = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")

# Sets the sliders, moves the pointer to a place in the plot's own units, and reports the reading.
POINT_AT = """<script>document.addEventListener("explorer-ready", async () => {
  const [sliders, x, y] = %s, plot = document.getElementById("explorer-plot");
  for (const [name, value] of Object.entries(sliders)) {
    const input = document.querySelector(`input[name=${name}]`);
    input.value = value;
    await input.oninput();
  }
  const area = plot.querySelector(".nsewdrag"), box = area.getBoundingClientRect();
  const along = (value, [low, high]) => (value - low) / (high - low);
  area.dispatchEvent(new MouseEvent("mousemove", {
    bubbles: true,
    clientX: box.left + box.width * along(x, plot.layout.xaxis.range),
    clientY: box.bottom - box.height * along(y, plot.layout.yaxis.range),
  }));
  setTimeout(() => document.title = document.getElementById("explorer-reading").textContent, 200);
});</script>"""


def reading(result, folder, sliders, x, y):
    text = page("Test", "", [], [], [], explorer=explorer(result))
    path = folder / "page.html"
    path.write_text(text + POINT_AT % json.dumps([sliders, x, y]), encoding="utf-8")
    command = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking"]
    command += [f"--user-data-dir={folder}", "--virtual-time-budget=60000", "--dump-dom"]
    dom = subprocess.run([*command, path], capture_output=True, text=True, timeout=120).stdout
    return html.unescape(re.search("<title>(.*?)</title>", dom)[1])


def volumes(shape):
    """A 4-D velocity whose digits tell where it is, with a std that tells the frame."""
    dims = ("frame", "component", "z", "y", "x")
    frame, component, z, y, x = np.ogrid[tuple(slice(size) for size in shape)]
    result = Result("mri-ut")
    velocity = frame + component / 10 + z / 100 + y / 1000 + x / 10000
    result.put("velocity", Label(dims, "m s-1", ""), velocity)
    result.put("velocity_std", Label(dims, "m s-1", ""), 0 * velocity + 0.0011 * (frame + 1))
    for dim, size in zip(dims[2:], shape[2:], strict=True):
        result.put(dim, Label((dim,), "m", ""), 0.002 * np.arange(size))
    return result


@needs_browser
def test_the_pointer_reads_the_chosen_frame_slice_and_component(tmp_path):
    found = reading(volumes((3, 3, 5, 7, 8)), tmp_path, {"frame": 2, "component": 1, "z": 4}, 6, 10)
    assert found == "Velocity 2.1453 ± 0.0033 m/s at x = 6 mm, y = 10 mm"


@needs_browser
def test_the_pointer_reads_a_particle(tmp_path):
    with open_result(RELEASED / "ptv-v1.result.h5") as result:
        start = result["vectors/start"][5]
        position = (1e3 * result["particles/position"][start]).tolist()
        velocity = result["vectors/velocity"][5]
        found = reading(result, tmp_path, {}, *position[:2])
    values = dict(re.findall(r"(\w) = (\S+) ±", found))
    assert [float(values[axis]) for axis in "xyz"] == pytest.approx(position, abs=1e-3)
    scale = {"m/s": 1, "cm/s": 1e-2}[found.split()[-1]]
    assert [scale * float(values[axis]) for axis in "uvw"] == pytest.approx(velocity, abs=1e-3)


def test_a_scan_opens_on_its_peak_flow_and_hides_the_air():
    result = volumes((3, 3, 5, 7, 8))
    label, is_tissue = result.labels["velocity"], np.arange(8) > 1
    result.lazy("velocity")[...] = np.where(is_tissue, 0.2, 3.0)
    result.put("magnitude", label, 0 * result["velocity"] + is_tissue)
    result.put("magnitude_std", label, 0 * result["velocity"] + 0.01)
    result.put("mean_velocity", Label(("frame",), "m s-1", ""), [0.1, 0.0, -0.3])
    result.findings = {"flow_component": 2, "directions": ["z", "-x", "y"]}
    (view,) = json.loads(gzip.decompress(base64.b64decode(explorer(result)["views"])))
    frame, component, *_ = view["axes"]
    assert (frame["start"], component["words"][component["start"]]) == (2, "along -x")
    assert (view["unit"], set(view["value"]["low"])) == ("cm/s", {20})
    assert not any(view["value"]["step"])


def test_a_large_scan_is_thinned_to_fit():
    result = volumes((8, 3, 16, 96, 96))
    for name in ("velocity", "velocity_std"):  # noise does not compress
        result.lazy(name)[...] = np.random.default_rng(0).random(result.lazy(name).shape)
    assert sum(map(len, explorer(result).values())) < 8e6
