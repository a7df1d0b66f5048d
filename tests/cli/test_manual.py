import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run_in_shell(script):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


def report(name):
    return json.loads(Path(f"{name}.json").read_text())


@pytest.mark.skipif(not shutil.which("sh"), reason="the recipes are for a POSIX shell")
def test_the_recipes_run_without_a_warning(folder):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.DOTALL)
    run_in_shell("".join(blocks))
    assert report("img_hosvd_40dB.tif")["psnr_db"] >= 40
    assert report("small/b.thz")["psnr_db"] >= 45
    assert report("gappy_filled.tif")["unfilled_samples"] == 0
    made = "look.png sweep.png removed.png again/b_decompressed.tif out/b_hosvd_40x40.tif"
    assert all(Path(name).stat().st_size for name in made.split())
    assert Path("runs/summary.csv").read_text().count("\ndone,") == 4


def test_every_link_in_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if section:
                titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert section in anchors, (page.name, target, section)
